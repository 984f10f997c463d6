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
    /// It is given up if puts take the free space below this meanwhile.
    floor_bytes: u64,
}

impl Writer {
    /// Copies some more of the index, and returns whether there is more still. With `begin` it starts afresh, if
    /// something has been deleted since the last copy began.
    pub(super) fn renew(&mut self, begin: bool) -> Result<bool, StoreError> {
        if begin && self.has_deleted {
            self.renewal = None;
            return self.begin_renewal();
        }
        let Some(mut renewal) = self.renewal.take() else { return self.renewal_failure.clone().map_or(Ok(false), Err) };
        let (edit, next) = self.reader.index.copy_from(&renewal.cursor)?;
        if let Err(cause) =
            renewal.apply(edit, self.free_bytes).and_then(|()| renewal.database.sync().map_err(|it| explain(&it)))
        {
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
            match renewal.apply(edit.clone(), self.free_bytes) {
                Ok(()) => self.renewal = Some(renewal),
                Err(cause) => drop(self.abandon(renewal, &cause)),
            }
        }
    }

    fn begin_renewal(&mut self) -> Result<bool, StoreError> {
        self.database.remove_other_generations()?;
        // It leaves the room that puts have, and on a full disk most of the room that deletes have.
        let room = self.free_bytes.saturating_sub(self.options.reserve_bytes).max(self.free_bytes / 4);
        let needed_bytes = DISK_FACTOR * self.sled_bytes + LAST_RESERVE_BYTES;
        if room < needed_bytes {
            tracing::warn!(needed_bytes, "sled's files cannot be compacted without more free space");
            return Err(StoreError::Full);
        }
        let database = self.database.begin_successor().map_err(|error| StoreError::Io(error.to_string()))?;
        let floor_bytes = self.options.reserve_bytes.min(self.free_bytes) / 2;
        let index = Index::new(database.sled(), self.options.shares_process);
        self.renewal = Some(Renewal { index, database, cursor: Vec::new(), floor_bytes });
        (self.has_deleted, self.renewal_failure) = (false, None);
        Ok(true)
    }

    /// The index itself is sound, so the store goes on.
    fn abandon(&mut self, renewal: Renewal, cause: &str) -> StoreError {
        drop(renewal);
        self.has_deleted = true;
        let leftovers = self.database.remove_other_generations().err();
        tracing::warn!(cause, ?leftovers, "gave up compacting sled's files");
        self.renewal_failure.insert(StoreError::Io(format!("cannot copy sled's files: {cause}"))).clone()
    }
}

impl Renewal {
    fn apply(&self, edit: Edit, free_bytes: u64) -> Result<(), String> {
        if free_bytes < self.floor_bytes {
            return Err("too little free space is left".into());
        }
        self.index.apply(edit).map_err(|error| error.to_string())
    }
}
