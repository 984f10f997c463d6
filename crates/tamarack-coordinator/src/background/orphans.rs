//! Orphans are shards that no record explains. Most are left by a failed upload or a missed delete.
//! But if records have been lost, they are the only copy of somebody's data.
//!
//! Those too few to make up their stripe can be of no use, and go at once. Whole stripes are first
//! counted across the cluster. They go if a crash could have left that many, and otherwise wait for
//! an operator. After a forced recovery, everything waits.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures::future::try_join_all;
use tamarack_code::SlotSet;
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::store::{GarbageRecord, OrphanRecord};

use super::audit::mark;
use super::pages::Page;
use crate::cluster::map::Group;
use crate::cluster::topology::Topology;
use crate::metadata::keys::{self, Reason};
use crate::metadata::{PAGE, Stored, Transaction};
use crate::{Coordinator, Result};

/// A deletion is held back above this many stripes, or above this many uploads if those are also
/// over a tenth of the stripes on record.
const MANY_STRIPES: u64 = 1000;
const MANY_UPLOADS: u64 = 8;

/// For each stripe, the slots whose node holds a shard of it.
pub(super) type Orphans = BTreeMap<StripeId, SlotSet>;

/// What one audit of one group does about the orphans that it meets.
pub(super) struct Search<'a> {
    coordinator: &'a Coordinator,
    topology: &'a Topology,
    group: &'a Group,
    /// Only an audit of every slot within reach can tell whether a stripe is whole.
    thorough: bool,
    needs_thorough: bool,
    frozen: bool,
    has_moved: bool,
    before: Option<Stored<OrphanRecord>>,
    /// How many more whole stripes may be deleted.
    allowance: u64,
    kept: OrphanRecord,
}

fn key_of(group: u32) -> Bytes {
    keys::of(keys::ORPHANS, group.to_be_bytes())
}

fn sweep(transaction: &mut Transaction, group: &Group) {
    (0..group.nodes.len()).for_each(|slot| mark(transaction, Reason::Sweep, group.id, slot));
}

impl<'a> Search<'a> {
    pub(super) async fn begin(
        coordinator: &'a Coordinator,
        topology: &'a Topology,
        group: &'a Group,
        slots: SlotSet,
    ) -> Result<Self> {
        let (frozen, before) =
            (coordinator.is_frozen().await?, coordinator.metadata.get::<OrphanRecord>(&key_of(group.id)).await?);
        let allowance = before.as_ref().filter(|it| it.record.condemned).map_or(0, |it| it.record.stripes);
        // A move leaves orphans behind on the old nodes, so after one they only look too few to keep.
        let has_moved = before.as_ref().is_some_and(|it| !it.record.condemned && it.record.epoch != group.epoch);
        let (thorough, kept) =
            (slots == topology.reachable(group), OrphanRecord { epoch: group.epoch, ..OrphanRecord::default() });
        Ok(Self {
            coordinator,
            topology,
            group,
            thorough,
            needs_thorough: false,
            frozen,
            has_moved,
            before,
            allowance,
            kept,
        })
    }

    /// Deletes or counts the orphans that the `answering` slots have in the range of `page`.
    pub(super) async fn take(&mut self, page: &Page, orphans: Orphans, answering: SlotSet) -> Result<()> {
        if orphans.is_empty() || self.has_moved {
            return Ok(());
        }
        if !self.thorough {
            self.needs_thorough = true;
            return Ok(());
        }
        let mut doomed = orphans.clone();
        for id in self.whole_and_unexplained(page, orphans, answering).await? {
            if self.allowance > 0 && !self.frozen {
                self.allowance -= 1;
            } else {
                doomed.remove(&id);
                self.kept.stripes += 1;
                self.kept.uploads += u64::from(id.index == 0);
            }
        }
        for slot in answering.iter().filter(|_| !self.frozen) {
            let keys: Vec<Bytes> =
                doomed.iter().filter(|it| it.1.contains(slot)).map(|it| it.0.shard_key(slot)).collect();
            for keys in keys.chunks(PAGE) {
                self.coordinator.racks.delete_keys(self.topology, &self.group.nodes[slot], keys.to_vec()).await?;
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
        let Self { coordinator, topology, group, .. } = *self;
        // A node that cannot be asked may well hold its shard.
        let is_whole = |held: SlotSet| group.code.decodable(held | (group.profile().all_slots() - answering));
        orphans.retain(|_, held| is_whole(*held));
        if orphans.is_empty() {
            return Ok(Vec::new());
        }
        let garbage = orphans.keys().map(|id| keys::of(keys::GARBAGE, id.blob.to_bytes())).collect();
        let garbage = coordinator.metadata.get_many::<GarbageRecord>(garbage).await?;
        // The collector removes a stripe's record before its shards, so ask again once it has finished its step.
        drop(coordinator.collecting.lock().await);
        let lists = answering.iter().map(|slot| page.held_by(coordinator, topology, &group.nodes[slot], slot));
        let lists = try_join_all(lists).await?;
        let holders = |id: &StripeId| {
            let holding =
                answering.iter().zip(&lists).filter(|(_, it)| it.sound.contains(id) || it.doubted.contains(id));
            holding.map(|(slot, _)| slot).collect()
        };
        let unexplained = orphans.into_keys().zip(garbage).filter(|(_, garbage)| garbage.is_none());
        Ok(unexplained.map(|(id, _)| id).filter(|id| is_whole(holders(id))).collect())
    }

    /// Adds the outcome to the transaction that ends the audit.
    pub(super) fn end(self, transaction: &mut Transaction) {
        let (key, before) = (key_of(self.group.id), self.before.as_ref());
        if self.needs_thorough {
            sweep(transaction, self.group);
        } else if self.thorough && self.kept.stripes > 0 {
            let known = |it: &OrphanRecord| it.surveyed && !it.condemned && self.kept.stripes <= it.stripes;
            let record = OrphanRecord { surveyed: before.is_some_and(|it| known(&it.record)), ..self.kept };
            transaction.check(&key, before).put(&key, &record);
        } else if self.thorough && before.is_some() && !self.has_moved {
            transaction.check(&key, before).delete(&key);
        }
    }
}

/// A deletion that waits for an operator.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Hold {
    pub(crate) stripes: u64,
    pub(crate) after_recovery: bool,
}

impl Coordinator {
    /// After a forced recovery, records may call for the deletion of what later ones had kept.
    pub(super) async fn is_frozen(&self) -> Result<bool> {
        Ok(self.metadata.number(keys::HOLD).await? != 0)
    }

