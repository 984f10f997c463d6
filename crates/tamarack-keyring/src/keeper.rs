//! The leader's work on the keys: every node that should have a deposit gets one, the master key is replaced when that is
//! due, and deposits that nothing can need are removed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tamarack_cluster::{DeletePermit, Depot, Racks, Topology};
use tamarack_metadata::Transaction;
use tamarack_metadata::tables::{DEPOSITS, KEYRING};
use tamarack_rpc::api::KeyHolder;
use tamarack_rpc::store::DepositRoll;
use tokio::time::Instant;

use crate::keyring::Keyring;
use crate::keys::Keys;
use crate::locksmith::Survey;
use crate::rotation::{Cause, deposit, depositary};
use crate::{Result, spread};

/// A disk can lose a deposit without a sign, so all are read this often.
const RECHECK: Duration = Duration::from_secs(600);

/// What a round goes by. Another is needed only if this has changed.
#[derive(PartialEq)]
struct Circumstances {
    revision: u64,
    epoch: u64,
    /// Each node that can be called, and whether it takes shards.
    nodes: Vec<(String, bool)>,
}

/// Looks after the deposits.
pub struct Keeper {
    keyring: Arc<Keyring>,
    racks: Arc<Racks>,
    /// The last round that left nothing to do, and its time.
    settled: Option<(Circumstances, Instant)>,
}

/// One look at the nodes.
struct Round<'a> {
    topology: &'a Topology,
    keys: &'a Keys,
    survey: Survey,
    depositaries: BTreeSet<&'a String>,
}

impl Keeper {
    /// For the nodes that `racks` calls.
    pub fn new(keyring: Arc<Keyring>, racks: Arc<Racks>) -> Self {
        Self { keyring, racks, settled: None }
    }

    /// Does what there is to do, and returns whether there is more at once. It calls no node if nothing has changed.
    pub async fn tend(&mut self) -> Result<bool> {
        let rotator = &self.keyring.rotator;
        let topology = &rotator.cluster.serving()?;
        let (stored, keys) = self.keyring.for_change().await?;
        let up = topology.map.nodes.keys().filter(|node| topology.disk(node).is_some());
        let nodes = Vec::from_iter(up.map(|node| (node.clone(), topology.takes_shards(node))));
        let now = Circumstances { revision: keys.record.revision, epoch: topology.map.epoch, nodes };
        if self.settled.as_ref().is_some_and(|(then, when)| *then == now && when.elapsed() < RECHECK) {
            return Ok(false);
        }
        let old_roll = rotator.metadata.get(&DEPOSITS).await?;
        let survey = rotator.locksmith.depot.survey(topology).await;
        // This comes first, since a deposit that is replaced below may be the only one with such a key.
        if !rotator.locksmith.open_others(&survey, &keys).await.is_empty() {
            return self.rotate("the nodes had keys that the metadata lacked").await;
        }
        let round = Round { topology, keys: &keys, survey, depositaries: spread::depositaries(&topology.map) };
        let mut roll = old_roll.as_ref().map(|it| it.record.clone()).unwrap_or_default();
        let filled = round.fill(&rotator.locksmith.depot, &mut roll).await;
        let cleared = self.clear(&round, &mut roll).await;
        if old_roll.as_ref().is_none_or(|old| old.record != roll) {
            let mut transaction = Transaction::new();
            transaction.check(&KEYRING, Some(&stored)).check(&DEPOSITS, old_roll.as_ref()).put(&DEPOSITS, &roll);
            if !rotator.metadata.commit(transaction).await?.applied() {
                return Ok(true);
            }
        }
        if let Some(cause) = round.cause_to_rotate(&roll) {
            return self.rotate(cause).await;
        }
        filled?;
        if cleared? && round.survey.len() == now.nodes.len() {
            self.settled = Some((now, Instant::now()));
        }
        Ok(false)
    }

    async fn rotate(&self, cause: &str) -> Result<bool> {
        self.keyring.rotate_because(KeyHolder::Unspecified, false, Cause::Own(cause)).await.map(|()| true)
    }

    /// Removes the deposits that nothing can need, and returns whether it was free to.
    async fn clear(&self, round: &Round<'_>, roll: &mut DepositRoll) -> Result<bool> {
        let metadata = &self.keyring.rotator.metadata;
        let surplus = round.surplus(roll);
        if !surplus.is_empty() {
            let Some(permit) = DeletePermit::ask(metadata).await? else { return Ok(false) };
            let deleter = permit.await_backup(metadata, &self.racks).await?;
            for (node, masters) in &surplus {
                Depot::remove(deleter, round.topology, node, masters).await?;
            }
        }
        let still_has_one = |node: &String| round.share_on(node).is_some() && !surplus.contains_key(node);
        roll.nodes.retain(|node, _| round.depositaries.contains(node) || still_has_one(node));
        Ok(true)
    }
}

