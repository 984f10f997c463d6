//! The order of writes to the disk and the journal.
//!
//! A batch is first synced to the disk as *pending*, then sent to the journal, and only then applied.
//! A pending batch is never abandoned, so a position always names one entry, and a node can be ahead
//! of this disk only if the disk is an old copy.
//!
//! A checkpoint journals every record afresh, a run at a time between other commits. Replaying from
//! the first of those entries then gives everything, so all before it can go.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bytes::Bytes;
use prost::Message;
use tamarack_host::Sizes;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::ids::successor;
use tamarack_rpc::internal::KeyRange;
use tamarack_rpc::record;
use tamarack_rpc::store::{Change, Checkpoint, JournalEntry, JournalState};

use super::parts::{Disk, Draft, Journal};
use crate::records::{Records, Resolved};
use crate::table::FIRST_LOCAL;
use crate::tables::JOURNAL_STATE;
use crate::{Result, Transaction};

/// How far the log has come, for those who cannot wait for its lock.
#[derive(Default)]
pub(super) struct Positions {
    pub(super) issued: AtomicU64,
    pub(super) applied: AtomicU64,
    pub(super) base: AtomicU64,
}

pub(super) struct Log {
    disk: Arc<dyn Disk>,
    journal: Arc<dyn Journal>,
    state: JournalState,
    positions: Arc<Positions>,
    sizes: Sizes,
}

/// Reads the state, and applies the pending batch. That may have been acknowledged, so reads must
/// see it before the nodes are heard from. It stays pending, since it may not have reached them.
pub(super) fn resume(records: &dyn Records) -> Result<JournalState> {
    let state = records.read(&JOURNAL_STATE)?.map(|stored| stored.record).unwrap_or_default();
    let pending = state.pending.iter().flat_map(|entry| &entry.changes).chain(&state.pending_local);
    records.apply(pending.cloned().collect())?;
    Ok(state)
}

impl Log {
    pub(super) fn open(disk: Arc<dyn Disk>, journal: Arc<dyn Journal>, sizes: &Sizes) -> Result<Self> {
        let log = Self { state: resume(&*disk.records())?, disk, journal, positions: Arc::default(), sizes: *sizes };
        log.publish();
        Ok(log)
    }

    pub(super) fn positions(&self) -> Arc<Positions> {
        Arc::clone(&self.positions)
    }

    pub(super) fn state(&self) -> &JournalState {
        &self.state
    }

    pub(super) async fn commit(&mut self, batch: &[Transaction]) -> Result<Vec<bool>> {
        self.finish_pending().await?;
        let Resolved { outcomes, changes, journalled } = self.disk.records().resolve(batch)?;
        if journalled {
            self.journal.check_quorum()?;
            // An entry is of no use to a replay without a checkpoint before it.
            while self.state.base == 0 {
                self.checkpoint_step().await?;
            }
            let (journalled, local) = changes.into_iter().partition(|change| change.key < FIRST_LOCAL);
            self.issue(self.state.base, journalled, local).await?;
            let unknown = |failure: Failure| Failure { kind: ErrorKind::OutcomeUnknown, ..failure };
            self.finish_pending().await.map_err(unknown)?;
        } else if !changes.is_empty() {
            self.disk.records().apply(changes)?;
            self.disk.sync().await?;
        }
        Ok(outcomes)
    }

    /// Sends the pending batch to the journal, if there is one, and applies it.
    pub(super) async fn finish_pending(&mut self) -> Result<()> {
        let Some(entry) = self.state.pending.clone() else { return Ok(()) };
        self.journal.append(&entry).await?;
        self.apply_pending(&entry)
    }

    /// Whether a checkpoint is under way, or would make the journal much shorter.
    pub(super) fn is_long(&self) -> bool {
        let limit = self.sizes.short_journal_bytes.max(3 * self.state.checkpoint_bytes);
        self.state.bytes_since_base > limit || self.state.checkpoint.is_some()
    }

