//! A coordinator's data directory, with its log and its records in a redb file each.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tamarack_disk::{Ballast, DataDirectory, DiskError, Space, sync_path};
use tamarack_host::Host;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::store::Change;
use tokio_util::sync::CancellationToken;

use super::fuse::{Fuse, failure};
use super::volume::{RedbFile, Tuning};
use super::{Disk, Draft, Volume, upgrade};
use crate::{Records, Result};

pub(super) const RECORDS_FILE: &str = "records.redb";
const LOG_FILE: &str = "log.redb";
const DRAFT_PREFIX: &str = "draft-";
/// Left by a run that found damage, for the next one to act on.
const DAMAGE_FILE: &str = "damaged";

pub(super) const RECORDS_TUNING: Tuning = Tuning { cache_bytes: 32 << 20, opens_quickly: true };
/// The log is synced for every commit, and is short enough to be read whole after a crash.
const LOG_TUNING: Tuning = Tuning { cache_bytes: 4 << 20, opens_quickly: false };

/// Puts are refused below this much free space, which leaves room for deletes.
const RESERVE_BYTES: u64 = 24 << 20;
/// The pages that hold some records take less than this many times their length, so the rest of a file is free.
const MOST_OVERHEAD: u64 = 3;
/// A file is not rewritten to give back less than this.
const SLACK_BYTES: u64 = 4 << 20;
const SPACE_INTERVAL: Duration = Duration::from_millis(250);
const VERIFY_INTERVAL: Duration = Duration::from_secs(24 * 3600);

/// Clones share it.
#[derive(Clone)]
pub struct RedbDisk(Arc<Shared>);

struct Shared {
    log: FileVolume,
    records: FileVolume,
    fuse: Fuse,
    is_full: AtomicBool,
    is_copy: AtomicBool,
    /// Held while a file is rewritten.
    reclaiming: Mutex<()>,
    /// It comes last, so that the directory stays locked until the files are closed.
    directory: DataDirectory,
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    let done = tokio::task::spawn_blocking(work).await;
    done.map_err(|error| ErrorKind::Internal.because(format!("cannot use the metadata's files: {error}")))?
}

pub(super) fn draft_path(directory: &Path) -> PathBuf {
    directory.join(format!("{DRAFT_PREFIX}{:016x}.redb", rand::random::<u64>()))
}

fn aside_path(directory: &Path, file: &str) -> PathBuf {
    directory.join(format!("set-aside-{}-{file}", Host::real().clock_unix_ms()))
}

impl RedbDisk {
    /// Opens or makes the directory of the coordinator `name`, and upgrades one of an earlier format. Files that are
    /// damaged are set aside, so that the coordinator gets its copy afresh.
    pub fn open(path: &Path, name: &str) -> Result<Self, DiskError> {
        let at = |cause: io::Error| DiskError::Io { path: path.to_owned(), cause };
        let directory = DataDirectory::open(path, "coordinator", name)?;
        remove_drafts(path).map_err(at)?;
        Ballast::new(path).map_err(at)?;
        upgrade::upgrade(&directory, name)?;
        if let Ok(reason) = fs::read_to_string(path.join(DAMAGE_FILE)) {
            set_damage_aside(path, &reason).map_err(at)?;
        }
        let open = |fuse: &Fuse| -> Result<[FileVolume; 2]> {
            let open = |file, tuning| open_or_make(path, file, tuning, fuse).map(Arc::new).map(FileVolume);
            Ok([open(LOG_FILE, LOG_TUNING)?, open(RECORDS_FILE, RECORDS_TUNING)?])
        };
        let mut fuse = Fuse::noting_damage_in(path.join(DAMAGE_FILE));
        let mut opened = open(&fuse);
        if let Some(fault) = fuse.fault().filter(|fault| fault.is_damage) {
            set_damage_aside(path, &fault.reason).map_err(at)?;
            fuse = Fuse::noting_damage_in(path.join(DAMAGE_FILE));
            opened = open(&fuse);
        }
        let unusable = |failure: Failure| at(io::Error::other(failure.message));
        let [log, records] = opened.map_err(unusable)?;
        let is_copy = log.0.is_copy().map_err(unusable)?.into();
        let shared =
            Shared { log, records, fuse, is_full: false.into(), is_copy, reclaiming: Mutex::default(), directory };
        shared.measure_space().map_err(unusable)?;
        Ok(Self(Arc::new(shared)))
    }

