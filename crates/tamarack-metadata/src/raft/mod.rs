//! The default store: each coordinator keeps a copy of the records, Raft keeps the copies alike, and the nodes keep a
//! backup. docs/internals/metadata.md explains the whole.
//!
//! | Module | Job |
//! |---|---|
//! | `types`, `runtime` | openraft as we use it |
//! | `store` | the log and the records on this coordinator's disk |
//! | `member`, `replica` | this coordinator's part, for as long as it runs; for as long as it keeps one id in one group |
//! | `fellows`, `post`, `lineage` | what is known of the others; calls and greetings, which expose a restored disk |
//! | `network`, `service` | Raft's calls going out; all calls coming in |
//! | `reads`, `proposals` | read points; commits |
//! | `keeper`, `standing` | founding, joining and leaving a group; what that rests on |
//! | `voters` | who votes |
//! | `trimming`, `closing` | keeping the log short; a clean stop |
//! | `backup`, `recover` | the backup on the nodes; going on from what is left |
//! | `report` | the copies as `status` shows them |

mod backup;
mod closing;
mod fellows;
mod keeper;
mod lineage;
mod member;
mod network;
mod post;
mod proposals;
mod reads;
mod recover;
mod replica;
mod report;
mod runtime;
mod service;
mod standing;
mod store;
mod trimming;
mod types;
mod voters;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use tamarack_rpc::api::Recovery;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::internal::{BackupState, KeyRange, Mark, ReplicaRequest, ReplicaResponse};
use tokio::time::Instant;

pub use store::apply::{APPLIED, FOUNDING, RAFT_MEMBERS};
pub use store::{Disk, Draft, RedbDisk, Volume, copy_metadata};

use crate::backend::{Backend, Custody, Obstacle, Report};
use crate::{Entry, Result, Surroundings, Transaction};
use member::Member;
use proposals::Proposer;
use reads::ReadPoints;
use store::Progress;
use store::apply::RENEW_BACKUP;

/// How long the backup may make no progress before those who wait for it give up.
const BACKUP_PATIENCE: Duration = Duration::from_secs(30);
/// How long a new snapshot for it may take.
const RENEWAL_PATIENCE: Duration = Duration::from_secs(3600);

pub(crate) struct Replicated {
    member: Arc<Member>,
    reads: ReadPoints,
    proposer: Proposer,
}

impl Replicated {
    pub(crate) async fn open(disk: Arc<dyn Disk>, surroundings: Surroundings) -> Result<Arc<Self>> {
        let member = Arc::new(Member::open(disk, surroundings).await?);
        let (reads, proposer) = (ReadPoints::new(Arc::clone(&member)), Proposer::new(Arc::clone(&member)));
        Ok(Arc::new(Self { member, reads, proposer }))
    }

    /// Waits until the leader says that the backup `is_done`.
    async fn await_backup_state(&self, is_done: impl Fn(&BackupState) -> bool, patience: Duration) -> Result<()> {
        let (started, mut well) = (Instant::now(), Instant::now());
        loop {
            let state = self.member.fellows.backup();
            if is_done(&state) {
                return Ok(());
            } else if state.complaint.is_empty() && self.member.obstacle().is_none() {
                well = Instant::now();
            }
            if well.elapsed() > BACKUP_PATIENCE || started.elapsed() > patience {
                let why = if state.complaint.is_empty() { "is behind" } else { &state.complaint };
                return Err(ErrorKind::Unavailable.because(format!("the metadata's backup {why}")));
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }
}

#[async_trait]
impl Backend for Replicated {
    async fn catch_up(&self) -> Result<()> {
        self.reads.take().await
    }

    async fn get(&self, keys: Vec<Bytes>) -> Result<Vec<Option<Bytes>>> {
        let records = self.member.records()?;
        keys.iter().map(|key| records.get(key)).collect()
    }

    async fn scan(&self, range: KeyRange, limit: usize) -> Result<Vec<Entry>> {
        let records = self.member.records()?;
        self.member.disk.read(move || records.page(range, limit)).await
    }

    async fn commit(&self, batch: &[Transaction]) -> Result<Vec<bool>> {
        if batch.iter().all(Transaction::changes_nothing) && !self.proposer.is_in_doubt() {
            self.catch_up().await?;
            return Ok(self.member.records()?.resolve(batch)?.outcomes);
        }
        self.proposer.commit(batch).await
    }
}

#[async_trait]
impl Custody for Replicated {
    async fn run(&self) -> Failure {
        let member = &self.member;
        tokio::select! {
            biased;
            failure = member.disk.tend() => failure,
            failure = keeper::run(member) => failure,
            never = voters::run(member) => match never {},
            never = trimming::run(member) => match never {},
            never = backup::run(member) => match never {},
        }
    }

    fn announce_stop(&self) {
        self.member.fellows.set_closing(true);
    }

    async fn close(&self) -> Result<()> {
        self.proposer.close();
        closing::close(&self.member).await
    }

    async fn answer(&self, request: ReplicaRequest) -> Result<ReplicaResponse> {
        Ok(service::answer(&self.member, request).await)
    }

    fn mark(&self) -> Mark {
        self.member.replica().machine.progress().mark
    }

    fn has_passed(&self, mark: Mark) -> bool {
        self.member.replica().machine.has_passed(mark) == Some(true)
    }

    async fn foreign(&self, mut marks: Vec<Mark>) -> Result<Vec<Mark>> {
        let replica = self.member.replica();
        self.catch_up().await?;
        // The copy may have left its group meanwhile, and its history would then end too soon.
        replica.check_current()?;
        marks.retain(|mark| replica.machine.has_passed(*mark) != Some(true));
        Ok(marks)
    }

    fn obstacle(&self) -> Option<Obstacle> {
        self.member.obstacle()
    }

    fn check_room(&self) -> Result<()> {
        let own = self.member.disk.is_full().then(|| self.member.around.name.clone());
        match own.or_else(|| self.member.fellows.one_that_is_full()) {
            Some(name) => Err(ErrorKind::NoSpace.because(report::full_disk(&name))),
            None => Ok(()),
        }
    }

    async fn report(&self) -> Report {
        report::report(&self.member).await
    }

    async fn await_backup(&self) -> Result<()> {
        let position = Progress::of(&*self.member.records()?)?.mark.position;
        self.await_backup_state(|state| state.released >= position, BACKUP_PATIENCE).await
    }

    async fn renew_backup(&self) -> Result<()> {
        self.catch_up().await?;
        let (position, mut request) = (self.mark().position, Transaction::new());
        request.put_number(&RENEW_BACKUP, position);
        self.proposer.commit(&[request]).await?;
        self.member.disk.reclaim().await?;
        self.await_backup_state(|state| state.snapshot >= position || state.lacks_room, RENEWAL_PATIENCE).await
    }

    async fn recover(&self, force: bool) -> Result<Recovery> {
        recover::recover(&self.member, force).await
    }
}
