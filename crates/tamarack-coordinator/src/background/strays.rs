//! Deletes the shards that a node holds for slots that are no longer its own.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tamarack_code::SlotSet;
use tamarack_rpc::ids::{JOURNAL_GROUP, SLOT_PREFIX_BYTES, parse_slot_prefix, prefix_end};
use tamarack_rpc::internal::{KeyRange, ListRequest};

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
        if clearing.lock().is_at_rest(topology) {
            return Ok(());
        }
        let (doubts, census, mut clear) = (self.marks(Reason::Doubt).await?, self.census().await?, true);
        for (node, _) in topology.view.up().filter(|(name, _)| topology.disk(name).is_some()) {
            for prefix in self.slot_prefixes(topology, node).await? {
                let Some((group, slot)) = parse_slot_prefix(&prefix) else { continue };
                let stray = match topology.map.groups.get(&group) {
                    Some(group) => group.nodes.get(slot) != Some(node),
                    // Metadata that has moved to PostgreSQL leaves its journal behind.
                    None => group == JOURNAL_GROUP && self.embedded().is_none(),
                };
                if stray && incomplete_slots(topology, &doubts, &census, group).contains(slot) {
                    clear = false;
                } else if stray {
                    self.racks.delete_range(topology, node, KeyRange::of_prefix(&prefix)).await?;
                }
            }
        }
        if clear && self.metadata.number(keys::CLEARED_EPOCH).await? != topology.map.epoch {
            let mut transaction = self.fenced(Transaction::local());
            transaction.put_number(keys::CLEARED_EPOCH, topology.map.epoch);
            self.metadata.commit(transaction).await?;
        }
        clearing.lock().0 = (clear && balanced).then(|| (topology.map.epoch, topology.view.version, Instant::now()));
        Ok(())
    }

    async fn slot_prefixes(&self, topology: &Topology, node: &str) -> Result<Vec<bytes::Bytes>> {
        let mut request = ListRequest { prefix_bytes: SLOT_PREFIX_BYTES as u32, ..ListRequest::default() };
        let mut prefixes = Vec::new();
        loop {
            let page = self.racks.list_page(topology, node, &request).await?;
            prefixes.extend(page.keys);
            match prefixes.last() {
                Some(last) if page.more => request.range.get_or_insert_default().start = prefix_end(last).into(),
                _ => return Ok(prefixes),
            }
        }
    }
}
