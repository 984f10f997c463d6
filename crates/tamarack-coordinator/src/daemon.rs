//! Starting and stopping a coordinator.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{LocalBoxFuture, OptionFuture};
use tamarack_disk::DiskError;
use tamarack_host::Host;
use tamarack_metadata::Postgres;
use tamarack_metadata::embedded::SledDisk;
use tamarack_objects::Store;
use tamarack_rpc::neighbours::Services;
use tamarack_rpc::port::Protocol;
use tamarack_rpc::server::{Listener, check_exposure};
use tamarack_upkeep::Intervals;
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

impl Starting {
    /// Binds the ports and opens the metadata.
    pub async fn new(config: Config) -> Result<Self, CoordinatorError> {
        let listener = Listener::bind(config.daemon.clone()).await?;
        let allowed = config.daemon.insecure || config.root_key.is_some();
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
        let intervals = Intervals {
            scrub: config.scrub_interval,
            compact: config.compact_interval,
            upload_expiry: config.upload_expiry,
            lifecycle_day: config.lifecycle_day,
        };
        let Config { profile, root_key, grace, write_quorum, .. } = config;
        let options = Options { name, profile, root_key, grace, write_quorum, intervals };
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
            tokio::spawn(dashboard.serve(dashboard::router(Arc::clone(&coordinator)), stop.clone()));
        }
        let grpc = Arc::new(Grpc(Arc::clone(&coordinator)));
        let services = Services { coordinator: Some(grpc.clone()), ..Services::of(grpc.clone()) };
        tokio::select! {
            served = listener.serve(grpc.routes(), services, stop) => served?,
            Some(reason) = OptionFuture::from(disk.as_ref().map(SledDisk::failure)) => return Err(CoordinatorError::Failed(reason)),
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
