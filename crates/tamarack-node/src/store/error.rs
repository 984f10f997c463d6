//! Why the store refused a call, or cannot go on.

use std::io;

use tamarack_disk::explain;
use tamarack_rpc::record::RecordError;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("{0}")]
    Invalid(&'static str),
    #[error("the node is down to its reserve of free space")]
    Full,
    #[error("the node holds another cluster's data")]
    OtherCluster,
    #[error("placement has changed since this delete was planned")]
    StaleEpoch,
    #[error("a recovery has replaced the coordinator that planned this delete")]
    StaleEra,
    #[error(
        "the files of {missing} of its {spilled} large shards are missing from segments/. Nothing was changed. Mount \
         that disk or put the files back; if they are lost for good, start the node once with --accept-loss"
    )]
    FilesMissing { missing: u64, spilled: u64 },
    /// This operation failed, but the store is sound.
    #[error("{0}")]
    Io(String),
    /// The store cannot go on.
    #[error("{0}")]
    Failed(String),
}

impl From<sled::Error> for StoreError {
    fn from(error: sled::Error) -> Self {
        Self::Failed(if let sled::Error::Io(error) = &error { explain(error) } else { error.to_string() })
    }
}

impl From<RecordError> for StoreError {
    fn from(error: RecordError) -> Self {
        Self::Failed(error.to_string())
    }
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::StorageFull { Self::Full } else { Self::Io(explain(&error)) }
    }
}
