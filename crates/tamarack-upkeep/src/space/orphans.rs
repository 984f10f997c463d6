//! Orphans are shards that no record explains. Most are left by a failed upload or a missed delete.
//! But if records have been lost, they are the only copy of somebody's data.
//!
//! Those too few to make up their stripe can be of no use, and go at once. Whole stripes are first
//! counted across the cluster. They go if a crash could have left that many, and otherwise wait for
//! an operator, which `holds` decides. After a recovery, everything waits.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use futures::future::try_join_all;
use tamarack_cluster::{DeletePermit, Group, Racks, Reason, Topology};
use tamarack_code::SlotSet;
use tamarack_host::Host;
use tamarack_metadata::tables::{GARBAGE, ORPHANS};
use tamarack_metadata::{Metadata, Stored, Transaction};
use tamarack_rpc::extents;
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::store::OrphanRecord;

use crate::Result;
use crate::shards::pages::Page;
use crate::space::collect::Collector;

/// For each stripe, the slots whose node holds a shard of it.
pub(crate) type Orphans = BTreeMap<StripeId, SlotSet>;

/// What one audit of one group does about the orphans that it meets.
pub(crate) struct Search<'a> {
    metadata: &'a Metadata,
    racks: &'a Racks,
    collector: &'a Collector,
    topology: &'a Topology,
    group: &'a Group,
    /// Only an audit of every slot within reach can tell whether a stripe is whole.
    thorough: bool,
    /// This one is not thorough, and has met orphans or a count of them. That count may have been made while these slots
    /// were out of reach, and so have taken stripes for whole that are not.
    needs_thorough: bool,
    /// Without one, orphans are only counted.
    permit: Option<DeletePermit>,
    /// The group has moved since its whole stripes were counted, so that count must stand.
    has_moved: bool,
    before: Option<Stored<OrphanRecord>>,
    /// How many more whole stripes may be deleted.
    allowance: u64,
    kept: OrphanRecord,
}

impl<'a> Search<'a> {
    pub(crate) async fn begin(
        metadata: &'a Metadata,
        racks: &'a Racks,
        collector: &'a Collector,
        topology: &'a Topology,
        group: &'a Group,
        slots: SlotSet,
    ) -> Result<Self> {
        let permit = DeletePermit::ask(metadata).await?;
        let before = metadata.get(&ORPHANS.at(&group.id)).await?;
        let allowance = before.as_ref().filter(|it| it.record.condemned).map_or(0, |it| it.record.stripes);
        // A move leaves orphans behind on the old nodes, so after one they only look too few to keep.
        let has_moved = before.as_ref().is_some_and(|it| !it.record.condemned && it.record.epoch != group.epoch);
        let thorough = slots == topology.reachable(group);
        let needs_thorough = !thorough && before.is_some();
        let kept = OrphanRecord { epoch: group.epoch, ..OrphanRecord::default() };
        Ok(Self {
            metadata,
            racks,
            collector,
            topology,
            group,
            thorough,
            needs_thorough,
            permit,
            has_moved,
            before,
            allowance,
            kept,
        })
    }

    /// Deletes or counts the orphans that the `answering` slots have in the range of `page`.
    pub(crate) async fn take(&mut self, page: &Page, orphans: Orphans, answering: SlotSet) -> Result<()> {
        if orphans.is_empty() || self.has_moved {
            return Ok(());
        }
        if !self.thorough {
            self.needs_thorough = true;
            return Ok(());
        }
        let mut doomed = orphans.clone();
        for id in self.whole_and_unexplained(page, orphans, answering).await? {
            if self.allowance > 0 && self.permit.is_some() {
                self.allowance -= 1;
            } else {
                doomed.remove(&id);
                self.kept.stripes += 1;
                self.kept.uploads += u64::from(id.index == 0);
            }
        }
        let Some(permit) = self.permit.filter(|_| !doomed.is_empty()) else { return Ok(()) };
        let deleter = permit.await_backup(self.metadata, self.racks).await?;
        for slot in answering.iter() {
            let keys: Vec<Bytes> =
                doomed.iter().filter(|it| it.1.contains(slot)).map(|it| it.0.shard_key(slot)).collect();
            for keys in keys.chunks(self.metadata.page_records()) {
                deleter.delete_keys(self.topology, &self.group.nodes[slot], keys.to_vec()).await?;
            }
        }
        Ok(())
    }

    async fn whole_and_unexplained(
        &self,
        page: &Page,
        mut orphans: Orphans,
        answering: SlotSet,
    ) -> Result<Vec<StripeId>> {
        let Self { racks, collector, topology, group, .. } = *self;
        // A node that cannot be asked may well hold its shard.
        let is_whole = |held: SlotSet| group.code.decodable(held | (group.profile().all_slots() - answering));
        orphans.retain(|_, held| is_whole(*held));
        if orphans.is_empty() {
            return Ok(Vec::new());
        }
        let unexplained = self.not_garbage(orphans.into_keys().collect()).await?;
        // The collector removes a stripe's record before its shards, so ask again once it has finished its step.
        collector.finish_step().await;
        let lists = answering.iter().map(|slot| page.held_by(racks, topology, &group.nodes[slot], slot));
        let lists = try_join_all(lists).await?;
        let holders = |id: &StripeId| {
            let holding =
                answering.iter().zip(&lists).filter(|(_, it)| it.sound.contains(id) || it.doubted.contains(id));
            holding.map(|(slot, _)| slot).collect()
        };
        Ok(unexplained.into_iter().filter(|id| is_whole(holders(id))).collect())
    }

    /// Leaves out the stripes whose blob is garbage, and those that a put has abandoned for a stand-in pool.
    async fn not_garbage(&self, stripes: Vec<StripeId>) -> Result<Vec<StripeId>> {
        let of_blobs = Vec::from_iter(stripes.iter().map(|id| GARBAGE.at(&id.blob)));
        let of_blobs = self.metadata.get_many(&of_blobs).await?;
        let of_stripes = Vec::from_iter(stripes.iter().map(|id| GARBAGE.at(&id.key_if_abandoned())));
        let of_stripes = self.metadata.get_many(&of_stripes).await?;
        // That key is only a checksum, so it is the record that says which stripe is meant.
        let abandoned =
            BTreeSet::from_iter(of_stripes.iter().flatten().flat_map(|it| extents::stripes(&it.record.extents)));
        let unexplained = stripes.into_iter().zip(of_blobs).filter(|(id, it)| it.is_none() && !abandoned.contains(id));
        Ok(unexplained.map(|(id, _)| id).collect())
    }

    /// Adds the outcome to the transaction that ends the audit.
    pub(crate) fn end(self, transaction: &mut Transaction, host: &Host) {
        let key = ORPHANS.at(&self.group.id);
        let before = self.before.as_ref();
        if self.needs_thorough {
            Reason::Sweep.mark(transaction, host, self.group.id, self.group.profile().all_slots());
        } else if self.thorough && self.kept.stripes > 0 {
            let known = |it: &OrphanRecord| it.surveyed && !it.condemned && self.kept.stripes <= it.stripes;
            let record = OrphanRecord { surveyed: before.is_some_and(|it| known(&it.record)), ..self.kept };
            transaction.check(&key, before).put(&key, &record);
        } else if self.thorough && before.is_some() && !self.has_moved {
            transaction.check(&key, before).delete(&key);
        }
    }
}
