//! Shards on disk. Reads run on the blocking pool. All changes go through one thread, which shares
//! each sync among everything that was waiting for it.

mod compaction;
mod index;
mod reader;
mod segment;
#[cfg(test)]
mod tests;
mod writer;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::Mutex;
use tamarack_disk::{Ballast, DataDirectory, Database, DiskError, Space};
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::internal::{KeyRange, ScrubResponse, ShardRead, Stamp};
use tamarack_rpc::limits::SHARD_BYTES;
use tamarack_rpc::record::RecordError;
use tamarack_rpc::store::NodeTotals;
use tokio::sync::{Semaphore, mpsc, oneshot, watch};

use index::Index;
use reader::Reader;
pub use segment::parse_segment_record;
use writer::{Change, Job, Writer};

const CACHE_BYTES: u64 = 8 << 20;
const KEY_BYTES: usize = 64;
const QUEUED_JOBS: usize = 256;
const CONCURRENT_READS: usize = 16;

#[derive(Debug, Clone, Copy)]
pub(crate) struct StoreOptions {
    pub(crate) spill_above_bytes: Option<u64>,
    pub(crate) reserve_bytes: u64,
}

#[derive(Debug, Clone)]
pub(crate) struct Shard {
    pub(crate) key: Bytes,
    pub(crate) checksum: u64,
    pub(crate) bytes: Bytes,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("{0}")]
    Invalid(&'static str),
    #[error("the node is down to its reserve of free space")]
    Full,
    #[error("the node holds another cluster's data")]
    OtherCluster,
    #[error("placement has changed since this delete was planned")]
    StaleEpoch,
    /// This operation failed, but the store is sound.
    #[error("{0}")]
    Io(String),
    /// The store cannot go on.
    #[error("{0}")]
    Failed(String),
}

impl From<sled::Error> for StoreError {
    fn from(error: sled::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

impl From<RecordError> for StoreError {
    fn from(error: RecordError) -> Self {
        Self::Failed(error.to_string())
    }
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::StorageFull { Self::Full } else { Self::Io(error.to_string()) }
    }
}

/// What the writer publishes.
struct Shared {
    directory: DataDirectory,
    totals: Mutex<NodeTotals>,
    first_generation: u64,
    dropped_shards: AtomicU64,
    failure: watch::Sender<Option<String>>,
}

pub(crate) struct Store {
    shared: Arc<Shared>,
    reader: Reader,
    reads: Semaphore,
    jobs: mpsc::Sender<Job>,
}

impl Store {
    pub(crate) fn open(directory: DataDirectory, options: StoreOptions) -> Result<Self, DiskError> {
        let path = directory.path().to_owned();
        let io_error = |cause| DiskError::Io { path: path.clone(), cause };
        let ballast = Ballast::new(&path).map_err(io_error)?;
        let database = Database::open(&path.join("sled"), CACHE_BYTES)?;
        let reader = Reader { index: Index::new(database.sled()), segments: path.join("segments").into() };
        let shared = Arc::new(Shared {
            directory,
            totals: Mutex::default(),
            first_generation: rand::random(),
            dropped_shards: AtomicU64::new(0),
            failure: watch::Sender::new(None),
        });
        let writer = Writer::new(database, reader.clone(), ballast, options, Arc::clone(&shared));
        let writer = writer.map_err(|error| match error {
            StoreError::Failed(reason) => DiskError::Damaged { path: path.join("sled"), reason },
            other => io_error(io::Error::other(other)),
        })?;
        let (jobs, queue) = mpsc::channel(QUEUED_JOBS);
        std::thread::Builder::new().name("writer".into()).spawn(|| writer.run(queue)).map_err(io_error)?;
        Ok(Self { shared, reader, reads: Semaphore::new(CONCURRENT_READS), jobs })
    }

    pub(crate) fn disk(&self) -> u64 {
        self.shared.directory.disk()
    }

    /// Changes whenever shards may have been lost, which makes the coordinator count them again.
    pub(crate) fn generation(&self) -> u64 {
        self.shared.first_generation.wrapping_add(self.dropped_shards())
    }

