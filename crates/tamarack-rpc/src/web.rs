//! The HTTP/1 server under S3, the dashboard and metrics.

use std::error::Error;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use axum::body::Body;
use bytes::Bytes;
use futures::future::BoxFuture;
pub use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use tokio_rustls::TlsAcceptor;
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;
use tower::util::BoxCloneService;

use crate::api::CertificateStatus;
use crate::certified::Certified;
use crate::origin::{Hop, Proxies};
use crate::port::Port;
use crate::reload::{Perishable, Reloading};
use crate::server::STOP_GRACE;
use crate::signer::Signed;
use tamarack_api::watchdog::{Deadlines, Watched};

/// Any error of a service or of a body.
pub type BoxError = Box<dyn Error + Send + Sync>;

/// The certificate of an HTTP port.
pub struct Https {
    acceptor: TlsAcceptor,
    /// Its times and its authority.
    pub certificate: CertificateStatus,
    fresh_unix_ms: Range<u64>,
}

impl Perishable for Https {
    fn fresh_unix_ms(&self) -> Range<u64> {
        self.fresh_unix_ms.clone()
    }
}

impl Https {
    /// Follows a file with a chain of certificates, and one with its key. Each new connection gets the latest.
    pub fn load(files: [std::path::PathBuf; 2]) -> io::Result<Reloading<Self>> {
        Reloading::start("HTTPS certificate", files, |[chain_file, key_file], [chain, key]| {
            Self::parse((chain_file, chain), (key_file, key))
        })
    }

    /// For a certificate that is held in memory.
    pub fn in_memory(own: Signed) -> io::Result<Reloading<Self>> {
        let name = Path::new("this machine's certificate");
        Reloading::follow(
            "HTTPS certificate",
            || Ok(()),
            move |()| Self::parse((name, &own.certificate), (name, &own.key)),
        )
    }

    fn parse(chain: (&Path, &str), key: (&Path, &str)) -> Result<Self, String> {
        let own = Certified::parse(chain, key)?;
        let config = own.server_config(Arc::new(rustls::server::NoClientAuth))?;
        Ok(Self { acceptor: Arc::new(config).into(), certificate: own.status, fresh_unix_ms: own.fresh_unix_ms })
    }
}

/// A service of any kind. One type for all, so that the server is compiled once.
pub type Service = BoxCloneService<http::Request<Incoming>, http::Response<Body>, io::Error>;

/// Makes any service a [`Service`].
pub fn boxed<S, B>(service: S) -> Service
where
    S: tower::Service<http::Request<Incoming>, Response = http::Response<B>, Error: Into<BoxError>, Future: Send>,
    S: Clone + Send + 'static,
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    BoxCloneService::new(service.map_response(|response| response.map(Body::new)).map_err(io::Error::other))
}

/// Serves until `stop`. A service that reads a request's body must give that a deadline itself. Each request has its
/// [`Connection`](crate::origin::Connection) and its [`BaseUrl`](crate::origin::BaseUrl) among its extensions.
pub fn serve(
    port: Port,
    tls: Option<Reloading<Https>>,
    proxies: Proxies,
    service: Service,
    stop: CancellationToken,
) -> BoxFuture<'static, ()> {
    // Boxed, so that it is compiled here and not in the crate that awaits it.
    Box::pin(run(port, tls, proxies, service, stop))
}

async fn run(
    mut port: Port,
    tls: Option<Reloading<Https>>,
    proxies: Proxies,
    service: Service,
    stop: CancellationToken,
) {
    let (shutdown, idle_deadline) = (GracefulShutdown::new(), port.idle_deadline);
    while let Some((socket, place)) = stop.run_until_cancelled(port.accept()).await {
        let (address, is_secure, proxies) = (socket.peer_addr().ok().map(|it| it.ip()), tls.is_some(), proxies.clone());
        let service = service.clone().map_request(move |mut request: http::Request<Incoming>| {
            let hop = Hop { address, is_secure, version: request.version() };
            let connection = proxies.connection(hop, request.headers());
            let base_url = proxies.base_url(hop, request.headers());
            request.extensions_mut().insert(connection);
            request.extensions_mut().insert(base_url);
            request
        });
        let (tls, service, watcher) = (
            tls.as_ref().map(|it| it.current().acceptor.clone()),
            TowerToHyperService::new(service),
            shutdown.watcher(),
        );
        tokio::spawn(async move {
            let _place = place;
            // A client is rightly silent while its request is carried out, however long that takes.
            let socket = Watched::new(socket, Deadlines { unread: idle_deadline, silent: None });
            let stream = match tls {
                Some(tls) => Either::Left(tokio::time::timeout(idle_deadline, tls.accept(socket)).await??),
                None => Either::Right(socket),
            };
            let mut builder = http1::Builder::new();
            builder.timer(TokioTimer::new()).header_read_timeout(idle_deadline);
            watcher.watch(builder.serve_connection(TokioIo::new(stream), service)).await.map_err(io::Error::other)
        });
    }
    if tokio::time::timeout(STOP_GRACE, shutdown.shutdown()).await.is_err() {
        tracing::warn!("stopping with HTTP requests still under way");
    }
}
