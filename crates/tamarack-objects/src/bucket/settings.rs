//! A bucket's policy, rules and tags, kept parsed in memory.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use tamarack_metadata::tables::{BUCKET_SETTINGS, BUCKETS};
use tamarack_metadata::{Metadata, with_one_read_point};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::store::{BucketRecord, BucketSettings};
use tokio::time::Instant;

use crate::Result;
use crate::bucket::lifecycle::Schedule;
use crate::policy::document::Policy;

const CACHED_BUCKETS: NonZeroUsize = NonZeroUsize::new(1024).expect("it is not 0");
/// Asking for a bucket's settings would add a read to every request. So an answer is used for
/// this long, and a change waits as long before it is acknowledged.
const TRUSTED_FOR: Duration = Duration::from_millis(200);

/// One bucket's.
#[derive(Debug, Default)]
pub struct Settings {
    /// As they are stored.
    pub record: BucketSettings,
    /// Its lifecycle rules.
    pub schedule: Option<Arc<Schedule>>,
    pub(crate) policy: Option<Policy>,
}

impl Settings {
    /// Whether its policy lets in callers whom it does not name, from any address.
    pub fn is_public(&self) -> bool {
        self.policy.as_ref().is_some_and(Policy::is_public)
    }

    /// Whether its policy's grants to anyone are set aside.
    pub(crate) fn is_restricted(&self) -> bool {
        self.record.public_access_block.is_some_and(|it| it.restrict_public_buckets) && self.is_public()
    }
}

struct Cached {
    settings: Arc<Settings>,
    /// They were the bucket's at some time after this.
    asked: Option<Instant>,
}

pub(crate) struct SettingsCache {
    metadata: Metadata,
    pub(crate) day_ms: u64,
    none: Arc<Settings>,
    cached: Mutex<LruCache<String, Cached>>,
}

impl SettingsCache {
    pub(crate) fn new(metadata: Metadata, lifecycle_day: Duration) -> Self {
        let day_ms = (lifecycle_day.as_millis() as u64).max(1);
        let cached = Mutex::new(LruCache::new(CACHED_BUCKETS));
        Self { metadata, day_ms, none: Arc::default(), cached }
    }

    /// Those of the bucket that has this record, or later ones.
    pub(crate) async fn of(&self, name: &str, bucket: &BucketRecord) -> Result<Arc<Settings>> {
        if bucket.settings == 0 {
            return Ok(Arc::clone(&self.none));
        }
        if let Some(cached) = self.cached.lock().get(name).filter(|it| it.settings.record.token == bucket.settings) {
            return Ok(Arc::clone(&cached.settings));
        }
        let record = self.metadata.get(&BUCKET_SETTINGS.at(&name.to_owned())).await?.map(|it| it.record);
        let settings = Arc::new(self.parse(name, record.unwrap_or_default())?);
        self.cached.lock().put(name.to_owned(), Cached { settings: Arc::clone(&settings), asked: None });
        Ok(settings)
    }

    /// They show every change that has been acknowledged. A bucket that does not exist has none.
    pub(crate) async fn current(&self, name: &str) -> Result<Arc<Settings>> {
        let is_trusted = |it: &&Cached| it.asked.is_some_and(|asked| asked.elapsed() < TRUSTED_FOR);
        if let Some(cached) = self.cached.lock().get(name).filter(is_trusted) {
            return Ok(Arc::clone(&cached.settings));
        }
        // The request's own read point may be from before now.
        let asked = Some(Instant::now());
        let place = BUCKETS.at(&name.to_owned());
        let bucket = with_one_read_point(self.metadata.get(&place)).await?.map(|it| it.record);
        let settings = self.of(name, &bucket.unwrap_or_default()).await?;
        self.cached.lock().put(name.to_owned(), Cached { settings: Arc::clone(&settings), asked });
        Ok(settings)
    }

    /// Returns once every coordinator goes by the changes that have been committed.
    pub(crate) async fn outwait_copies(&self) {
        tokio::time::sleep(TRUSTED_FOR).await;
    }

    /// A stored policy that does not parse is an error, since passing over it would lift its denials.
    pub(crate) fn parse(&self, name: &str, record: BucketSettings) -> Result<Settings> {
        let policy = Some(&record.policy).filter(|it| !it.is_empty()).map(|it| Policy::parse(it, name)).transpose();
        let unreadable = |why| ErrorKind::Internal.because(format!("cannot read the policy of bucket {name:?}: {why}"));
        let schedule = record.lifecycle.as_ref().filter(|it| !it.rules.is_empty());
        let schedule = schedule.map(|it| Arc::new(Schedule::new(it, self.day_ms)));
        Ok(Settings { policy: policy.map_err(unreadable)?, schedule, record })
    }
}
