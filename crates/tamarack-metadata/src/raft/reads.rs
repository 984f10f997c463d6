//! Read points. A copy asks the leader how far the log is committed, and reads its own records once it has applied that
//! much. All who are waiting when the question is sent share its answer. No clock is trusted.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use openraft::ReadPolicy;
use tamarack_host::Stopwatch;
use tamarack_rpc::internal::replica_request::Call;
use tamarack_rpc::internal::replica_response::Answer;
use tamarack_rpc::internal::{ReadPoint, ReadPointCall};
use tokio::sync::{mpsc, oneshot};

use super::member::{LEADER_PATIENCE, Member};
use super::replica::{Replica, is_majority};
use super::types::{LogId, Vote, Wire, unavailable};
use crate::Result;

const QUEUED_READS: usize = 4096;
/// With this many readers about, the next point waits a moment, so that more of them share its calls.
const CROWD: usize = 4;
const CROWD_WAIT: Duration = Duration::from_millis(1);
const CALL_DEADLINE: Duration = Duration::from_secs(1);
pub(super) const RETRY_PAUSE: Duration = Duration::from_millis(40);

pub(super) struct ReadPoints(mpsc::Sender<oneshot::Sender<Result<()>>>);

impl ReadPoints {
    pub(super) fn new(member: Arc<Member>) -> Self {
        let (queue, mut queued) = mpsc::channel::<oneshot::Sender<Result<()>>>(QUEUED_READS);
        tokio::spawn(async move {
            let mut waiting = Vec::new();
            while queued.recv_many(&mut waiting, QUEUED_READS).await > 0 {
                let (outcome, is_busy) = (catch_up(&member).await, waiting.len() + queued.len() >= CROWD);
                waiting.drain(..).for_each(|reader| drop(reader.send(outcome.clone())));
                if is_busy {
                    tokio::time::sleep(CROWD_WAIT).await;
                }
            }
        });
        Self(queue)
    }

    pub(super) async fn take(&self) -> Result<()> {
        let (reader, outcome) = oneshot::channel();
        self.0.send(reader).await.map_err(unavailable)?;
        outcome.await.map_err(unavailable)?
    }
}

pub(super) async fn catch_up(member: &Member) -> Result<()> {
    let waited = Stopwatch::start();
    loop {
        if let Some(obstacle) = member.obstacle() {
            return Err(unavailable(obstacle.reason));
        }
        let replica = member.replica();
        let failure = tokio::select! {
            biased;
            () = replica.next_election() => unavailable("the metadata's leader has changed"),
            outcome = try_once(&replica) => match outcome {
                Ok(()) => return Ok(()),
                Err(failure) => failure,
            },
            () = waited.reach(LEADER_PATIENCE) => unavailable("its copy is behind"),
        };
        if waited.elapsed() + RETRY_PAUSE >= LEADER_PATIENCE {
            return Err(unavailable(format!("this coordinator cannot read the metadata: {failure}")));
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}

async fn try_once(replica: &Replica) -> Result<()> {
    let point = match replica.leader().ok_or_else(|| unavailable("it is in touch with no leader"))? {
        leader if leader == replica.id => confirmed(replica).await?,
        leader => {
            match replica.post.call(leader, Call::ReadPoint(ReadPointCall {}), Vec::new(), CALL_DEADLINE).await? {
                Some(Answer::ReadPoint(point)) => point,
                _ => return Err(unavailable("the leader gave no read point")),
            }
        }
    };
    let voted_for = replica.log.vote().map(|vote| vote.leader_id);
    if point.unless_outvoted.is_some_and(|vote| voted_for != Some(Vote::from_wire(vote).leader_id)) {
        return Err(unavailable("an election is under way"));
    }
    let applied = point.applied.ok_or_else(|| unavailable("the leader gave no read point"))?;
    replica.machine.await_applied(LogId::from_wire(applied)).await;
    replica.is_current.store(true, SeqCst);
    Ok(())
}

/// The leader's answer to the member `asker`.
///
/// A leader must know that no other had been elected when the read began, so it asks a majority. With three voters it
/// and the asker are one: if neither has voted for another by the end of the call, nobody can have won before it.
pub(super) async fn grant(replica: &Replica, asker: u64) -> Result<ReadPoint> {
    let are_a_majority = || is_majority(replica.members().membership(), |id| id == replica.id || id == asker);
    // The lease only makes openraft answer at once. The voters are looked at afterwards, in case they have just changed.
    match replica.raft.get_read_linearizer(ReadPolicy::LeaseRead).await {
        Ok(point) if are_a_majority() => {
            let vote = Vote { leader_id: point.noop_log_id().leader_id, committed: true };
            Ok(ReadPoint {
                applied: Some(point.read_log_id().log_id().to_wire()),
                unless_outvoted: Some(vote.to_wire()),
            })
        }
        _ => confirmed(replica).await,
    }
}

async fn confirmed(replica: &Replica) -> Result<ReadPoint> {
    let point = replica.raft.get_read_linearizer(ReadPolicy::ReadIndex).await;
    let point = point.map_err(|_| unavailable("the leader cannot reach a majority of the voters"))?;
    Ok(ReadPoint { applied: Some(point.read_log_id().log_id().to_wire()), unless_outvoted: None })
}
