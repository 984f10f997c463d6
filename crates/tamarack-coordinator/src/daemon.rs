//! Starting and stopping a coordinator.

use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures::future::LocalBoxFuture;
use tamarack_code::Profile;
use tamarack_disk::DiskError;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::port::Protocol;
use tamarack_rpc::server::{DaemonOptions, Listener, check_exposure};
use tokio_util::sync::CancellationToken;

use crate::cluster::racks::Racks;
use crate::metadata::embedded::Embedded;
use crate::metadata::postgres::Postgres;
use crate::metadata::{self, Backend as _, Metadata};
use crate::{Backend, Coordinator, Grace, HttpListener, RootKey, front};

/// How long the last commits may take when the coordinator is stopping.
const FAREWELL: Duration = Duration::from_secs(2);

/// Where the metadata is kept.
#[derive(Clone)]
pub enum MetadataStore {
    /// In sled, in this directory, with a journal on the nodes.
    Embedded(PathBuf),
    /// In the PostgreSQL database at this URL.
    Postgres(String),
}

/// The URL may hold a password.
impl fmt::Debug for MetadataStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Embedded(path) => write!(f, "Embedded({})", path.display()),
            Self::Postgres(_) => f.write_str("Postgres(..)"),
        }
    }
}

/// How to run a coordinator.
#[derive(Debug, Clone)]
pub struct Config {
    /// Who it is and where it listens.
    pub daemon: DaemonOptions,
    /// Where the metadata is kept.
    pub metadata: MetadataStore,
    /// The profile of buckets that name none.
    pub profile: Profile,
    /// With this, every client needs an access key.
    pub root_key: Option<RootKey>,
    /// How long silent nodes and racks are waited for.
    pub grace: Grace,
    /// The time from one scrub to the next.
    pub scrub_interval: Duration,
    /// The age at which an unfinished multipart upload is aborted.
    pub upload_expiry: Duration,
    /// Where to serve the dashboard, if anywhere.
    pub dashboard_listen: Option<SocketAddr>,
    /// Serve HTTP ports over TLS, with the daemon's certificate.
    pub https: bool,
}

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
    listener: Listener,
    dashboard: Option<HttpListener>,
}

impl Starting {
    /// Binds the ports and opens the metadata.
    pub async fn new(config: Config) -> Result<Self, CoordinatorError> {
        let listener = Listener::bind(config.daemon.clone()).await?;
        check_exposure(config.daemon.listen, config.daemon.insecure || config.root_key.is_some(), "--root-key")?;
        let dashboard = match config.dashboard_listen {
            Some(address) => Some(HttpListener::bind(address, Protocol::Dashboard, &config).await?),
            None => None,
        };
        let racks = Arc::new(Racks::new(listener.peers(), config.profile, config.grace));
        let (backend, shared): (_, Arc<dyn metadata::Backend>) = match &config.metadata {
            MetadataStore::Embedded(path) => {
                let opened = Embedded::open_on(
                    path,
                    &config.daemon.identity.name,
                    Arc::clone(&racks),
                    config.profile.data_racks(),
                );
                let embedded = Arc::new(opened.map_err(|error| match error {
                    DiskError::Damaged { .. } => CoordinatorError::Damaged(error),
                    _ => CoordinatorError::Disk(error),
                })?);
                (Backend::Embedded(Arc::clone(&embedded)), embedded)
            }
            MetadataStore::Postgres(url) => {
                let postgres = Arc::new(Postgres::new(url).map_err(CoordinatorError::Metadata)?);
                (Backend::Postgres(Arc::clone(&postgres)), postgres)
            }
        };
        let coordinator = Arc::new(Coordinator {
            config,
            backend,
            metadata: Metadata::new(shared),
            racks,
            session: crate::session::Session::new(),
            load: crate::objects::limits::Load::new(),
            ledger: crate::admin::ledger::Ledger::new(),
            pacer: Default::default(),
            group_turn: u64::from(rand::random::<u32>()).into(),
            moving_groups: Default::default(),
            collecting: Default::default(),
            retry_repairs: Default::default(),
            map_turn: Default::default(),
            recovery_turn: Default::default(),
        });
        coordinator.refresh_map().await.map_err(|failure| CoordinatorError::Metadata(failure.message))?;
        Ok(Self { coordinator, listener, dashboard })
    }

    /// The coordinator, for another front end to serve.
    pub fn coordinator(&self) -> Arc<Coordinator> {
        Arc::clone(&self.coordinator)
    }

    /// Runs until `stop`.
    pub fn run(self, stop: CancellationToken) -> LocalBoxFuture<'static, Result<(), CoordinatorError>> {
        // Boxed, so that it is compiled here and not in the crate that awaits it.
        Box::pin(self.serve(stop))
    }

    async fn serve(self, stop: CancellationToken) -> Result<(), CoordinatorError> {
        let Self { coordinator: it, listener, dashboard } = self;
        if let Some(dashboard) = dashboard {
            tokio::spawn(dashboard.serve(front::dashboard::router(Arc::clone(&it)), stop.clone()));
        }
        let disk_failure = async {
            match it.embedded() {
                Some(embedded) => embedded.maintain().await,
                None => std::future::pending().await,
            }
        };
        let leader = Arc::clone(&it);
        let chores = async {
            // Its own task, so that a long round of planning cannot make this session look dead.
            let leading = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(async move { leader.lead().await }));
            tokio::select! {
                ended = leading => CoordinatorError::Metadata(format!("background work stopped: {ended:?}")),
                reason = disk_failure => CoordinatorError::Failed(reason),
                _ = futures::future::join4(
                    it.keep_time(),
                    it.repeat("reading the metadata", || it.follow_metadata()),
                    it.repeat("keeping the session", || it.beat()),
                    it.repeat("saving the traffic totals", || it.save_traffic()),
                ) => unreachable!("periodic work never ends"),
            }
        };
        tokio::select! {
            served = listener.serve(front::routes(&it), it.clone(), stop) => served?,
            error = chores => return Err(error),
        }
        let farewell = async { it.save_traffic().await.and(it.close_session().await) };
        if !matches!(tokio::time::timeout(FAREWELL, farewell).await, Ok(Ok(()))) {
            tracing::warn!("stopping without closing the session");
        }
        Ok(())
    }
}

/// Copies the metadata of the stopped coordinator `name` into an empty PostgreSQL database, and
/// returns the number of records. The directory is left as it is.
pub async fn copy_metadata(directory: &Path, name: &str, url: &str) -> Result<u64, Failure> {
    if !directory.join("sled").is_dir() {
        return Err(
            ErrorKind::Invalid.because(format!("{} is not a coordinator's data directory", directory.display()))
        );
    }
    let postgres = Postgres::new(url).map_err(|reason| ErrorKind::Invalid.because(reason))?;
    let embedded = Embedded::open_for_export(directory, name).await?;
    tracing::info!(position = embedded.position(), "copying the metadata");
    postgres.import(&embedded, embedded.format()).await
}
