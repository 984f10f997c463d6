//! Uses the shards of nodes that have returned after their slots were moved, before any is rebuilt.
//!
//! If they hold more than the slots' new nodes do, they take the slots back, which moves no bytes.
//! Otherwise what is owed is copied from them. Either way the other copies stay until the slot is whole.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use tamarack_cluster::stripes::Stripe;
use tamarack_cluster::survivors::{self, Sources, Stray};
use tamarack_cluster::{Cluster, Group, Inventory, Lease, Racks, Reason, Topology};
use tamarack_code::SlotSet;
use tamarack_host::Host;
use tamarack_metadata::{Metadata, Transaction};
use tamarack_objects::Foundation;
use tamarack_rpc::internal::KeyRange;
use tokio::time::Instant;

use crate::Result;
use crate::frame::deference::Priority;
use crate::frame::pace::Setback;
use crate::frame::worker::Progress;
use crate::placement::transfer::Transfer;
use crate::repair::offers::{Offer, offers};
use crate::repair::schedule::ROUND;
use crate::shards::catching_up::CatchingUp;
use crate::shards::copy::{Copier, batches};
use crate::shards::findings::{Bookkeeper, Finding};
use crate::shards::freshness::Freshness;
use crate::shards::pages::{Held, Page, Pages};

/// What is known of the strays is trusted for this long, in case a node did not answer.
const RECHECK: Duration = Duration::from_secs(30);
/// Strays that had nothing more to give are looked at again after this long, since their files may return.
const LONG_REST: Duration = Duration::from_secs(600);

/// All that decides what can be done for one group.
#[derive(Default, PartialEq)]
struct Situation {
    epoch: u64,
    owed: SlotSet,
    writable: SlotSet,
    strays: Vec<Stray>,
}

/// How far one group has come, for as long as its situation stays the same.
#[derive(Default)]
struct Attempt {
    situation: Situation,
    /// It has been decided that the strays do not take their slots back.
    weighed: bool,
    /// There is nothing to copy, or a try has failed, so it is left to repair until then.
    rest_until: Option<Instant>,
}

impl Attempt {
    /// What was only postponed is tried again in the next round.
    fn fail(&mut self, setback: Setback, progress: &Progress) {
        if let Setback::Failed(mut failure) = setback {
            failure.message = format!("cannot use the shards of a node that has returned: {failure}");
            progress.note_failure(&failure);
            self.rest_until = Some(Instant::now() + RECHECK);
        }
    }
}

pub(crate) struct ReturnedNodes {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    racks: Arc<Racks>,
    host: Host,
    lease: Lease,
    books: Bookkeeper,
    copier: Copier,
    catching_up: CatchingUp,
    listed: Option<Freshness>,
    /// By group.
    strays: BTreeMap<u32, Vec<Stray>>,
    /// By group. They outlive each listing of the strays, or a large group might never get past being weighed.
    attempts: BTreeMap<u32, Attempt>,
}

impl ReturnedNodes {
    pub(crate) fn new(
        below: &Foundation,
        lease: Lease,
        books: Bookkeeper,
        copier: Copier,
        catching_up: CatchingUp,
    ) -> Self {
        let Foundation { metadata, cluster, racks, host, .. } = below.clone();
        let (listed, strays, attempts) = Default::default();
        Self { metadata, cluster, racks, host, lease, books, copier, catching_up, listed, strays, attempts }
    }

    /// Does one round, and returns the groups that should not be rebuilt yet.
    pub(crate) async fn round(&mut self, inventory: &Inventory, progress: &Progress) -> BTreeSet<u32> {
        let topology = &inventory.topology;
        let mut debts = BTreeMap::<u32, SlotSet>::new();
        for class in inventory.census.iter().filter(|class| !class.owed.is_empty()) {
            debts.entry(class.group).and_modify(|owed| *owed = *owed | class.owed).or_insert(class.owed);
        }
        if !debts.is_empty() && !self.listed.is_some_and(|it| it.holds(topology)) {
            self.strays = survivors::strays(&self.racks, topology, &KeyRange::default()).await;
            self.listed = Some(Freshness::new(topology, RECHECK));
        }
        self.attempts.retain(|id, _| debts.contains_key(id));
        let mut due = BTreeMap::new();
        for (id, owed) in debts {
            let (Some(group), Some(strays)) = (topology.map.groups.get(&id), self.strays.get(&id)) else { continue };
            let situation =
                Situation { epoch: group.epoch, owed, writable: topology.writable(group), strays: strays.clone() };
            let attempt = self.attempts.entry(id).or_default();
            if attempt.situation != situation {
                *attempt = Attempt { situation, ..Attempt::default() };
            }
            // What a slot in doubt is owed is not known yet.
            let unsure =
                inventory.doubts.slots(id) & topology.reachable(group) & strays.iter().map(|it| it.0).collect();
            let resting = attempt.rest_until.is_some_and(|until| Instant::now() < until);
            if unsure.is_empty() && !resting && !self.catching_up.contains(id) {
                due.extend(Some(offers(topology, group, strays, owed)).filter(|it| !it.is_empty()).map(|it| (id, it)));
            }
        }
        let started = Instant::now();
        let mut moved = false;
        for (&id, offers) in due.iter().take_while(|_| started.elapsed() < ROUND) {
            if !self.attempts[&id].weighed {
                let outcome = self.take_back(topology, offers).await;
                let attempt = self.attempts.entry(id).or_default();
                match outcome {
                    Ok(taken) => (attempt.weighed, moved) = (true, moved || taken),
                    Err(setback) => attempt.fail(setback, progress),
                }
            }
        }
        // After a move the topology is out of date, so copies wait for the next round.
        for (&id, offers) in due.iter().take_while(|_| !moved && started.elapsed() < ROUND) {
            if self.attempts[&id].weighed {
                let outcome = self.copy_owed(topology, offers, started).await;
                let attempt = self.attempts.entry(id).or_default();
                match outcome {
                    Ok(done) => attempt.rest_until = done.then(|| Instant::now() + LONG_REST),
                    Err(setback) => attempt.fail(setback, progress),
                }
            }
        }
        due.into_keys().collect()
    }

