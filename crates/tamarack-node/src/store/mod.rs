//! Shards on disk. Reads run on the blocking pool. All changes go through one thread, which shares
//! each sync among everything that was waiting for it. No async task waits for the disk, and a disk that
//! hangs holds only a few threads, so other nodes can share the process.
//!
//! Each module uses only those below it, or after it in its row.
//!
//! | Module | Job |
//! |---|---|
//! | `writer` | the thread that takes changes in batches, and the order of their writes, syncs and answers |
//! | `stocktake`, `compaction`, `doubt` | the checks at each start; giving back dead space in the segment files; shards that fail a check |
//! | `contents` | single changes, which keep the index, the segment files and the totals in step |
//! | `renewal` | sled's files, and giving back dead space in them |
//! | `shared`, `condition` | what the writer shows to other threads; what heartbeats say |
//! | `reader`, `backlog` | checked reads; appends that sled has yet to hear of |
//! | `index`, `batch` | what sled holds; changing several of its keys |
//! | `segment`, `entry`, `blocks` | the segment files; one shard in a file; its checksums by block |
//! | `shard`, `options`, `error` | a shard to be written; the settings; the failures |

mod backlog;
mod batch;
mod blocks;
mod compaction;
mod condition;
mod contents;
mod doubt;
mod entry;
mod error;
mod index;
mod options;
mod reader;
mod renewal;
mod segment;
mod shard;
mod shared;
mod stocktake;
#[cfg(test)]
mod tests;
mod writer;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use tamarack_disk::{Ballast, DataDirectory, Database, DiskError, Space};
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::internal::{Ailment, KeyRange, NodeReport, ReadResponse, ScrubResponse, ShardRead, Stamp};
use tamarack_rpc::limits::SHARD_BYTES;
use tamarack_rpc::store::NodeTotals;
use tokio::sync::{Semaphore, mpsc, oneshot, watch};
use tokio_util::sync::DropGuard;
use tracing::Span;

use backlog::Backlog;
use condition::{Condition, Watchdog};
pub use entry::parse_segment_record;
pub(crate) use error::StoreError;
use index::{Index, Page};
use options::LAST_RESERVE_BYTES;
pub use options::Spill;
pub(crate) use options::{Reserve, StoreOptions};
use reader::{Finding, Reader};
pub(crate) use shard::Shard;
use shared::Shared;
pub(crate) use stocktake::link_segments;
use writer::{Change, Job, QUEUED_JOBS, Writer};

/// The format that last changed how shards and their index are stored. A directory rises above it only with a stamp from
/// a serving coordinator, so that until then an operator can go back to the release that wrote this format.
const SHARD_FORMAT: u32 = 2;
/// A smaller cache slows small gets, and hardly stops sled's memory from growing with its entries.
const CACHE_BYTES: u64 = 8 << 20;
const KEY_BYTES: usize = 64;
const CONCURRENT_READS: usize = 16;
/// A report goes out without a fresh look at the disk, if that takes longer.
const LOOK_PATIENCE: Duration = Duration::from_millis(200);

/// `shared` is dropped before `jobs`, so it is the writer's thread that closes sled, which may wait for the disk.
pub(crate) struct Store {
    shared: Arc<Shared>,
    reads: Arc<Semaphore>,
    looks: Arc<Semaphore>,
    jobs: mpsc::Sender<Job>,
    reserve_bytes: u64,
}

