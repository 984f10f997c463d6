//! Answers the other coordinators.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use openraft::Snapshot;
use openraft::raft::{AppendEntriesRequest, AppendError, TransferLeaderRequest, VoteRequest};
use tamarack_rpc::error::Failure;
use tamarack_rpc::internal::replica_request::Call;
use tamarack_rpc::internal::replica_response::Answer;
use tamarack_rpc::internal::{
    self, AppendCall, Appended, Greeting, HandOverCall, ReplicaRequest, ReplicaResponse, SnapshotCall, VoteCall, Voted,
};

use super::fellows::Fellow;
use super::member::Member;
use super::replica::Replica;
use super::store::{Machine, SnapshotData};
use super::types::{Vote, Wire, decode_entry, unavailable};
use super::{reads, recover};
use crate::Result;

pub(super) async fn answer(member: &Arc<Member>, request: ReplicaRequest) -> ReplicaResponse {
    let ReplicaRequest { greeting, member: addressee, call, payload } = request;
    let (theirs, replica) = (greeting.unwrap_or_default(), member.replica());
    replica.post.hear(&theirs, addressee, None);
    let outcome = match call {
        None => Ok(None),
        Some(Call::Recover(request)) => {
            // In a task of its own, so that a caller who hangs up does not stop it halfway.
            let member = Arc::clone(member);
            let recovery = tokio::spawn(async move { recover::recover_here(&member, request.force).await });
            recovery.await.map_err(unavailable).flatten().map(|it| Some(Answer::Recovered(it)))
        }
        Some(call) => match admit(member, &replica, (&theirs, addressee), &call).await {
            Ok(()) => take(member, &replica, &theirs, call, payload).await,
            Err(refusal) => Err(refusal),
        },
    };
    ReplicaResponse {
        greeting: Some(member.replica().post.greeting_for(&theirs.name, theirs.member)),
        answer: outcome.unwrap_or_else(|failure| Some(Answer::Refusal(failure.message))),
    }
}

/// Raft gets only the calls of its own group that are meant for this very member, and only once the two have checked
/// each other's history.
async fn admit(member: &Member, replica: &Replica, (theirs, addressee): (&Greeting, u64), call: &Call) -> Result<()> {
    let name = &member.around.name;
    let refuse = |why: &str| Err(unavailable(format!("{name} {why}")));
    if addressee != replica.id {
        return refuse("has lost its copy of the metadata, and has a new id");
    } else if replica.post.is_exposed() || !replica.is_vouched_for.load(SeqCst) {
        return refuse("has yet to learn whether its copy is an old one");
    } else if member.fellows.with(&theirs.name, |fellow| fellow.diverged) {
        return refuse("has another history");
    } else if matches!(call, Call::Append(_) | Call::Vote(_)) && member.fellows.with(&theirs.name, Fellow::is_one_way) {
        // Its heartbeats would keep it in the lead, while nobody could read or commit through it.
        return refuse("cannot call back");
    } else if theirs.your_syncs.is_none_or(|syncs| syncs.lineage != replica.log.syncs().lineage) {
        // The caller learns of this run from the answer, unless that shows it another history than its own.
        return refuse("has restarted since the caller last heard from it");
    }
    match theirs.group {
        Some(group) if replica.log.join(group).await? => Ok(()),
        _ => refuse("belongs to another group"),
    }
}

async fn take(
    member: &Member,
    replica: &Replica,
    theirs: &Greeting,
    call: Call,
    payload: Vec<Bytes>,
) -> Result<Option<Answer>> {
    match call {
        Call::Append(call) => append(replica, theirs, call, &payload).await.map(|it| Some(Answer::Appended(it))),
        Call::Vote(call) => vote(replica, call).await.map(|it| Some(Answer::Voted(it))),
        Call::Snapshot(call) => install(member, replica, call, &payload).await.map(|it| it.map(Answer::Installed)),
        Call::ReadPoint(_) => reads::grant(replica, theirs.member).await.map(|it| Some(Answer::ReadPoint(it))),
        Call::Propose(_) => replica.append(payload.into_iter().next().ok_or_else(incomplete)?).await.map(|()| None),
        Call::HandOver(HandOverCall { leader, successor, last }) => {
            let request = TransferLeaderRequest::new(required(leader)?, successor, Wire::from_wire(last));
            replica.raft.handle_transfer_leader(request).await.map_err(unavailable)?.map_err(unavailable)?;
            Ok(None)
        }
        Call::Recover(_) => Err(incomplete()),
    }
}

fn incomplete() -> Failure {
    unavailable("the call lacks a part")
}

fn required(vote: Option<internal::Vote>) -> Result<Vote> {
    vote.map(Vote::from_wire).ok_or_else(incomplete)
}

async fn append(replica: &Replica, theirs: &Greeting, call: AppendCall, entries: &[Bytes]) -> Result<Appended> {
    let vote = required(call.vote)?;
    // Only a leader that an old copy has elected can lack what was committed before its term. It would have it truncated.
    let progress = replica.machine.progress();
    let is_later = progress.applied.is_some_and(|applied| applied.leader_id < vote.leader_id);
    if is_later && theirs.last.unwrap_or_default().index < progress.index() {
        return Err(unavailable("the leader lacks entries that are committed"));
    }
    let request = AppendEntriesRequest {
        vote,
        prev_log_id: Wire::from_wire(call.previous),
        entries: entries.iter().map(|entry| decode_entry(entry)).collect::<Result<_>>()?,
        leader_commit: Wire::from_wire(call.committed),
    };
    Ok(match replica.raft.append_entries(request).await.map_err(unavailable)? {
        Ok(matched) => Appended { matched: matched.to_wire(), ..Appended::default() },
        Err(AppendError::Conflict { log_id, .. }) => {
            Appended { conflict: Some(log_id.to_wire()), ..Appended::default() }
        }
        Err(AppendError::HigherVote(vote)) => Appended { higher_vote: Some(vote.to_wire()), ..Appended::default() },
    })
}

async fn vote(replica: &Replica, call: VoteCall) -> Result<Voted> {
    let request = VoteRequest {
        vote: required(call.vote)?,
        last_log_id: Wire::from_wire(call.last),
        leadership_transfer_from: Wire::from_wire(call.handed_over_by),
    };
    let response = if call.trial { replica.raft.pre_vote(request).await } else { replica.raft.vote(request).await };
    let response = response.map_err(unavailable)?;
    Ok(Voted {
        vote: Some(response.vote.to_wire()),
        granted: response.vote_granted,
        last: response.last_log_id.to_wire(),
    })
}

async fn install(
    member: &Member,
    replica: &Replica,
    call: SnapshotCall,
    payload: &[Bytes],
) -> Result<Option<internal::Vote>> {
    let Some(draft) = replica.inbox.take(&*member.disk, call, payload).await? else { return Ok(None) };
    let snapshot = Snapshot { meta: Machine::describe(&*draft.view())?, snapshot: SnapshotData::Draft(draft) };
    let response = replica.raft.install_full_snapshot(required(call.vote)?, snapshot).await.map_err(unavailable)?;
    Ok(Some(response.vote.to_wire()))
}
