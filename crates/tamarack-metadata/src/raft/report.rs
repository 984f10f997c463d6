//! The copies as `status` shows them, and what is wrong with them in words.

use std::collections::BTreeSet;

use tamarack_rpc::api::{MetadataCopy, MetadataStatus};
use tokio::time::Instant;

use super::member::Member;
use super::standing::{Standing, last_index};
use super::voters::{self, CLOSE_BEHIND, Fitness};
use crate::Report;

pub(super) fn full_disk(coordinator: &str) -> String {
    format!("the disk of coordinator {coordinator} is full, so puts are refused; delete objects or make room there")
}

pub(super) async fn report(member: &Member) -> Report {
    let replica = member.replica();
    replica.post.greet_everyone().await;
    let standing = Standing::of(member, &replica);
    let candidates = voters::candidates(member, &standing, Instant::now()).unwrap_or_default();
    let has_left =
        |name: &String| candidates.iter().any(|it| it.name == *name && !it.votes && it.fitness == Fitness::Leaving);
    let names: BTreeSet<&String> =
        candidates.iter().map(|it| &it.name).chain(standing.everyone().map(|it| &it.name)).collect();
    let copies = names.into_iter().map(|name| copy(&standing, replica.leader(), name));
    let copies = Vec::from_iter(copies.filter(|copy| copy.up || !has_left(&copy.name)));

    let mut faults = Vec::from_iter(copies.iter().filter_map(|copy| fault(&standing, copy)));
    let (voters, wanted) = (BTreeSet::from_iter(standing.members.voter_ids()), voters::wanted(&standing.outlook));
    if faults.is_empty() && *standing.members.get_joint_config() != [voters::choose(&candidates, wanted)] {
        faults.push("the coordinators that vote on the metadata are changing".into());
    }
    let backup = member.fellows.backup();
    match (&*backup.complaint, backup.end) {
        ("", 0) => faults.push("the metadata has no backup on the nodes yet".into()),
        ("", _) => {}
        (complaint, _) => faults.push(format!("the metadata's backup {complaint}")),
    }
    let backup_lag = standing.own.applied.unwrap_or_default().position.saturating_sub(backup.end);
    let cautions = Vec::from_iter(caution(&standing, voters.len(), wanted).filter(|_| faults.is_empty()));
    Report {
        status: MetadataStatus { copies, backup_lag: if backup.end == 0 { 0 } else { backup_lag } },
        faults,
        cautions,
    }
}

fn copy(standing: &Standing, leader: Option<u64>, name: &String) -> MetadataCopy {
    let fellow = standing.fellows.get(name);
    let said = if *name == standing.own.name { Some(&standing.own) } else { fellow.map(|it| &it.said) };
    let said = said.filter(|said| said.member != 0);
    let is_voter = |id: u64| standing.members.voter_ids().any(|voter| voter == id);
    let role = match said {
        Some(said) if Some(said.member) == leader => "leader",
        Some(said) if said.last.is_none() || said.group != standing.own.group => "joining",
        Some(said) if is_voter(said.member) => "voter",
        None if standing.members.nodes().any(|(id, it)| it == name && is_voter(*id)) => "voter",
        _ => "learner",
    };
    let end = standing.everyone().filter(|it| it.group == standing.own.group).map(last_index).max().unwrap_or(0);
    // Of one that has not been heard from since this coordinator started, only that much is known.
    let reached = said.map_or(0, last_index).max(standing.own.group.unwrap_or_default().origin);
    MetadataCopy {
        name: name.clone(),
        role: role.into(),
        up: standing.everyone().any(|it| it.name == *name),
        lag: end.saturating_sub(reached),
        full: said.is_some_and(|said| said.full),
    }
}

fn fault(standing: &Standing, copy: &MetadataCopy) -> Option<String> {
    let MetadataCopy { name, role, lag, .. } = copy;
    let is_foreign = standing.others().any(|it| it.name == *name && ![0, standing.own.cluster].contains(&it.cluster));
    if !copy.up {
        let why = standing.fellows.get(name).and_then(|it| it.failure.as_ref()).map(|it| format!(" ({it})"));
        (role != "learner").then(|| format!("the metadata lacks its copy on {name}{}", why.unwrap_or_default()))
    } else if is_foreign && standing.own.cluster != 0 {
        Some(format!("{name} has the metadata of another cluster; give it its own directory, or an empty one"))
    } else if copy.full {
        Some(full_disk(name))
    } else if role == "joining" {
        Some(format!("{name} is getting its copy of the metadata"))
    } else {
        (*lag > CLOSE_BEHIND).then(|| format!("the copy of the metadata on {name} is {lag} entries behind"))
    }
}

fn caution(standing: &Standing, voters: usize, wanted: usize) -> Option<String> {
    match voters {
        // A lone machine has as many coordinators as its disks allow, and `status` says what those survive.
        _ if standing.outlook.is_one_rack && !standing.own.disk.is_empty() => None,
        1 => Some(
            "the metadata has one coordinator: nothing is served while that is down, and if its disk is lost, \
             `tamarack recover` loses the last seconds of changes. Three coordinators survive the loss of one"
                .into(),
        ),
        2 => Some(
            "the metadata has two coordinators: both have every change, but nothing is served while either is down. \
             Three survive the loss of one"
                .into(),
        ),
        _ if voters < wanted && !standing.own.rack.is_empty() => Some(format!(
            "the data survives the loss of {} racks, but serving on without an operator then takes {wanted} coordinators, \
             and there are {voters}",
            standing.outlook.tolerated_losses
        )),
        _ => None,
    }
}