impl Store {
    /// `open` is dropped once nothing of the store can touch the directory any more.
    pub(crate) fn open(
        directory: DataDirectory,
        options: StoreOptions,
        open: Option<Arc<DropGuard>>,
    ) -> Result<Self, DiskError> {
        let path = directory.path().to_owned();
        let io_error = |cause| DiskError::Io { path: path.clone(), cause };
        let ballast = Ballast::new(&path).map_err(io_error)?;
        let database = Database::open(&path.join("sled"), CACHE_BYTES)?;
        let reader = Reader {
            index: Index::new(database.sled(), options.shares_process),
            backlog: Backlog::default(),
            segments: path.join("segments").into(),
        };
        let shared = Arc::new(Shared {
            directory,
            reader: RwLock::new(reader),
            condition: Mutex::default(),
            writing: Watchdog::default(),
            reading: Watchdog::default(),
            looking: Watchdog::default(),
            space: Mutex::new(Space::of(&path).map_err(io_error)?),
            _open: open,
            failure: watch::Sender::new(None),
        });
        let writer = Writer::new(database, ballast, options, Arc::clone(&shared));
        let writer = writer.map_err(|error| match error {
            StoreError::Failed(reason) => DiskError::Damaged { path: path.join("sled"), reason },
            StoreError::FilesMissing { .. } => DiskError::Refused { path: path.clone(), reason: error.to_string() },
            other => io_error(io::Error::other(other)),
        })?;
        shared.directory.raise_format(SHARD_FORMAT).map_err(io_error)?;
        let (jobs, queue) = mpsc::channel(QUEUED_JOBS);
        let span = Span::current();
        let write = move || span.in_scope(|| writer.run(queue));
        std::thread::Builder::new().name("writer".into()).spawn(write).map_err(io_error)?;
        let [reads, looks] = [CONCURRENT_READS, 1].map(|threads| Arc::new(Semaphore::new(threads)));
        Ok(Self { shared, reads, looks, jobs, reserve_bytes: options.reserve_bytes })
    }

    pub(crate) fn disk(&self) -> u64 {
        self.shared.directory.disk()
    }

    /// The shards that have failed a check since the store opened.
    pub(crate) fn failed_shards(&self) -> u64 {
        self.shared.condition.lock().failed_shards
    }

    fn totals(&self) -> NodeTotals {
        self.shared.condition.lock().totals
    }

    /// Finds out how much space is free, and whether the directory is still there.
    pub(crate) async fn look(&self) {
        let look = |shared: &Shared| {
            shared.looking.watch(|| {
                shared.check_in_place()?;
                Ok(Space::of(shared.directory.path()).map(|space| *shared.space.lock() = space)?)
            })
        };
        drop(tokio::time::timeout(LOOK_PATIENCE, self.off_thread(&self.looks, look)).await);
    }

    /// A heartbeat, without the node's name and address.
    pub(crate) fn report(&self) -> NodeReport {
        let mut report = self.shared.condition.lock().report();
        let Space { capacity_bytes, free_bytes } = *self.shared.space.lock();
        let reserve_bytes = self.reserve_bytes + LAST_RESERVE_BYTES;
        let Shared { writing, reading, looking, .. } = &*self.shared;
        if let Some(complaint) = [writing, reading, looking].into_iter().find_map(Watchdog::complaint) {
            (report.ailment, report.complaint) = (Ailment::Stalled.into(), complaint);
        } else if report.ailment() == Ailment::Unspecified && free_bytes < reserve_bytes {
            let complaint = "is down to its reserve of free space; delete objects or add nodes";
            (report.ailment, report.complaint) = (Ailment::Full.into(), complaint.into());
        }
        NodeReport {
            disk: self.disk(),
            file_system: self.shared.directory.file_system(),
            file_system_bytes: capacity_bytes,
            capacity_bytes,
            free_bytes,
            reserve_bytes,
            ..report
        }
    }

    /// Resolves once the store cannot go on.
    pub(crate) async fn failure(&self) -> String {
        let mut failure = self.shared.failure.subscribe();
        failure.wait_for(Option::is_some).await.ok().and_then(|reason| reason.clone()).unwrap_or_default()
    }

    /// Refuses another cluster's call.
    pub(crate) fn check_caller(&self, stamp: Stamp) -> Result<(), StoreError> {
        writer::check_cluster(&self.totals(), stamp)
    }

    /// Remembers how far the metadata has come, without waiting.
    pub(crate) fn note_stamp(&self, stamp: Stamp) {
        let known = self.totals().stamp.unwrap_or_default();
        let later = known.cluster == stamp.cluster && known.merge(stamp) != known;
        if later || stamp.format > self.shared.directory.format() {
            // If the queue is full, the next heartbeat tries again.
            drop(self.jobs.try_send(Job { stamp: Some(stamp), change: Change::Nothing, done: oneshot::channel().0 }));
        }
    }

    /// Returns once the shards are on stable storage.
    pub(crate) async fn write(&self, stamp: Stamp, shards: Vec<Shard>, reserve: Reserve) -> Result<(), StoreError> {
        for shard in &shards {
            if !(1..=KEY_BYTES).contains(&shard.key.len()) || !(1..=SHARD_BYTES).contains(&shard.bytes.len()) {
                return Err(StoreError::Invalid("a key or a shard is empty or too long"));
            }
            if crc64(&shard.bytes) != shard.checksum {
                return Err(StoreError::Invalid("a shard does not match its checksum"));
            }
        }
        self.submit(Some(stamp), Change::Write { shards, reserve }).await.map(drop)
    }

