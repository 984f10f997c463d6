//! How many requests there may be, and how much memory they may hold. docs/internals/daemons.md lists it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tamarack_cluster::Errand;
use tamarack_host::Sizes;
use tamarack_rpc::error::ErrorKind;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::Result;

const UPLOADS: usize = 256;
const DOWNLOADS: usize = 1024;
const BUDGET_WAIT: Duration = Duration::from_secs(30);

/// Counts the stripes that clients read and write, so that background work can yield to them.
#[derive(Debug, Clone, Default)]
pub struct Activity(Arc<AtomicU64>);

impl Activity {
    /// The count so far.
    pub fn stripes(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub(crate) fn count_stripe(&self, errand: Errand) {
        self.0.fetch_add((errand == Errand::Client).into(), Relaxed);
    }
}

/// Bytes that requests take turns to hold.
pub(crate) struct Budget {
    free: Arc<Semaphore>,
    bytes: usize,
    small_bytes: usize,
}

impl Budget {
    /// A small request needs no share, and gets `None`. One that is larger than the budget gets all of it.
    pub(crate) async fn take(&self, bytes: usize) -> Result<Option<OwnedSemaphorePermit>> {
        if bytes <= self.small_bytes {
            return Ok(None);
        }
        let share = Arc::clone(&self.free).acquire_many_owned(bytes.min(self.bytes) as u32);
        let permit = tokio::time::timeout(BUDGET_WAIT, share).await;
        let permit = permit.ok().and_then(Result::ok);
        permit
            .map(Some)
            .ok_or_else(|| ErrorKind::Overloaded.because("the coordinator has no memory to spare; try again"))
    }

    pub(crate) fn try_take(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        Arc::clone(&self.free).try_acquire_many_owned(bytes as u32).ok()
    }
}

/// The clients' hold on this coordinator.
pub(crate) struct Load {
    uploads: Arc<Semaphore>,
    downloads: Arc<Semaphore>,
    /// Stripes from their first byte until they are stored.
    pub(crate) intake: Budget,
    /// The same for slow clients, who never wait for it.
    pub(crate) lingering: Budget,
    /// Stripes while they have parity and are being sent, which about triples them.
    pub(crate) sending: Budget,
    pub(crate) reading: Budget,
    /// Whole stripes that are decoded for the sake of a short run.
    pub(crate) decoding: Budget,
    /// Slow readers take turns to fetch. Each holds a clone, so that they can be counted.
    pub(crate) slow_lane: Arc<Semaphore>,
    /// What a request may hold with no share of a budget.
    pub(crate) small_bytes: usize,
    /// An object of up to this length is read whole.
    pub(crate) member_bytes: usize,
    pub(crate) activity: Activity,
}

impl Load {
    pub(crate) fn new(sizes: &Sizes) -> Self {
        let budget =
            |bytes: usize| Budget { free: Arc::new(Semaphore::new(bytes)), bytes, small_bytes: sizes.small_bytes };
        Self {
            uploads: Arc::new(Semaphore::new(UPLOADS)),
            downloads: Arc::new(Semaphore::new(DOWNLOADS)),
            intake: budget(48 << 20),
            lingering: budget(sizes.lingering_bytes),
            sending: budget(16 << 20),
            reading: budget(40 << 20),
            decoding: budget(32 << 20),
            slow_lane: Arc::new(Semaphore::new(sizes.slow_fetches)),
            small_bytes: sizes.small_bytes,
            member_bytes: sizes.member_bytes,
            activity: Activity::default(),
        }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.uploads.available_permits() == UPLOADS && self.downloads.available_permits() == DOWNLOADS
    }

    pub(crate) fn admit_upload(&self) -> Result<OwnedSemaphorePermit> {
        admit(&self.uploads, UPLOADS, "uploads")
    }

    pub(crate) fn admit_download(&self) -> Result<OwnedSemaphorePermit> {
        admit(&self.downloads, DOWNLOADS, "downloads")
    }
}

fn admit(places: &Arc<Semaphore>, limit: usize, what: &str) -> Result<OwnedSemaphorePermit> {
    let refuse = |_| {
        ErrorKind::Overloaded.because(format!("the coordinator is at its limit of {limit} {what} at once; try again"))
    };
    Arc::clone(places).try_acquire_owned().map_err(refuse)
}
