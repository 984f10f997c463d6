//! Deletes the shards that a node holds for slots that are no longer its own.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tamarack_code::SlotSet;
use tamarack_rpc::ids::{JOURNAL_GROUP, slot_prefix};
use tamarack_rpc::internal::KeyRange;

use super::audit::{Marks, marked_slots};
use crate::cluster::topology::Topology;
use crate::metadata::Transaction;
use crate::metadata::keys::{self, Reason};
use crate::objects::stripes::Class;
use crate::{Coordinator, Result};

/// A write that was planned before a move can land after the old node was cleared.
const RECHECK: Duration = Duration::from_secs(300);

/// The epoch and membership under which there was last nothing to move or clear, and when.
#[derive(Debug, Default)]
pub(super) struct Clearing(Option<(u64, u64, Instant)>);

impl Clearing {
    pub(super) fn is_at_rest(&self, topology: &Topology) -> bool {
        let emptying = topology.view.up().any(|(name, node)| topology.is_draining(name) && node.report.shards > 0);
        let same = |(epoch, version, at): (u64, u64, Instant)| {
            (epoch, version) == (topology.map.epoch, topology.view.version) && at.elapsed() < RECHECK
        };
        !emptying && self.0.is_some_and(same)
    }
}

/// The slots of a group whose own node may not have every shard. Other copies of those are kept.
pub(super) fn incomplete_slots(topology: &Topology, doubts: &Marks, census: &[Class], group: u32) -> SlotSet {
    let absent = topology.map.groups.get(&group).map(|it| {
        let unsure =
            |slot: &usize| topology.disk(&it.nodes[*slot]).is_none() || topology.is_unrecorded(&it.nodes[*slot]);
        (0..it.nodes.len()).filter(unsure).collect::<SlotSet>()
    });
    let owed = census.iter().filter(|class| class.group == group).map(|class| class.owed);
    owed.fold(marked_slots(doubts, group) | absent.unwrap_or_default(), |all, owed| all | owed)
}

impl Coordinator {
    /// `balanced` says that no move is planned.
    pub(super) async fn clear_strays(
        &self,
        topology: &Topology,
        clearing: &Mutex<Clearing>,
        balanced: bool,
    ) -> Result<()> {
        if clearing.lock().is_at_rest(topology) || self.is_frozen().await? {
            return Ok(());
        }
        let (doubts, census, mut clear) = (self.marks(Reason::Doubt).await?, self.census().await?, true);
        let counted = self.counted_orphans().await?;
        let (held, mut failure): (Vec<u64>, _) =
            (counted.iter().map(|(key, _)| keys::parse_number(key)).collect(), None);
        for (node, _) in topology.view.up().filter(|(name, _)| topology.disk(name).is_some()) {
            let slots = self.racks.slots(topology, node, KeyRange::default()).await;
            for (group, slot) in slots.map_err(|error| failure = Some(error)).into_iter().flatten() {
                let stray = match topology.map.groups.get(&group) {
                    Some(group) => group.nodes.get(slot) != Some(node),
                    // Metadata that has moved to PostgreSQL leaves its journal behind.
                    None => group == JOURNAL_GROUP && self.embedded().is_none(),
                };
                let needed = || {
                    held.contains(&group.into()) || incomplete_slots(topology, &doubts, &census, group).contains(slot)
                };
                if stray && needed() {
                    clear = false;
                } else if stray {
                    self.racks.delete_range(topology, node, KeyRange::of_prefix(&slot_prefix(group, slot))).await?;
                }
            }
        }
        failure.map_or(Ok(()), Err)?;
        if clear && self.metadata.number(keys::CLEARED_EPOCH).await? != topology.map.epoch {
            let mut transaction = self.fenced(Transaction::local());
            transaction.put_number(keys::CLEARED_EPOCH, topology.map.epoch);
            self.metadata.require(transaction).await?;
        }
        clearing.lock().0 = (clear && balanced).then(|| (topology.map.epoch, topology.view.version, Instant::now()));
        Ok(())
    }
}