    /// Takes up the first offer that gains more shards than it gives up, and returns whether there was one.
    async fn take_back(&self, topology: &Topology, offers: &[Offer<'_>]) -> Result<bool, Setback> {
        for offer in offers {
            let Some(planned) = offer.as_move(topology) else { continue };
            let transfer = Transfer::new(topology, &planned);
            let mut pages = Pages::of(offer.group.id);
            let mut gain = 0;
            let arrivals: Vec<Stray> =
                transfer.slots.iter().map(|slot| (slot, transfer.destination(slot).clone())).collect();
            while let Some(page) = pages.next(&self.metadata).await? {
                for ((slot, _), held) in
                    arrivals.iter().zip(self.lists(topology, &page, arrivals.iter().collect()).await?)
                {
                    let change =
                        |it: &Stripe| i64::from(held.sound.contains(&it.id)) - i64::from(!it.owed().contains(*slot));
                    gain += page.stripes.iter().map(change).sum::<i64>();
                }
            }
            if gain > 0 {
                let now = self.cluster.refresh_map().await?;
                if !transfer.still_holds(&now)
                    || !self.metadata.commit(transfer.reassignment(&now, self.lease, &self.host)).await?.applied()
                {
                    return Err(Setback::Postponed);
                }
                tracing::info!(group = planned.group, to = ?planned.nodes, "gave slots back to nodes that have returned");
                self.cluster.refresh_map().await?;
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn lists(&self, topology: &Topology, page: &Page, strays: Vec<&Stray>) -> Result<Vec<Held>> {
        try_join_all(strays.into_iter().map(|(slot, node)| page.held_by(&self.racks, topology, node, *slot))).await
    }

    /// Returns whether it got to the end within the round.
    async fn copy_owed(&self, topology: &Topology, offers: &[Offer<'_>], started: Instant) -> Result<bool, Setback> {
        for offer in offers {
            let group = offer.group;
            let mut pages = Pages::of(offer.group.id);
            while let Some(page) = pages.next(&self.metadata).await? {
                let lists = self.lists(topology, &page, offer.strays.clone()).await?;
                let mut alike: BTreeMap<(Vec<&Stray>, SlotSet), Vec<Stripe>> = BTreeMap::new();
                for stripe in page.stripes {
                    let holders = offer.strays.iter().zip(&lists).filter(|(_, held)| held.sound.contains(&stripe.id));
                    let holders: Vec<&Stray> = holders.map(|(stray, _)| *stray).collect();
                    let wanted = offer.worth_copying(topology, stripe.owed(), holders.iter().map(|it| it.0).collect());
                    if !wanted.is_empty() {
                        alike.entry((holders, wanted)).or_default().push(stripe);
                    }
                }
                for ((holders, wanted), stripes) in alike {
                    let source = Sources::with(group, offer.rack, &holders, SlotSet::EMPTY);
                    for batch in batches(self.host.sizes(), group, &stripes) {
                        self.copy_batch(topology, group, &source, wanted, batch).await?;
                        if started.elapsed() > ROUND {
                            return Ok(false);
                        }
                    }
                }
            }
        }
        Ok(true)
    }

    async fn copy_batch(
        &self,
        topology: &Topology,
        group: &Group,
        source: &Sources,
        wanted: SlotSet,
        batch: &[Stripe],
    ) -> Result<(), Setback> {
        let destinations = wanted.iter().map(|slot| (slot, &group.nodes[slot])).collect();
        let present = batch.iter().fold(topology.reachable(group), |present, stripe| present - stripe.owed());
        if self.copier.copy(topology, source, &destinations, batch, Priority::of_repair(group, present)).await? {
            let findings =
                batch.iter().map(|it| (it.id, Finding { present: wanted, missing: SlotSet::EMPTY })).collect();
            return Ok(self.books.record(topology, group.id, &findings, |_| {}).await?);
        }
        // Only an audit can say which of them arrived.
        let mut transaction = Transaction::new();
        Reason::Doubt.mark(&mut transaction, &self.host, group.id, wanted);
        Ok(self.metadata.require(transaction).await?)
    }
}