    async fn with<T: Send + 'static>(&self, work: impl FnOnce(&Shared) -> Result<T> + Send + 'static) -> Result<T> {
        let shared = Arc::clone(&self.0);
        blocking(move || work(&shared)).await
    }

    async fn keep_measuring(&self) -> Result<()> {
        loop {
            self.with(Shared::measure_space).await?;
            tokio::time::sleep(SPACE_INTERVAL).await;
        }
    }

    async fn keep_reclaiming(&self) -> Result<()> {
        loop {
            tokio::time::sleep(8 * SPACE_INTERVAL).await;
            self.reclaim().await?;
        }
    }

    async fn keep_verifying(&self) -> Result<()> {
        let stop = CancellationToken::new();
        let _stop_when_dropped = stop.clone().drop_guard();
        loop {
            let (view, stop) = (self.0.records.0.view(), stop.clone());
            blocking(move || view.verify(|| !stop.is_cancelled())).await?;
            tokio::time::sleep(VERIFY_INTERVAL).await;
        }
    }
}

impl Shared {
    /// The pages of a file that hold nothing, at the least.
    fn unused_bytes(file: &RedbFile) -> u64 {
        file.file_bytes().saturating_sub(MOST_OVERHEAD * file.view().stored_bytes)
    }

    fn measure_space(&self) -> Result<()> {
        let Space { free_bytes, .. } = self.fuse.guard(|| {
            self.directory.check_in_place()?;
            Ok(Ballast::new(self.directory.path())?.adjust()?)
        })?;
        let room = free_bytes + Self::unused_bytes(&self.records.0);
        self.is_full.store(room < RESERVE_BYTES || free_bytes < RESERVE_BYTES / 2, Relaxed);
        Ok(())
    }

    fn reclaim(&self) -> Result<()> {
        let (_turn, path) = (self.reclaiming.lock(), self.directory.path());
        // Written afresh, a log that is a copy would pass for the original.
        let log = Some(&self.log).filter(|_| !self.is_copy.load(Relaxed));
        for FileVolume(file) in [&self.records].into_iter().chain(log) {
            let stored_bytes = file.view().stored_bytes;
            let has_room = || Space::of(path).is_ok_and(|it| it.free_bytes > 2 * stored_bytes + SLACK_BYTES);
            if Self::unused_bytes(file) > stored_bytes + SLACK_BYTES && has_room() {
                file.rewrite(&self.new_draft(file)?.file.0)?;
            }
        }
        self.measure_space()
    }

    fn new_draft(&self, of: &Arc<RedbFile>) -> Result<FileDraft> {
        let path = draft_path(self.directory.path());
        Ok(FileDraft { file: FileVolume(Arc::new(of.successor(&path)?)), path, of: Arc::clone(of) })
    }

    fn set_aside(&self) -> Result<()> {
        let (_turn, path) = (self.reclaiming.lock(), self.directory.path());
        let (records, aside) = (&self.records.0, aside_path(path, RECORDS_FILE));
        if records.view().stored_bytes == 0 {
            return Ok(());
        }
        records.write(Vec::new(), true)?;
        self.fuse.guard(|| Ok(fs::hard_link(path.join(RECORDS_FILE), &aside)?))?;
        tracing::warn!(file = %aside.display(), "set this copy of the metadata aside; delete it once all is well");
        records.give_way_to(&self.new_draft(records)?.file.0)
    }
}

