//! What the metadata is told of the racks, and how it keeps its backup in them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use tamarack_host::Host;
use tamarack_rpc::calls::Network;
use tamarack_rpc::internal::{Mark, Stamp};

use crate::Result;

/// All that a store takes from outside, apart from its disk or its database.
#[derive(Clone)]
pub struct Surroundings {
    /// The coordinator's name.
    pub name: String,
    /// The rack in whose process it runs; empty if none.
    pub rack: String,
    /// Alike for the coordinators of one machine whose copies are on the same disk; empty if that is not known.
    pub disk: String,
    /// Chance and sizes.
    pub host: Host,
    /// The way to the other coordinators.
    pub network: Arc<dyn Network>,
    /// The racks.
    pub site: Arc<dyn Site>,
}

/// The racks, as far as the metadata is concerned.
pub trait Site: Vault {
    /// What they have last said. It asks nobody.
    fn outlook(&self) -> Outlook;
}

/// What the racks have last said.
#[derive(Debug, Clone, Default)]
pub struct Outlook {
    /// The address of each coordinator that a relayer has heard from, by name.
    pub coordinators: BTreeMap<String, String>,
    /// The names of those that answer some relayer now.
    pub answering: BTreeSet<String>,
    /// The addresses of the coordinators that relayers report to, and have never heard from.
    pub unheard: BTreeSet<String>,
    /// The highest stamp of the cluster whose data most nodes hold.
    pub seen: Stamp,
    /// How far the history had come for each node of that cluster.
    pub marks: Vec<Mark>,
    /// Enough racks have reported to read the backup.
    pub is_readable: bool,
    /// Enough racks have reported for a new cluster, and none of their nodes holds anything.
    pub is_blank: bool,
    /// The coordinator serves, so its records are those of these nodes.
    pub is_serving: bool,
    /// How many racks the default profile can lose, or if it has only one, how many nodes.
    pub tolerated_losses: usize,
    /// All the nodes that stay are in one rack.
    pub is_one_rack: bool,
    /// The racks whose nodes are all being drained.
    pub drained_racks: BTreeSet<String>,
    /// Changes whenever a node comes or goes, is drained, or may have lost shards.
    pub version: u64,
}

/// Names one piece of the backup. They sort as the nodes list them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum PieceId {
    /// Some of the records, as they were at one index of the log.
    Snapshot {
        /// That index.
        index: u64,
        /// Counted from 0.
        number: u32,
        /// No part follows.
        is_last: bool,
    },
    /// A run of the log.
    Log {
        /// The index of its last entry.
        end: u64,
        /// The index before its first.
        after: u64,
    },
}

impl PieceId {
    /// The least of the snapshot at `index`.
    pub const fn snapshot_at(index: u64) -> Self {
        Self::Snapshot { index, number: 0, is_last: false }
    }

    /// The least of the runs that end at `end`.
    pub const fn log_to(end: u64) -> Self {
        Self::Log { end, after: 0 }
    }
}

/// How much of a piece the nodes that are up hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Strength {
    /// Too little to read it.
    Unreadable,
    /// It would not survive the loss of a rack, or in a store of one rack, of a node.
    Bare,
    /// It would.
    Safe,
}

/// A piece as it lies on the nodes.
#[derive(Debug, Clone, Copy)]
pub struct Piece {
    /// Its length.
    pub bytes: u64,
    /// How much of it there is.
    pub strength: Strength,
    /// Some node that should hold a shard of it, and could, does not.
    pub has_gaps: bool,
}

/// Keeps pieces on the nodes, coded as objects are. It needs no metadata to find them.
#[async_trait]
pub trait Vault: Send + Sync {
    /// Every piece of which any node that is up has a shard.
    async fn pieces(&self) -> BTreeMap<PieceId, Piece>;

    /// Fails unless the piece is then readable. With `use_reserve` it may take the space that nodes keep for deletes.
    async fn store(&self, id: PieceId, bytes: Bytes, use_reserve: bool) -> Result<Piece>;

    /// A piece, which has passed the checksum that it was stored with.
    async fn load(&self, id: PieceId) -> Result<Bytes>;

    /// Deletes the pieces in `range` that were last listed, or have been stored since. A range from the least id
    /// also covers the journal of the earlier formats.
    async fn discard(&self, range: Range<PieceId>) -> Result<()>;

    /// Has the nodes remember `mark`, so that they expose any history that does not pass through it.
    async fn fence(&self, mark: Mark) -> Result<()>;
}
