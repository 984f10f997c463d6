//! One redb file. Every call here may wait for the disk.
//!
//! redb checks its own checksums only when it repairs a file, so each value carries one that is checked at every read.
//! A count of the bytes stored shows up records that have vanished.

use std::fs;
use std::ops::Bound;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use redb::{Database, Durability, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};
use tamarack_disk::sync_path;
use tamarack_rpc::checksum::entry_digest;
use tamarack_rpc::internal::KeyRange;
use tamarack_rpc::store::Change;

use super::fuse::{Fault, Fuse};
use crate::{Entry, Records, Result};

const RECORDS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("records");
/// The length of all keys and values, as of the last sync.
const STORED_BYTES: TableDefinition<(), u64> = TableDefinition::new("stored bytes");
/// The [`identity`] of the file that these records were written to.
const ORIGINAL: TableDefinition<(), (u64, u128)> = TableDefinition::new("original");
/// redb keeps some memory for each page that is not synced.
const MOST_UNSYNCED_BYTES: u64 = 16 << 20;
const CHECKSUM_BYTES: usize = 4;

/// How a file is used.
#[derive(Debug, Clone, Copy)]
pub(super) struct Tuning {
    pub(super) cache_bytes: usize,
    /// Each sync also saves which pages are in use. That takes a second flush, and spares a start after a crash
    /// from reading the whole file.
    pub(super) opens_quickly: bool,
}

pub(super) struct RedbFile {
    path: PathBuf,
    tuning: Tuning,
    fuse: Fuse,
    writer: Mutex<Writer>,
    view: RwLock<Arc<View>>,
}

struct Writer {
    database: Arc<Database>,
    stored_bytes: u64,
    unsynced_bytes: u64,
    /// While the file is being copied, the writes that the copy will have missed.
    missed: Option<Vec<Change>>,
}

/// The records as of one write.
pub(super) struct View {
    table: ReadOnlyTable<&'static [u8], &'static [u8]>,
    pub(super) stored_bytes: u64,
    fuse: Fuse,
    /// Closing it would end the read.
    _database: Arc<Database>,
}

fn checksum(key: &[u8], value: &[u8]) -> [u8; CHECKSUM_BYTES] {
    (entry_digest(key, value) as u32).to_be_bytes()
}

fn checked(key: &[u8], stored: &[u8]) -> Result<Bytes, Fault> {
    let sound = stored.split_last_chunk().filter(|(value, sum)| **sum == checksum(key, value));
    sound.map(|(value, _)| Bytes::copy_from_slice(value)).ok_or_else(|| Fault::damage("a record fails its checksum"))
}

/// What a rename keeps and a copy does not: the inode's number, and the file's birth where the system records that.
fn identity(path: &Path) -> std::io::Result<(u64, u128)> {
    let file = fs::metadata(path)?;
    let birth = file.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    Ok((file.ino(), birth.unwrap_or_default().as_nanos()))
}

/// Records that the database is in the file that it belongs in.
fn mark_as_original(database: &Database, path: &Path, tuning: Tuning) -> Result<(), Fault> {
    let mut transaction = database.begin_write()?;
    transaction.open_table(ORIGINAL)?.insert((), identity(path)?)?;
    transaction.set_quick_repair(tuning.opens_quickly);
    Ok(transaction.commit()?)
}

impl Writer {
    fn write(&mut self, changes: &[Change], sync: bool, tuning: Tuning) -> Result<(), Fault> {
        let mut transaction = self.database.begin_write()?;
        let mut table = transaction.open_table(RECORDS)?;
        for Change { key, value } in changes {
            let old = match value {
                Some(value) => table.insert(&key[..], &[&value[..], &checksum(key, value)].concat()[..])?,
                None => table.remove(&key[..])?,
            };
            let added = value.as_ref().map_or(0, |value| key.len() + value.len()) as u64;
            let removed = old.map_or(0, |old| key.len() + old.value().len() - CHECKSUM_BYTES) as u64;
            self.stored_bytes = self.stored_bytes + added - removed;
            self.unsynced_bytes += added + removed;
        }
        drop(table);
        if sync || self.unsynced_bytes > MOST_UNSYNCED_BYTES {
            transaction.open_table(STORED_BYTES)?.insert((), self.stored_bytes)?;
            transaction.set_quick_repair(tuning.opens_quickly);
            self.unsynced_bytes = 0;
        } else {
            transaction.set_durability(Durability::None)?;
        }
        Ok(transaction.commit()?)
    }

    fn view(&self, fuse: &Fuse) -> Result<Arc<View>, Fault> {
        let table = self.database.begin_read()?.open_table(RECORDS)?;
        let _database = Arc::clone(&self.database);
        Ok(Arc::new(View { table, stored_bytes: self.stored_bytes, fuse: fuse.clone(), _database }))
    }
}

impl RedbFile {
    /// Opens the file, or makes it.
    pub(super) fn open(path: &Path, tuning: Tuning, fuse: &Fuse) -> Result<Self> {
        fuse.guard(|| {
            let database = Arc::new(Database::builder().set_cache_size(tuning.cache_bytes).create(path)?);
            let stored_bytes = match database.begin_read()?.open_table(STORED_BYTES) {
                Ok(table) => table.get(())?.map_or(0, |bytes| bytes.value()),
                Err(redb::TableError::TableDoesNotExist(_)) => mark_as_original(&database, path, tuning).map(|()| 0)?,
                Err(error) => return Err(error.into()),
            };
            let mut writer = Writer { database, stored_bytes, unsynced_bytes: 0, missed: None };
            writer.write(&[], true, tuning)?;
            sync_folder_of(path)?;
            let view = RwLock::new(writer.view(fuse)?);
            Ok(Self { path: path.to_owned(), tuning, fuse: fuse.clone(), writer: Mutex::new(writer), view })
        })
    }

