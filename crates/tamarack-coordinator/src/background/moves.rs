//! Moves slots to other nodes: copy, change the group's record, and copy what came in between.
//!
//! The commit that changes the record also puts the new slots in doubt, so whatever the copies miss
//! is found and repaired. The old shards stay until then.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use tamarack_code::SlotSet;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::internal::AdoptRequest;

use super::REST;
use super::audit::{Marks, mark, marked_slots};
use super::pages::Pages;
use super::repair::{batches, shard_bytes};
use super::schedule::SETTLE;
use super::strays::Clearing;
use crate::cluster::balance::{Move, moves};
use crate::cluster::map::Group;
use crate::cluster::membership::Moment;
use crate::cluster::survivors::Sources;
use crate::cluster::topology::Topology;
use crate::metadata::Transaction;
use crate::metadata::keys::Reason;
use crate::objects::is_safe;
use crate::objects::stripes::{Class, Stripe};
use crate::{Coordinator, Result, Retries};

const MOVES_AT_ONCE: usize = 4;
/// Rebalancing waits this long after a node comes or goes, since nodes are added in batches.
const BALANCE_SETTLE: Duration = Duration::from_secs(5);
/// A stripe that is deleted during a pass fails it, so one pass is not always enough.
const COPY_PASSES: usize = 4;
const ADOPT_DEADLINE: Duration = Duration::from_secs(60);

/// A move, with what follows from it under one topology.
pub(super) struct Transfer<'a> {
    topology: &'a Topology,
    group: &'a Group,
    planned: &'a Move,
    pub(super) slots: SlotSet,
    to_rack: &'a str,
}

impl<'a> Transfer<'a> {
    pub(super) fn new(topology: &'a Topology, planned: &'a Move) -> Self {
        let group = &topology.map.groups[&planned.group];
        let changed = group
            .profile()
            .rack_slots(planned.rack)
            .iter()
            .zip(&planned.nodes)
            .filter(|(slot, node)| group.nodes[*slot] != **node);
        let to_rack = &topology.map.nodes[&planned.nodes[0]].rack;
        Self { topology, group, planned, slots: changed.map(|(slot, _)| slot).collect(), to_rack }
    }

    fn crosses_racks(&self) -> bool {
        self.to_rack != self.topology.map.rack_name(self.group, self.planned.rack)
    }

    /// Whether the old rack can supply a stripe that is `owed` these slots. If not, it is repaired.
    pub(super) fn can_copy(&self, owed: SlotSet) -> bool {
        let (profile, present) = (self.group.profile(), self.topology.reachable(self.group) - owed);
        let determined = (present & profile.rack_slots(self.planned.rack)).len() >= profile.locality();
        let direct = !self.crosses_racks() && (self.slots - present).is_empty();
        direct || (determined && !(self.slots & present).is_empty())
    }

    /// Whether no node that the move concerns has changed under `now`.
    pub(super) fn still_holds(&self, now: &Topology) -> bool {
        let same = |node: &String| now.map.nodes.get(node) == self.topology.map.nodes.get(node);
        now.map.agrees_on(&self.topology.map, self.group.id) && self.planned.nodes.iter().all(same)
    }

    /// A move never gives up a shard that could turn out to be needed.
    pub(super) fn is_allowed(&self, doubts: &Marks, census: &[Class], now: Moment) -> bool {
        let (topology, group) = (self.topology, self.group);
        let (all, reachable) = (group.profile().all_slots(), topology.reachable(group));
        let counted = (marked_slots(doubts, group.id) & reachable).is_empty() && topology.unrecorded(group).is_empty();
        let mut classes = census.iter().filter(|class| class.group == group.id);
        let spared = |owed: SlotSet| {
            // With no rack to spare, what can be repaired first is, in case the gone node's shards are needed.
            let (left, repairable) = (reachable - owed - self.slots, owed & topology.writable(group));
            is_safe(group, left)
                || (group.code.decodable(left) && repairable.is_empty())
                || !group.code.decodable(all - owed)
        };
        if self.planned.urgent {
            counted
                && now >= topology.view.changed + SETTLE
                && classes.all(|class| self.can_copy(class.owed) || spared(class.owed))
        } else {
            counted
                && now >= topology.view.changed + BALANCE_SETTLE
                && reachable == all
                && classes.all(|class| self.can_copy(class.owed))
        }
    }
}

/// Keeps audits and repairs off a group while its new nodes catch up.
struct Moving<'a>(&'a Mutex<BTreeSet<u32>>, u32);

impl Drop for Moving<'_> {
    fn drop(&mut self) {
        self.0.lock().remove(&self.1);
    }
}

