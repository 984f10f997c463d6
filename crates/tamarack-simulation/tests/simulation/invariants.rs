//! What must hold of the records and the shards: at each commit, and every second.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use tamarack_metadata::tables::*;
use tamarack_metadata::{Memory, Records};
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::store::{Change, ObjectRecord};

use crate::life::Life;
use crate::node::Condition;
use crate::truth::{Truth, all, journal_state, read, stripes_of};
use crate::world::World;

/// How long before a read its coordinator must have been in touch with the database, for its pin to be sure to count.
const IN_TOUCH: Duration = Duration::from_secs(6);

/// What the checks remember.
pub struct Watch {
    /// The true metadata. While the coordinator's disk is lost, it is what that disk last held.
    pub records: Arc<Memory>,
    /// The coordinator has been given an empty or old disk, and has not yet recovered.
    pub awaiting_recovery: bool,
    /// That has happened at some time.
    pub has_lost_metadata: bool,
    /// The position of a pending batch that reads can see, since a restart has applied it.
    pub resumed: u64,
    /// Stripes that faults have taken too much of. Losing them is not the product's fault.
    pub doomed: BTreeSet<StripeId>,
    reads: Vec<OpenRead>,
    /// Until when each coordinator last had trouble with the database, or will have.
    hiccups: BTreeMap<String, Duration>,
}

struct OpenRead {
    /// It is open for as long as this has another owner.
    open: Arc<()>,
    coordinator: Arc<Life>,
    since: Duration,
    stripes: Vec<StripeId>,
}

impl Watch {
    pub fn new(records: Arc<Memory>) -> Self {
        let (awaiting_recovery, has_lost_metadata, resumed, doomed, reads, hiccups) = Default::default();
        Self { records, awaiting_recovery, has_lost_metadata, resumed, doomed, reads, hiccups }
    }

    pub fn reopen(&mut self, before: &Arc<Memory>, after: Arc<Memory>) {
        if Arc::ptr_eq(before, &self.records) {
            (self.resumed, self.records) = (journal_state(&after).position, after);
        }
    }

    pub fn note_hiccup(&mut self, coordinator: &str, when: Duration) {
        let last = self.hiccups.entry(coordinator.to_owned()).or_default();
        *last = when.max(*last);
    }

    /// The object's stripes must stay until the result is dropped.
    pub fn open_read(&mut self, coordinator: &Arc<Life>, since: Duration, object: &ObjectRecord) -> Arc<()> {
        let (open, coordinator, stripes) = (Arc::new(()), coordinator.clone(), stripes_of(object).collect());
        self.reads.retain(|read| Arc::strong_count(&read.open) > 1);
        self.reads.push(OpenRead { open: open.clone(), coordinator, since, stripes });
        open
    }

    fn is_being_read(&self, world: &World, id: StripeId) -> bool {
        let counts = |read: &&OpenRead| {
            let name = &read.coordinator.name;
            let out_of_touch = self.hiccups.get(name).is_some_and(|when| *when + IN_TOUCH > read.since);
            Arc::strong_count(&read.open) > 1 && !read.coordinator.is_over() && !(world.plan.shared && out_of_touch)
        };
        self.reads.iter().filter(counts).any(|read| read.stripes.contains(&id))
    }
}

/// Applies a batch to `records`, and checks it if they are the true ones.
pub fn apply(world: &World, records: &Arc<Memory>, changes: Vec<Change>) {
    world.trace(changes.iter().map(|it| (&it.key, &it.value)).collect::<Vec<_>>());
    let news = |change: &Change| {
        let old = records.get(&change.key).unwrap();
        (old != change.value).then(|| (change.key.clone(), old.is_some(), change.value.is_some()))
    };
    let news: Vec<_> = changes.iter().filter_map(news).collect();
    let base = journal_state(records).base;
    records.apply(changes).unwrap();
    if base != 0 && journal_state(records).base != base {
        world.count("checkpoint");
    }
    let (mut watch, nodes) = (world.watch.lock(), world.nodes.lock());
    if !Arc::ptr_eq(records, &watch.records) {
        return;
    }
    let truth = std::cell::LazyCell::new(|| Truth::new(records, &nodes));
    for (key, existed, exists) in news {
        if let Some(id) = STRIPES.parse(&key) {
            tracing::debug!(%id, existed, owed = ?read(records, &STRIPES.at(&id)).map(|it| it.record.owed), "stripe");
            if !exists {
                world.count("stripe collected");
                assert!(!watch.is_being_read(world, id), "stripe {id} was collected during a read");
            } else if !existed {
                if !world.code.decodable(truth.dependable(id)) {
                    watch.doomed.insert(id);
                }
                if read(records, &GARBAGE.at(&id.blob)).is_some() {
                    world.count("commit within an upload");
                }
            }
        } else if let Some(object) = OBJECTS.parse(&key).and_then(|key| read(records, &OBJECTS.at(&key))) {
            check_write_quorum(world, &truth, &object.record);
        } else if let Some(part) = PARTS.parse(&key).and_then(|key| read(records, &PARTS.at(&key))) {
            check_write_quorum(world, &truth, &part.record);
        } else if GROUPS.parse(&key).is_some() && existed {
            world.count("slot moved");
        } else if SESSIONS.parse(&key).is_some() && !exists {
            world.count("session ended");
        } else if ORPHANS.parse(&key).is_some() && exists {
            world.count("whole orphans");
        }
    }
}