    /// A new file at `path`, which may [take this one's place](Self::give_way_to).
    pub(super) fn successor(&self, path: &Path) -> Result<Self> {
        Self::open(path, self.tuning, &self.fuse)
    }

    pub(super) fn view(&self) -> Arc<View> {
        Arc::clone(&self.view.read())
    }

    pub(super) fn write(&self, changes: Vec<Change>, sync: bool) -> Result<()> {
        let mut writer = self.writer.lock();
        let view =
            self.fuse.guard(|| writer.write(&changes, sync, self.tuning).and_then(|()| writer.view(&self.fuse)))?;
        let _older = std::mem::replace(&mut *self.view.write(), view);
        writer.missed.iter_mut().for_each(|missed| missed.extend_from_slice(&changes));
        Ok(())
    }

    /// Whether these records were written to another file than this.
    pub(super) fn is_copy(&self) -> Result<bool> {
        let writer = self.writer.lock();
        self.fuse.guard(|| {
            let original = writer.database.begin_read()?.open_table(ORIGINAL)?.get(())?.map(|it| it.value());
            Ok(original != Some(identity(&self.path)?))
        })
    }

    pub(super) fn accept_copy(&self) -> Result<()> {
        let writer = self.writer.lock();
        self.fuse.guard(|| mark_as_original(&writer.database, &self.path, self.tuning))
    }

    /// What the file takes on the disk.
    pub(super) fn file_bytes(&self) -> u64 {
        fs::metadata(&self.path).map_or(0, |file| file.blocks() * 512)
    }

    /// Goes on with the records of `successor`, whose file takes this one's name, durably and in one step.
    pub(super) fn give_way_to(&self, successor: &Self) -> Result<()> {
        self.replace(&mut self.writer.lock(), successor)
    }

    fn replace(&self, writer: &mut Writer, successor: &Self) -> Result<()> {
        successor.write(Vec::new(), true)?;
        self.fuse.guard(|| Ok(fs::rename(&successor.path, &self.path).and_then(|()| sync_folder_of(&self.path))?))?;
        std::mem::swap(writer, &mut successor.writer.lock());
        let _older = std::mem::replace(&mut *self.view.write(), successor.view());
        Ok(())
    }

    /// Copies the records to `successor`, which has no free pages, and gives way to it. Writes go on meanwhile.
    pub(super) fn rewrite(&self, successor: &Self) -> Result<()> {
        let view: Arc<dyn Records> = {
            let mut writer = self.writer.lock();
            writer.missed = Some(Vec::new());
            self.view()
        };
        successor.fill_from(&*view)?;
        let mut writer = self.writer.lock();
        // If there is nothing to take, another successor has come first.
        let Some(missed) = writer.missed.take() else { return Ok(()) };
        successor.write(missed, false)?;
        self.replace(&mut writer, successor)
    }

    pub(super) fn fill_from(&self, source: &dyn Records) -> Result<()> {
        let mut start = Bytes::new();
        loop {
            let run = source.run_from(start, 1 << 20)?;
            let Some(last) = run.last() else { return self.write(Vec::new(), true) };
            start = tamarack_rpc::ids::successor(&last.key).into();
            self.write(run, false)?;
        }
    }
}

fn sync_folder_of(path: &Path) -> std::io::Result<()> {
    sync_path(path.parent().unwrap_or(path))
}

impl View {
    /// Reads every record, and fails if any is damaged or missing. It gives up quietly once `is_wanted` says no.
    pub(super) fn verify(&self, is_wanted: impl Fn() -> bool) -> Result<()> {
        let mut found = 0;
        for entry in self.range(KeyRange::default()) {
            let (key, value) = entry?;
            found += (key.len() + value.len()) as u64;
            if !is_wanted() {
                return Ok(());
            }
        }
        self.fuse
            .guard(|| if found == self.stored_bytes { Ok(()) } else { Err(Fault::damage("records have vanished")) })
    }
}

impl Records for View {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.fuse.guard(|| self.table.get(key)?.map(|stored| checked(key, stored.value())).transpose())
    }

    fn range(&self, range: KeyRange) -> Box<dyn Iterator<Item = Result<Entry>> + '_> {
        let bounds: (Bound<&[u8]>, Bound<&[u8]>) = (Bound::Included(&range.start[..]), Bound::Unbounded);
        let mut entries = match self.fuse.guard(|| Ok(self.table.range(bounds)?)) {
            Ok(entries) => entries,
            Err(failure) => return Box::new(std::iter::once(Err(failure))),
        };
        let next = move || {
            let read = || {
                let Some((key, stored)) = entries.next().transpose()? else { return Ok(None) };
                let value = checked(key.value(), stored.value())?;
                Ok(range.admits(key.value()).then(|| (Bytes::copy_from_slice(key.value()), value)))
            };
            self.fuse.guard(read).transpose()
        };
        Box::new(std::iter::from_fn(next))
    }
}
