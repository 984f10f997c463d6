//! Compares what a slot's node holds with what the metadata says that it should.
//!
//! For each page of stripes the node is sent a checksum of the keys expected, and answers with its
//! own keys only if they differ. A missing shard becomes a debt, and a surplus one is deleted.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{self, StreamExt};
use tamarack_code::SlotSet;
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::ids::{StripeId, parse_slot_prefix, slot_prefix, successor};
use tamarack_rpc::internal::KeyRange;

use super::REST;
use crate::cluster::map::Group;
use crate::cluster::topology::Topology;
use crate::metadata::keys::{self, Reason};
use crate::metadata::{PAGE, Transaction};
use crate::objects::stripes::Stripe;
use crate::session::Usage;
use crate::{Coordinator, Result, Retries, unix_ms};

/// Every slot is audited this often, for what nothing else notices: the shards of uploads that
/// failed with their coordinator, or that landed after their own deletion.
const FULL_AUDIT_INTERVAL: Duration = Duration::from_secs(6 * 3600);
const GROUPS_AT_ONCE: usize = 8;

/// For each group, its marked slots and the token of each mark.
pub(crate) type Marks = BTreeMap<u32, BTreeMap<usize, u64>>;

/// Asks for an audit. Each request has its own token, so an audit clears only the one that it answered.
pub(crate) fn mark(transaction: &mut Transaction, reason: Reason, group: u32, slot: usize) {
    transaction.put_number(&keys::audit(reason, group, slot), rand::random_range(1..=u64::MAX));
}

pub(crate) fn marked_slots(marks: &Marks, group: u32) -> SlotSet {
    marks.get(&group).into_iter().flat_map(|slots| slots.keys().copied()).collect()
}

/// What was learnt of one stripe's shards.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Finding {
    pub(super) missing: SlotSet,
    pub(super) present: SlotSet,
}

/// Walks a group's stripes.
pub(super) struct Pages {
    group: u32,
    range: KeyRange,
    after: Option<StripeId>,
    done: bool,
}

/// Some stripes, which are all that there are in a range of ids.
pub(super) struct Page {
    pub(super) stripes: Vec<Stripe>,
    group: u32,
    after: Option<StripeId>,
    through: Option<StripeId>,
}

impl Pages {
    pub(super) fn of(group: u32) -> Self {
        Self {
            group,
            range: KeyRange::of_prefix(&keys::of(keys::STRIPES, group.to_be_bytes())),
            after: None,
            done: false,
        }
    }

    pub(super) async fn next(&mut self, coordinator: &Coordinator) -> Result<Option<Page>> {
        if self.done {
            return Ok(None);
        }
        let records = coordinator.metadata.page(&mut self.range, PAGE).await?.into_iter();
        let stripes: Vec<Stripe> =
            records.filter_map(|(key, stored)| Some(Stripe::new(keys::parse_stripe(&key)?, stored))).collect();
        self.done = stripes.len() < PAGE;
        let through = stripes.last().map(|stripe| stripe.id).filter(|_| !self.done);
        Ok(Some(Page { stripes, group: self.group, after: std::mem::replace(&mut self.after, through), through }))
    }
}

impl Page {
    /// The stripes in this range of which `node` holds the shard for `slot`, recorded or not.
    pub(super) async fn held_by(
        &self,
        coordinator: &Coordinator,
        topology: &Topology,
        node: &str,
        slot: usize,
    ) -> Result<BTreeSet<StripeId>> {
        let whole = KeyRange::of_prefix(&slot_prefix(self.group, slot));
        let past = |id: StripeId| Bytes::from(successor(&id.shard_key(slot)));
        let range = KeyRange { start: self.after.map_or(whole.start, past), end: self.through.map_or(whole.end, past) };
        let expected = self.stripes.iter().filter(|stripe| !stripe.owed().contains(slot)).map(|stripe| stripe.id);
        let digest = crc64(&expected.clone().map(|id| id.shard_key(slot)).collect::<Vec<_>>().concat());
        Ok(match coordinator.racks.list(topology, node, range, Some(digest)).await? {
            None => expected.collect(),
            Some(keys) => keys.iter().filter_map(|key| StripeId::from_shard_key(key)).collect(),
        })
    }
}

impl Coordinator {
    pub(crate) async fn marks(&self, reason: Reason) -> Result<Marks> {
        let (prefix, mut marks) = (keys::audits(reason), Marks::new());
        for (key, token) in self.metadata.all_numbers(&prefix).await? {
            if let Some((group, slot)) = parse_slot_prefix(&key[prefix.len()..]) {
                marks.entry(group).or_default().insert(slot, token);
            }
        }
        Ok(marks)
    }

    /// Marks every slot.
    pub(crate) async fn audit_everything(&self, reason: Reason) -> Result<()> {
        let mut transaction = Transaction::local();
        self.racks.serving()?.map.slots().for_each(|(group, slot, _)| mark(&mut transaction, reason, group, slot));
        transaction.put_number(keys::AUDITED_AT, unix_ms());
        self.metadata.commit(transaction).await.map(drop)
    }

