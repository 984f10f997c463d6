//! An HTTP listener with the coordinator's rules on exposure.

use std::io;
use std::net::SocketAddr;

use tamarack_rpc::origin::Proxies;
use tamarack_rpc::port::{Port, Protocol};
use tamarack_rpc::reload::Reloading;
use tamarack_rpc::server::check_exposure;
use tamarack_rpc::web::{self, Https};
use tokio_util::sync::CancellationToken;

use crate::config::{Config, Exposure};

/// A bound HTTP port.
pub struct HttpListener {
    port: Port,
    tls: Option<Reloading<Https>>,
    proxies: Proxies,
}

impl HttpListener {
    /// Binds `address`. Beyond loopback, that needs a root key.
    pub async fn bind(address: SocketAddr, protocol: Protocol, config: &Config) -> io::Result<Self> {
        check_exposure(address, config.daemon.insecure || config.root_keys.is_some(), "--root-key")?;
        if config.exposure == Exposure::Overlooked && !address.ip().is_loopback() {
            let exposed = if matches!(protocol, Protocol::S3) { "objects" } else { "the key of whoever opens it" };
            tracing::warn!(
                "the {} port {address} speaks plain HTTP beyond loopback, so the network can read {exposed}; give \
                 --https, or --https-cert and --https-key, or --plain-http if a proxy or the network protects it",
                protocol.name()
            );
        }
        Ok(Self { port: Port::bind(address, protocol)?, tls: config.https.clone(), proxies: config.proxies.clone() })
    }

    /// Serves until `stop`.
    pub async fn serve(self, service: web::Service, stop: CancellationToken) {
        web::serve(self.port, self.tls, self.proxies, service, stop).await;
    }
}