    /// Each run with its checksum. One is empty if its shard is missing or damaged.
    pub(crate) async fn read(&self, reads: Vec<ShardRead>) -> Result<ReadResponse, StoreError> {
        let (runs, news) = self.with_reader(move |reader| reader.read_runs(&reads)).await?;
        self.judge(news).await?;
        Ok(runs)
    }

    /// A page of the keys on stable storage. Those in doubt are listed apart.
    pub(crate) async fn list(&self, stamp: Stamp, range: KeyRange, prefix_bytes: usize) -> Result<Page, StoreError> {
        // From here on, deletes planned under an older epoch are refused, so the list stays true.
        self.submit(Some(stamp), Change::Nothing).await?;
        let mut page = self.with_reader(move |reader| reader.index.keys(&range, prefix_bytes)).await?;
        page.keys.retain(|key| page.doubted.binary_search(key).is_err());
        // Some of those keys may belong to a batch that is still being synced.
        self.submit(None, Change::Nothing).await?;
        Ok(page)
    }

    /// Deletes `keys`, and a page of `range`. Returns whether the range has more.
    pub(crate) async fn delete(
        &self,
        stamp: Stamp,
        keys: Vec<Bytes>,
        range: Option<KeyRange>,
    ) -> Result<bool, StoreError> {
        self.submit(Some(stamp), Change::Delete { keys, range }).await
    }

    pub(crate) async fn scrub(&self, start: Bytes, max_bytes: u64) -> Result<ScrubResponse, StoreError> {
        // A scrub goes by sled's keys, so the backlog must be among them.
        self.submit(None, Change::Nothing).await?;
        let (page, news) = self.with_reader(move |reader| reader.scrub(start, max_bytes)).await?;
        self.judge(news).await?;
        Ok(page)
    }

    /// Rewrites one segment of which at least `dead_share` is dead. Returns whether there was one.
    pub(crate) async fn compact(&self, dead_share: f64) -> Result<bool, StoreError> {
        self.submit(None, Change::Compact { dead_share }).await
    }

    /// Takes one step of copying sled to fresh files, and returns whether there is another. Only `begin` starts a copy.
    pub(crate) async fn renew(&self, begin: bool) -> Result<bool, StoreError> {
        self.submit(None, Change::Renew { begin }).await
    }

    /// Tries again whatever has failed and may since have been mended, and syncs the index if it is behind.
    pub(crate) async fn recheck(&self) -> Result<(), StoreError> {
        let due = |it: &Condition| it.doubted_shards > 0 || it.unwritable.is_some() || it.unsynced;
        while due(&self.shared.condition.lock()) && self.submit(None, Change::Recheck).await? {}
        Ok(())
    }

    async fn judge(&self, news: Vec<Finding>) -> Result<(), StoreError> {
        if news.is_empty() { Ok(()) } else { self.submit(None, Change::Judge(news)).await.map(drop) }
    }

    async fn submit(&self, stamp: Option<Stamp>, change: Change) -> Result<bool, StoreError> {
        let stopped = || StoreError::Failed("the store has stopped".into());
        let (done, outcome) = oneshot::channel();
        self.jobs.send(Job { stamp, change, done }).await.map_err(|_| stopped())?;
        outcome.await.map_err(|_| stopped())?
    }

    async fn with_reader<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Reader) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        self.off_thread(&self.reads, |shared| shared.reading.watch(|| work(&shared.reader.read()))).await
    }

    async fn off_thread<T: Send + 'static>(
        &self,
        turns: &Arc<Semaphore>,
        work: impl FnOnce(&Shared) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        // The thread keeps the turn even if its caller gives up. Otherwise a hung disk would take a thread for each call.
        let (turn, shared) = (Arc::clone(turns).acquire_owned().await, Arc::clone(&self.shared));
        let work = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            work(&shared)
        });
        let result = work.await.unwrap_or_else(|error| Err(StoreError::Failed(error.to_string())));
        if let Err(StoreError::Failed(reason)) = &result {
            self.shared.failure.send_replace(Some(reason.clone()));
        }
        result
    }
}
