//! Keeps the journal short and well copied.
//!
//! A checkpoint journals every record afresh, a run at a time between other commits. Replaying from
//! the first of those entries then gives everything, so all before it can go. Deletes need the nodes'
//! reserve for their own entries, so a checkpoint stays out of it: it waits for room, and then goes on
//! from where it stopped, across restarts too.

use std::time::{Duration, Instant};

use bytes::Bytes;
use prost::Message;
use tamarack_rpc::ids::successor;
use tamarack_rpc::store::{Change, Checkpoint, JournalEntry, JournalState};

use super::embedded::Embedded;
use super::keys;
use crate::Result;

const RUN_BYTES: usize = 256 << 10;
const DUE_AFTER_BYTES: u64 = 4 << 20;
const SPACING: Duration = Duration::from_secs(3);

impl Embedded {
    pub(super) async fn keep_checkpointing(&self) -> String {
        let mut last_try: Option<Instant> = None;
        loop {
            tokio::time::sleep(Duration::from_millis(250)).await;
            if self.journal.check_quorum().is_err() {
                continue;
            }
            let (long, base) = {
                let mut state = self.state.lock().await;
                if self.finish_pending(&mut state).await.is_err() {
                    continue;
                }
                let long = state.bytes_since_base > DUE_AFTER_BYTES.max(3 * state.checkpoint_bytes);
                if !self.is_well_copied() {
                    self.journal.appoint_holders(state.position + 1);
                }
                (long || state.checkpoint.is_some(), state.base)
            };
            if (!long && self.is_well_copied()) || last_try.is_some_and(|it| it.elapsed() < SPACING) {
                continue;
            }
            // After a restart the nodes still have their copies, and only this process does not know it.
            self.journal.credit_old_entries(base).await;
            if (long || !self.is_well_copied())
                && (base == 0 || self.journal.has_room())
                && let Err(failure) = self.checkpoint().await
            {
                tracing::warn!(%failure, "cannot checkpoint the journal");
            }
            last_try = Some(Instant::now());
        }
    }

    async fn checkpoint(&self) -> Result<()> {
        while !self.checkpoint_step(&mut *self.state.lock().await).await? {}
        Ok(())
    }

    /// Journals the next run of records, and returns whether the checkpoint is complete.
    pub(super) async fn checkpoint_step(&self, state: &mut JournalState) -> Result<bool> {
        self.finish_pending(state).await?;
        self.journal.check_quorum()?;
        let fresh =
            Checkpoint { base: state.position + 1, bytes_before: state.bytes_since_base, ..Checkpoint::default() };
        let mut progress = state.checkpoint.get_or_insert(fresh).clone();
        let changes = self.run_from(&progress.cursor)?;
        let Some(last) = changes.last() else {
            state.bytes_since_base = state.bytes_since_base.saturating_sub(progress.bytes_before);
            (state.checkpoint_bytes, state.checkpoint) = (progress.bytes, None);
            let base = progress.base.max(state.base);
            self.issue(state, base, Vec::new(), Vec::new()).await?;
            self.finish_pending(state).await?;
            self.journal.trim(base);
            return Ok(true);
        };
        progress.cursor = successor(&last.key).into();
        // The run changes nothing, so after a crash or a refusal an empty entry can stand in for it.
        self.issue(state, state.base, Vec::new(), Vec::new()).await?;
        let entry = JournalEntry { position: state.position, base: state.base, changes };
        progress.bytes += entry.encoded_len() as u64;
        // Nothing can be committed, deletes included, before an era has its first checkpoint.
        match state.base {
            0 => self.journal.append(&entry).await?,
            _ => self.journal.append_if_room(&entry).await?,
        }
        state.checkpoint = Some(progress);
        self.apply_pending(state, &entry).map(|()| false)
    }

    fn run_from(&self, start: &[u8]) -> Result<Vec<Change>> {
        let (mut changes, mut bytes) = (Vec::new(), 0);
        for entry in self.tree().range(start..keys::FIRST_LOCAL) {
            let (key, value) = entry.map_err(|error| self.fail(error))?;
            bytes += key.len() + value.len();
            changes.push(Change { key: Bytes::from_owner(key), value: Some(Bytes::from_owner(value)) });
            if bytes >= RUN_BYTES {
                break;
            }
        }
        Ok(changes)
    }
}
