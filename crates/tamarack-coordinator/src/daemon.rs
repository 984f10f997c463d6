//! Starting and stopping a coordinator.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::future::LocalBoxFuture;
use tamarack_disk::DiskError;
use tamarack_host::Host;
use tamarack_metadata::raft::RedbDisk;
use tamarack_metadata::{Postgres, Storage};
use tamarack_objects::RootKeys;
use tamarack_rpc::neighbours::Services;
use tamarack_rpc::origin::Proxies;
use tamarack_rpc::port::Protocol;
use tamarack_rpc::reload::Reloading;
use tamarack_rpc::server::{Card, Listener, STOP_GRACE, check_exposure};
use tamarack_rpc::web::{self, Https};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::config::{Config, Exposure, MetadataStore};
use crate::front::http::HttpListener;
use crate::front::{Grpc, dashboard};
use crate::layers::{Coordinator, Options};

/// How long the last commits may take when the coordinator is stopping.
const FAREWELL: Duration = Duration::from_secs(2);
const LAST_MOMENT: Duration = Duration::from_millis(50);

/// Why a coordinator stopped.
#[derive(Debug, thiserror::Error)]
pub enum CoordinatorError {
    /// It could not listen.
    #[error(transparent)]
    Listen(#[from] io::Error),
    /// Its data directory cannot be used.
    #[error(transparent)]
    Disk(DiskError),
    /// The database that an earlier release left in it is damaged.
    #[error("{0}. Nothing was deleted. Recover it with the release that wrote it, and then upgrade")]
    Damaged(DiskError),
    /// Its metadata cannot be used.
    #[error("{0}")]
    Metadata(String),
    /// A write or a sync failed, and nothing after it can be trusted.
    #[error(
        "the coordinator has stopped: {0}. Nothing was deleted. See to the cause, and start it again on the same directory"
    )]
    Failed(String),
}

/// A coordinator that has its ports and its metadata, and is ready to run.
pub struct Starting {
    coordinator: Arc<Coordinator>,
    listener: Listener,
    dashboard: Option<HttpListener>,
    proxies: Proxies,
}

/// Adds what only a coordinator has to what every daemon says of itself.
fn card(
    own: Card,
    root_keys: Option<Reloading<RootKeys>>,
    https: Option<Reloading<Https>>,
    exposure: Exposure,
) -> Card {
    Arc::new(move || {
        let mut status = own();
        status.root_key_ids = root_keys.as_ref().map(|it| it.current().accepted_ids()).unwrap_or_default();
        // With `--https` alone, that is the daemon's own.
        let certificate = https.as_ref().map(|it| it.current().certificate.clone());
        status.https_certificate = certificate.filter(|it| Some(it) != status.certificate.as_ref());
        status.plain_http = exposure != Exposure::None;
        status.plain_http_chosen = exposure == Exposure::Chosen;
        status.complaints.extend(
            root_keys.iter().filter_map(Reloading::complaint).chain(https.iter().filter_map(Reloading::complaint)),
        );
        status
    })
}

impl Starting {
    /// Binds the ports and opens the metadata.
    pub async fn new(config: Config) -> Result<Self, CoordinatorError> {
        let listener = Listener::bind(config.daemon.clone()).await?;
        let allowed = config.daemon.insecure || config.root_keys.is_some();
        config.daemon.listen.map_or(Ok(()), |address| check_exposure(address, allowed, "--root-key"))?;
        let dashboard = match config.dashboard_listen {
            Some(address) => Some(HttpListener::bind(address, Protocol::Dashboard, &config).await?),
            None => None,
        };
        let (network, name) = (Arc::new(config.daemon.peers()), config.daemon.identity.name);
        let storage = match &config.metadata {
            MetadataStore::Embedded(path) => {
                let disk = RedbDisk::open(path, &name).map_err(|error| match error {
                    DiskError::Damaged { .. } => CoordinatorError::Damaged(error),
                    _ => CoordinatorError::Disk(error),
                })?;
                Storage::Disk(Arc::new(disk))
            }
            MetadataStore::Postgres(url) => {
                Storage::Database(Arc::new(Postgres::new(url).map_err(CoordinatorError::Metadata)?))
            }
        };
        let (address, rack) = (listener.address().to_owned(), config.daemon.host_rack.unwrap_or_default());
        let Config {
            profile, root_keys, key_holders, grace, sponsor, disk, intervals, https, exposure, proxies, ..
        } = config;
        let card = card(listener.card(), root_keys.clone(), https, exposure);
        let options =
            Options { name, address, rack, profile, card, root_keys, key_holders, grace, sponsor, disk, intervals };
        let coordinator = Coordinator::assemble(options, Host::real(), network, storage).await;
        let coordinator = Arc::new(coordinator.map_err(|failure| CoordinatorError::Metadata(failure.message))?);
        Ok(Self { coordinator, listener, dashboard, proxies })
    }

