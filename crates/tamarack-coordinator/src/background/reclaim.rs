//! Uses the shards of nodes that have returned after their slots were moved, before any is rebuilt.
//!
//! If they hold more than the slots' new nodes do, they take the slots back, which moves no bytes.
//! Otherwise what is owed is copied from them. Either way the other copies stay until the slot is whole.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use futures::future::try_join_all;
use tamarack_code::SlotSet;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::internal::KeyRange;

use super::audit::{Finding, Marks, mark, marked_slots};
use super::moves::Transfer;
use super::pages::{Held, Page, Pages};
use super::repair::{ROUND, batches};
use crate::cluster::balance::Move;
use crate::cluster::map::Group;
use crate::cluster::survivors::{Sources, Stray, by_rack};
use crate::cluster::topology::Topology;
use crate::metadata::Transaction;
use crate::metadata::keys::Reason;
use crate::objects::stripes::{Class, Stripe};
use crate::{Coordinator, Result};

/// What is known of the strays is trusted for this long, in case a node did not answer.
const RECHECK: Duration = Duration::from_secs(30);
/// Strays that had nothing more to give are looked at again after this long, since their files may return.
const LONG_REST: Duration = Duration::from_secs(600);

/// The strays, and what has been tried with them.
#[derive(Default)]
pub(super) struct Reclaiming {
    /// The epoch and membership under which they were listed, and when.
    listed: Option<(u64, u64, Instant)>,
    strays: BTreeMap<u32, Vec<Stray>>,
    /// By group. It outlives each listing, or a large group might never get past being weighed.
    progress: BTreeMap<u32, Progress>,
}

/// How far one group has come, for as long as its situation stays the same.
#[derive(Default)]
struct Progress {
    /// Its epoch, the slots that it is owed and that can be written, and its strays.
    situation: (u64, SlotSet, SlotSet, Vec<Stray>),
    weighed: bool,
    /// There is nothing to copy, or a try has failed, so it is left to repair until then.
    rest_until: Option<Instant>,
}

impl Progress {
    /// What only had to wait for something else is tried again in the next round.
    fn fail(&mut self, failure: &Failure) {
        if failure.kind != ErrorKind::Overloaded {
            tracing::warn!(%failure, "cannot use the shards of a node that has returned");
            self.rest_until = Some(Instant::now() + RECHECK);
        }
    }
}

/// Strays in one physical rack, for one of a group's racks that is owed shards.
struct Offer<'a> {
    group: &'a Group,
    rack: usize,
    strays: Vec<&'a Stray>,
    /// They are in the physical rack that has those slots now.
    local: bool,
}

impl Coordinator {
    /// Does one round, and returns the groups that should not be rebuilt yet.
    pub(super) async fn reclaim(
        &self,
        state: &mut Reclaiming,
        topology: &Topology,
        (doubts, census): (&Marks, &[Class]),
    ) -> BTreeSet<u32> {
        let mut debts: BTreeMap<u32, SlotSet> = BTreeMap::new();
        for class in census.iter().filter(|class| !class.owed.is_empty()) {
            debts.entry(class.group).and_modify(|owed| *owed = *owed | class.owed).or_insert(class.owed);
        }
        let now = (topology.map.epoch, topology.view.version);
        if !debts.is_empty() && state.listed.is_none_or(|it| (it.0, it.1) != now || it.2.elapsed() > RECHECK) {
            state.strays = self.racks.strays(topology, &KeyRange::default()).await;
            state.listed = Some((now.0, now.1, Instant::now()));
        }
        state.progress.retain(|id, _| debts.contains_key(id));
        let mut due = BTreeMap::new();
        for (id, owed) in debts {
            let (Some(group), Some(strays)) = (topology.map.groups.get(&id), state.strays.get(&id)) else { continue };
            let (progress, situation) =
                (state.progress.entry(id).or_default(), (group.epoch, owed, topology.writable(group), strays.clone()));
            if progress.situation != situation {
                *progress = Progress { situation, ..Progress::default() };
            }
            // What a slot in doubt is owed is not known yet.
            let unsure = marked_slots(doubts, id) & topology.reachable(group) & strays.iter().map(|it| it.0).collect();
            let resting = progress.rest_until.is_some_and(|until| Instant::now() < until);
            if unsure.is_empty() && !resting && !self.moving_groups.lock().contains(&id) {
                due.extend(Some(offers(topology, group, strays, owed)).filter(|it| !it.is_empty()).map(|it| (id, it)));
            }
        }
        let (started, mut moved) = (Instant::now(), false);
        for (id, offers) in due.iter().take_while(|_| started.elapsed() < ROUND) {
            let progress = state.progress.entry(*id).or_default();
            if !progress.weighed {
                match self.take_back(topology, offers).await {
                    Ok(taken) => (progress.weighed, moved) = (true, moved || taken),
                    Err(failure) => progress.fail(&failure),
                }
            }
        }
        for (id, offers) in due.iter().take_while(|_| !moved && started.elapsed() < ROUND) {
            let progress = state.progress.entry(*id).or_default();
            if progress.weighed {
                match self.copy_owed(topology, offers, started).await {
                    Ok(done) => progress.rest_until = done.then(|| Instant::now() + LONG_REST),
                    Err(failure) => progress.fail(&failure),
                }
            }
        }
        due.into_keys().collect()
    }

