//! Compares what a slot's node holds with what the metadata says that it should.
//!
//! A missing shard becomes a debt. A surplus one is an orphan, and `orphans` decides its fate.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::join_all;
use futures::stream::{self, StreamExt};
use tamarack_code::SlotSet;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::ids::{StripeId, parse_slot_prefix};
use tamarack_rpc::record::RecordError;

use super::REST;
use super::orphans::{Orphans, Search};
use super::pages::Pages;
use crate::cluster::map::Group;
use crate::cluster::topology::Topology;
use crate::metadata::Transaction;
use crate::metadata::keys::{self, Reason};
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

impl Coordinator {
    pub(crate) async fn marks(&self, reason: Reason) -> Result<Marks> {
        let (prefix, mut marks) = (keys::audits(reason), Marks::new());
        for (key, token) in self.metadata.all_numbers(&prefix).await? {
            let (group, slot) = parse_slot_prefix(&key[prefix.len()..]).ok_or(RecordError::Damaged)?;
            marks.entry(group).or_default().insert(slot, token);
        }
        Ok(marks)
    }

    /// Marks every slot.
    pub(crate) async fn audit_everything(&self, reason: Reason) -> Result<()> {
        let mut transaction = Transaction::local();
        self.racks.serving()?.map.slots().for_each(|(group, slot, _)| mark(&mut transaction, reason, group, slot));
        transaction.put_number(keys::AUDITED_AT, unix_ms());
        self.metadata.require(transaction).await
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
        let mut failure = None;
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
            failure = results.into_iter().find_map(Result::err);
        }
        failure.map_or(Ok(()), Err)?;
        Ok(if self.weigh_orphans().await? { Duration::ZERO } else { REST })
    }

    async fn audit_group(
        &self,
        topology: &Topology,
        usage: &Usage,
        group: &Group,
        slots: SlotSet,
        (reason, marks): (Reason, &Marks),
    ) -> Result<()> {
        let (mut pages, mut answering, mut failure) = (Pages::of(group.id), slots, None);
        let mut search = Search::begin(self, topology, group, slots).await?;
        while !answering.is_empty()
            && let Some(page) = pages.next(self).await?
        {
            let lists =
                join_all(answering.iter().map(|slot| page.held_by(self, topology, &group.nodes[slot], slot))).await;
            let (mut findings, mut orphans) = (BTreeMap::<StripeId, Finding>::new(), Orphans::new());
            for (slot, held) in answering.iter().zip(lists) {
                // A node that fails keeps its own mark, and does not hold up the others.
                let Ok(mut held) = held.map_err(|error| failure = Some(error)) else {
                    answering = answering - SlotSet::from_iter([slot]);
                    continue;
                };
                for stripe in &page.stripes {
                    held.doubted.remove(&stripe.id);
                    match (held.sound.remove(&stripe.id), stripe.owed().contains(slot)) {
                        (false, false) => findings.entry(stripe.id).or_default().missing.insert(slot),
                        (true, true) => findings.entry(stripe.id).or_default().present.insert(slot),
                        _ => {}
                    }
                }
                let surplus = held.sound.into_iter().chain(held.doubted).filter(|id| usage.is_idle(id.blob));
                surplus.for_each(|id| orphans.entry(id).or_default().insert(slot));
            }
            self.record_findings(topology, group.id, &findings, |_| {}).await?;
            search.take(&page, orphans, answering).await?;
        }
        let mut transaction = self.fenced(Transaction::local());
        for (&slot, &token) in marks[&group.id].iter().filter(|(slot, _)| answering.contains(**slot)) {
            let key = keys::audit(reason, group.id, slot);
            transaction.check_number(&key, token).delete(&key);
        }
        if !answering.is_empty() {
            search.end(&mut transaction);
            // If a slot has been marked again meanwhile, the next round audits the group again.
            self.metadata.attempt(transaction).await?;
        }
        failure.map_or(Ok(()), Err)
    }

    /// Updates debts from what was seen under `topology`, along with whatever `also` adds. It fails if
    /// the group has moved since. A slot whose node may have lost a shard since is put in doubt.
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
            let now = map.group(group)?;
            if now.epoch != topology.map.group(group)?.epoch {
                return Err(ErrorKind::Unavailable.because("the slots moved meanwhile"));
            }
            let (stripes, mut transaction) = (self.stripes(&ids).await?, self.fenced(Transaction::local()));
            for stripe in &stripes {
                let finding = findings[&stripe.id];
                stripe.set_owed(&mut transaction, (stripe.owed() | finding.missing) - finding.present);
            }
            let seen = findings.values().fold(SlotSet::EMPTY, |all, finding| all | finding.present | finding.missing);
            for slot in
                seen.iter().filter(|&it| map.generation(&now.nodes[it]) != topology.map.generation(&now.nodes[it]))
            {
                mark(&mut transaction, Reason::Doubt, group, slot);
            }
            if stripes.len() < ids.len() {
                // A shard may have been written after its stripe was collected.
                let written = findings.values().fold(SlotSet::EMPTY, |all, finding| all | finding.present);
                written.iter().for_each(|slot| mark(&mut transaction, Reason::Sweep, group, slot));
            }
            also(transaction.check_number(keys::EPOCH, map.epoch));
            if self.metadata.commit(transaction).await?.applied() {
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