    pub(super) async fn counted_orphans(&self) -> Result<Vec<(Bytes, Stored<OrphanRecord>)>> {
        let mut records = self.metadata.all::<OrphanRecord>(keys::ORPHANS).await?;
        records.retain(|(_, it)| !it.record.condemned);
        Ok(records)
    }

    pub(crate) async fn hold(&self) -> Result<Option<Hold>> {
        self.hold_on(&self.counted_orphans().await?).await
    }

    async fn hold_on(&self, counted: &[(Bytes, Stored<OrphanRecord>)]) -> Result<Option<Hold>> {
        let (stripes, uploads) =
            counted.iter().fold((0, 0), |all, (_, it)| (all.0 + it.record.stripes, all.1 + it.record.uploads));
        let after_recovery = self.is_frozen().await?;
        let held = after_recovery
            || stripes > MANY_STRIPES
            || (uploads > MANY_UPLOADS && uploads * 10 > self.census().await?.iter().map(|it| it.stripes).sum());
        Ok(held.then_some(Hold { stripes, after_recovery }))
    }

    /// For when no audit is due. Returns whether it has asked for more.
    pub(super) async fn weigh_orphans(&self) -> Result<bool> {
        let (counted, topology) = (self.counted_orphans().await?, self.racks.serving()?);
        let mut transaction = Transaction::local();
        if counted.iter().any(|(_, it)| !it.record.surveyed) {
            // A few in one group may be the first sign of many in all.
            topology.map.groups.values().for_each(|group| sweep(&mut transaction, group));
            for (key, it) in &counted {
                transaction.check(key, Some(it)).put(key, &OrphanRecord { surveyed: true, ..it.record });
            }
        } else if !counted.is_empty() && self.hold_on(&counted).await?.is_none() {
            condemn(&mut transaction, &topology, &counted)?;
        } else {
            return Ok(false);
        }
        self.metadata.attempt(transaction).await.map(|()| true)
    }

    /// Lets the deletion that is held back go ahead, and returns the number of stripes in it.
    pub(crate) async fn purge(&self) -> Result<u64> {
        let (topology, counted) = (self.racks.serving()?, self.counted_orphans().await?);
        let Some(hold) = self.hold_on(&counted).await? else { return Ok(0) };
        let mut transaction = Transaction::journalled();
        condemn(transaction.delete(keys::HOLD), &topology, &counted)?;
        topology.map.groups.values().for_each(|group| sweep(&mut transaction, group));
        self.metadata.require(transaction).await?;
        tracing::warn!(hold.stripes, "an operator has confirmed the deletion of stripes that belong to no object");
        Ok(hold.stripes)
    }
}

fn condemn(
    transaction: &mut Transaction,
    topology: &Topology,
    counted: &[(Bytes, Stored<OrphanRecord>)],
) -> Result<()> {
    for (key, it) in counted {
        transaction.check(key, Some(it)).put(key, &OrphanRecord { condemned: true, ..it.record });
        sweep(transaction, topology.map.group(keys::parse_number(key) as u32)?);
    }
    Ok(())
}
