//! The leader's choice of who keeps a copy, and who votes. It follows the coordinators as they come, go and are drained.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::time::Duration;

use openraft::ChangeMembers;
use tokio::time::Instant;

use super::member::Member;
use super::replica::{Replica, is_majority_of};
use super::standing::{Standing, last_index};
use super::types::unavailable;
use crate::tables::COORDINATORS;
use crate::{Outlook, Result};

const INTERVAL: Duration = Duration::from_millis(500);
const CHANGE_DEADLINE: Duration = Duration::from_secs(10);
/// A voter that is silent for this long makes way for a learner, if there is one. A learner is then dropped.
const GRACE: Duration = Duration::from_secs(30);
/// A copy that lacks no more entries than this has caught up.
pub(super) const CLOSE_BEHIND: u64 = 1000;

/// Enough for a majority to be left when as many racks or nodes are lost as the data survives.
pub(super) fn wanted(outlook: &Outlook) -> usize {
    2 * outlook.tolerated_losses.max(1) + 1
}

/// How well a member would serve as a voter, the best first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fitness {
    Fit,
    /// It is down or behind, but perhaps not for long.
    Absent,
    /// It has been silent for longer than the grace, or its coordinator has a new id.
    Gone,
    /// An operator has drained it or its rack.
    Leaving,
}

#[derive(Debug)]
pub(super) struct Candidate {
    pub(super) id: u64,
    pub(super) name: String,
    pub(super) votes: bool,
    pub(super) fitness: Fitness,
    /// The rack and the disk that it would be lost with, or its own name where those are not known.
    rack: String,
    disk: String,
}

/// Every member, with this one first, so that the leader stays among equals.
pub(super) fn candidates(member: &Member, standing: &Standing, since: Instant) -> Result<Vec<Candidate>> {
    let (records, voters) = (member.disk.records().view(), BTreeSet::from_iter(standing.members.voter_ids()));
    let end = standing.everyone().filter(|it| it.group == standing.own.group).map(last_index).max().unwrap_or(0);
    let mut candidates = Vec::new();
    for (&id, name) in standing.members.nodes() {
        let record = records.read(&COORDINATORS.at(name))?.map(|it| it.record).unwrap_or_default();
        let heard = standing.fellows.get(name).and_then(|fellow| fellow.heard).unwrap_or(since).max(since);
        let fitness = match standing.everyone().find(|it| it.member == id) {
            _ if record.draining || standing.outlook.drained_racks.contains(&record.rack) => Fitness::Leaving,
            Some(copy) if copy.last.is_some() && last_index(copy) + CLOSE_BEHIND >= end => Fitness::Fit,
            None if standing.is_replaced(id) || heard.elapsed() > GRACE => Fitness::Gone,
            _ => Fitness::Absent,
        };
        let said = if *name == standing.own.name {
            Some(&standing.own)
        } else {
            standing.fellows.get(name).map(|it| &it.said)
        };
        let (rack, disk) = said.filter(|it| it.member != 0).map_or((&*record.rack, ""), |it| (&it.rack, &it.disk));
        let [rack, disk] = [rack, disk].map(|place| if place.is_empty() { name } else { place }.to_owned());
        candidates.push(Candidate { id, name: name.clone(), votes: voters.contains(&id), fitness, rack, disk });
    }
    candidates.sort_by_key(|it| (it.id != standing.own.member, it.name.clone()));
    Ok(candidates)
}

/// Voters stay while they may come back, and those that are gone stay until there is another to take their place:
/// without them the group would survive no more, and `status` would miss them less.
pub(super) fn choose(candidates: &[Candidate], wanted: usize) -> BTreeSet<u64> {
    let rank = |it: &Candidate| match (it.votes, it.fitness) {
        (true, Fitness::Fit) => Some(0),
        (true, Fitness::Absent) => Some(1),
        (false, Fitness::Fit) => Some(2),
        (true, Fitness::Gone) => Some(3),
        _ => None,
    };
    let mut ranked = Vec::from_iter(candidates.iter().filter(|it| rank(it).is_some()));
    ranked.sort_by_key(|it| rank(it));
    // Two voters that are lost together could be a majority, and so have a commit that no other copy has.
    let has_several_racks = ranked.iter().any(|it| it.rack != ranked[0].rack);
    let (mut names, mut places) = (BTreeSet::new(), BTreeSet::new());
    ranked.retain(|it| names.insert(&it.name) && places.insert(if has_several_racks { &it.rack } else { &it.disk }));
    let chosen = BTreeSet::from_iter(ranked.iter().take(wanted).map(|it| it.id));
    let is_fit = |id| candidates.iter().any(|it| it.id == id && it.fitness == Fitness::Fit);
    match is_majority_of(&chosen, is_fit) {
        true => chosen,
        false => candidates.iter().filter(|it| it.votes).map(|it| it.id).collect(),
    }
}

