//! The worker that decides when packs are searched, and when they are merged.

use std::time::Duration;

use tamarack_cluster::DeletePermit;
use tamarack_metadata::Metadata;
use tamarack_objects::Foundation;
use tokio::time::Instant;

use crate::Result;
use crate::frame::pace::Setback;
use crate::frame::worker::{Progress, REST, Worker};
use crate::moving::loose::Reach;
use crate::moving::merge::Merger;
use crate::repair::episodes::Episodes;

/// A search reads a record of every pack that has a dead byte, so it rests this many times as long as it took.
const RESTS: u32 = 10;

pub(crate) struct MergeWorker {
    metadata: Metadata,
    merger: Merger,
    episodes: Episodes,
    merge_interval: Duration,
    next_search: Instant,
    next_merge: Instant,
}

impl MergeWorker {
    pub(crate) fn new(below: &Foundation, merger: Merger, episodes: Episodes) -> Self {
        let merge_interval = below.host.sizes().merge_interval;
        let now = Instant::now();
        Self {
            metadata: below.metadata.clone(),
            merger,
            episodes,
            merge_interval,
            next_search: now,
            next_merge: now + merge_interval,
        }
    }
}

impl Worker for MergeWorker {
    const NAME: &str = "merging packs";
    const UNIT: &str = "pack";

    async fn step(&mut self, progress: &Progress) -> Result<Duration> {
        if Instant::now() < self.next_search {
            return Ok(REST);
        }
        let Some(permit) = DeletePermit::ask(&self.metadata).await? else { return Ok(REST) };
        // Repair has the first call on the rate limit, and a compaction that is merging leaves nothing to be merged here.
        let merging =
            Instant::now() >= self.next_merge && !self.episodes.is_running().await? && !self.merger.is_merging();
        let report = |done: usize, left: usize| {
            progress.add_done(done as u64);
            progress.set_left(left as u64);
        };
        let pass = self.merger.pass(permit, if merging { Reach::Worthwhile } else { Reach::Empty }, &report).await?;
        if !pass.should_go_on() {
            self.next_search = Instant::now() + (2 * REST).max(RESTS * pass.surveyed_in);
            if merging {
                self.next_merge = Instant::now() + self.merge_interval;
            }
        }
        pass.setback.and_then(Setback::failure).map_or(Ok(REST), Err)
    }
}
