//! Keeps this copy in the right group: it greets the others, founds the group of a new cluster, leaves one that it must
//! not stay in, and says why the metadata cannot be used.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tamarack_host::Stopwatch;
use tamarack_rpc::error::Failure;

use super::member::{LEADER_PATIENCE, Member, Turn};
use super::replica::{Replica, is_majority};
use super::standing::Standing;
use super::store::apply::Charter;
use super::{recover, voters};
use crate::{Obstacle, Result};

/// How often it looks while there is a leader, and while there is none.
const CALM_INTERVAL: Duration = Duration::from_millis(500);
const URGENT_INTERVAL: Duration = Duration::from_millis(100);
/// After a start, how long the other voters get to expose this disk before it does without their word.
const VOUCHING: Duration = Duration::from_millis(1500);
/// How long files that are a copy wait for their word while the group has a leader, before the copy is fetched afresh.
const COPY_PATIENCE: Duration = Duration::from_secs(10);
/// A group that has committed nothing, and has had no leader for this long, has lost its founder.
const STILLBIRTH: Duration = Duration::from_secs(10);

/// Returns only when the copy can no longer be used.
pub(super) async fn run(member: &Member) -> Failure {
    let mut keeper = Keeper { member, unled: Stopwatch::start(), in_company: Stopwatch::start() };
    loop {
        match keeper.step().await {
            Ok(rest) => tokio::time::sleep(rest).await,
            Err(failure) => return failure,
        }
    }
}

struct Keeper<'a> {
    member: &'a Member,
    /// Since the copy last had a leader and records.
    unled: Stopwatch,
    /// Since it was last in no group, or not in touch with every coordinator.
    in_company: Stopwatch,
}

impl Keeper<'_> {
    async fn step(&mut self) -> Result<Duration> {
        let member = self.member;
        // A recovery or a stop is under way.
        let Some(turn) = member.try_turn() else { return Ok(URGENT_INTERVAL) };
        let replica = member.replica();
        replica.check_running()?;
        let standing = Standing::of(member, &replica);
        let is_led = replica.leader().is_some() && standing.own.last.is_some();
        if is_led {
            self.unled = Stopwatch::start();
        }
        if standing.own.group.is_none() || !standing.hears_everyone() {
            self.in_company = Stopwatch::start();
        }
        let unled_for = self.unled.elapsed().min(replica.uptime.elapsed());
        self.greet(&replica, &standing, is_led);

        if let Some(reason) = self.reason_to_leave(&replica, &standing, unled_for) {
            turn.leave(&reason).await?;
        } else if is_founder(&standing) {
            found_first_group(member, &turn, &standing).await?;
        } else if !is_led && unled_for > VOUCHING && standing.can_go_on_alone() {
            recover::go_on_alone(member, &turn, &standing).await?;
        } else {
            allow_elections(member, &replica, &standing).await?;
            let dead_end = standing.dead_end().filter(|_| !is_led).map(str::to_owned);
            member.fellows.set_standing(is_led, standing.fork().or(dead_end).unwrap_or_default());
            member.set_obstacle(self.obstacle(&standing, is_led, unled_for));
            let is_known = |id| standing.members.get_node(&id).is_some() || standing.others().any(|it| it.member == id);
            replica.log.forget_others_than(|id| !is_led || is_known(id));
            return Ok(if is_led { CALM_INTERVAL } else { URGENT_INTERVAL });
        }
        Ok(Duration::ZERO)
    }

    /// While all is well, only the leader needs to hear from those that do not vote.
    fn greet(&self, replica: &Replica, standing: &Standing, is_led: bool) {
        let interval = 2 * if is_led { CALM_INTERVAL } else { URGENT_INTERVAL };
        let voters = Vec::from_iter(standing.members.voter_ids().filter_map(|id| standing.members.get_node(&id)));
        for name in standing.fellows.keys().filter(|name| !is_led || replica.leads() || voters.contains(name)) {
            if self.member.fellows.claim_greeting(name, interval) {
                let (post, name) = (Arc::clone(&replica.post), name.clone());
                tokio::spawn(async move { post.greet(&name).await });
            }
        }
    }

    fn reason_to_leave(&self, replica: &Replica, standing: &Standing, unled_for: Duration) -> Option<String> {
        let has_nothing = standing.everyone().all(|it| it.cluster == 0 && !it.led);
        let has_waited = unled_for.min(self.in_company.elapsed()) > STILLBIRTH;
        let is_stillborn = standing.own.group.is_some() && has_nothing && (has_waited || standing.dead_end().is_some());
        // The voters that such a copy waits for may have been replaced long ago.
        let is_left_behind = self.member.disk.is_copy()
            && unled_for > COPY_PATIENCE
            && standing.others().any(|other| other.led && other.group == standing.own.group);
        if replica.post.is_exposed() {
            Some(
                "another coordinator remembers more of this disk than it holds: it has been restored from a copy"
                    .into(),
            )
        } else if let Some(successor) = standing.successor() {
            Some(format!("the metadata has been recovered on {}", successor.name))
        } else if is_left_behind {
            Some("its files are a copy that too few voters have vouched for, and the others serve without it".into())
        } else if is_stillborn && standing.outlook.is_blank {
            Some("the group of a new cluster has never had a leader".into())
        } else {
            None
        }
    }

    fn obstacle(&self, standing: &Standing, is_led: bool, unled_for: Duration) -> Option<Obstacle> {
        let lost = |reason: String| Some(Obstacle { reason, needs_recovery: true });
        if let Some(fork) = standing.fork() {
            return lost(fork);
        } else if is_led {
            return None;
        }
        let is_anyone_led = standing.others().any(|other| other.led);
        let said_by_another = standing.others().map(|other| &*other.stuck).find(|it| !it.is_empty() && !is_anyone_led);
        if let Some(reason) = standing.dead_end().or(said_by_another) {
            return lost(reason.to_owned());
        }
        let silent = standing.silent().join(", ");
        let reason = match (is_anyone_led, silent.is_empty()) {
            _ if unled_for < LEADER_PATIENCE => return None,
            _ if standing.outlook.coordinators.is_empty() => "no relayer has reported to this coordinator".to_owned(),
            (_, false) if self.member.disk.is_copy() => format!(
                "this coordinator's files have been copied or restored, so they may lack changes, and there is no answer \
                 from {silent} to say. Start them, or if they are gone for good, run `tamarack recover`"
            ),
            (true, _) => {
                "this coordinator's copy of the metadata is catching up, or cannot reach its leader".to_owned()
            }
            (false, true) => "the coordinators have yet to elect a leader for the metadata".to_owned(),
            (false, false) if standing.own.group.is_none() && standing.outlook.seen.cluster == 0 => {
                format!("a new cluster waits for all its coordinators, and there is no answer from {silent}")
            }
            (false, false) => format!(
                "the metadata needs a majority of its coordinators, and there is no answer from {silent}. Start them, \
                 or if they are gone for good, run `tamarack recover`"
            ),
        };
        Some(Obstacle { reason, needs_recovery: false })
    }
}