/// A new file gets its name only once it is whole, or a crash meanwhile would look like damage.
fn open_or_make(directory: &Path, file: &str, tuning: Tuning, fuse: &Fuse) -> Result<RedbFile> {
    let path = directory.join(file);
    if !fuse.guard(|| Ok(path.try_exists()?))? {
        let draft = draft_path(directory);
        drop(RedbFile::open(&draft, tuning, fuse)?);
        fuse.guard(|| Ok(fs::rename(&draft, &path)?))?;
    }
    RedbFile::open(&path, tuning, fuse)
}

fn remove_drafts(directory: &Path) -> io::Result<()> {
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        if entry.file_name().to_string_lossy().starts_with(DRAFT_PREFIX) {
            if entry.file_type()?.is_dir() { fs::remove_dir_all(entry.path()) } else { fs::remove_file(entry.path()) }?;
        }
    }
    Ok(())
}

/// The records go first. A log without them is emptied at the start, under a new id.
fn set_damage_aside(directory: &Path, reason: &str) -> io::Result<()> {
    tracing::warn!(reason, "this copy of the metadata is damaged; its files are set aside, and it starts empty");
    for file in [RECORDS_FILE, LOG_FILE, DAMAGE_FILE].into_iter().filter(|file| directory.join(file).exists()) {
        fs::rename(directory.join(file), aside_path(directory, file))?;
        sync_path(directory)?;
    }
    Ok(())
}

#[async_trait]
impl Disk for RedbDisk {
    fn log(&self) -> &dyn Volume {
        &self.0.log
    }

    fn records(&self) -> &dyn Volume {
        &self.0.records
    }

    async fn draft(&self) -> Result<Box<dyn Draft>> {
        Ok(Box::new(self.with(|shared| shared.new_draft(&shared.records.0)).await?))
    }

    async fn set_aside(&self) -> Result<()> {
        self.with(Shared::set_aside).await
    }

    fn is_copy(&self) -> bool {
        self.0.is_copy.load(Relaxed)
    }

    async fn accept_copy(&self) -> Result<()> {
        if self.is_copy() {
            self.with(|shared| shared.log.0.accept_copy()).await?;
            self.0.is_copy.store(false, Relaxed);
        }
        Ok(())
    }

    async fn unblock(&self, read: Box<dyn FnOnce() + Send>) {
        drop(tokio::task::spawn_blocking(read).await);
    }

    fn record_bytes(&self) -> u64 {
        self.0.records.0.view().stored_bytes
    }

    fn is_full(&self) -> bool {
        self.0.is_full.load(Relaxed)
    }

    async fn reclaim(&self) -> Result<()> {
        self.with(Shared::reclaim).await
    }

    async fn tend(&self) -> Failure {
        tokio::select! {
            biased;
            fault = self.0.fuse.blown() => failure(&fault),
            Err(failure) = self.keep_measuring() => failure,
            Err(failure) = self.keep_reclaiming() => failure,
            Err(failure) = self.keep_verifying() => failure,
        }
    }
}

struct FileVolume(Arc<RedbFile>);

#[async_trait]
impl Volume for FileVolume {
    fn view(&self) -> Arc<dyn Records> {
        self.0.view()
    }

    async fn write(&self, changes: Vec<Change>, sync: bool) -> Result<()> {
        let file = Arc::clone(&self.0);
        blocking(move || file.write(changes, sync)).await
    }
}

struct FileDraft {
    file: FileVolume,
    path: PathBuf,
    /// The file whose place it may take.
    of: Arc<RedbFile>,
}

#[async_trait]
impl Volume for FileDraft {
    fn view(&self) -> Arc<dyn Records> {
        self.file.view()
    }

    async fn write(&self, changes: Vec<Change>, sync: bool) -> Result<()> {
        self.file.write(changes, sync).await
    }
}

#[async_trait]
impl Draft for FileDraft {
    async fn adopt(self: Box<Self>) -> Result<()> {
        blocking(move || self.of.give_way_to(&self.file.0)).await
    }
}

/// One that has been adopted has another name by now. One that this misses is removed at the next start.
impl Drop for FileDraft {
    fn drop(&mut self) {
        drop(fs::remove_file(&self.path));
    }
}
