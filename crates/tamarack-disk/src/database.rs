//! sled, with the syncs that it leaves out.
//!
//! On Linux sled's `flush` calls only `sync_file_range`, which commits neither file metadata nor
//! the drive's cache, and it never syncs the files in `blobs/` that hold large pages.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::panic::catch_unwind;
use std::path::{Path, PathBuf};

use crate::{DiskError, at, create_directory, explain, generations, outwait_limits, sync_path};

/// An open sled database. One writer owns it, and shares each sync among all who are waiting.
#[derive(Debug)]
pub struct Database {
    sled: sled::Db,
    root: PathBuf,
    generation: u64,
    last_successor: u64,
    cache_bytes: u64,
    log: File,
    blobs: PathBuf,
    synced_blobs: HashSet<OsString>,
    failure: Option<String>,
}

impl Database {
    /// Opens or creates the database in `root`.
    pub fn open(root: &Path, cache_bytes: u64) -> Result<Self, DiskError> {
        create_directory(root).map_err(at(root))?;
        let database = Self::open_generation(root, generations::current(root).map_err(at(root))?, cache_bytes)?;
        // A crash may have come between the choice of this generation and the sync of that choice.
        sync_path(root).and_then(|()| database.remove_other_generations()).map_err(at(root))?;
        Ok(database)
    }

    /// An empty database, which can [take this one's place](Self::give_way_to). Until then a restart removes it.
    pub fn begin_successor(&mut self) -> Result<Self, DiskError> {
        // No number is used twice in one run, since sled may go on removing files for a moment after it is dropped.
        self.last_successor += 1;
        let (root, generation) = (&self.root, self.last_successor);
        generations::begin(root, generation).map_err(at(root))?;
        Self::open_generation(root, generation, self.cache_bytes)
    }

    /// Makes `successor` the database, durably and in one step. After an error it is not known which of them is.
    pub fn give_way_to(&mut self, mut successor: Self) -> io::Result<()> {
        successor.sync()?;
        generations::finish(&self.root, successor.generation)?;
        *self = successor;
        Ok(())
    }

    /// Removes the files of the database that this one has replaced, or of a successor that was given up. Nothing may
    /// be reading them.
    pub fn remove_other_generations(&self) -> io::Result<()> {
        generations::remove_others(&self.root, self.generation)
    }

    fn open_generation(root: &Path, generation: u64, cache_bytes: u64) -> Result<Self, DiskError> {
        let path = &generations::folder(root, generation);
        create_directory(path).map_err(at(path))?;
        remove_unfinished_snapshots(path).map_err(at(path))?;
        forget_cached_pages(&path.join("db"));
        // No background flusher: every write reaches the log through `sync`.
        let config = || sled::Config::new().path(path).cache_capacity(cache_bytes).flush_every_ms(None);
        let damaged = |reason: String| DiskError::Damaged { path: path.to_owned(), reason };
        let sled = match catch_unwind(|| config().open()) {
            Ok(Ok(sled)) => sled,
            // sled gives a lock that is still held as `Other`, and a file that ends early as the rest.
            Ok(Err(sled::Error::Io(error)))
                if error.raw_os_error().is_some() || error.kind() == io::ErrorKind::Other =>
            {
                return Err(at(path)(error));
            }
            Ok(Err(error)) => return Err(damaged(error.to_string())),
            Err(_) => return Err(damaged("sled panicked while reading it".into())),
        };
        let log = File::open(path.join("db")).map_err(at(path))?;
        let blobs = path.join("blobs");
        let mut database = Self {
            sled,
            root: root.to_owned(),
            generation,
            last_successor: generation,
            cache_bytes,
            log,
            blobs,
            synced_blobs: HashSet::new(),
            failure: None,
        };
        let synced = database.sync().and_then(|()| sync_path(&path.join("conf"))).and_then(|()| sync_path(path));
        synced.map_err(at(path))?;
        Ok(database)
    }

    /// The database itself. Writes to it are durable only after [`sync`](Self::sync).
    pub fn sled(&self) -> &sled::Db {
        &self.sled
    }

    /// Puts every write so far on stable storage.
    ///
    /// After one failure it always fails. The kernel may have dropped the pages that it could not
    /// write, and would report a second sync as a success.
    pub fn sync(&mut self) -> io::Result<()> {
        if let Some(failure) = &self.failure {
            return Err(io::Error::other(format!("an earlier sync failed: {failure}")));
        }
        self.sync_once().inspect_err(|error| self.failure = Some(explain(error)))
    }

    /// The blobs go first. sled skips a log entry whose blob is missing and keeps the rest of its
    /// batch, so a log that reached the disk before them could leave half a batch after a power cut.
    fn sync_once(&mut self) -> io::Result<()> {
        let names = outwait_limits(|| fs::read_dir(&self.blobs))?.map(|entry| Ok(entry?.file_name()));
        let names: HashSet<OsString> = names.collect::<io::Result<_>>()?;
        for name in names.difference(&self.synced_blobs) {
            match sync_path(&self.blobs.join(name)) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {} // already replaced
                result => result?,
            }
        }
        if !names.is_subset(&self.synced_blobs) {
            sync_path(&self.blobs)?;
        }
        self.synced_blobs = names;
        self.sled.flush()?;
        self.log.sync_data()
    }
}

/// sled writes a snapshot at each start, and takes one that it did not finish for a damaged
/// database. It removes the snapshot before only after the new one has its final name.
fn remove_unfinished_snapshots(path: &Path) -> io::Result<()> {
    for entry in fs::read_dir(path)? {
        let file = entry?.path();
        if file.extension().is_some_and(|it| it == "generating") {
            fs::remove_file(file)?;
        }
    }
    Ok(())
}

/// After a failed sync the page cache can hold bytes that the disk does not. Recovery must read
/// what the disk has.
fn forget_cached_pages(path: &Path) {
    #[cfg(target_os = "linux")]
    if let Ok(file) = File::open(path)
        && let Err(error) = rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)
    {
        tracing::debug!(%error, "cannot drop cached pages");
    }
    #[cfg(not(target_os = "linux"))]
    let _ = path;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_sync_is_never_retried_into_success() {
        let root = tempfile::tempdir().unwrap();
        let mut database = Database::open(root.path(), 1 << 20).unwrap();
        // Syncing a character device fails with EINVAL.
        let log = std::mem::replace(&mut database.log, File::open("/dev/null").unwrap());
        database.sync().unwrap_err();
        database.log = log;
        assert!(database.sync().unwrap_err().to_string().contains("an earlier sync failed"));
    }

    #[test]
    fn a_batch_does_not_reach_the_log_before_its_blobs_are_synced() {
        let root = tempfile::tempdir().unwrap();
        let mut database = Database::open(root.path(), 1 << 20).unwrap();
        database.sled().insert("marker", "unsynced").unwrap();
        std::os::unix::fs::symlink("/dev/null", root.path().join("blobs/unsyncable")).unwrap();
        database.sync().unwrap_err();
        assert!(!fs::read(root.path().join("db")).unwrap().windows(8).any(|it| it == b"unsynced"));
    }
}