impl Coordinator {
    pub(super) async fn move_slots(&self, clearing: &Mutex<Clearing>) -> Result<Duration> {
        let topology = self.racks.serving()?;
        let planned = if clearing.lock().is_at_rest(&topology) { Vec::new() } else { moves(&topology) };
        let (mut transfers, mut failure) = (Vec::new(), None);
        if !planned.is_empty() {
            let (doubts, census) = (self.marks(Reason::Doubt).await?, self.census().await?);
            let allowed = planned
                .iter()
                .map(|it| Transfer::new(&topology, it))
                .filter(|it| it.is_allowed(&doubts, &census, self.racks.now()));
            transfers.extend(allowed.take(MOVES_AT_ONCE));
            let round =
                self.unless_nodes_change(&topology, join_all(transfers.iter().map(|it| self.transfer(it)))).await;
            failure = round.into_iter().flatten().find_map(Result::err);
        }
        if let Some(failure) = failure {
            self.survey().await;
            return Err(failure);
        }
        if !transfers.is_empty() {
            return Ok(Duration::ZERO);
        }
        self.clear_strays(&topology, clearing, planned.is_empty()).await?;
        Ok(REST)
    }

    async fn transfer(&self, transfer: &Transfer<'_>) -> Result<()> {
        let (group, planned) = (transfer.group, transfer.planned);
        let mut passes = 1;
        while !self.copy_missing(transfer).await? {
            passes += 1;
            if passes > COPY_PASSES {
                return Err(ErrorKind::Unavailable
                    .because(format!("rack {} did not take every shard; is it full?", transfer.to_rack)));
            }
        }
        self.moving_groups.lock().insert(group.id);
        let (_moving, mut retries) = (Moving(&self.moving_groups, group.id), Retries::new());
        loop {
            let now = self.refresh_map().await?;
            if !transfer.still_holds(&now) {
                return Ok(());
            }
            if self.metadata.commit(self.reassignment(&now, transfer)).await?.applied() {
                break;
            }
            retries.again()?;
        }
        tracing::info!(group = group.id, from = ?group.rack_nodes(planned.rack), to = ?planned.nodes, "moved slots");
        self.refresh_map().await?;
        self.copy_missing(transfer).await.map(drop)
    }

    /// The change of the group's record, which also puts the new slots in doubt.
    pub(super) fn reassignment(&self, now: &Topology, transfer: &Transfer<'_>) -> Transaction {
        let Transfer { group, planned, slots, .. } = *transfer;
        let (mut nodes, mut transaction) = (group.nodes.clone(), self.fenced(Transaction::journalled()));
        nodes[planned.rack * planned.nodes.len()..][..planned.nodes.len()].clone_from_slice(&planned.nodes);
        now.map.put_group(now.map.advance(&mut transaction), group.id, nodes);
        slots.iter().for_each(|slot| mark(&mut transaction, Reason::Doubt, group.id, slot));
        transaction
    }

    /// Has a rack copy the shards of `batch` from `source` to the `destinations` of the same rack of the
    /// code, by slot. Returns whether it took them all.
    pub(super) async fn adopt(
        &self,
        topology: &Topology,
        source: &Sources,
        destinations: &BTreeMap<usize, &String>,
        batch: &[Stripe],
    ) -> Result<bool> {
        let Some((&slot, &node)) = destinations.first_key_value() else { return Ok(true) };
        let (group, profile, to_rack) = (&source.group, source.group.profile(), &topology.map.nodes[node].rack);
        let rack = profile.rack_of(slot);
        let route = topology.route(group, topology.share(group, rack, source.present, batch.iter().map(Stripe::entry)));
        let crossing_shards = if route.rack_name == *to_rack { 0 } else { destinations.len().min(profile.locality()) };
        let nodes = profile.rack_slots(rack).iter().map(|slot| topology.node_ref(destinations.get(&slot).copied()));
        let request = &AdoptRequest { source: Some(route), destinations: nodes.collect() };
        let adopt = self.racks.instruct(topology, to_rack, ADOPT_DEADLINE, |mut client| async move {
            client.adopt(request.clone()).await
        });
        let bytes = batch.iter().map(|stripe| shard_bytes(group, stripe)).sum::<usize>() * crossing_shards;
        Ok(self.paced(bytes, adopt).await??.copied as usize == batch.len())
    }

    /// Copies the stripes that the new nodes lack, and returns whether they took them all.
    async fn copy_missing(&self, transfer: &Transfer<'_>) -> Result<bool> {
        let Transfer { topology, group, planned, slots, .. } = *transfer;
        let (profile, mut pages, mut complete) = (group.profile(), Pages::of(group.id), true);
        let destination = |slot: usize| &planned.nodes[slot % profile.width()];
        let source = Sources { group: group.clone(), present: topology.reachable(group) };
        let destinations = slots.iter().map(|slot| (slot, destination(slot))).collect();
        while transfer.can_copy(SlotSet::EMPTY)
            && let Some(page) = pages.next(self).await?
        {
            let held = futures::future::try_join_all(
                slots.iter().map(|slot| page.held_by(self, topology, destination(slot), slot)),
            )
            .await?;
            let mut stripes = page.stripes;
            stripes.retain(|stripe| {
                transfer.can_copy(stripe.owed()) && held.iter().any(|held| !held.sound.contains(&stripe.id))
            });
            for batch in batches(group, &stripes) {
                complete &= self.adopt(topology, &source, &destinations, batch).await?;
            }
        }
        Ok(complete)
    }
}
