//! What is refused, and how much memory requests may hold. docs/limits.md lists it for users.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::limits::{KEY_BYTES, METADATA_BYTES};
use tamarack_rpc::store::Attributes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::Result;

/// A request that holds no more than this needs no share of a budget, so that large transfers
/// cannot keep it waiting.
pub(super) const SMALL_BYTES: usize = 256 << 10;
/// How long a client may leave a transfer idle.
pub const IDLE_DEADLINE: Duration = Duration::from_secs(60);
const UPLOADS: usize = 256;
const DOWNLOADS: usize = 1024;
/// For all slow readers together. With many more, they would take most of the processors from prompt clients.
const SLOW_FETCHES_PER_CORE: usize = 2;
const HEADER_BYTES: usize = 4096;
const BUDGET_WAIT: Duration = Duration::from_secs(30);

/// Bytes that requests take turns to hold.
pub(super) struct Budget(Arc<Semaphore>);

impl Budget {
    fn mebibytes(size: usize) -> Self {
        Self(Arc::new(Semaphore::new(size << 20)))
    }

    pub(super) async fn take(&self, bytes: usize) -> Result<Option<OwnedSemaphorePermit>> {
        if bytes <= SMALL_BYTES {
            return Ok(None);
        }
        let permit = tokio::time::timeout(BUDGET_WAIT, Arc::clone(&self.0).acquire_many_owned(bytes as u32)).await;
        let permit = permit.ok().and_then(Result::ok);
        permit
            .map(Some)
            .ok_or_else(|| ErrorKind::Overloaded.because("the coordinator has no memory to spare; try again"))
    }

    pub(super) fn try_take(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        Arc::clone(&self.0).try_acquire_many_owned(bytes as u32).ok()
    }
}

/// The clients' hold on this coordinator.
pub(crate) struct Load {
    uploads: Arc<Semaphore>,
    downloads: Arc<Semaphore>,
    /// Stripes from their first byte until they are stored.
    pub(super) intake: Budget,
    /// The same for slow clients, who never wait for it.
    pub(super) lingering: Budget,
    /// Stripes while they have parity and are being sent, which about triples them.
    pub(super) sending: Budget,
    pub(super) reading: Budget,
    /// Whole stripes that are decoded for the sake of a short run.
    pub(super) decoding: Budget,
    /// Slow readers take turns to fetch. Each holds a clone, so that they can be counted.
    pub(super) slow_lane: Arc<Semaphore>,
    stripes: AtomicU64,
}

impl Load {
    pub(crate) fn new() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            uploads: Arc::new(Semaphore::new(UPLOADS)),
            downloads: Arc::new(Semaphore::new(DOWNLOADS)),
            intake: Budget::mebibytes(48),
            lingering: Budget::mebibytes(32),
            sending: Budget::mebibytes(16),
            reading: Budget::mebibytes(40),
            decoding: Budget::mebibytes(32),
            slow_lane: Arc::new(Semaphore::new(SLOW_FETCHES_PER_CORE * cores)),
            stripes: AtomicU64::new(0),
        }
    }

    pub(super) fn admit_upload(&self) -> Result<OwnedSemaphorePermit> {
        admit(&self.uploads, UPLOADS, "uploads")
    }

    pub(super) fn admit_download(&self) -> Result<OwnedSemaphorePermit> {
        admit(&self.downloads, DOWNLOADS, "downloads")
    }

    pub(super) fn count_stripe(&self) {
        self.stripes.fetch_add(1, Relaxed);
    }

    /// Stripes that clients have read or written. Background work yields while this is growing.
    pub(crate) fn client_stripes(&self) -> u64 {
        self.stripes.load(Relaxed)
    }
}

fn admit(places: &Arc<Semaphore>, limit: usize, what: &str) -> Result<OwnedSemaphorePermit> {
    let refuse = |_| {
        ErrorKind::Overloaded.because(format!("the coordinator is at its limit of {limit} {what} at once; try again"))
    };
    Arc::clone(places).try_acquire_owned().map_err(refuse)
}

/// S3's rules, so that every bucket can be reached through either API.
pub(crate) fn check_bucket_name(name: &str) -> Result<()> {
    let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let label = |it: &str| it.starts_with(plain) && it.ends_with(plain) && it.chars().all(|c| plain(c) || c == '-');
    if (3..=63).contains(&name.len()) && name.split('.').all(label) && name.parse::<Ipv4Addr>().is_err() {
        return Ok(());
    }
    Err(ErrorKind::Invalid.because(format!(
        "{:?} is not a valid bucket name: use 3 to 63 lower-case letters, digits, and inner dots and hyphens",
        name.chars().take(80).collect::<String>()
    )))
}

pub(super) fn check_key(key: &str) -> Result<()> {
    match key.len() {
        0 => Err(ErrorKind::Invalid.because("the key is empty")),
        1..=KEY_BYTES => Ok(()),
        bytes => {
            Err(ErrorKind::Invalid.because(format!("the key is {bytes} bytes long, and the limit is {KEY_BYTES}")))
        }
    }
}

/// Names and values must be able to travel as HTTP headers.
pub(super) fn check_attributes(attributes: &Attributes) -> Result<()> {
    for (pairs, limit, what) in
        [(&attributes.metadata, METADATA_BYTES, "metadata is"), (&attributes.headers, HEADER_BYTES, "headers are")]
    {
        let bytes: usize = pairs.iter().map(|(name, value)| name.len() + value.len()).sum();
        if bytes > limit {
            return Err(ErrorKind::Invalid.because(format!("the {what} {bytes} bytes long, and the limit is {limit}")));
        }
    }
    let allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "._-".contains(c);
    for (name, value) in &attributes.metadata {
        if name.is_empty() || !name.chars().all(allowed) {
            let advice = "use lower-case letters, digits, dots, hyphens and underscores";
            return Err(ErrorKind::Invalid.because(format!("{name:?} is not a valid metadata name: {advice}")));
        }
        if value.chars().any(|c| c.is_ascii_control() && c != '\t') {
            return Err(ErrorKind::Invalid.because(format!("the value of metadata {name:?} has a control character")));
        }
    }
    Ok(())
}
