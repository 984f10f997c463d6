//! Copies the index to a fresh sled database, because sled's files never shrink and keep what was deleted.
//!
//! The copy is made a step at a time, between other jobs, and gets every change that those make too. So it is
//! complete when its cursor reaches the end, and nothing depends on it before then.

use parking_lot::RwLock;
use tamarack_disk::{Database, explain};

use super::error::StoreError;
use super::index::{Edit, Index};
use super::options::{LAST_RESERVE_BYTES, StoreOptions};
use super::reader::Reader;

/// A fresh database takes up to this many times the bytes that it holds.
const DISK_FACTOR: u64 = 3;

/// The database that holds the index, and the copy that is to replace it.
pub(super) struct SledFiles {
    database: Database,
    options: StoreOptions,
    renewal: Option<Renewal>,
    /// Why the last copy was given up, if it was.
    renewal_failure: Option<StoreError>,
    /// Whether the files may hold something that has been deleted.
    has_deleted: bool,
}

/// A copy that is under way.
struct Renewal {
    database: Database,
    index: Index,
    /// The next key to copy.
    cursor: Vec<u8>,
    /// The copy is given up if puts take the free space below this meanwhile.
    floor_bytes: u64,
}

impl SledFiles {
    pub(super) fn new(database: Database, options: StoreOptions) -> Self {
        // Nothing records whether an earlier run deleted something, so assume that it did.
        Self { database, options, renewal: None, renewal_failure: None, has_deleted: true }
    }

    /// Puts every change to the index on stable storage.
    pub(super) fn sync(&mut self) -> Result<(), StoreError> {
        self.database.sync().map_err(|error| StoreError::Failed(format!("cannot sync sled: {}", explain(&error))))
    }

    pub(super) fn note_delete(&mut self) {
        self.has_deleted = true;
    }

    /// Whether something may have been deleted since the last copy began, so that a new copy would erase it.
    pub(super) fn has_deleted(&self) -> bool {
        self.has_deleted
    }

    /// Starts a copy of an index that holds about `sled_bytes`, in place of any copy that is under way.
    pub(super) fn begin_renewal(&mut self, sled_bytes: u64, free_bytes: u64) -> Result<(), StoreError> {
        self.renewal = None;
        self.database.remove_other_generations()?;
        // The copy may take the free space above the reserve. A full disk has none, and needs the copy most, so there it
        // may take a quarter of what is free, which leaves the rest for recording deletes.
        let room = free_bytes.saturating_sub(self.options.reserve_bytes).max(free_bytes / 4);
        let needed_bytes = DISK_FACTOR * sled_bytes + LAST_RESERVE_BYTES;
        if room < needed_bytes {
            tracing::warn!(needed_bytes, "sled's files cannot be compacted without more free space");
            return Err(StoreError::Full);
        }
        let database = self.database.begin_successor().map_err(|error| StoreError::Io(error.to_string()))?;
        let floor_bytes = self.options.reserve_bytes.min(free_bytes) / 2;
        let index = Index::new(database.sled(), self.options.shares_process);
        self.renewal = Some(Renewal { index, database, cursor: Vec::new(), floor_bytes });
        self.has_deleted = false;
        self.renewal_failure = None;
        Ok(())
    }

    /// Copies some more of the writer's `index`, and returns whether there is more still. The last step points both
    /// `index` and the other threads' `reader` at the copy.
    pub(super) fn continue_renewal(
        &mut self,
        index: &mut Index,
        reader: &RwLock<Reader>,
        free_bytes: u64,
    ) -> Result<bool, StoreError> {
        let Some(mut renewal) = self.renewal.take() else { return self.renewal_failure.clone().map_or(Ok(false), Err) };
        let (edit, next) = index.copy_from(&renewal.cursor)?;
        if let Err(cause) =
            renewal.apply(edit, free_bytes).and_then(|()| renewal.database.sync().map_err(|it| explain(&it)))
        {
            return Err(self.abandon(renewal, &cause));
        }
        if let Some(cursor) = next {
            self.renewal = Some(Renewal { cursor, ..renewal });
            return Ok(true);
        }
        // The lock keeps reads out during the swap. A read in the old index would miss every change from here on, and
        // would fail once its files are removed.
        let mut reader = reader.write();
        let failed = |error| StoreError::Failed(format!("cannot replace sled's files: {}", explain(&error)));
        self.database.give_way_to(renewal.database).map_err(failed)?;
        reader.index = renewal.index.clone();
        *index = renewal.index;
        drop(reader);
        Ok(self.database.remove_other_generations().map(|()| false)?)
    }

    /// Gives the copy, if there is one, a change that the index is getting.
    pub(super) fn mirror(&mut self, edit: &Edit, free_bytes: u64) {
        if let Some(renewal) = self.renewal.take() {
            match renewal.apply(edit.clone(), free_bytes) {
                Ok(()) => self.renewal = Some(renewal),
                Err(cause) => drop(self.abandon(renewal, &cause)),
            }
        }
    }

    /// Closes the copy, if there is one. sled panics if its last sync fails.
    pub(super) fn close_renewal(&mut self) {
        drop(self.renewal.take());
    }

    /// Gives up a copy. The index itself is sound, so the store goes on.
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