    /// Takes up the first offer that gains more shards than it gives up, and returns whether there was one.
    async fn take_back(&self, topology: &Topology, offers: &[Offer<'_>]) -> Result<bool> {
        for offer in offers {
            let Some(planned) = offer.as_move(topology) else { continue };
            let (transfer, mut pages, mut gain) = (Transfer::new(topology, &planned), Pages::of(offer.group.id), 0);
            let arrivals: Vec<Stray> =
                transfer.slots.iter().map(|slot| (slot, planned.nodes[slot % planned.nodes.len()].clone())).collect();
            while let Some(page) = pages.next(self).await? {
                for ((slot, _), held) in
                    arrivals.iter().zip(self.lists(topology, &page, arrivals.iter().collect()).await?)
                {
                    let change =
                        |it: &Stripe| i64::from(held.sound.contains(&it.id)) - i64::from(!it.owed().contains(*slot));
                    gain += page.stripes.iter().map(change).sum::<i64>();
                }
            }
            if gain > 0 {
                let now = self.refresh_map().await?;
                if !transfer.still_holds(&now)
                    || !self.metadata.commit(self.reassignment(&now, &transfer)).await?.applied()
                {
                    return Err(ErrorKind::Overloaded.because("another change came first"));
                }
                tracing::info!(group = planned.group, to = ?planned.nodes, "gave slots back to nodes that have returned");
                return self.refresh_map().await.map(|_| true);
            }
        }
        Ok(false)
    }

    async fn lists(&self, topology: &Topology, page: &Page, strays: Vec<&Stray>) -> Result<Vec<Held>> {
        try_join_all(strays.into_iter().map(|(slot, node)| page.held_by(self, topology, node, *slot))).await
    }

    /// Returns whether it got to the end within the round.
    async fn copy_owed(&self, topology: &Topology, offers: &[Offer<'_>], started: Instant) -> Result<bool> {
        for offer in offers {
            let (group, mut pages) = (offer.group, Pages::of(offer.group.id));
            while let Some(page) = pages.next(self).await? {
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
                    for batch in batches(group, &stripes) {
                        self.copy_batch(topology, group, (&source, wanted), batch).await?;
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
        (source, wanted): (&Sources, SlotSet),
        batch: &[Stripe],
    ) -> Result<()> {
        let destinations = wanted.iter().map(|slot| (slot, &group.nodes[slot])).collect();
        if self.adopt(topology, source, &destinations, batch).await? {
            let findings =
                batch.iter().map(|it| (it.id, Finding { present: wanted, missing: SlotSet::EMPTY })).collect();
            return self.record_findings(topology, group.id, &findings, |_| {}).await;
        }
        // Only an audit can say which of them arrived.
        let mut transaction = Transaction::local();
        wanted.iter().for_each(|slot| mark(&mut transaction, Reason::Doubt, group.id, slot));
        self.metadata.require(transaction).await
    }
}

fn offers<'a>(topology: &'a Topology, group: &'a Group, strays: &'a [Stray], owed: SlotSet) -> Vec<Offer<'a>> {
    let mut offers = Vec::new();
    for rack in 0..group.profile().racks() {
        for (name, strays) in by_rack(topology, strays.iter(), group.profile().rack_slots(rack)) {
            if strays.iter().any(|stray| owed.contains(stray.0)) {
                offers.push(Offer { group, rack, strays, local: name == topology.map.rack_name(group, rack) });
            }
        }
    }
    offers
}

impl Offer<'_> {
    /// The placement in which the strays have their slots again, if the rules of placement allow one.
    fn as_move(&self, topology: &Topology) -> Option<Move> {
        let (group, rack_of) = (self.group, |node: &String| &topology.map.nodes[node].rack);
        let site = rack_of(&self.strays.first()?.1);
        if !self.local && group.nodes.iter().any(|node| rack_of(node) == site) {
            return None;
        }
        let mut free: BTreeSet<&String> = topology.map.nodes.keys().filter(|node| rack_of(node) == site).collect();
        free.retain(|node| topology.takes_shards(node) && !topology.is_draining(node) && !group.nodes.contains(node));
        let slots = group.profile().rack_slots(self.rack);
        let returning = |slot| self.strays.iter().filter(|stray| stray.0 == slot).find_map(|stray| free.take(&stray.1));
        let returning: Vec<Option<&String>> = slots.iter().map(returning).collect();
        let nodes = slots.iter().zip(returning).map(|(slot, node)| {
            node.or_else(|| if self.local { Some(&group.nodes[slot]) } else { free.pop_first() }).cloned()
        });
        Some(Move { group: group.id, rack: self.rack, nodes: nodes.collect::<Option<_>>()?, urgent: true })
    }

    /// The slots to fill from strays that have the `held` slots of a stripe.
    fn worth_copying(&self, topology: &Topology, owed: SlotSet, held: SlotSet) -> SlotSet {
        let (profile, slots) = (self.group.profile(), self.group.profile().rack_slots(self.rack));
        let wanted = owed & slots & topology.writable(self.group);
        if !self.local && (slots & (topology.reachable(self.group) - owed)).len() >= profile.locality() {
            // The rack can mend itself, and no byte need cross.
            SlotSet::EMPTY
        } else if held.len() >= profile.locality() {
            wanted
        } else {
            wanted & held
        }
    }
}