    pub(crate) fn dropped_shards(&self) -> u64 {
        self.shared.dropped_shards.load(Relaxed)
    }

    pub(crate) fn totals(&self) -> NodeTotals {
        *self.shared.totals.lock()
    }

    pub(crate) fn space(&self) -> Space {
        Space::of(self.shared.directory.path()).unwrap_or_default()
    }

    /// Resolves once the store cannot go on.
    pub(crate) async fn failure(&self) -> String {
        let mut failure = self.shared.failure.subscribe();
        tokio::select! {
            biased;
            Ok(reason) = failure.wait_for(Option::is_some) => reason.clone().unwrap_or_default(),
            () = self.jobs.closed() => "the writer panicked".to_owned(),
        }
    }

    pub(crate) fn check_cluster(&self, stamp: Stamp) -> Result<(), StoreError> {
        writer::check_cluster(&self.totals(), stamp)
    }

    /// Remembers how far the metadata has come, without waiting.
    pub(crate) fn note_stamp(&self, stamp: Stamp) {
        let known = self.totals().stamp.unwrap_or_default();
        if known.cluster == stamp.cluster && known.merge(stamp) != known {
            // If the queue is full, the next heartbeat tries again.
            drop(self.jobs.try_send(Job { stamp: Some(stamp), change: Change::Nothing, done: oneshot::channel().0 }));
        }
    }

    /// Returns once the shards are on stable storage.
    pub(crate) async fn write(&self, stamp: Stamp, shards: Vec<Shard>, use_reserve: bool) -> Result<(), StoreError> {
        for shard in &shards {
            if !(1..=KEY_BYTES).contains(&shard.key.len()) || !(1..=SHARD_BYTES).contains(&shard.bytes.len()) {
                return Err(StoreError::Invalid("a key or a shard is empty or too long"));
            }
            if crc64(&shard.bytes) != shard.checksum {
                return Err(StoreError::Invalid("a shard does not match its checksum"));
            }
        }
        self.submit(Some(stamp), Change::Write { shards, use_reserve }).await.map(drop)
    }

    /// Each run with its checksum, or `None` if its shard is missing or damaged.
    pub(crate) async fn read(&self, reads: Vec<ShardRead>) -> Result<Vec<Option<(Bytes, u64)>>, StoreError> {
        let (runs, suspects) = self.with_reader(move |reader| reader.read_runs(&reads)).await?;
        self.drop_damaged(suspects).await?;
        Ok(runs)
    }

    /// A page of the keys on stable storage, and whether there are more.
    pub(crate) async fn list(
        &self,
        stamp: Stamp,
        range: KeyRange,
        prefix_bytes: usize,
    ) -> Result<(Vec<Bytes>, bool), StoreError> {
        // From here on, deletes planned under an older epoch are refused, so the list stays true.
        self.submit(Some(stamp), Change::Nothing).await?;
        let page = self.with_reader(move |reader| reader.index.keys(&range, prefix_bytes)).await?;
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
        let (mut page, suspects) = self.with_reader(move |reader| reader.scrub(start, max_bytes)).await?;
        page.damaged = self.drop_damaged(suspects).await?;
        Ok(page)
    }

    /// Rewrites one segment of which at least `dead_share` is dead. Returns whether there was one.
    pub(crate) async fn compact(&self, dead_share: f64) -> Result<bool, StoreError> {
        self.submit(None, Change::Compact { dead_share }).await
    }

    async fn drop_damaged(&self, suspects: Vec<Bytes>) -> Result<u64, StoreError> {
        let drops = suspects.into_iter().map(|key| self.submit(None, Change::DropIfDamaged { key }));
        Ok(futures::future::try_join_all(drops).await?.into_iter().map(u64::from).sum())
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
        let _turn = self.reads.acquire().await;
        let reader = self.reader.clone();
        let result = match tokio::task::spawn_blocking(move || work(&reader)).await {
            Ok(result) => result,
            Err(error) => Err(StoreError::Failed(error.to_string())),
        };
        if let Err(StoreError::Failed(reason)) = &result {
            self.shared.failure.send_replace(Some(reason.clone()));
        }
        result
    }
}
