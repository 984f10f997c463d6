//! An HTTP listener with the coordinator's rules on exposure and TLS.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use hyper::body::Incoming;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tamarack_rpc::identity::Credentials;
use tamarack_rpc::port::{Port, Protocol};
use tamarack_rpc::server::check_exposure;
use tamarack_rpc::web::{self, BoxError};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::config::Config;

/// A bound HTTP port.
pub struct HttpListener {
    port: Port,
    tls: Option<TlsAcceptor>,
}

impl HttpListener {
    /// Binds `address`. Beyond loopback, that needs a root key.
    pub async fn bind(address: SocketAddr, protocol: Protocol, config: &Config) -> io::Result<Self> {
        check_exposure(address, config.daemon.insecure || config.root_key.is_some(), "--root-key")?;
        let tls = match (config.https, &config.daemon.credentials) {
            (false, _) => None,
            (true, Some(credentials)) => Some(acceptor(credentials).map_err(io::Error::other)?),
            (true, None) => return Err(io::Error::other("--https needs --credentials")),
        };
        Ok(Self { port: Port::bind(address, protocol)?, tls })
    }

    /// Serves until `stop`.
    pub async fn serve<S, B>(self, service: S, stop: CancellationToken)
    where
        S: tower::Service<http::Request<Incoming>, Response = http::Response<B>, Error: Into<BoxError>, Future: Send>,
        S: Clone + Send + 'static,
        B: http_body::Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
    {
        web::serve(self.port, self.tls, service, stop).await;
    }
}

fn acceptor(credentials: &Credentials) -> Result<TlsAcceptor, BoxError> {
    let (chain, key) = credentials.pem();
    let (chain, key) =
        (CertificateDer::pem_slice_iter(chain).collect::<Result<_, _>>()?, PrivateKeyDer::from_pem_slice(key)?);
    Ok(Arc::new(
        rustls::ServerConfig::builder_with_provider(tamarack_rpc::socket::crypto().into())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, key)?,
    )
    .into())
}