impl Round<'_> {
    /// The place of the share that a node has, if it has a deposit for the master key.
    fn share_on(&self, node: &str) -> Option<u32> {
        let deposit = self.survey.get(node)?.get(&self.keys.record.master)?.as_ref()?;
        Some(self.keys.contents.shares.iter().position(|share| *share == deposit.share).unwrap_or(0) as u32)
    }

    /// Gives the keyring as it is now to each depositary that has answered, and notes that in `roll`.
    async fn fill(&self, depot: &Depot, roll: &mut DepositRoll) -> Result<()> {
        let has_left = |node: &String, disk: u64| {
            !self.depositaries.contains(node) || self.topology.map.generation(node).is_none_or(|now| now.0 != disk)
        };
        roll.is_spent |=
            self.keys.takes_several_shares() && roll.nodes.iter().any(|(node, it)| has_left(node, it.disk));

        let shares = self.choose_shares(roll);
        let give = async |(node, share): (&String, &u32)| {
            let deposit = deposit(self.keys, *share);
            match self.survey[node].get(&self.keys.record.master) {
                Some(Some(held)) if *held == deposit => Ok(()),
                _ => depot.write(self.topology, node, &deposit).await,
            }
        };
        let outcomes = join_all(Vec::from_iter(shares.iter().map(give))).await;
        for ((node, share), outcome) in shares.iter().zip(&outcomes) {
            let mut entry = depositary(self.topology, node, *share);
            // The entry stays, so that the node is never given another share. No node has the generation 0.
            if outcome.is_err() && self.share_on(node).is_none() {
                entry.generation = 0;
            }
            roll.nodes.insert(node.clone(), entry);
        }
        outcomes.into_iter().collect()
    }

    /// A node keeps the share that it has had. Two on one disk would be the key, even if one had been overwritten.
    fn choose_shares(&self, roll: &DepositRoll) -> BTreeMap<String, u32> {
        let had = |node: &String| self.share_on(node).or(roll.nodes.get(node).map(|it| it.share));
        let mut uses = vec![0; self.keys.contents.shares.len().max(1)];
        self.topology.map.nodes.keys().filter_map(had).for_each(|share| uses[share as usize] += 1);
        let mut least_used = || {
            let share = (0..uses.len()).min_by_key(|share| uses[*share]).unwrap_or(0);
            uses[share] += 1;
            share as u32
        };
        let answering = self.survey.keys().filter(|node| self.depositaries.contains(node));
        answering.map(|node| (node.clone(), had(node).unwrap_or_else(&mut least_used))).collect()
    }

    fn confirmed<'r>(&'r self, roll: &'r DepositRoll) -> Vec<&'r String> {
        let is_confirmed = |node: &&String| spread::is_confirmed(&self.topology.map, roll, node);
        self.depositaries.iter().copied().filter(is_confirmed).collect()
    }

    fn wanted_threshold(&self) -> u32 {
        match self.keys.record.holder() {
            KeyHolder::Nodes => spread::threshold(self.topology, self.keys.record.threshold),
            _ => 0,
        }
    }

    /// By node, the master keys whose deposits can go.
    ///
    /// Those of former master keys wait until every depositary has the present one, since a node that is away could
    /// otherwise return with a share that fits no other. A node that has been drained waits until the rest can do without it.
    fn surplus(&self, roll: &DepositRoll) -> BTreeMap<&String, Vec<u64>> {
        let Keys { record, contents, .. } = self.keys;
        let confirmed = self.confirmed(roll);
        let is_everywhere = confirmed.len() == self.depositaries.len();
        let is_safe = self.wanted_threshold() >= record.threshold
            && (is_everywhere || spread::is_spread(&self.topology.map, confirmed, record.threshold));
        let mut surplus = BTreeMap::<_, Vec<_>>::new();
        for (node, master) in self.survey.iter().flat_map(|(node, held)| held.keys().map(move |master| (node, *master)))
        {
            let is_former = contents.former_masters.contains(&master);
            let is_drained = !self.depositaries.contains(node) && (is_former || master == record.master);
            if (is_former && is_everywhere) || (is_drained && is_safe) {
                surplus.entry(node).or_default().push(master);
            }
        }
        surplus
    }

    /// A key that must take fewer shares cannot wait. Otherwise a rotation waits for every node.
    fn cause_to_rotate(&self, roll: &DepositRoll) -> Option<&'static str> {
        let is_all_there = self.depositaries.iter().all(|node| self.survey.contains_key(*node))
            && self.confirmed(roll).len() == self.depositaries.len();
        let (wanted, present) = (self.wanted_threshold(), self.keys.record.threshold);
        if wanted < present {
            Some("the data may now be left on one disk, so each must have the whole key")
        } else if wanted > present && is_all_there {
            Some("the data now takes two disks, and so does the key")
        } else {
            (roll.is_spent && is_all_there).then_some("a disk has left, or a named key has been destroyed")
        }
    }
}