/// One coordinator founds the group of a new cluster, once it knows that all the others are empty. If a majority were
/// enough, two that cannot reach each other could each found one.
fn is_founder(standing: &Standing) -> bool {
    let is_first = standing.others().all(|other| other.name > standing.own.name);
    standing.outlook.is_blank
        && standing.hears_everyone()
        && is_first
        && standing.everyone().all(|it| it.group.is_none())
}

/// It has its voters from the start, so that not even the first commit is on one disk alone.
async fn found_first_group(member: &Member, turn: &Turn<'_>, standing: &Standing) -> Result<()> {
    let mut charter = Charter::new(&member.around.host, &member.around.name, 1);
    for other in standing.others().take(voters::wanted(&standing.outlook) - 1) {
        charter.add_voter(other.member, &other.name);
    }
    turn.found(member.disk.draft().await?, &charter, false).await
}

/// Whether the other voters have had their chance to expose this disk as an old copy.
fn has_heard_its_witnesses(member: &Member, replica: &Replica, standing: &Standing) -> bool {
    let has_answered = |id: u64| {
        let fellow = standing.members.get_node(&id).and_then(|name| standing.fellows.get(name));
        id == replica.id || fellow.is_some_and(|it| it.answered.is_some_and(|answered| answered >= replica.started))
    };
    // An only voter has just the learners to expose it.
    let is_alone = standing.members.voter_ids().all(|id| id == replica.id);
    let mut witnesses = standing
        .members
        .nodes()
        .map(|(id, _)| *id)
        .filter(|id| is_alone || standing.members.voter_ids().any(|it| it == *id));
    let has_waited = replica.uptime.elapsed() > VOUCHING && standing.outlook.is_readable;
    // Files that are known to be a copy are likely to be old. Whatever they lack was committed by a majority, so one of
    // any majority without them knows of it.
    let may_stop_waiting =
        !member.disk.is_copy() || is_majority(standing.members.membership(), |id| id != replica.id && has_answered(id));
    witnesses.all(has_answered) || (has_waited && may_stop_waiting)
}

async fn allow_elections(member: &Member, replica: &Replica, standing: &Standing) -> Result<()> {
    let is_vouched_for = replica.is_vouched_for.load(SeqCst) || has_heard_its_witnesses(member, replica, standing);
    if is_vouched_for && !replica.post.is_exposed() {
        member.disk.accept_copy().await?;
    }
    let was_vouched_for = replica.is_vouched_for.swap(is_vouched_for, SeqCst);
    let may_stand = is_vouched_for && !standing.is_behind_the_nodes() && !replica.post.is_exposed();
    replica.raft.runtime_config().elect(may_stand);

    // A founder and an only voter have no leader to wait for.
    let progress = replica.machine.progress();
    let is_unopposed = is_majority(standing.members.membership(), |id| id == replica.id)
        || (progress.applied.is_some_and(|id| id.leader_id.node_id == replica.id)
            && progress.index() == progress.origin);
    if may_stand && !was_vouched_for && is_unopposed && replica.leader().is_none() {
        drop(replica.raft.trigger().elect(false).await);
    }
    Ok(())
}