/// At the commit, each stripe must be on enough racks to lose one more. A shard that was there counts
/// until its loss is on record, since nothing can know of a loss at once.
fn check_write_quorum(world: &World, truth: &Truth<'_>, object: &ObjectRecord) {
    let profile = world.plan.profile;
    for id in stripes_of(object) {
        assert!(read(truth.records, &STRIPES.at(&id)).is_some(), "stripe {id} was committed without its record");
        let held = truth.slots(id, |it| {
            it.node.vouches_for(&it.key) || it.node.losses.get(&it.key).is_some_and(|last| it.recorded <= *last)
        });
        let racks = (0..profile.racks()).filter(|&rack| (held & profile.rack_slots(rack)).len() >= profile.locality());
        assert!(racks.count() > profile.data_racks(), "stripe {id} was committed with only the slots {held:?}");
    }
}

/// Recovery must give back every object, apart from the batch that was pending, which may go either way.
pub fn recovered(world: &World, records: Arc<Memory>) {
    world.count("recovery");
    let mut watch = world.watch.lock();
    let pending = journal_state(&watch.records).pending.unwrap_or_default().changes;
    let pending: Vec<_> = pending.iter().filter_map(|change| OBJECTS.parse(&change.key)).collect();
    let objects = |records: &Memory| {
        all(records, OBJECTS.scan()).into_iter().filter(|(key, _)| !pending.contains(key)).collect::<Vec<_>>()
    };
    assert_eq!(objects(&records), objects(&watch.records), "recovery changed the objects");
    let nodes = world.nodes.lock();
    let truth = Truth::new(&records, &nodes);
    for stripe in truth.stripes() {
        if read(&watch.records, &STRIPES.at(&stripe.id)).is_none() && !world.code.decodable(truth.dependable(stripe.id))
        {
            watch.doomed.insert(stripe.id);
        }
    }
    (watch.records, watch.awaiting_recovery, watch.resumed) = (records, false, 0);
}

pub fn check_all(world: &World) {
    let (watch, nodes) = (world.watch.lock(), world.nodes.lock());
    let (truth, mut census, mut debts) = (Truth::new(&watch.records, &nodes), BTreeMap::new(), Vec::new());
    let (stripes, needed) = (truth.stripes(), truth.needed());
    for stripe in &stripes {
        let (id, owed) = (stripe.id, stripe.owed());
        for slot in (truth.known_gaps(id) - owed).iter() {
            assert!(truth.is_in_doubt(id.group, slot), "slot {slot} of {id} is missing, and neither owed nor in doubt");
        }
        *census.entry((id.group, owed)).or_default() += 1;
        debts.extend((!owed.is_empty()).then_some(((id.group, owed), id)));
    }
    assert_eq!(census, all(truth.records, CENSUS.scan()).into_iter().collect(), "the census is wrong");
    let indexed: BTreeSet<_> = all(truth.records, DEBTS.scan()).into_iter().map(|(debt, _)| debt).collect();
    assert_eq!(indexed, debts.into_iter().collect(), "the index of debts is wrong");
    for &id in needed.iter().flatten() {
        assert!(stripes.binary_search_by_key(&id, |it| it.id).is_ok(), "stripe {id} is in use, and has no record");
        let sound =
            truth.slots(id, |it| it.node.condition(&it.key) == Some(Condition::Sound) || truth.survives(&it.key));
        assert!(
            watch.doomed.contains(&id) || world.code.decodable(sound),
            "stripe {id} is lost: only {sound:?} are left"
        );
    }
    for ((bucket, key), _) in all(truth.records, OBJECTS.scan()) {
        assert!(read(truth.records, &BUCKETS.at(&bucket.0)).is_some(), "{key} has outlived its bucket");
    }
    let journal = journal_state(truth.records);
    let gaps = truth.journal_gaps(journal.position - u64::from(journal.pending.is_some()));
    assert!(gaps.is_empty(), "the journal has lost the entries {gaps:?}");
}