    /// Its layers, such as the objects for another front end to serve.
    pub fn coordinator(&self) -> &Arc<Coordinator> {
        &self.coordinator
    }

    /// Runs until `stop`.
    pub fn run(self, stop: CancellationToken) -> LocalBoxFuture<'static, Result<(), CoordinatorError>> {
        // Boxed, so that it is compiled here and not in the crate that awaits it.
        Box::pin(self.serve(stop))
    }

    async fn serve(self, stop: CancellationToken) -> Result<(), CoordinatorError> {
        let Self { coordinator, listener, dashboard, proxies } = self;
        if let Some(dashboard) = dashboard {
            tokio::spawn(dashboard.serve(web::boxed(dashboard::router(Arc::clone(&coordinator))), stop.clone()));
        }
        let grpc = Arc::new(Grpc(Arc::clone(&coordinator), stop.clone(), proxies));
        let services = Services { coordinator: Some(coordinator.clone()), ..Services::of(grpc.clone()) };
        // The port outlasts the clients' use of it, since the last commits need the other coordinators.
        let close_port = CancellationToken::new();
        let _close_on_failure = close_port.clone().drop_guard();
        let mut serving = listener.serve(grpc.routes(), services, close_port.clone());
        let work = async {
            work_until(&coordinator, &stop).await?;
            leave(&coordinator).await;
            Ok(())
        };
        tokio::select! {
            biased;
            failure = coordinator.below.metadata.custody().run() => return Err(CoordinatorError::Failed(failure.message)),
            served = &mut serving => return Ok(served?),
            worked = work => worked.inspect(|()| close_port.cancel()).map_err(CoordinatorError::Metadata)?,
        }
        // The other coordinators are not waited for. They keep calling for as long as the port answers.
        Ok(timeout(FAREWELL / 4, serving).await.unwrap_or(Ok(()))?)
    }
}

/// Runs the background work until `stop`, and then for as long as clients' requests may take to finish.
async fn work_until(coordinator: &Coordinator, stop: &CancellationToken) -> Result<(), String> {
    let last_requests = async {
        stop.cancelled().await;
        coordinator.below.metadata.custody().announce_stop();
        let idle = async {
            // Requests that move no object's bytes are not counted, and need a moment too.
            tokio::time::sleep(LAST_MOMENT).await;
            while !coordinator.store.is_idle() {
                tokio::time::sleep(LAST_MOMENT).await;
            }
        };
        drop(timeout(STOP_GRACE, idle).await);
    };
    tokio::select! {
        () = last_requests => Ok(()),
        () = coordinator.store.keys.note_root_changes() => Ok(()),
        reason = Arc::clone(&coordinator.upkeep).run() => Err(format!("background work stopped: {reason}")),
    }
}

async fn leave(coordinator: &Coordinator) {
    // Relayers of this process stop after it, so their meters are read now.
    drop(timeout(FAREWELL / 10, coordinator.below.cluster.survey()).await);
    if !matches!(timeout(FAREWELL, coordinator.upkeep.hand_over()).await, Ok(Ok(()))) {
        tracing::info!("stopping without closing the session");
    }
    if let Err(failure) = coordinator.below.metadata.custody().close().await {
        tracing::warn!(%failure, "stopping with changes to the metadata that the backup on the nodes lacks");
    }
}
