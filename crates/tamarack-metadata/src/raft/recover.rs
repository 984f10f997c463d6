//! `tamarack recover`: founds a new group on the best records that are left, whether a coordinator or the backup has them.
//!
//! The nodes are fenced first. The old group then halts as soon as it hears them, even if this recovery goes no further,
//! so the two can never both serve for long. Its members join the new one when they meet it.

use std::time::Duration;

use tamarack_rpc::api::{RecoverRequest, Recovery, RecoverySource};
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::internal::Greeting;
use tamarack_rpc::internal::replica_request::Call;
use tamarack_rpc::internal::replica_response::Answer;
use tamarack_rpc::record::FORMAT;
use tokio::time::Instant;

use super::backup::{self, Chain};
use super::member::{Member, Turn};
use super::post::Letter;
use super::reads;
use super::standing::{Standing, extent, last_index};
use super::store::Draft;
use super::store::apply::Charter;
use super::types::unavailable;
use crate::Result;
use crate::recovery::distrust;
use crate::tables::{BUCKETS, OBJECTS};

/// For a recovery on another coordinator, which may have to read the whole backup.
const DEADLINE: Duration = Duration::from_secs(3600);
/// A coordinator that has only just started hears from the racks within this time.
const ROLL_CALL: Duration = Duration::from_secs(2);

fn refusal(reason: String) -> Failure {
    ErrorKind::Invalid.because(reason)
}

/// Has the coordinator with the furthest copy do it.
pub(super) async fn recover(member: &Member, force: bool) -> Result<Recovery> {
    let replica = member.replica();
    replica.post.greet_everyone().await;
    let standing = Standing::of(member, &replica);
    // Among equals every coordinator chooses the same one, so two operators do not found two groups.
    let best =
        standing.everyone().max_by_key(|it| (has_copy(&standing, it).then(|| extent(it)), std::cmp::Reverse(&it.name)));
    let Some(Greeting { name, member: id, .. }) = best.filter(|best| best.name != standing.own.name) else {
        return recover_here(member, force).await;
    };
    let call = Some(Call::Recover(RecoverRequest { force }));
    match replica.post.send(Letter { name, member: *id, call, payload: Vec::new(), deadline: DEADLINE }).await {
        Ok(Some(Answer::Recovered(recovery))) => Ok(recovery),
        Ok(_) => Err(unavailable(format!("{name} did not say what it recovered"))),
        Err(failure) => Err(refusal(failure.message)),
    }
}

/// Whether a coordinator has records of the cluster whose data the nodes hold.
fn has_copy(standing: &Standing, coordinator: &Greeting) -> bool {
    coordinator.cluster != 0 && [0, coordinator.cluster].contains(&standing.outlook.seen.cluster)
}

pub(super) async fn recover_here(member: &Member, force: bool) -> Result<Recovery> {
    let started = Instant::now();
    while !member.around.site.outlook().is_readable && started.elapsed() < ROLL_CALL {
        tokio::time::sleep(ROLL_CALL / 20).await;
    }
    let (turn, replica) = (member.turn().await, member.replica());
    replica.post.greet_everyone().await;
    let marks = member.around.site.outlook().marks;
    let is_led = reads::catch_up(member).await.is_ok();
    let is_sound = marks.iter().all(|mark| replica.machine.has_passed(*mark) == Some(true));
    replica.post.greet_everyone().await;
    let (standing, site) = (Standing::of(member, &replica), &*member.around.site);
    let (seen, has_copy) = (standing.outlook.seen, has_copy(&standing, &standing.own));
    if has_copy && is_led && is_sound && standing.diverged().is_empty() {
        return Ok(Recovery::default());
    } else if !standing.outlook.is_readable {
        return Err(unavailable("too few racks have reported for a recovery; start their relayers and nodes"));
    } else if seen.format > FORMAT {
        return Err(refusal(format!("the nodes have format {}; upgrade Tamarack", seen.format)));
    } else if !has_copy && seen.cluster == 0 {
        return Ok(Recovery::default());
    }

    let pieces = site.pieces().await;
    let own_end = Some(last_index(&standing.own)).filter(|_| has_copy);
    let chain = Chain::find(&pieces).filter(|chain| Some(chain.end) > own_end && standing.diverged().is_empty());
    let end = chain.as_ref().map(|chain| chain.end).or(own_end).ok_or_else(|| no_backup(seen.format))?;
    if !force {
        let may_be_behind = chain.is_some() || end < seen.position || member.disk.is_copy();
        check_nothing_better_may_turn_up(&standing, may_be_behind, !may_be_behind && !is_sound)?;
        if chain.as_ref().is_some_and(|chain| chain.is_cut_short(&pieces)) {
            return Err(refusal(
                "the newest part of the metadata's backup is on nodes that are down or empty. Start them and run \
                 `tamarack recover` again, or add --force to go on without those changes"
                    .into(),
            ));
        }
    }
    let (draft, mut recovery) = match &chain {
        Some(chain) => backup::restore(member, chain).await?,
        None => {
            let recovery = Recovery { source: RecoverySource::Copy.into(), ..Recovery::default() };
            (member.disk.draft_of_everything().await?, recovery)
        }
    };
    let records = draft.view();
    let changes = records.changes_of(distrust(&*records, seen)?)?;
    draft.write(changes, false).await?;
    let count = move || Ok([BUCKETS.scan().range, OBJECTS.scan().range].map(|it| records.range(it).count() as u64));
    [recovery.buckets, recovery.objects] = member.disk.read(count).await?;
    let charter = fence(member, &standing, end).await?;
    turn.found(draft, &charter, chain.is_some()).await?;
    Ok(recovery)
}

