//! The storage node. It stores and checks shards, and knows nothing of objects or of the code.
//!
//! | Module | Job |
//! |---|---|
//! | `store` | shards on disk: sled for the index and small shards, segment files for large ones |
//! | `service` | the gRPC handlers |
//! | `heartbeat` | reports to the rack's relayers |

mod heartbeat;
mod service;
mod store;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures::future::LocalBoxFuture;
use tamarack_disk::{DataDirectory, DiskError};
use tamarack_rpc::identity::Identity;
use tamarack_rpc::internal::{NodeReport, node_server::NodeServer};
use tamarack_rpc::limits::DAEMON_MESSAGE_BYTES;
use tamarack_rpc::server::{DaemonOptions, Listener};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use store::{Store, StoreOptions};

#[doc(hidden)]
pub use store::parse_segment_record;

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
    /// Shards longer than this go to segment files. `None` keeps every symbol in sled.
    pub spill_above_bytes: Option<u64>,
    /// New shards are refused when they would leave less free space than this.
    pub reserve_bytes: u64,
    /// Its weight in placement, if not the size of its file system.
    pub capacity_bytes: Option<u64>,
    /// If the database will not open, set it aside and start empty.
    pub rejoin_empty: bool,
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
        "{0}. Nothing was deleted. Start the node with --rejoin-empty to set the files aside and have its shards rebuilt"
    )]
    Damaged(DiskError),
    /// A write or a sync failed, and nothing after it can be trusted.
    #[error("the disk failed: {0}. Restart the node; if this happens again, give it an empty data directory")]
    Failed(String),
    /// The coordinator turned it away.
    #[error("{0}")]
    Refused(String),
}

struct Node {
    identity: Identity,
    address: String,
    capacity_bytes: Option<u64>,
    store: Store,
}

impl Node {
    fn report(&self) -> NodeReport {
        let (totals, space) = (self.store.totals(), self.store.space());
        NodeReport {
            name: self.identity.name.clone(),
            address: self.address.clone(),
            disk: self.store.disk(),
            generation: self.store.generation(),
            stamp: totals.stamp,
            shards: totals.shards,
            shard_bytes: totals.shard_bytes,
            capacity_bytes: self.capacity_bytes.unwrap_or(space.capacity_bytes),
            free_bytes: space.free_bytes,
        }
    }

    async fn compact_in_background(&self) -> Result<(), NodeError> {
        loop {
            tokio::time::sleep(COMPACTION_INTERVAL).await;
            while self.store.compact(BACKGROUND_DEAD_SHARE).await.unwrap_or(false) {}
        }
    }
}

/// Runs a node until `stop`.
pub fn run(config: Config, stop: CancellationToken) -> LocalBoxFuture<'static, Result<(), NodeError>> {
    // Boxed, so that it is compiled here and not in the crate that awaits it.
    Box::pin(serve(config, stop))
}

async fn serve(config: Config, stop: CancellationToken) -> Result<(), NodeError> {
    let listener = Listener::bind(config.daemon.clone()).await?;
    let node = Arc::new(Node {
        identity: config.daemon.identity.clone(),
        address: listener.address().to_owned(),
        capacity_bytes: config.capacity_bytes,
        store: open_store(&config)?,
    });
    let peers = listener.peers();
    let service = NodeServer::from_arc(Arc::clone(&node)).max_decoding_message_size(DAEMON_MESSAGE_BYTES);
    tokio::select! {
        result = listener.serve(Routes::new(service), node.clone(), stop) => Ok(result?),
        refusal = heartbeat::run(&node, &peers, &config.relayers) => Err(NodeError::Refused(refusal)),
        failure = node.store.failure() => Err(NodeError::Failed(failure)),
        never = node.compact_in_background() => never,
    }
}

fn open_store(config: &Config) -> Result<Store, NodeError> {
    let options = StoreOptions { spill_above_bytes: config.spill_above_bytes, reserve_bytes: config.reserve_bytes };
    let open = || Store::open(DataDirectory::open(&config.data, "node", &config.daemon.identity.name)?, options);
    match open() {
        Err(damage @ DiskError::Damaged { .. }) if config.rejoin_empty => {
            let aside = DataDirectory::set_aside(&config.data).map_err(NodeError::Disk)?;
            tracing::warn!(%damage, aside = %aside.display(), "rejoining as an empty node");
            open().map_err(NodeError::Disk)
        }
        Err(damage @ DiskError::Damaged { .. }) => Err(NodeError::Damaged(damage)),
        other => other.map_err(NodeError::Disk),
    }
}
