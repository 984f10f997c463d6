//! Where a move goes and why, and how safe its copy must be before the old bytes are given up.

use tamarack_cluster::{Errand, Group, Topology};
use tamarack_code::SlotSet;
use tamarack_rpc::api::NodeState;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::internal::Ailment;
use tamarack_rpc::store::BucketRecord;

use crate::Result;
use crate::moving::cargo::Source;
use crate::requester::Requester;

/// Why versions move.
#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    /// Small objects of any buckets go into a fuller pack of the pool that they are in.
    Merge,
    /// Versions that an earlier release has stored in clear are encrypted, into the pool that they are in.
    Encrypt,
    /// Versions follow their bucket into its new pool.
    Recode {
        /// The bucket of all the cargo.
        bucket: &'a str,
        /// That bucket follows the cluster, so no operator has asked for the move.
        is_automatic: bool,
    },
    /// Versions whose recorded stripes are gone go into their bucket's pool, from stripes that have no record.
    Rescue {
        /// The bucket of all the cargo.
        bucket: &'a str,
        /// Reads those stripes.
        source: &'a dyn Source,
    },
}

/// Where a move goes, and why.
#[derive(Clone, Copy)]
pub struct Route<'a> {
    /// The pool of the copy.
    pub pool: u32,
    /// Why.
    pub purpose: Purpose<'a>,
}

impl<'a> Route<'a> {
    /// Into the pool of the bucket `name`, which has this `record`.
    pub fn recode(name: &'a str, record: &BucketRecord) -> Self {
        Self { pool: record.pool, purpose: Purpose::Recode { bucket: name, is_automatic: record.follows_cluster } }
    }

    /// The bucket that must have the pool for the move to be of any use.
    pub(super) fn bucket(self) -> Option<&'a str> {
        match self.purpose {
            Purpose::Merge | Purpose::Encrypt => None,
            Purpose::Recode { bucket, .. } | Purpose::Rescue { bucket, .. } => Some(bucket),
        }
    }

    pub(super) fn is_recode(self) -> bool {
        matches!(self.purpose, Purpose::Recode { .. })
    }

    /// A full node keeps a part of its reserve for merges and rescues, since no space comes back until those have been written.
    fn takes_reserve(self) -> bool {
        matches!(self.purpose, Purpose::Merge | Purpose::Rescue { .. })
    }

    pub(super) fn requester(self) -> Requester {
        Requester::background(if self.takes_reserve() { Errand::Repack } else { Errand::Recode })
    }

    /// The slots that a stripe of the copy must yet gain, if it has the `present` ones.
    ///
    /// The old stripes may be complete, so the copy may lack only the shards of nodes that are not expected
    /// back. A recode can take weeks, in which some node is always down. So it may also lack the shards that
    /// their own rack can rebuild, which leaves it able to survive as many lost racks as its code can.
    /// That is no use on a single rack, and only an operator may make that trade.
    pub fn shortfall(self, topology: &Topology, group: &Group, present: SlotSet) -> SlotSet {
        let missing = group.profile().all_slots() - present;
        match self.purpose {
            Purpose::Recode { is_automatic: false, .. } if group.profile().racks() > 1 => {
                group.beyond_locality(present)
            }
            Purpose::Recode { .. } => missing,
            _ => missing.iter().filter(|&slot| topology.view.state(&group.nodes[slot]) != NodeState::Gone).collect(),
        }
    }

    /// Fails unless a stripe of the copy that has the `present` slots may take the place of the old bytes.
    pub(super) fn check_copy(self, topology: &Topology, group: &Group, present: SlotSet) -> Result<()> {
        let lacking = self.shortfall(topology, group, present);
        if lacking.is_empty() { Ok(()) } else { Err(self.refusal(group, lacking)) }
    }

    /// Fails unless `group` can take a stripe of the copy now.
    pub(super) fn check_usable(self, topology: &Topology, group: &Group) -> Result<()> {
        let has_reserve = |slot: &usize| {
            self.takes_reserve()
                && topology.view.report(&group.nodes[*slot]).is_some_and(|it| it.ailment() == Ailment::Full)
        };
        let usable = topology.writable(group) | topology.reachable(group).iter().filter(has_reserve).collect();
        if group.is_safe(usable) && self.shortfall(topology, group, usable).is_empty() {
            return Ok(());
        }
        Err(self.refusal(group, group.profile().all_slots() - usable))
    }

    fn refusal(self, group: &Group, lacking: SlotSet) -> Failure {
        let nodes: Vec<&str> = lacking.iter().map(|slot| &*group.nodes[slot]).collect();
        let need = match self.purpose {
            Purpose::Merge => "a merged pack needs every node",
            Purpose::Encrypt => "an old object that is being encrypted needs every node",
            Purpose::Recode { .. } => "a recoded stripe needs every rack",
            Purpose::Rescue { .. } => "a rescued stripe needs every node",
        };
        ErrorKind::Unavailable.because(format!("{need} of its group, and {} cannot take a shard", nodes.join(", ")))
    }
}
