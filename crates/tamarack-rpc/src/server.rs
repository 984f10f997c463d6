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

use crate::api::DaemonStatus;
use crate::certificate::date;
use crate::channel::{CONNECTION_WINDOW_BYTES, FRAME_BYTES, PING_DEADLINE, REQUEST_WINDOW_BYTES};
use crate::credentials::Credentials;
use crate::guard::{GuardLayer, Policy};
use crate::identity::Identity;
use crate::metrics::{CallTimes, Scrape};
use crate::neighbours::{self, Neighbours, Services};
use crate::peers::Peers;
use crate::port::{Port, Protocol};
use crate::{bulk, socket};

/// How long calls under way get to finish after a request to stop.
pub const STOP_GRACE: Duration = Duration::from_secs(3);
/// Calls that a caller may cancel before the server has looked at them. A daemon that was frozen
/// finds all those of the last seconds at once, and beyond this it ends the connection, with the
/// calls that are still wanted.
const CANCELLED_CALLS: usize = 16_384;
const EXPIRY_WARNING_INTERVAL: Duration = Duration::from_secs(6 * 3600);

/// Gives what a daemon says of itself in its heartbeats.
pub type Card = Arc<dyn Fn() -> DaemonStatus + Send + Sync>;

/// Who a daemon is and where it listens.
#[derive(Debug, Clone)]
pub struct DaemonOptions {
    /// Its role, rack and name.
    pub identity: Identity,
    /// The gRPC address. Port 0 picks a free one. Without any, only its neighbours can call it.
    pub listen: Option<SocketAddr>,
    /// The address that it tells others, if not the one that it listens on.
    pub advertise: Option<String>,
    /// Where to serve `/metrics`, if anywhere.
    pub metrics_listen: Option<SocketAddr>,
    /// With these it speaks mutual TLS.
    pub credentials: Option<Credentials>,
    /// Lets it listen beyond loopback without credentials.
    pub insecure: bool,
    /// For a coordinator, the rack in whose process it runs.
    pub host_rack: Option<String>,
    /// The daemons of its process.
    pub neighbours: Neighbours,
    /// Cancelled once the daemon has opened its data and is taking calls.
    pub ready: CancellationToken,
}

impl DaemonOptions {
    /// For another daemon of the same process, which has no port.
    pub fn neighbour(&self, identity: Identity) -> Self {
        Self {
            identity,
            listen: None,
            advertise: None,
            metrics_listen: None,
            credentials: None,
            insecure: false,
            host_rack: None,
            neighbours: self.neighbours.clone(),
            ready: CancellationToken::new(),
        }
    }

    /// The rack that its traffic counts as leaving and entering.
    pub(crate) fn metered_rack(&self) -> &str {
        self.host_rack.as_ref().unwrap_or(&self.identity.rack)
    }

    /// The daemon's way to the others, with its credentials.
    pub fn peers(&self) -> Peers {
        Peers::new(self.metered_rack(), self.credentials.clone(), self.neighbours.clone())
    }
}

/// What a daemon gives the server besides its routes.
#[tonic::async_trait]
pub trait Daemon: Policy {
    /// Adds the daemon's own figures to a scrape.
    async fn scrape(&self, scrape: &mut Scrape);

    /// Every daemon of the cluster, if this one knows them.
    async fn cluster(&self) -> Option<Vec<DaemonStatus>> {
        None
    }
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
    grpc: Option<Port>,
    metrics: Option<Port>,
    address: String,
}

impl Listener {
    /// Binds the daemon's ports.
    pub async fn bind(options: DaemonOptions) -> io::Result<Self> {
        let allowed = options.insecure || options.credentials.is_some();
        options.listen.map_or(Ok(()), |address| check_exposure(address, allowed, "--credentials"))?;
        let grpc = options.listen.map(|address| Port::bind(address, Protocol::Grpc)).transpose()?;
        let address = options.advertise.clone().or(grpc.as_ref().map(|port| port.address().to_string()));
        let address = address.unwrap_or_else(|| neighbours::address(&options.identity.name));
        let metrics = options.metrics_listen.map(|address| Port::bind(address, Protocol::Metrics)).transpose()?;
        options.neighbours.advertise(&options, &address);
        Ok(Self { options, grpc, metrics, address })
    }

