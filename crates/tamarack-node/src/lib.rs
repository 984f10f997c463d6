//! The storage node. It stores and checks shards, and knows nothing of objects or of the code.
//!
//! | Module | Job |
//! |---|---|
//! | `store` | shards on disk: sled for the index and small shards, segment files for large ones |
//! | `service` | the calls that it answers |
//! | `heartbeat` | reports to the rack's relayers |
//! | `keeper` | starting it again, in a process that it shares |

mod heartbeat;
mod keeper;
mod service;
mod store;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures::future::LocalBoxFuture;
use tamarack_disk::{DataDirectory, DiskError};
use tamarack_rpc::grpc_services;
use tamarack_rpc::identity::Identity;
use tamarack_rpc::internal::{Ailment, NodeReport};
use tamarack_rpc::neighbours::Services;
use tamarack_rpc::record::FORMAT;
use tamarack_rpc::server::{Card, DaemonOptions, Listener};
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::service::Routes;
use tracing::Span;

use heartbeat::Heart;
use store::{Store, StoreOptions, link_segments};

pub use keeper::keep;
pub use store::Spill;
#[doc(hidden)]
pub use store::parse_segment_record;

const RECHECK_INTERVAL: Duration = Duration::from_secs(1);
const COMPACTION_INTERVAL: Duration = Duration::from_secs(10);
/// Unasked, a segment is rewritten once this share of it is dead.
const BACKGROUND_DEAD_SHARE: f64 = 0.5;

/// How to run a node.
#[derive(Debug, Clone)]
pub struct Config {
    /// Who it is and where it listens.
    pub daemon: DaemonOptions,
    /// Its data directory.
    pub data: PathBuf,
    /// The addresses of its rack's relayers.
    pub relayers: Vec<String>,
    /// Which shards go to segment files.
    pub spill: Spill,
    /// New shards are refused when they would leave less free space than this.
    pub reserve_bytes: u64,
    /// Its weight in placement, if not the size of its file system.
    pub capacity_bytes: Option<u64>,
    /// If the database will not open, set it aside and start with only what the segment files hold.
    pub rejoin_empty: bool,
    /// Go on however many of its shards are missing or damaged.
    pub accept_loss: bool,
}

/// Why a node stopped.
#[derive(Debug, thiserror::Error)]
pub enum NodeError {
    /// It could not listen.
    #[error(transparent)]
    Listen(#[from] io::Error),
    /// Its data directory cannot be used.
    #[error(transparent)]
    Disk(DiskError),
    /// Its database is damaged.
    #[error(
        "{0}. Nothing was deleted. If its disk is mounted and its files are in place, start the node with --rejoin-empty, \
         which sets them aside, keeps the large shards that are sound, and has the others rebuilt"
    )]
    Damaged(DiskError),
    /// A write or a sync failed, or much of the data did, and nothing after that can be trusted.
    #[error(
        "the node has stopped: {0}. Nothing was deleted. See to the cause, and start it again on the same directory"
    )]
    Failed(String),
    /// The coordinator turned it away.
    #[error("{0}")]
    Refused(String),
}

struct Node {
    identity: Identity,
    address: String,
    card: Card,
    capacity_bytes: Option<u64>,
    store: Store,
}

impl Node {
    fn report(&self) -> NodeReport {
        let report = self.store.report();
        NodeReport {
            name: self.identity.name.clone(),
            address: self.address.clone(),
            capacity_bytes: self.capacity_bytes.unwrap_or(report.capacity_bytes),
            format: FORMAT,
            daemon: Some((self.card)()),
            ..report
        }
    }

    /// Logs what ails the store, and has it try again whatever has failed.
    async fn watch_over_store(&self) -> Result<(), NodeError> {
        let mut known = Ailment::Unspecified;
        loop {
            let report = self.store.report();
            match (std::mem::replace(&mut known, report.ailment()), known) {
                (old, new) if old == new => {}
                (_, Ailment::Unspecified) => tracing::info!("the node is working again"),
                _ => tracing::error!("node {} {}", self.identity.name, report.complaint),
            }
            // The disk may hang, and that must still be logged.
            drop(tokio::time::timeout(RECHECK_INTERVAL, self.store.recheck()).await);
            tokio::time::sleep(RECHECK_INTERVAL).await;
        }
    }

    async fn compact_in_background(&self) -> Result<(), NodeError> {
        loop {
            tokio::time::sleep(COMPACTION_INTERVAL).await;
            while self.store.compact(BACKGROUND_DEAD_SHARE).await.unwrap_or(false) {}
            // The coordinator that began a copy may have stopped.
            while self.store.renew(false).await.unwrap_or(false) {}
        }
    }
}

/// Runs a node until `stop`.
pub fn run(config: Config, stop: CancellationToken) -> LocalBoxFuture<'static, Result<(), NodeError>> {
    // Boxed, so that it is compiled here and not in the crate that awaits it.
    Box::pin(async move { serve(&config, stop, None).await })
}

/// `open` is dropped once the node has let go of its directory, which can be long after this has returned.
async fn serve(config: &Config, stop: CancellationToken, open: Option<Arc<DropGuard>>) -> Result<(), NodeError> {
    let listener = Listener::bind(config.daemon.clone()).await?;
    let (to_open, span) = (config.clone(), Span::current());
    let opening = tokio::task::spawn_blocking(move || span.in_scope(|| open_store(&to_open, open)));
    let node = Arc::new(Node {
        identity: config.daemon.identity.clone(),
        address: listener.address().to_owned(),
        card: listener.card(),
        capacity_bytes: config.capacity_bytes,
        store: opening.await.map_err(|panic| NodeError::Failed(panic.to_string()))??,
    });
    let (heart, routes) = (Heart::new(config), Routes::new(grpc_services::node(node.clone())));
    let services = Services { node: Some(node.clone()), ..Services::of(node.clone()) };
    tokio::select! {
        biased;
        result = listener.serve(routes, services, stop) => Ok(result?),
        failure = node.store.failure() => {
            heart.complain(node.report(), format!("stopped: {failure}")).await;
            Err(NodeError::Failed(failure))
        }
        refusal = heart.run(&node) => Err(NodeError::Refused(refusal)),
        never = node.watch_over_store() => never,
        never = node.compact_in_background() => never,
    }
}

fn open_store(config: &Config, open: Option<Arc<DropGuard>>) -> Result<Store, NodeError> {
    let Config { spill, reserve_bytes, accept_loss, .. } = *config;
    let shares_process = config.daemon.listen.is_none();
    let options = StoreOptions { spill, reserve_bytes, accept_loss, salvage: false, shares_process };
    let directory = || DataDirectory::open(&config.data, "node", &config.daemon.identity.name);
    match directory().and_then(|directory| Store::open(directory, options, open.clone())) {
        Err(damage @ DiskError::Damaged { .. }) if config.rejoin_empty => {
            let aside = DataDirectory::set_aside(&config.data).map_err(NodeError::Disk)?;
            tracing::warn!(%damage, aside = %aside.display(), "rejoining with a new database");
            let directory = directory().map_err(NodeError::Disk)?;
            if let Err(error) = link_segments(&aside, &config.data) {
                tracing::warn!(%error, "cannot use the segment files that were set aside");
            }
            Store::open(directory, StoreOptions { salvage: true, ..options }, open).map_err(NodeError::Disk)
        }
        Err(damage @ DiskError::Damaged { .. }) => Err(NodeError::Damaged(damage)),
        other => other.map_err(NodeError::Disk),
    }
}