    /// The groups with a marked slot that can be audited now, and those slots.
    pub(crate) fn auditable<'a>(&self, topology: &'a Topology, marks: &Marks) -> Vec<(&'a Group, SlotSet)> {
        let moving = self.moving_groups.lock();
        let groups = marks.keys().filter(|id| !moving.contains(id)).filter_map(|id| topology.map.groups.get(id));
        groups
            .map(|group| (group, marked_slots(marks, group.id) & topology.reachable(group)))
            .filter(|it| !it.1.is_empty())
            .collect()
    }

    pub(super) async fn audit(&self) -> Result<Duration> {
        if unix_ms().saturating_sub(self.metadata.number(keys::AUDITED_AT).await?)
            > FULL_AUDIT_INTERVAL.as_millis() as u64
        {
            self.audit_everything(Reason::Sweep).await?;
        }
        let mut outcome = Ok(REST);
        for reason in [Reason::Doubt, Reason::Sweep] {
            let marks = self.marks(reason).await?;
            if marks.is_empty() {
                continue;
            }
            // Read after the marks, so that no mark is answered by a disk older than it.
            let topology = self.refresh_map().await?;
            let mut due = self.auditable(&topology, &marks);
            if reason == Reason::Sweep {
                // In short rounds, so that no doubt waits long.
                rand::seq::SliceRandom::shuffle(&mut due[..], &mut rand::rng());
                due.truncate(GROUPS_AT_ONCE);
            }
            if due.is_empty() {
                continue;
            }
            let usage = self.usage().await?;
            let audits: Vec<_> = due
                .into_iter()
                .map(|(group, slots)| self.audit_group(&topology, &usage, group, slots, (reason, &marks)))
                .collect();
            let audits = stream::iter(audits).buffer_unordered(GROUPS_AT_ONCE).collect::<Vec<_>>();
            let Some(results) = self.unless_nodes_change(&topology, audits).await else { return Ok(Duration::ZERO) };
            if results.iter().any(Result::is_ok) {
                return Ok(Duration::ZERO);
            }
            outcome = results.into_iter().collect::<Result<()>>().map(|()| REST);
        }
        outcome
    }

    async fn audit_group(
        &self,
        topology: &Topology,
        usage: &Usage,
        group: &Group,
        slots: SlotSet,
        (reason, marks): (Reason, &Marks),
    ) -> Result<()> {
        let mut pages = Pages::of(group.id);
        while let Some(page) = pages.next(self).await? {
            let lists = slots.iter().map(|slot| page.held_by(self, topology, &group.nodes[slot], slot));
            let mut findings: BTreeMap<StripeId, Finding> = BTreeMap::new();
            for (slot, mut held) in slots.iter().zip(futures::future::try_join_all(lists).await?) {
                for stripe in &page.stripes {
                    match (held.remove(&stripe.id), stripe.owed().contains(slot)) {
                        (false, false) => findings.entry(stripe.id).or_default().missing.insert(slot),
                        (true, true) => findings.entry(stripe.id).or_default().present.insert(slot),
                        _ => {}
                    }
                }
                let orphans: Vec<Bytes> =
                    held.into_iter().filter(|id| usage.is_idle(id.blob)).map(|id| id.shard_key(slot)).collect();
                for orphans in orphans.chunks(PAGE) {
                    self.racks.delete_keys(topology, &group.nodes[slot], orphans.to_vec()).await?;
                }
            }
            self.record_findings(topology, group.id, &findings, |_| {}).await?;
        }
        let mut transaction = self.fenced(Transaction::local());
        for (&slot, &token) in marks[&group.id].iter().filter(|(slot, _)| slots.contains(**slot)) {
            let key = keys::audit(reason, group.id, slot);
            transaction.check_number(&key, token).delete(&key);
        }
        self.metadata.commit(transaction).await.map(drop)
    }

    /// Updates debts from what was seen under `topology`, along with whatever `also` adds. It fails
    /// if one of the group's nodes may have lost a shard since.
    pub(super) async fn record_findings(
        &self,
        topology: &Topology,
        group: u32,
        findings: &BTreeMap<StripeId, Finding>,
        also: impl Fn(&mut Transaction),
    ) -> Result<()> {
        let (ids, mut map, mut retries): (Vec<StripeId>, _, _) =
            (findings.keys().copied().collect(), self.racks.topology().map, Retries::new());
        while !ids.is_empty() {
            if !map.agrees_on(&topology.map, group) {
                return Err(ErrorKind::Unavailable.because("a node changed meanwhile"));
            }
            let (stripes, mut transaction) = (self.stripes(&ids).await?, self.fenced(Transaction::local()));
            for stripe in &stripes {
                let finding = findings[&stripe.id];
                stripe.set_owed(&mut transaction, (stripe.owed() | finding.missing) - finding.present);
            }
            if stripes.len() < ids.len() {
                // A shard may have been written after its stripe was collected.
                let written = findings.values().fold(SlotSet::EMPTY, |all, finding| all | finding.present);
                written.iter().for_each(|slot| mark(&mut transaction, Reason::Sweep, group, slot));
            }
            also(transaction.check_number(keys::EPOCH, map.epoch));
            if self.metadata.commit(transaction).await? {
                break;
            }
            retries.again()?;
            map = self.refresh_map().await?.map;
        }
        Ok(())
    }

    /// Gives up on `work` as soon as a daemon that was up under `topology` is not, rather than at
    /// the deadline of a call to it.
    pub(super) async fn unless_nodes_change<T>(&self, topology: &Topology, work: impl Future<Output = T>) -> Option<T> {
        let mut watch = self.racks.watch();
        let lost = |now: &Topology| {
            let relayer_lost = topology
                .view
                .relayers
                .iter()
                .any(|(name, it)| it.up && now.view.relayers.get(name).is_none_or(|it| !it.up));
            relayer_lost || topology.view.up().any(|(name, _)| now.view.report(name).is_none())
        };
        tokio::select! {
            done = work => Some(done),
            _ = async { watch.wait_for(lost).await.is_ok() } => None,
        }
    }
}