    /// Journals the next run of records, and returns whether the checkpoint is complete.
    pub(super) async fn checkpoint_step(&mut self) -> Result<bool> {
        self.finish_pending().await?;
        self.journal.check_quorum()?;
        let JournalState { position, base, bytes_since_base, .. } = self.state;
        let fresh = Checkpoint { base: position + 1, bytes_before: bytes_since_base, ..Checkpoint::default() };
        let mut progress = self.state.checkpoint.get_or_insert(fresh).clone();
        let changes = self.run_from(progress.cursor.clone())?;
        let Some(last) = changes.last() else {
            return self.end_checkpoint(progress).await.map(|()| true);
        };
        progress.cursor = successor(&last.key).into();
        // The run changes nothing, so after a crash or a refusal an empty entry can stand in for it.
        self.issue(base, Vec::new(), Vec::new()).await?;
        let entry = JournalEntry { position: self.state.position, base, changes };
        progress.bytes += entry.encoded_len() as u64;
        // Nothing can be committed before the first checkpoint, deletes included. So that checkpoint
        // alone may use the space that the nodes keep for deletes.
        match base {
            0 => self.journal.append(&entry).await?,
            _ => self.journal.append_if_room(&entry).await?,
        }
        self.state.checkpoint = Some(progress);
        self.apply_pending(&entry).map(|()| false)
    }

    /// Makes `draft` the metadata, with a history that starts afresh at `position`.
    pub(super) async fn restart(&mut self, draft: Box<dyn Draft>, position: u64) -> Result<()> {
        self.state = JournalState { position, ..JournalState::default() };
        draft.records().apply(vec![self.state_change()])?;
        draft.adopt().await?;
        self.publish();
        Ok(())
    }

    async fn end_checkpoint(&mut self, done: Checkpoint) -> Result<()> {
        self.state.bytes_since_base = self.state.bytes_since_base.saturating_sub(done.bytes_before);
        (self.state.checkpoint_bytes, self.state.checkpoint) = (done.bytes, None);
        let base = done.base.max(self.state.base);
        self.issue(base, Vec::new(), Vec::new()).await?;
        self.finish_pending().await?;
        drop(self.journal.trim(base));
        Ok(())
    }

    fn run_from(&self, start: Bytes) -> Result<Vec<Change>> {
        let (records, mut changes, mut bytes) = (self.disk.records(), Vec::new(), 0);
        for entry in records.range(KeyRange { start, end: Bytes::from_static(FIRST_LOCAL) }) {
            let (key, value) = entry?;
            bytes += key.len() + value.len();
            changes.push(Change { key, value: Some(value) });
            if bytes >= self.sizes.checkpoint_run_bytes {
                break;
            }
        }
        Ok(changes)
    }

    /// Makes a batch the pending one.
    async fn issue(&mut self, base: u64, changes: Vec<Change>, local: Vec<Change>) -> Result<()> {
        self.state.position += 1;
        self.state.pending = Some(JournalEntry { position: self.state.position, base, changes });
        self.state.pending_local = local;
        self.disk.records().apply(vec![self.state_change()])?;
        self.disk.sync().await?;
        self.publish();
        Ok(())
    }

    /// For when `entry` is in the journal. This needs no sync: until a later one, the batch is still pending on disk.
    fn apply_pending(&mut self, entry: &JournalEntry) -> Result<()> {
        self.state.base = entry.base;
        self.state.bytes_since_base += entry.encoded_len() as u64;
        let mut changes = self.state.pending.take().unwrap_or_default().changes;
        changes.append(&mut self.state.pending_local);
        changes.push(self.state_change());
        self.disk.records().apply(changes)?;
        self.publish();
        Ok(())
    }

    fn state_change(&self) -> Change {
        Change { key: JOURNAL_STATE.key.clone(), value: Some(record::encode(&self.state)) }
    }

    fn publish(&self) {
        let JournalState { position, base, ref pending, .. } = self.state;
        self.positions.issued.store(position, SeqCst);
        self.positions.applied.store(position - u64::from(pending.is_some()), SeqCst);
        self.positions.base.store(base, SeqCst);
    }
}
