//! Starting and stopping a coordinator.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{LocalBoxFuture, OptionFuture};
use tamarack_disk::DiskError;
use tamarack_host::Host;
use tamarack_metadata::Postgres;
use tamarack_metadata::embedded::SledDisk;
use tamarack_objects::{RootKeys, Store};
use tamarack_rpc::neighbours::Services;
use tamarack_rpc::port::Protocol;
use tamarack_rpc::reload::Reloading;
use tamarack_rpc::server::{Card, Listener, check_exposure};
use tamarack_rpc::web::{self, Https};
use tokio_util::sync::CancellationToken;

use crate::config::{Config, MetadataStore};
use crate::front::http::HttpListener;
use crate::front::{Grpc, dashboard};
use crate::layers::{Coordinator, Options, Storage};

/// How long the last commits may take when the coordinator is stopping.
const FAREWELL: Duration = Duration::from_secs(2);

/// Why a coordinator stopped.
#[derive(Debug, thiserror::Error)]
pub enum CoordinatorError {
    /// It could not listen.
    #[error(transparent)]
    Listen(#[from] io::Error),
    /// Its data directory cannot be used.
    #[error(transparent)]
    Disk(DiskError),
    /// Its database is damaged.
    #[error("{0}. Nothing was deleted. Move the directory aside, start the coordinator, and run `tamarack recover`")]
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
    disk: Option<SledDisk>,
    listener: Listener,
    dashboard: Option<HttpListener>,
}

/// Adds what only a coordinator has to what every daemon says of itself.
fn card(own: Card, root_keys: Option<Reloading<RootKeys>>, https: Option<Reloading<Https>>) -> Card {
    Arc::new(move || {
        let mut status = own();
        status.root_key_ids = root_keys.as_ref().map(|it| it.current().accepted_ids()).unwrap_or_default();
        // With `--https` alone, that is the daemon's own.
        let certificate = https.as_ref().map(|it| it.current().certificate.clone());
        status.https_certificate = certificate.filter(|it| Some(it) != status.certificate.as_ref());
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
        let (storage, disk) = match &config.metadata {
            MetadataStore::Embedded(path) => {
                let disk = SledDisk::open(path, &name).map_err(|error| match error {
                    DiskError::Damaged { .. } => CoordinatorError::Damaged(error),
                    _ => CoordinatorError::Disk(error),
                })?;
                (Storage::Disk(Arc::new(disk.clone())), Some(disk))
            }
            MetadataStore::Postgres(url) => {
                (Storage::Database(Arc::new(Postgres::new(url).map_err(CoordinatorError::Metadata)?)), None)
            }
        };
        let Config { profile, root_keys, grace, write_quorum, intervals, https, .. } = config;
        let card = card(listener.card(), root_keys.clone(), https);
        let options = Options { name, profile, card, root_keys, grace, write_quorum, intervals };
        let coordinator = Coordinator::assemble(options, Host::real(), network, storage).await;
        let coordinator = Arc::new(coordinator.map_err(|failure| CoordinatorError::Metadata(failure.message))?);
        Ok(Self { coordinator, disk, listener, dashboard })
    }

    /// The objects, for another front end to serve.
    pub fn store(&self) -> Arc<Store> {
        Arc::clone(&self.coordinator.store)
    }

    /// Runs until `stop`.
    pub fn run(self, stop: CancellationToken) -> LocalBoxFuture<'static, Result<(), CoordinatorError>> {
        // Boxed, so that it is compiled here and not in the crate that awaits it.
        Box::pin(self.serve(stop))
    }

    async fn serve(self, stop: CancellationToken) -> Result<(), CoordinatorError> {
        let Self { coordinator, disk, listener, dashboard } = self;
        if let Some(dashboard) = dashboard {
            tokio::spawn(dashboard.serve(web::boxed(dashboard::router(Arc::clone(&coordinator))), stop.clone()));
        }
        let grpc = Arc::new(Grpc(Arc::clone(&coordinator)));
        let services = Services { coordinator: Some(grpc.clone()), ..Services::of(grpc.clone()) };
        tokio::select! {
            served = listener.serve(grpc.routes(), services, stop) => served?,
            Some(reason) = OptionFuture::from(disk.as_ref().map(SledDisk::failure)) => return Err(CoordinatorError::Failed(reason)),
            () = coordinator.store.keys.note_root_changes() => {}
            reason = Arc::clone(&coordinator.upkeep).run() => {
                return Err(CoordinatorError::Metadata(format!("background work stopped: {reason}")));
            }
        }
        // Relayers of this process stop after it, so their meters are read now.
        drop(tokio::time::timeout(FAREWELL / 10, coordinator.below.cluster.survey()).await);
        if !matches!(tokio::time::timeout(FAREWELL, coordinator.upkeep.hand_over()).await, Ok(Ok(()))) {
            tracing::warn!("stopping without closing the session");
        }
        Ok(())
    }
}
