//! An HTTP listener with the coordinator's rules on exposure and TLS.

use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tamarack_rpc::identity::Credentials;
use tamarack_rpc::server::{STOP_GRACE, bind, check_exposure};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;

use crate::Config;

const CONNECTIONS: usize = 1024;
/// For a handshake, and for each request's headers.
const HEADER_DEADLINE: Duration = Duration::from_secs(60);

type BoxError = Box<dyn Error + Send + Sync>;

/// A bound HTTP port.
pub struct HttpListener {
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
}

impl HttpListener {
    /// Binds `address`. Beyond loopback, that needs a root key.
    pub async fn bind(address: SocketAddr, config: &Config) -> io::Result<Self> {
        check_exposure(address, config.daemon.insecure || config.root_key.is_some(), "--root-key")?;
        let tls = match (config.https, &config.daemon.credentials) {
            (false, _) => None,
            (true, Some(credentials)) => Some(acceptor(credentials).map_err(io::Error::other)?),
            (true, None) => return Err(io::Error::other("--https needs --credentials")),
        };
        Ok(Self { listener: bind(address).await?, tls })
    }

    /// Serves until `stop`.
    pub async fn serve<S, B>(self, service: S, stop: CancellationToken)
    where
        S: tower::Service<http::Request<Incoming>, Response = http::Response<B>, Error: Into<BoxError>, Future: Send>,
        S: Clone + Send + 'static,
        B: http_body::Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
    {
        let (shutdown, places) = (GracefulShutdown::new(), Arc::new(Semaphore::new(CONNECTIONS)));
        let accept = || async { (Arc::clone(&places).acquire_owned().await, self.listener.accept().await) };
        while let Some((place, accepted)) = stop.run_until_cancelled(accept()).await {
            let Ok((socket, _)) = accepted.inspect_err(|error| tracing::warn!(%error, "cannot accept a connection"))
            else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let (tls, service, watcher) =
                (self.tls.clone(), TowerToHyperService::new(service.clone()), shutdown.watcher());
            tokio::spawn(async move {
                let _place = place;
                socket.set_nodelay(true)?;
                let stream = match tls {
                    Some(tls) => Either::Left(tokio::time::timeout(HEADER_DEADLINE, tls.accept(socket)).await??),
                    None => Either::Right(socket),
                };
                let mut builder = http1::Builder::new();
                builder.timer(TokioTimer::new()).header_read_timeout(HEADER_DEADLINE);
                watcher.watch(builder.serve_connection(TokioIo::new(stream), service)).await.map_err(io::Error::other)
            });
        }
        if tokio::time::timeout(STOP_GRACE, shutdown.shutdown()).await.is_err() {
            tracing::warn!("stopping with HTTP requests still under way");
        }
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