pub(super) async fn run(member: &Member) -> Infallible {
    let mut leads_since = None;
    loop {
        let (replica, mut rest) = (member.replica(), INTERVAL);
        leads_since = replica.leads().then(|| leads_since.unwrap_or_else(Instant::now));
        if let Some(since) = leads_since {
            match tokio::time::timeout(CHANGE_DEADLINE, step(member, &replica, since))
                .await
                .map_err(unavailable)
                .flatten()
            {
                Ok(true) => rest = INTERVAL / 5,
                Ok(false) => {}
                Err(failure) => tracing::debug!(%failure, "could not change the metadata's members"),
            }
        }
        drop(replica);
        tokio::time::sleep(rest).await;
    }
}

/// Makes one change, and returns whether another may soon be due.
async fn step(member: &Member, replica: &Replica, since: Instant) -> Result<bool> {
    let standing = Standing::of(member, replica);
    let newcomers = standing.others().filter(|it| standing.members.get_node(&it.member).is_none());
    let newcomers = newcomers.filter(|it| it.group.is_none() || it.group == standing.own.group);
    let newcomers = BTreeMap::from_iter(newcomers.map(|it| (it.member, it.name.clone())));
    let candidates = candidates(member, &standing, since)?;
    let voters = choose(&candidates, wanted(&standing.outlook));
    let is_gone = |it: &&Candidate| {
        let is_silent = standing.everyone().all(|copy| copy.member != it.id);
        !it.votes && is_silent && it.fitness >= Fitness::Gone
    };
    let gone = BTreeSet::from_iter(candidates.iter().filter(is_gone).map(|it| it.id));

    let change = if *standing.members.get_joint_config() != [voters.clone()] {
        let names = Vec::from_iter(candidates.iter().filter(|it| voters.contains(&it.id)).map(|it| &it.name));
        tracing::info!(?names, "changing the metadata's voters");
        ChangeMembers::ReplaceAllVoters(voters)
    } else if !newcomers.is_empty() {
        tracing::info!(names = ?Vec::from_iter(newcomers.values()), "giving coordinators a copy of the metadata");
        ChangeMembers::AddNodes(newcomers)
    } else if !gone.is_empty() {
        ChangeMembers::RemoveNodes(gone)
    } else if let Some(successor) = voters.first().filter(|_| !voters.contains(&replica.id)) {
        // openraft lets a leader that has become a learner lead on.
        return replica.raft.trigger().transfer_leader(*successor).await.map(|()| false).map_err(unavailable);
    } else {
        return Ok(candidates.iter().any(|it| !it.votes && it.fitness == Fitness::Absent));
    };
    replica.raft.change_membership(change, true).await.map(|_| true).map_err(unavailable)
}

#[cfg(test)]
mod tests {
    use super::Fitness::*;
    use super::*;

    /// Each is its name, whether it votes, and its fitness. Its id is its place. The name `m/1a` is of rack m and disk 1.
    fn chosen(wanted: usize, members: &[(&str, bool, Fitness)]) -> Vec<u64> {
        let candidate = |(id, &(name, votes, fitness)): (u64, &(&str, _, _))| {
            let (rack, disk) = name.split_once('/').map_or((name, name), |(rack, rest)| (rack, &rest[..1]));
            Candidate { id, name: name.into(), votes, fitness, rack: rack.into(), disk: disk.into() }
        };
        choose(&Vec::from_iter((0..).zip(members).map(candidate)), wanted).into_iter().collect()
    }

    #[test]
    fn a_voter_makes_way_only_when_it_is_gone_and_another_has_caught_up() {
        let with =
            |third, fourth| chosen(3, &[("a", true, Fit), ("b", true, Fit), ("c", true, third), ("d", false, fourth)]);
        assert_eq!([with(Fit, Fit), with(Absent, Fit), with(Gone, Absent)], [[0, 1, 2]; 3]);
        assert_eq!([with(Gone, Fit), with(Leaving, Fit)], [[0, 1, 3]; 2]);
        assert_eq!(with(Leaving, Absent), [0, 1]);
    }

    #[test]
    fn no_two_voters_share_a_rack_or_on_a_lone_machine_a_disk() {
        let lone = [("m/1a", true, Fit), ("m/2b", true, Fit), ("m/3c", true, Fit)];
        assert_eq!(chosen(3, &lone), [0, 1, 2]);
        assert_eq!(chosen(3, &[lone[0], lone[1], ("m/3c", true, Gone), ("m/1c", false, Fit)]), [0, 1, 2]);
        assert_eq!(chosen(3, &[lone[0], lone[1], lone[2], ("n/1a", false, Absent)]), [0, 1, 2]);
        assert_eq!(chosen(3, &[lone[0], lone[1], lone[2], ("n/1a", false, Fit)]), [0, 3]);
    }

    #[test]
    fn a_coordinator_with_a_new_id_never_has_two_votes() {
        assert_eq!(chosen(5, &[("a", true, Fit), ("b", true, Fit), ("c", true, Gone), ("c", false, Fit)]), [0, 1, 3]);
    }

    #[test]
    fn no_voters_are_chosen_that_could_not_commit() {
        assert_eq!(chosen(3, &[("a", true, Leaving)]), [0]);
        assert_eq!(chosen(3, &[("a", true, Fit), ("b", true, Leaving), ("c", true, Absent)]), [0, 1, 2]);
    }
}
