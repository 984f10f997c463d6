//! Chooses what to repair next. It takes the inventory and the time, and does no I/O.

use std::collections::BTreeMap;
use std::time::Duration;

use tamarack_cluster::stripes::Class;
use tamarack_cluster::{Group, Inventory, Moment, Topology};
use tamarack_code::{Damage, SlotSet};
use tamarack_rpc::api::NodeState;
use tamarack_rpc::ids::StripeId;

use crate::shards::freshness::SETTLE;

/// The most that repair waits for the nodes to settle, for a group's shards to be counted, or for the rest of a damaged
/// rack to come back.
const PATIENCE: Duration = Duration::from_secs(12);
/// No job starts after this long, so that a more urgent one is never far behind.
pub(crate) const ROUND: Duration = Duration::from_secs(5);
const FIRST_BACKOFF: Duration = Duration::from_millis(500);
const LAST_BACKOFF: Duration = Duration::from_secs(30);

/// Some of a class's stripes to repair.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Job {
    pub(crate) class: Class,
    pub(crate) damage: Damage,
    /// Start after this stripe.
    pub(crate) after: Option<StripeId>,
}

/// How a job went.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Outcome {
    /// The last stripe tried, if the class has more.
    pub(crate) last: Option<StripeId>,
    pub(crate) failed: bool,
}

#[derive(Debug)]
pub(crate) enum Verdict {
    Run(Vec<Job>),
    /// There is something to repair, but not yet.
    Wait,
    Idle,
}

/// A pass over one class. It goes on past a stripe that fails, so that one cannot stall the rest.
#[derive(Debug, Default)]
struct Pass {
    after: Option<StripeId>,
    failed: bool,
    backoff: Duration,
    resume: Moment,
    recounted: bool,
    /// Since when some of its group's slots have been waiting to be counted.
    uncounted_since: Option<Moment>,
}

#[derive(Debug, Default)]
pub(crate) struct Scheduler {
    passes: BTreeMap<(u32, SlotSet), Pass>,
    view_version: u64,
    unsettled_since: Option<Moment>,
}

impl Scheduler {
    /// The jobs that are closest to loss.
    pub(crate) fn next(&mut self, inventory: &Inventory, now: Moment) -> Verdict {
        let Inventory { topology, census, .. } = inventory;
        if std::mem::replace(&mut self.view_version, topology.view.version) != topology.view.version {
            self.retry_now();
        }
        let debts: Vec<&Class> = census.iter().filter(|class| !class.owed.is_empty()).collect();
        self.passes.retain(|key, _| debts.iter().any(|class| (class.group, class.owed) == *key));
        let settled = now >= topology.view.changed + SETTLE;
        self.unsettled_since = (!settled).then(|| self.unsettled_since.unwrap_or(now));
        let mut waiting = false;
        let mut jobs = Vec::new();
        for class in debts {
            let Some(group) = topology.map.groups.get(&class.group) else { continue };
            let reachable = topology.reachable(group);
            let pass = self.passes.entry((class.group, class.owed)).or_default();
            let Some(damage) = repairable(topology, group, class.owed).filter(|_| now >= pass.resume) else {
                continue;
            };
            let uncounted = (inventory.doubts.slots(group.id) & reachable) | topology.unrecorded(group);
            pass.uncounted_since = (!uncounted.is_empty()).then(|| pass.uncounted_since.unwrap_or(now));
            if pass.uncounted_since.is_some_and(|since| now < since + PATIENCE)
                || awaits_neighbour(topology, group, damage, now)
            {
                waiting = true;
            } else {
                jobs.push((margin(group, damage.present), Job { class: *class, damage, after: pass.after }));
            }
        }
        let least = jobs.iter().map(|(margin, _)| *margin).min();
        match least {
            Some(_) if self.is_settling(now) => Verdict::Wait,
            Some(least) => {
                Verdict::Run(jobs.into_iter().filter(|(margin, _)| *margin == least).map(|(_, job)| job).collect())
            }
            None if waiting => Verdict::Wait,
            None => Verdict::Idle,
        }
    }

    /// Whether more nodes may be about to come or go, as of the last call of [`next`](Self::next).
    pub(crate) fn is_settling(&self, now: Moment) -> bool {
        self.unsettled_since.is_some_and(|since| now < since + PATIENCE)
    }

    /// The classes that look lost, each only once. A write that was not waited for, or a repair whose
    /// commit failed, can leave a shard that is on record as owed, so those slots are worth counting.
    pub(crate) fn recounts(&mut self, Inventory { topology, census, .. }: &Inventory) -> Vec<Class> {
        let looks_lost = |class: &Class| {
            let group = topology.map.groups.get(&class.group);
            group.is_some_and(|it| !it.code.decodable(it.profile().all_slots() - class.owed))
        };
        let mut is_news = |class: &Class| {
            !std::mem::replace(&mut self.passes.entry((class.group, class.owed)).or_default().recounted, true)
        };
        census.iter().copied().filter(|class| looks_lost(class) && is_news(class)).collect()
    }

    pub(crate) fn finished(&mut self, job: &Job, outcome: Outcome, now: Moment) {
        let pass = self.passes.entry((job.class.group, job.class.owed)).or_default();
        (pass.after, pass.failed) = (outcome.last, pass.failed || outcome.failed);
        if outcome.last.is_none() {
            let failed = std::mem::take(&mut pass.failed);
            pass.backoff = if failed { (2 * pass.backoff).clamp(FIRST_BACKOFF, LAST_BACKOFF) } else { Duration::ZERO };
            pass.resume = now + pass.backoff;
        }
    }

    pub(crate) fn retry_now(&mut self) {
        self.passes.values_mut().for_each(|pass| (pass.backoff, pass.resume) = Default::default());
    }
}

/// What can be rebuilt now. If the stripe as a whole cannot be, some racks may still mend themselves.
fn repairable(topology: &Topology, group: &Group, owed: SlotSet) -> Option<Damage> {
    let profile = group.profile();
    let present = topology.reachable(group) - owed;
    let mut wanted = topology.writable(group) & owed;
    if !wanted.is_empty() && !group.code.decodable(present) {
        wanted = profile
            .determined_racks(present)
            .into_iter()
            .fold(SlotSet::EMPTY, |all, rack| all | wanted & profile.rack_slots(rack));
    }
    (!wanted.is_empty()).then_some(Damage { present, wanted })
}

/// Whether a rack that would need other racks' help has a node that has only just gone away. With
/// its shards it may need less, and without them one repair serves both.
fn awaits_neighbour(topology: &Topology, group: &Group, damage: Damage, now: Moment) -> bool {
    let profile = group.profile();
    let just_left = |name: &String| {
        topology.view.nodes.get(name).is_some_and(|it| it.state == NodeState::Away && now < it.since + PATIENCE)
    };
    (0..profile.racks()).any(|rack| {
        let slots = profile.rack_slots(rack);
        let needy = !(damage.wanted & slots).is_empty() && (damage.present & slots).len() < profile.locality();
        needy && group.rack_nodes(rack).iter().any(just_left)
    })
}

/// How much more a stripe could lose: whole racks, then shards.
fn margin(group: &Group, present: SlotSet) -> (isize, isize) {
    let profile = group.profile();
    let racks = profile.determined_racks(present).len() as isize - profile.data_racks() as isize;
    (racks, present.len() as isize - profile.data_shards() as isize)
}
