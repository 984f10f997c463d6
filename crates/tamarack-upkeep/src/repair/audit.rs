//! Compares what a slot's node holds with what the metadata says that it should.
//!
//! A missing shard becomes a debt. A surplus one is an orphan, and `orphans` decides its fate.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use futures::stream::{self, StreamExt};
use rand::seq::SliceRandom;
use tamarack_cluster::{Cluster, Group, Lease, Marks, Racks, Reason, Sessions, Topology, Usage};
use tamarack_code::SlotSet;
use tamarack_host::Host;
use tamarack_metadata::tables::AUDITED_AT;
use tamarack_metadata::{Metadata, Transaction};
use tamarack_objects::Foundation;
use tamarack_rpc::ids::StripeId;

use crate::Result;
use crate::frame::worker::{Progress, REST, Worker};
use crate::shards::catching_up::CatchingUp;
use crate::shards::findings::{Bookkeeper, Finding};
use crate::shards::pages::Pages;
use crate::space::collect::Collector;
use crate::space::holds::Holds;
use crate::space::orphans::{Orphans, Search};

/// Every slot is audited this often, for what nothing else notices: the shards of uploads that
/// failed with their coordinator, or that landed after their own deletion.
const FULL_AUDIT_INTERVAL: Duration = Duration::from_secs(6 * 3600);
const GROUPS_AT_ONCE: usize = 8;

/// Has every slot searched for surplus shards.
pub(crate) async fn sweep_everything(metadata: &Metadata, host: &Host, topology: &Topology) -> Result<()> {
    let mut transaction = Transaction::new();
    for group in topology.map.groups.values() {
        Reason::Sweep.mark(&mut transaction, host, group.id, group.profile().all_slots());
    }
    transaction.put_number(&AUDITED_AT, host.date().steady);
    metadata.require(transaction).await
}

/// The groups with a marked slot that can be audited now, and those slots.
pub(crate) fn auditable<'a>(
    topology: &'a Topology,
    marks: &Marks,
    catching_up: &CatchingUp,
) -> Vec<(&'a Group, SlotSet)> {
    let groups = marks.groups().filter(|id| !catching_up.contains(*id)).filter_map(|id| topology.map.groups.get(&id));
    let slots = groups.map(|group| (group, marks.slots(group.id) & topology.reachable(group)));
    slots.filter(|(_, slots)| !slots.is_empty()).collect()
}

pub(crate) struct Auditor {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    racks: Arc<Racks>,
    sessions: Arc<Sessions>,
    host: Host,
    lease: Lease,
    books: Bookkeeper,
    holds: Holds,
    collector: Collector,
    catching_up: CatchingUp,
}

impl Auditor {
    pub(crate) fn new(
        below: &Foundation,
        lease: Lease,
        books: Bookkeeper,
        holds: Holds,
        collector: Collector,
        catching_up: CatchingUp,
    ) -> Self {
        let Foundation { metadata, cluster, racks, sessions, host, .. } = below.clone();
        Self { metadata, cluster, racks, sessions, host, lease, books, holds, collector, catching_up }
    }

    /// The groups of a retired pool have no slots left to audit.
    async fn clear_retired(&self, topology: &Topology, marks: &Marks) -> Result<()> {
        let mut transaction = Transaction::new();
        for group in marks.groups().filter(|group| topology.map.is_retired(*group)) {
            marks.clear(&mut transaction, group, marks.slots(group));
        }
        if transaction.changes_nothing() { Ok(()) } else { self.metadata.attempt(transaction).await }
    }

