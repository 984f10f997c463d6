//! A shard that is to be written.

use bytes::Bytes;
use tamarack_rpc::ids::BACKUP_GROUP;

#[derive(Debug, Clone)]
pub(crate) struct Shard {
    pub(crate) key: Bytes,
    pub(crate) checksum: u64,
    pub(crate) bytes: Bytes,
    /// In a segment file, its blocks should lie on the disk's.
    pub(crate) aligned: bool,
}

/// Whether a shard counts in the node's totals. Those of the metadata's backup do not.
pub(super) fn is_counted(key: &[u8]) -> bool {
    !key.starts_with(&BACKUP_GROUP.to_be_bytes())
}
