//! The worker that looks after packs: it decides when they are searched, merged and rescued.

use std::sync::Arc;
use std::time::Duration;

use tamarack_cluster::Cluster;
use tamarack_objects::Foundation;
use tokio::time::Instant;

use crate::Result;
use crate::episodes::Episodes;
use crate::holds::Holds;
use crate::loose::Reach;
use crate::pace::Setback;
use crate::repack::Repacker;
use crate::rescue::Rescuer;
use crate::worker::{Progress, REST, Worker};

/// A search reads a record of every pack that has a dead byte, so it rests this many times as long as it took.
const RESTS: u32 = 10;

pub(crate) struct PackKeeper {
    cluster: Arc<Cluster>,
    repacker: Repacker,
    rescuer: Rescuer,
    holds: Holds,
    episodes: Episodes,
    merge_interval: Duration,
    next_search: Instant,
    next_merge: Instant,
    /// The epoch under which a rescue last succeeded. A node that returns changes it, and may bring more to be found.
    rescued_at: u64,
}

impl PackKeeper {
    pub(crate) fn new(
        below: &Foundation,
        repacker: Repacker,
        rescuer: Rescuer,
        holds: Holds,
        episodes: Episodes,
    ) -> Self {
        let (cluster, merge_interval) = (below.cluster.clone(), below.host.sizes().merge_interval);
        let (next_search, next_merge) = (Instant::now(), Instant::now() + merge_interval);
        Self { cluster, repacker, rescuer, holds, episodes, merge_interval, next_search, next_merge, rescued_at: 0 }
    }

    async fn rescue(&mut self) -> Result<()> {
        let epoch = self.cluster.serving()?.map.epoch;
        if epoch != self.rescued_at && Instant::now() >= self.next_search {
            let started = Instant::now();
            let outcome = self.rescuer.rescue().await;
            self.next_search = Instant::now() + started.elapsed();
            self.rescued_at = outcome.map(|()| epoch)?;
        }
        Ok(())
    }
}

impl Worker for PackKeeper {
    const NAME: &str = "merging packs";
    const UNIT: &str = "pack";

    async fn step(&mut self, progress: &Progress) -> Result<Duration> {
        if self.holds.is_frozen().await? {
            return self.rescue().await.map(|()| REST);
        } else if Instant::now() < self.next_search {
            return Ok(REST);
        }
        // Repair has the first call on the rate limit, and a compaction that is merging leaves nothing to be merged here.
        let merging =
            Instant::now() >= self.next_merge && !self.episodes.is_running().await? && !self.repacker.is_merging();
        let report = |done: usize, left: usize| {
            progress.add_done(done as u64);
            progress.set_left(left as u64);
        };
        let pass = self.repacker.pass(if merging { Reach::Worthwhile } else { Reach::Empty }, &report).await?;
        if !(pass.more && pass.dissolved > 0) {
            self.next_search = Instant::now() + (2 * REST).max(RESTS * pass.surveyed_in);
            if merging {
                self.next_merge = Instant::now() + self.merge_interval;
            }
        }
        pass.setback.and_then(Setback::failure).map_or(Ok(REST), Err)
    }
}
