//! Copies the index to a fresh sled database, because sled's files never shrink and keep what was deleted.
//!
//! The copy is made a step at a time, between other jobs, and gets every change that those make too. So it is
//! complete when its cursor reaches the end, and nothing depends on it before then.

use tamarack_disk::{Database, explain};

use super::StoreError;
use super::index::{Edit, Index};
use super::writer::{LAST_RESERVE_BYTES, Writer};

/// A fresh database takes up to this many times the bytes that it holds.
const DISK_FACTOR: u64 = 3;

/// A copy that is under way.
pub(super) struct Renewal {
    database: Database,
    index: Index,
    /// The next key to copy.
    cursor: Vec<u8>,
}

impl Writer {
    /// Copies some more of the index, and returns whether there is more still. With `begin` it starts a copy if none
    /// is under way and something has been deleted since the last.
    pub(super) fn renew(&mut self, begin: bool) -> Result<bool, StoreError> {
        let Some(mut renewal) = self.renewal.take() else {
            return if begin && self.has_deleted && self.shared.directory.format() >= 2 {
                self.begin_renewal()
            } else {
                Ok(false)
            };
        };
        let (edit, next) = self.reader.index.copy_from(&renewal.cursor)?;
        if let Err(cause) = renewal.apply(edit).and_then(|()| renewal.database.sync().map_err(|it| explain(&it))) {
            return Err(self.abandon(renewal, &cause));
        }
        if let Some(cursor) = next {
            self.renewal = Some(Renewal { cursor, ..renewal });
            return Ok(true);
        }
        // Reads must not go on in the old index, which no change reaches from here on, nor be in it when its files go.
        let mut reader = self.shared.reader.write();
        let failed = |error| StoreError::Failed(format!("cannot replace sled's files: {}", explain(&error)));
        self.database.give_way_to(renewal.database).map_err(failed)?;
        (reader.index, self.reader.index) = (renewal.index.clone(), renewal.index);
        drop(reader);
        Ok(self.database.remove_other_generations().map(|()| false)?)
    }

    /// Gives the copy, if there is one, a change that the index is getting.
    pub(super) fn mirror(&mut self, edit: &Edit) {
        if let Some(renewal) = self.renewal.take() {
            match renewal.apply(edit.clone()) {
                Ok(()) => self.renewal = Some(renewal),
                Err(cause) => drop(self.abandon(renewal, &cause)),
            }
        }
    }

    fn begin_renewal(&mut self) -> Result<bool, StoreError> {
        // It leaves the room that puts have, and on a full disk most of the room that deletes have.
        let room = self.free_bytes.saturating_sub(self.options.reserve_bytes).max(self.free_bytes / 4);
        let needed_bytes = DISK_FACTOR * self.sled_bytes + LAST_RESERVE_BYTES;
        if room < needed_bytes {
            tracing::warn!(needed_bytes, "sled's files cannot be compacted without more free space");
            return Err(StoreError::Full);
        }
        let database = self.database.begin_successor().map_err(|error| StoreError::Io(error.to_string()))?;
        self.renewal = Some(Renewal { index: Index::new(database.sled()), database, cursor: Vec::new() });
        self.has_deleted = false;
        Ok(true)
    }

    /// The index itself is sound, so the store goes on.
    fn abandon(&mut self, renewal: Renewal, cause: &str) -> StoreError {
        drop(renewal);
        self.has_deleted = true;
        let leftovers = self.database.remove_other_generations().err();
        tracing::warn!(cause, ?leftovers, "gave up compacting sled's files");
        StoreError::Io(format!("cannot copy sled's files: {cause}"))
    }
}

impl Renewal {
    fn apply(&self, edit: Edit) -> Result<(), String> {
        self.index.apply(edit).map_err(|error| error.to_string())
    }
}