fn no_backup(nodes_format: u32) -> Failure {
    refusal(match nodes_format < FORMAT {
        true => {
            "the nodes have the journal of an earlier release, which this one cannot read. Put back the coordinator's \
                 directory, or recover with that release, and then upgrade"
                .into()
        }
        false => "no coordinator has the metadata, and the nodes that are up hold too little of its backup; start the \
                  others and try again"
            .into(),
    })
}

/// The backup always `may_be_behind` the copies. `has_overtaken` says that the copy has gone past a point that nodes have seen, but by another way.
fn check_nothing_better_may_turn_up(standing: &Standing, may_be_behind: bool, has_overtaken: bool) -> Result<()> {
    let silent = standing.silent();
    let running = Vec::from_iter(silent.iter().filter(|name| standing.outlook.answering.contains(*name)).cloned());
    if !standing.diverged().is_empty() || (has_overtaken && standing.own.led) {
        Err(refusal(format!(
            "the metadata has had two histories, and one must be given up. `tamarack recover --force` keeps that of {}, \
             sets any other copy aside, and keeps the shards of its objects until `tamarack purge`. To keep another, \
             stop the coordinators that do not have it first",
            standing.own.name
        )))
    } else if !running.is_empty() {
        Err(refusal(format!(
            "relayers still reach {}, so the metadata may be in use there. Mend the network or stop those coordinators, \
             or add --force to go on without them",
            running.join(", ")
        )))
    } else if !silent.is_empty() && may_be_behind {
        Err(refusal(format!(
            "the newest changes may be on {}. Start those coordinators, or add --force to go on without those changes",
            silent.join(", ")
        )))
    } else {
        Ok(())
    }
}

/// Founds a new group on a copy that is known to have every commit, so nothing is put on hold. A failure that leaves the
/// old group as it was is only logged, since the keeper tries again.
pub(super) async fn go_on_alone(member: &Member, turn: &Turn<'_>, standing: &Standing) -> Result<()> {
    let prepare = async {
        let draft: Box<dyn Draft> = member.disk.draft_of_everything().await?;
        Ok::<_, Failure>((draft, fence(member, standing, last_index(&standing.own)).await?))
    };
    match prepare.await {
        Ok((draft, charter)) => turn.found(draft, &charter, false).await,
        Err(failure) => {
            tracing::warn!(%failure, "cannot yet go on without the voters that have lost their copies");
            tokio::time::sleep(Duration::from_secs(1)).await;
            Ok(())
        }
    }
}

/// Tells the nodes of a group that begins in a later era than any that is known, and returns its charter.
async fn fence(member: &Member, standing: &Standing, end: u64) -> Result<Charter> {
    let highest = standing.everyone().map(last_index).chain([end, standing.outlook.seen.position]).max().unwrap_or(0);
    let origin = ((highest >> tamarack_rpc::ERA_SHIFT) + 1) << tamarack_rpc::ERA_SHIFT;
    let charter = Charter::new(&member.around.host, &member.around.name, origin);
    member.around.site.fence(charter.mark()).await?;
    Ok(charter)
}