    /// The address to tell others.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// Where its metrics are, and how its credentials stand. Whoever hears that knows the rest.
    pub fn card(&self) -> Card {
        let host = self.address.rsplit_once(':').map_or("", |(host, _)| host.rsplit('/').next().unwrap_or(host));
        let metrics_address = self.metrics.as_ref().map(Port::address).map_or_else(String::new, |it| {
            if it.ip().is_unspecified() { format!("{host}:{}", it.port()) } else { it.to_string() }
        });
        let (credentials, shares_port) = (self.options.credentials.clone(), self.grpc.is_none());
        Arc::new(move || {
            let loaded = credentials.as_ref().map(Credentials::current);
            DaemonStatus {
                metrics_address: metrics_address.clone(),
                certificate: loaded.as_ref().map(|it| it.certificate.clone()),
                trust_digest: loaded.map(|it| it.trust.digest()).unwrap_or_default(),
                complaints: credentials.iter().filter_map(Credentials::complaint).collect(),
                shares_port,
                ..DaemonStatus::default()
            }
        })
    }

    /// Serves until `stop`: `services` to its neighbours, and on its ports `routes`, health, reflection and metrics.
    pub fn serve(
        self,
        routes: Routes,
        services: Services,
        stop: CancellationToken,
    ) -> BoxFuture<'static, io::Result<()>> {
        // Boxed, so that the server is compiled once, and not again in each daemon.
        Box::pin(self.run(routes, services, stop))
    }

    async fn run(self, routes: Routes, services: Services, stop: CancellationToken) -> io::Result<()> {
        let (times, daemon) = (CallTimes::new(), Arc::clone(&services.daemon));
        let _presence = self.options.neighbours.join(&self.options, services);
        if let Some(port) = self.metrics {
            tracing::info!(url = format!("http://{}/metrics", port.address()), "serving metrics");
            tokio::spawn(crate::metrics::serve(
                port,
                self.options.clone(),
                daemon.clone(),
                times.clone(),
                stop.clone(),
            ));
        }
        let Some(grpc) = self.grpc else {
            self.options.ready.cancel();
            stop.cancelled().await;
            return Ok(());
        };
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
        let server = transport(grpc.idle_deadline);
        tracing::info!(name = self.options.identity.name, address = self.address, "listening");
        self.options.ready.cancel();
        let incoming = socket::accept(grpc, self.options.credentials.clone());
        let serving = server
            .layer(GuardLayer { policy: daemon, times })
            .layer(MapRequestLayer::new(bulk::divert_request))
            .layer(MapResponseLayer::new(bulk::splice_response))
            .add_routes(routes)
            .serve_with_incoming_shutdown(incoming, stop.cancelled());
        tokio::select! {
            result = serving => result.map_err(io::Error::other),
            () = async { stop.cancelled().await; tokio::time::sleep(STOP_GRACE).await } => Ok(()),
            never = warn_of_expiry(self.options.credentials) => never,
        }
    }
}

async fn warn_of_expiry(credentials: Option<Credentials>) -> io::Result<()> {
    loop {
        let certificate = credentials.as_ref().map(|it| it.current().certificate.clone());
        if let Some(it) = certificate.filter(|it| it.renew_unix_ms <= tamarack_host::Host::real().clock_unix_ms()) {
            tracing::warn!("its certificate ends at {}; run `tamarack certs DIR --renew`", date(it.expires_unix_ms));
        }
        tokio::time::sleep(EXPIRY_WARNING_INTERVAL).await;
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
