//! What must hold of the coordinators' copies. The true records follow whichever copy applies an entry first, and every
//! other copy must do the very same with that entry.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};

use tamarack_metadata::raft::{APPLIED, FOUNDING, RAFT_MEMBERS};
use tamarack_metadata::{Memory, Records};
use tamarack_rpc::internal::replica_response::Answer;
use tamarack_rpc::internal::{GroupId, KeyRange, LogId};
use tamarack_rpc::store::Change;

use crate::invariants;
use crate::truth::read;
use crate::world::World;

#[derive(Default)]
pub struct Agreement {
    /// A hash of the changes of each entry of the true group, by index.
    entries: BTreeMap<u64, u64>,
    /// The members whose disks have forgotten something that others may count on.
    pub lost: BTreeSet<u64>,
}

fn group(records: &Memory) -> GroupId {
    read(records, &FOUNDING).and_then(|it| it.record.group).unwrap_or_default()
}

pub fn applied(records: &Memory) -> LogId {
    read(records, &APPLIED).and_then(|it| it.record.id).unwrap_or_default()
}

/// That of the last change that lasts.
pub fn position(records: &Memory) -> u64 {
    read(records, &APPLIED).and_then(|it| it.record.mark).unwrap_or_default().position
}

/// One set, or two while they change.
pub fn voters(records: &Memory) -> Vec<Vec<u64>> {
    let members = read(records, &RAFT_MEMBERS).and_then(|it| it.record.members).unwrap_or_default();
    members.voters.into_iter().map(|it| it.ids).collect()
}

/// Whether `copy` is of a group that may take the place of the true one.
fn succeeds(copy: &Memory, truth: &Memory) -> bool {
    let (new, old) = (group(copy), group(truth));
    new != old && (new.origin > old.origin || (new.origin == old.origin && position(truth) == old.origin))
}

fn follow(world: &World, copy: &Memory) {
    world.watch.lock().agreement.entries.clear();
    invariants::recovered(world, copy.clone());
}

fn is_lasting(records: &Memory, changes: &[Change]) -> bool {
    let after = records.clone();
    after.apply(changes.to_vec());
    position(&after) != position(records)
}

/// A copy that has these `records` applies its next entry. Those up to `committed_at_start` were committed in an earlier run.
pub fn check_entry(world: &World, records: &Memory, changes: &[Change], committed_at_start: u64) {
    let mut truth = world.watch.lock().records.clone();
    if group(records) != group(&truth) {
        if !is_lasting(records, changes) || applied(records).index < committed_at_start {
            return;
        }
        assert!(succeeds(records, &truth), "a group that has been replaced has made a lasting change");
        follow(world, records);
        truth = world.watch.lock().records.clone();
    }
    let (index, mut hasher) = (applied(records).index + 1, DefaultHasher::new());
    changes.iter().for_each(|change| (&change.key, &change.value).hash(&mut hasher));
    // Old copies of every disk may elect a leader before they hear of the nodes, but must change nothing under it.
    if world.watch.lock().awaiting_recovery && !is_lasting(records, changes) {
        return;
    }
    let first = *world.watch.lock().agreement.entries.entry(index).or_insert(hasher.finish());
    assert_eq!(first, hasher.finish(), "two copies differ on entry {index}");
    if index > applied(&truth).index {
        assert_eq!(index, applied(&truth).index + 1, "a copy has skipped entries");
        let before = voters(&truth);
        invariants::apply(world, changes.to_vec());
        if voters(&truth) != before {
            world.count("change of voters");
        }
        // Nobody counts on one that has been removed, so it may be taken in again like any other.
        let members = read(&truth, &RAFT_MEMBERS).and_then(|it| it.record.members).unwrap_or_default();
        world.watch.lock().agreement.lost.retain(|id| members.names.contains_key(id));
    }
}

/// A copy goes on with these `records`: a snapshot from another, or those of a group that it founds.
pub fn check_adoption(world: &World, records: &Memory) {
    let truth = world.watch.lock().records.clone();
    if succeeds(records, &truth) {
        follow(world, records);
    } else if group(records) == group(&truth) {
        world.count("snapshot installed");
        let is_same = || records.range(KeyRange::default()).eq(truth.range(KeyRange::default()));
        assert!(applied(records).index < applied(&truth).index || is_same(), "a snapshot differs from the records");
    }
}

/// The answer to a call that was meant for `member`.
pub fn check_answer(world: &World, member: u64, answer: Option<&Answer>) {
    let takes_part = match answer {
        Some(Answer::Voted(voted)) => voted.granted,
        Some(Answer::Appended(appended)) => appended.matched.is_some(),
        _ => false,
    };
    assert!(
        !takes_part || !world.watch.lock().agreement.lost.contains(&member),
        "a member that has lost its disk has voted"
    );
}
