//! The records as openraft's state machine.
//!
//! A snapshot is the records themselves. Building one only syncs them, so that the log before it can go, and the one
//! that is sent to another copy is a view of them as they are then.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use futures::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::{RaftSnapshotBuilder, Snapshot, SnapshotMeta, StoredMembership};
use parking_lot::Mutex;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::internal::Mark;
use tamarack_rpc::store::AppliedMembers;
use tokio::sync::Notify;

use super::apply::{APPLIED, FOUNDING, RAFT_MEMBERS, apply_entry, stretches};
use super::{Disk, Draft};
use crate::raft::lineage::passes_through;
use crate::raft::types::{LogEntry, LogId, Types, Wire, members_from_wire, to_io};
use crate::tables::CLUSTER_ID;
use crate::{Records, Result};

pub(crate) enum SnapshotData {
    /// One that is to be sent.
    View(Arc<dyn Records>),
    /// One that has been received.
    Draft(Box<dyn Draft>),
}

/// How far the records have come.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Progress {
    pub(crate) applied: Option<LogId>,
    /// The last lasting change.
    pub(crate) mark: Mark,
    /// The index at which their group was founded.
    pub(crate) origin: u64,
    /// 0 until the cluster has formed.
    pub(crate) cluster: u64,
}

impl Progress {
    pub(crate) fn of(records: &dyn Records) -> Result<Self> {
        let applied = records.read(&APPLIED)?.map(|it| it.record).unwrap_or_default();
        Ok(Self {
            applied: Wire::from_wire(applied.id),
            mark: applied.mark.unwrap_or_default(),
            origin: records.read(&FOUNDING)?.and_then(|it| it.record.group).unwrap_or_default().origin,
            cluster: records.read(&CLUSTER_ID)?.unwrap_or(0),
        })
    }

    /// 0 if there are no records.
    pub(crate) fn index(&self) -> u64 {
        self.applied.map_or(0, |id| id.index)
    }
}

/// Clones share the records.
#[derive(Clone)]
pub(crate) struct Machine(Arc<Shared>);

struct Shared {
    disk: Arc<dyn Disk>,
    state: Mutex<State>,
    advanced: Notify,
    /// Held while the records change. It holds `false` once they are another's to change.
    is_open: tokio::sync::Mutex<bool>,
}

struct State {
    progress: Progress,
    stretches: BTreeMap<u64, u64>,
}

impl State {
    fn of(records: &dyn Records) -> Result<Self> {
        Ok(Self { progress: Progress::of(records)?, stretches: stretches(records)? })
    }
}

impl Machine {
    pub(crate) fn open(disk: Arc<dyn Disk>) -> Result<Self> {
        let state = Mutex::new(State::of(&*disk.records().view())?);
        Ok(Self(Arc::new(Shared { disk, state, advanced: Notify::new(), is_open: true.into() })))
    }

    pub(crate) fn progress(&self) -> Progress {
        self.0.state.lock().progress
    }

    /// Whether the history has passed through `mark`; `None` if it has not come that far yet.
    pub(crate) fn has_passed(&self, mark: Mark) -> Option<bool> {
        let State { progress, stretches } = &*self.0.state.lock();
        (mark.position <= progress.index()).then(|| passes_through(stretches, progress.mark.position, mark))
    }

    /// Resolves once more has been applied than at this call.
    pub(crate) fn advanced(&self) -> impl Future<Output = ()> {
        self.0.advanced.notified()
    }

    pub(crate) async fn await_applied(&self, id: LogId) {
        loop {
            let advanced = self.advanced();
            if self.progress().applied >= Some(id) {
                return;
            }
            advanced.await;
        }
    }

    /// Returns once it is not changing the records, and never will again.
    pub(crate) async fn close(&self) {
        *self.0.is_open.lock().await = false;
    }

    /// What a snapshot that has these records says of itself.
    pub(crate) fn describe(records: &dyn Records) -> Result<SnapshotMetaOf<Types>> {
        let last_membership = match records.read(&RAFT_MEMBERS)?.map(|it| it.record) {
            Some(AppliedMembers { id, members }) => {
                StoredMembership::new(Wire::from_wire(id), members_from_wire(members.unwrap_or_default())?)
            }
            None => StoredMembership::default(),
        };
        Ok(SnapshotMeta { last_log_id: Progress::of(records)?.applied, last_membership })
    }

    async fn turn(&self) -> Result<tokio::sync::MutexGuard<'_, bool>> {
        let is_open = self.0.is_open.lock().await;
        if *is_open { Ok(is_open) } else { Err(ErrorKind::Unavailable.because("this copy has left its group")) }
    }

    async fn apply_one(&self, entry: LogEntry) -> Result<()> {
        let (_turn, records) = (self.turn().await?, self.0.disk.records());
        let changes = apply_entry(&*records.view(), &entry)?;
        records.write(changes, false).await?;
        let view = records.view();
        let progress = Progress::of(&*view)?;
        let mut state = self.0.state.lock();
        if state.progress.mark.lineage != progress.mark.lineage {
            state.stretches = stretches(&*view)?;
        }
        state.progress = progress;
        self.0.advanced.notify_waiters();
        Ok(())
    }

    async fn install(&self, data: SnapshotData) -> Result<()> {
        let _turn = self.turn().await?;
        let draft = match data {
            SnapshotData::View(records) => self.0.disk.draft_from(records).await?,
            SnapshotData::Draft(draft) => draft,
        };
        draft.adopt().await?;
        *self.0.state.lock() = State::of(&*self.0.disk.records().view())?;
        self.0.advanced.notify_waiters();
        Ok(())
    }

    fn snapshot(&self) -> io::Result<SnapshotOf<Types, SnapshotData>> {
        let view = self.0.disk.records().view();
        Ok(Snapshot { meta: Self::describe(&*view).map_err(to_io)?, snapshot: SnapshotData::View(view) })
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembershipOf<Types>)> {
        self.snapshot().map(|it| (it.meta.last_log_id, it.meta.last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            self.apply_one(entry).await.map_err(to_io)?;
            if let Some(responder) = responder {
                responder.send(());
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, _: &SnapshotMetaOf<Types>, data: SnapshotData) -> io::Result<()> {
        self.install(data).await.map_err(to_io)
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, SnapshotData>>> {
        self.snapshot().map(|it| Some(it).filter(|it| it.meta.last_log_id.is_some()))
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, SnapshotData>> {
        let _turn = self.turn().await.map_err(to_io)?;
        self.0.disk.records().write(Vec::new(), true).await.map_err(to_io)?;
        self.snapshot()
    }
}
