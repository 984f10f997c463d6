//! Listening: what the three daemons have in common.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::transport::server::Server;
use tower::util::{MapRequestLayer, MapResponseLayer};

use crate::guard::{GuardLayer, Policy};
use crate::identity::{Credentials, Identity};
use crate::metrics::{CallTimes, Scrape};
use crate::peers::{CONNECTION_WINDOW_BYTES, FRAME_BYTES, PING_DEADLINE, Peers, REQUEST_WINDOW_BYTES};
use crate::port::{Port, Protocol};
use crate::{bulk, socket, web};

/// How long calls under way get to finish after a request to stop.
pub const STOP_GRACE: Duration = Duration::from_secs(3);
/// Calls that a caller may cancel before the server has looked at them. A daemon that was frozen
/// finds all those of the last seconds at once, and beyond this it ends the connection, with the
/// calls that are still wanted.
const CANCELLED_CALLS: usize = 16_384;

/// Who a daemon is and where it listens.
#[derive(Debug, Clone)]
pub struct DaemonOptions {
    /// Its role, rack and name.
    pub identity: Identity,
    /// The gRPC address. Port 0 picks a free one.
    pub listen: SocketAddr,
    /// The address that it tells others, if not the one that it listens on.
    pub advertise: Option<String>,
    /// Where to serve `/metrics`, if anywhere.
    pub metrics_listen: Option<SocketAddr>,
    /// With these it speaks mutual TLS.
    pub credentials: Option<Credentials>,
    /// Lets it listen beyond loopback without credentials.
    pub insecure: bool,
    /// Cancelled once the daemon has opened its data and is taking calls.
    pub ready: CancellationToken,
}

/// What a daemon gives the server besides its routes.
#[tonic::async_trait]
pub trait Daemon: Policy {
    /// Adds the daemon's own figures to a scrape.
    async fn scrape(&self, scrape: &mut Scrape);
}

/// Refuses an address beyond loopback unless `allowed`.
pub fn check_exposure(address: SocketAddr, allowed: bool, missing: &str) -> io::Result<()> {
    if allowed || address.ip().is_loopback() {
        return Ok(());
    }
    Err(io::Error::other(format!(
        "refusing to listen on {address} without {missing}: anyone who can reach it could read and \
         destroy data. `tamarack certs` makes credentials; --insecure goes on without them"
    )))
}

/// A daemon's bound sockets.
#[derive(Debug)]
pub struct Listener {
    options: DaemonOptions,
    grpc: Port,
    metrics: Option<Port>,
    address: String,
}

impl Listener {
    /// Binds the daemon's ports.
    pub async fn bind(options: DaemonOptions) -> io::Result<Self> {
        check_exposure(options.listen, options.insecure || options.credentials.is_some(), "--credentials")?;
        let grpc = Port::bind(options.listen, Protocol::Grpc)?;
        let address = options.advertise.clone().unwrap_or(grpc.address().to_string());
        let metrics = options.metrics_listen.map(|address| Port::bind(address, Protocol::Metrics)).transpose()?;
        Ok(Self { options, grpc, metrics, address })
    }

    /// The address to tell others.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// Channels that carry this daemon's credentials.
    pub fn peers(&self) -> Peers {
        Peers::new(&self.options.identity.rack, self.options.credentials.clone())
    }

    /// Serves `routes`, with health, reflection and metrics, until `stop`.
    pub fn serve(
        self,
        routes: Routes,
        daemon: Arc<dyn Daemon>,
        stop: CancellationToken,
    ) -> BoxFuture<'static, io::Result<()>> {
        // Boxed, so that the server is compiled once, and not again in each daemon.
        Box::pin(self.run(routes, daemon, stop))
    }

    async fn run(self, routes: Routes, daemon: Arc<dyn Daemon>, stop: CancellationToken) -> io::Result<()> {
        let times = CallTimes::new();
        if let Some(port) = self.metrics {
            tracing::info!(url = format!("http://{}/metrics", port.address()), "serving metrics");
            tokio::spawn(serve_metrics(port, Arc::clone(&daemon), times.clone(), stop.clone()));
        }
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(crate::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let (_reporter, health) = tonic_health::server::health_reporter();
        let routes = routes
            .add_service(health)
            .add_service(reflection().build_v1().map_err(io::Error::other)?)
            .add_service(reflection().build_v1alpha().map_err(io::Error::other)?);
        let mut server = transport(self.grpc.idle_deadline);
        if let Some(credentials) = &self.options.credentials {
            let tls = credentials.server().timeout(Duration::from_secs(10));
            server = server.tls_config(tls).map_err(|error| io::Error::other(format!("bad credentials: {error:?}")))?;
        }
        tracing::info!(name = self.options.identity.name, address = self.address, "listening");
        self.options.ready.cancel();
        let incoming = socket::accept(self.grpc, self.options.credentials.is_some());
        let serving = server
            .layer(GuardLayer { policy: daemon, times })
            .layer(MapRequestLayer::new(bulk::divert_request))
            .layer(MapResponseLayer::new(bulk::splice_response))
            .add_routes(routes)
            .serve_with_incoming_shutdown(incoming, stop.cancelled());
        tokio::select! {
            result = serving => result.map_err(io::Error::other),
            () = async { stop.cancelled().await; tokio::time::sleep(STOP_GRACE).await } => Ok(()),
        }
    }
}

/// A server with the project's transport settings. It pings a quiet caller well within `idle_deadline`.
pub(crate) fn transport(idle_deadline: Duration) -> Server {
    Server::builder()
        .max_frame_size(FRAME_BYTES)
        .initial_stream_window_size(REQUEST_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_concurrent_streams(1024)
        .http2_max_pending_accept_reset_streams(Some(CANCELLED_CALLS))
        .http2_keepalive_interval(Some(idle_deadline / 2))
        .http2_keepalive_timeout(Some(PING_DEADLINE))
}

async fn serve_metrics(port: Port, daemon: Arc<dyn Daemon>, times: CallTimes, stop: CancellationToken) {
    let page = move || async move {
        let mut scrape = Scrape::default();
        daemon.scrape(&mut scrape).await;
        ([(http::header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], scrape.render(&times))
    };
    let router = axum::Router::new().route("/metrics", axum::routing::get(page));
    web::serve(port, None, router, stop).await;
}
