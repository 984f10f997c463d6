//! Does for a node that shares its process what a supervisor does for one that has its own: it starts the node again
//! after a failure, and at once when its disk has been replaced. Meanwhile `status` says why the node is not running.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::LocalBoxFuture;
use tamarack_disk::{is_unmounted, mount_point};
use tamarack_rpc::internal::NodeReport;
use tamarack_rpc::neighbours;
use tamarack_rpc::record::FORMAT;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::config::Config;
use crate::daemon::serve;
use crate::error::NodeError;
use crate::heartbeat::Heart;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// The rest after a failure doubles from the first to the last, since a start reads the whole index.
const FIRST_REST: Duration = Duration::from_secs(1);
const LAST_REST: Duration = Duration::from_secs(300);

/// Keeps a node running, except while the file `offline` exists. It never returns. The node counts as ready once it
/// has been tried. `disk` is where its disk was last mounted, if that is known.
pub fn keep(config: Config, offline: Option<PathBuf>, disk: Option<PathBuf>) -> LocalBoxFuture<'static, ()> {
    let span = tracing::error_span!("node", name = config.daemon.identity.name);
    let keeping = async move { Keeper { config: &config, heart: Heart::new(&config), offline }.run(disk).await };
    Box::pin(keeping.instrument(span))
}

struct Keeper<'a> {
    config: &'a Config,
    heart: Heart<'a>,
    offline: Option<PathBuf>,
}

/// What can be seen of a data directory from outside.
#[derive(Debug, Default, PartialEq)]
struct Sighting {
    /// Its device, its inode, and when it or its entries last changed.
    state: Option<(u64, u64, i64, i64)>,
    /// Where the file system that holds it is mounted.
    mount_point: Option<PathBuf>,
}

impl Sighting {
    async fn of(path: &Path) -> Self {
        let path = path.to_owned();
        let look = move || Self {
            state: fs::metadata(&path).ok().map(|it| (it.dev(), it.ino(), it.ctime(), it.ctime_nsec())),
            mount_point: mount_point(&path),
        };
        tokio::task::spawn_blocking(look).await.unwrap_or_default()
    }
}

impl Keeper<'_> {
    async fn run(&self, mut disk: Option<PathBuf>) {
        let mut rest = FIRST_REST;
        loop {
            if self.is_offline().await {
                let file = self.offline.clone().unwrap_or_default();
                self.excused(&format!("is kept offline by the file {}", file.display()), self.until_offline(false))
                    .await;
                rest = FIRST_REST;
            }
            let sighting = Sighting::of(&self.config.data).await;
            if let Some(disk) = &disk
                && self.lacks(disk).await
            {
                let excuse = format!("waits for a disk to be mounted on {}", disk.display());
                self.excused(&excuse, self.until_changed(&sighting)).await;
                continue;
            }
            disk = sighting.mount_point;
            let started = Instant::now();
            let Err(error) = self.run_once().await else { continue };
            let excuse = match error {
                NodeError::Failed(cause) => format!("stopped: {cause}"),
                other => format!("cannot start: {other}"),
            };
            if started.elapsed() > LAST_REST {
                rest = FIRST_REST;
            }
            let resting = async {
                tokio::time::sleep(FIRST_REST).await;
                let sighting = Sighting::of(&self.config.data).await;
                tokio::time::timeout(rest - FIRST_REST, self.until_changed(&sighting)).await
            };
            rest = self.excused(&excuse, resting).await.map_or(LAST_REST.min(2 * rest), |()| FIRST_REST);
        }
    }

    /// Returns once the node has failed or been taken offline, and has let go of its directory. Until then its threads
    /// might still remove files by their paths, which on a new disk would be another store's.
    async fn run_once(&self) -> Result<(), NodeError> {
        let closed = CancellationToken::new();
        let outcome = tokio::select! {
            outcome = serve(self.config, CancellationToken::new(), Some(Arc::new(closed.clone().drop_guard()))) => outcome,
            () = self.until_offline(true) => Ok(()),
        };
        if tokio::time::timeout(FIRST_REST, closed.cancelled()).await.is_err() {
            self.excused("has stopped, and waits for its old disk to answer or fail", closed.cancelled()).await;
        }
        outcome
    }

    /// Awaits `end`, and meanwhile gives `excuse` in place of heartbeats.
    async fn excused<T>(&self, excuse: &str, end: impl Future<Output = T>) -> T {
        let name = &self.config.daemon.identity.name;
        tracing::warn!("node {name} {excuse}");
        let (name, address, mut end) = (name.clone(), neighbours::address(name), std::pin::pin!(end));
        let report = NodeReport { name, address, format: FORMAT, ..NodeReport::default() };
        loop {
            self.heart.complain(report.clone(), excuse.to_owned()).await;
            self.config.daemon.ready.cancel();
            if let Ok(outcome) = tokio::time::timeout(FIRST_REST, &mut end).await {
                return outcome;
            }
        }
    }

    async fn lacks(&self, disk: &Path) -> bool {
        let (data, disk) = (self.config.data.clone(), disk.to_owned());
        tokio::task::spawn_blocking(move || is_unmounted(&data, &disk)).await.unwrap_or(false)
    }

    async fn is_offline(&self) -> bool {
        match &self.offline {
            Some(file) => tokio::fs::try_exists(file).await.unwrap_or(false),
            None => false,
        }
    }

    async fn until_offline(&self, wanted: bool) {
        while self.is_offline().await != wanted {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// Resolves once someone has done something to the directory, or has taken the node offline.
    async fn until_changed(&self, sighting: &Sighting) {
        while Sighting::of(&self.config.data).await == *sighting && !self.is_offline().await {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}
