//! The two things that must be true before shards are deleted, as types. There is no other way to delete them.

use bytes::Bytes;
use tamarack_metadata::Metadata;
use tamarack_metadata::tables::HOLD;
use tamarack_rpc::internal::KeyRange;

use crate::Result;
use crate::racks::Racks;
use crate::topology::Topology;

/// Shows that background work may give up data.
///
/// There is none from a recovery until `tamarack purge`. Recovered records may be out of date, and so call for the
/// deletion of what later ones had kept: they may have a rule that has since been removed, or lack a lock or an object.
#[derive(Debug, Clone, Copy)]
pub struct DeletePermit(());

impl DeletePermit {
    /// One for a round of work, unless all deletion is on hold.
    pub async fn ask(metadata: &Metadata) -> Result<Option<Self>> {
        Ok((metadata.number(&HOLD).await? == 0).then_some(Self(())))
    }

    /// Waits until no recovery can undo what this coordinator has read so far. Otherwise the records that a recovery
    /// brings back could point at the shards that are about to go.
    pub async fn await_backup<'a>(self, metadata: &Metadata, racks: &'a Racks) -> Result<ShardDeleter<'a>> {
        metadata.custody().await_backup().await?;
        Ok(ShardDeleter { racks })
    }
}

/// Deletes shards that the records had given up before it was made.
#[derive(Clone, Copy)]
pub struct ShardDeleter<'a> {
    racks: &'a Racks,
}

impl ShardDeleter<'_> {
    /// For shards that can never be needed again.
    pub async fn delete_keys(self, topology: &Topology, node: &str, keys: Vec<Bytes>) -> Result<()> {
        self.racks.delete_keys(topology, node, keys).await
    }

    /// The node refuses this if it has seen a later epoch, under which the range may be in use again.
    pub async fn delete_range(self, topology: &Topology, node: &str, range: KeyRange) -> Result<()> {
        self.racks.delete_range(topology, node, range).await
    }
}
