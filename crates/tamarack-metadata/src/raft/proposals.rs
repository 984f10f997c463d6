//! Commits. A batch is sent to whoever leads, again and again, until this copy has applied it.
//!
//! That is safe because each has a number, and the records keep the outcome of the last batch of each proposer. A batch
//! that arrives twice, or after a later one, does nothing.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use tamarack_host::Stopwatch;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::internal::ProposeCall;
use tamarack_rpc::internal::replica_request::Call;
use tamarack_rpc::record;
use tamarack_rpc::store::Command;

use super::member::{LEADER_PATIENCE, Member};
use super::reads::RETRY_PAUSE;
use super::replica::Replica;
use super::store::apply::LAST_COMMANDS;
use super::types::unavailable;
use crate::{Result, Transaction};

/// How long one leader is waited for, and how long all of them.
const CALL_DEADLINE: Duration = Duration::from_secs(4);
const DEADLINE: Duration = Duration::from_secs(12);

pub(super) struct Proposer {
    member: Arc<Member>,
    token: u64,
    /// That of the last batch. It is held until the batch is applied or given up, so that none overtakes another.
    sequence: tokio::sync::Mutex<u64>,
    is_in_doubt: AtomicBool,
    is_closed: AtomicBool,
}

impl Proposer {
    pub(super) fn new(member: Arc<Member>) -> Self {
        Self {
            token: member.around.host.token(),
            member,
            sequence: Default::default(),
            is_in_doubt: false.into(),
            is_closed: false.into(),
        }
    }

    /// Whether a batch that was given up may yet be applied.
    pub(super) fn is_in_doubt(&self) -> bool {
        self.is_in_doubt.load(SeqCst)
    }

    /// Refuses all later batches, so that none is acknowledged which the last backup lacks.
    pub(super) fn close(&self) {
        self.is_closed.store(true, SeqCst);
    }

    pub(super) async fn commit(&self, batch: &[Transaction]) -> Result<Vec<bool>> {
        let mut sequence = self.sequence.lock().await;
        self.check_open()?;
        *sequence += 1;
        let transactions = batch.iter().map(Transaction::to_step).collect();
        let command = record::encode(&Command { proposer: self.token, sequence: *sequence, transactions });
        self.await_leader().await?;

        self.is_in_doubt.store(true, SeqCst);
        let unknown = |failure: Failure| Failure { kind: ErrorKind::OutcomeUnknown, ..failure };
        let late = |_| unavailable("no majority of the coordinators confirmed the change in time");
        let outcomes = tokio::time::timeout(DEADLINE, self.propose(command, *sequence)).await;
        let outcomes = outcomes.map_err(late).flatten().map_err(unknown)?;
        self.is_in_doubt.store(false, SeqCst);
        self.check_open().map(|()| outcomes).map_err(unknown)
    }

    fn check_open(&self) -> Result<()> {
        if self.is_closed.load(SeqCst) { Err(unavailable("this coordinator is stopping")) } else { Ok(()) }
    }

    /// A batch that has not been sent is sure not to apply, which is a better answer for its caller.
    async fn await_leader(&self) -> Result<()> {
        let waited = Stopwatch::start();
        loop {
            let replica = self.member.replica();
            match self.member.obstacle() {
                Some(obstacle) => return Err(unavailable(obstacle.reason)),
                None if replica.leader().is_some() && replica.machine.progress().applied.is_some() => return Ok(()),
                None if waited.elapsed() >= LEADER_PATIENCE => {
                    return Err(unavailable("this coordinator is in touch with no leader of the metadata"));
                }
                None => tokio::time::sleep(RETRY_PAUSE).await,
            }
        }
    }

    async fn propose(&self, command: Bytes, sequence: u64) -> Result<Vec<bool>> {
        loop {
            let replica = self.member.replica();
            let election = replica.next_election();
            // In a task of its own, since a call that is dropped takes its stream with it.
            let sending = tokio::spawn(send(Arc::clone(&replica), command.clone()));
            let failed = async {
                let pause = if matches!(sending.await, Ok(Ok(()))) { CALL_DEADLINE } else { RETRY_PAUSE };
                tokio::time::sleep(pause).await;
            };
            tokio::select! {
                biased;
                outcomes = self.await_outcomes(&replica, sequence) => return outcomes,
                () = election => tokio::time::sleep(RETRY_PAUSE).await,
                () = failed => {}
            }
        }
    }

    async fn await_outcomes(&self, replica: &Replica, sequence: u64) -> Result<Vec<bool>> {
        loop {
            let advanced = replica.machine.advanced();
            let outcome = self.member.disk.records().view().read(&LAST_COMMANDS.at(&self.token))?;
            // Waiting for `progress` as well means that this coordinator's mark covers all that it has acknowledged.
            let applied = replica.machine.progress().index();
            match outcome.map(|it| it.record) {
                Some(outcome) if outcome.sequence == sequence && outcome.index <= applied => {
                    return Ok(outcome.outcomes);
                }
                _ => advanced.await,
            }
        }
    }
}

async fn send(replica: Arc<Replica>, command: Bytes) -> Result<()> {
    match replica.leader().ok_or_else(|| unavailable("there is no leader"))? {
        leader if leader == replica.id => {
            tokio::time::timeout(CALL_DEADLINE, replica.append(command)).await.map_err(unavailable)?
        }
        leader => {
            replica.post.call(leader, Call::Propose(ProposeCall {}), vec![command], CALL_DEADLINE).await.map(drop)
        }
    }
}
