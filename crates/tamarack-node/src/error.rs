//! Why a node stopped.

use std::io;

use tamarack_disk::DiskError;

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