    async fn audit_group(
        &self,
        topology: &Topology,
        usage: &Usage,
        group: &Group,
        slots: SlotSet,
        marks: &Marks,
    ) -> Result<()> {
        let mut pages = Pages::of(group.id);
        let mut answering = slots;
        let mut failure = None;
        let mut search = Search::begin(&self.metadata, &self.racks, &self.collector, topology, group, slots).await?;
        while !answering.is_empty()
            && let Some(page) = pages.next(&self.metadata).await?
        {
            let lists =
                join_all(answering.iter().map(|slot| page.held_by(&self.racks, topology, &group.nodes[slot], slot)))
                    .await;
            let mut findings = BTreeMap::<StripeId, Finding>::new();
            let mut orphans = Orphans::new();
            for (slot, held) in answering.iter().zip(lists) {
                // A node that fails keeps its own mark, and does not hold up the others.
                let Ok(mut held) = held.map_err(|error| failure = Some(error)) else {
                    answering = answering - SlotSet::from_iter([slot]);
                    continue;
                };
                for stripe in &page.stripes {
                    held.doubted.remove(&stripe.id);
                    match (held.sound.remove(&stripe.id), stripe.owed().contains(slot)) {
                        // Neither held nor owed, or both: the record is wrong.
                        (false, false) => findings.entry(stripe.id).or_default().missing.insert(slot),
                        (true, true) => findings.entry(stripe.id).or_default().present.insert(slot),
                        _ => {}
                    }
                }
                let surplus = held.sound.into_iter().chain(held.doubted).filter(|id| usage.is_idle(id.blob));
                surplus.for_each(|id| orphans.entry(id).or_default().insert(slot));
            }
            self.books.record(topology, group.id, &findings, |_| {}).await?;
            search.take(&page, orphans, answering).await?;
        }
        let mut transaction = self.lease.transaction();
        marks.clear(&mut transaction, group.id, answering);
        if !answering.is_empty() {
            search.end(&mut transaction, &self.host);
            // If a slot has been marked again meanwhile, the next round audits the group again.
            self.metadata.attempt(transaction).await?;
        }
        failure.map_or(Ok(()), Err)
    }
}

impl Worker for Auditor {
    const NAME: &str = "auditing";
    const UNIT: &str = "group";

    async fn step(&mut self, progress: &Progress) -> Result<Duration> {
        let audited_at = self.metadata.number(&AUDITED_AT).await?;
        if self.host.date().is_due(audited_at, FULL_AUDIT_INTERVAL) {
            sweep_everything(&self.metadata, &self.host, &self.cluster.serving()?).await?;
        }
        let mut failure = None;
        let mut left = 0;
        for reason in [Reason::Doubt, Reason::Sweep] {
            let marks = Marks::read(&self.metadata, reason).await?;
            left += marks.groups().count() as u64;
            progress.set_left(left);
            if marks.groups().next().is_none() {
                continue;
            }
            // Read after the marks. An older map could name the disk that was replaced, whose list would clear the mark.
            let topology = self.cluster.refresh_map().await?;
            self.clear_retired(&topology, &marks).await?;
            let mut due = auditable(&topology, &marks, &self.catching_up);
            if reason == Reason::Sweep {
                // In short rounds, so that no doubt waits long.
                self.host.random(|random| due.shuffle(random));
                due.truncate(GROUPS_AT_ONCE);
            }
            if due.is_empty() {
                continue;
            }
            let usage = self.sessions.usage().await?;
            let audits: Vec<_> = due
                .into_iter()
                .map(|(group, slots)| self.audit_group(&topology, &usage, group, slots, &marks))
                .collect();
            let audits = stream::iter(audits).buffer_unordered(GROUPS_AT_ONCE).collect::<Vec<_>>();
            let Some(results) = self.cluster.roster().unless_daemons_leave(&topology, audits).await else {
                return Ok(Duration::ZERO);
            };
            let done = results.iter().filter(|it| it.is_ok()).count() as u64;
            progress.add_done(done);
            failure = results.into_iter().find_map(Result::err).or(failure);
            if done > 0 {
                failure.inspect(|failure| progress.note_failure(failure));
                return Ok(Duration::ZERO);
            }
        }
        failure.map_or(Ok(()), Err)?;
        Ok(if self.holds.weigh().await? { Duration::ZERO } else { REST })
    }
}
