//! The worker that drives [recodes](tamarack_objects::moving::recodes): a page of each bucket's versions in turn, and then the laggards.
//!
//! Whatever a page leaves outside the pool becomes a laggard in the commit that moves the cursor past it. So one object
//! that cannot be read holds up no other, and a crash only has the page looked at again.

use std::sync::Arc;
use std::time::Duration;

use tamarack_cluster::{Cluster, DeletePermit, Lease, Signposts};
use tamarack_host::Host;
use tamarack_metadata::tables::{LAGGARDS, RECODES};
use tamarack_metadata::{Metadata, Stored, VersionKey};
use tamarack_objects::Foundation;
use tamarack_objects::catalog::history;
use tamarack_objects::moving::recodes::has_laggards;
use tamarack_rpc::store::{Cursor, RecodeRecord};
use tokio::time::Instant;

use crate::Result;
use crate::frame::worker::{Progress, REST, Worker};
use crate::moving::obstacles::Obstacle;
use crate::moving::recode::{Recoder, Remainder};

/// Laggards that will not move are tried again after as long as they took, and at least this often.
const LONGEST_REST: Duration = Duration::from_secs(600);

pub(crate) struct RecodeWorker {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    signposts: Arc<Signposts>,
    host: Host,
    lease: Lease,
    recoder: Recoder,
    next_laggards: Instant,
}

impl RecodeWorker {
    pub(crate) fn new(below: &Foundation, lease: Lease, recoder: Recoder) -> Self {
        let Foundation { metadata, cluster, signposts, host, .. } = below.clone();
        Self { metadata, cluster, signposts, host, lease, recoder, next_laggards: Instant::now() }
    }

    /// Takes the page of versions after `cursor`.
    async fn advance(
        &self,
        bucket: &str,
        recode: &Stored<RecodeRecord>,
        cursor: &Cursor,
        progress: &Progress,
    ) -> Result<(), Obstacle> {
        let page = history::walk(&self.metadata, bucket, "", cursor).await?;
        let versions = Vec::from_iter(page.versions.into_iter().map(|(version, _)| version));
        let left = self.recoder.bring_in(bucket, &versions, progress).await?;
        let mut transaction = self.lease.transaction();
        for version in versions.iter().filter(|it| left.versions.contains(it)) {
            transaction.add(&LAGGARDS.at(version), 1);
        }
        // It fails if another recode has taken this one's place, and that begins at the first key.
        let place = RECODES.at(&bucket.to_owned());
        transaction
            .check(&place, Some(recode))
            .put(&place, &RecodeRecord { cursor: page.next, ..recode.record.clone() });
        self.metadata.attempt(transaction).await?;
        Ok(self.note_obstacle(bucket, left.obstacle.as_ref(), progress).await?)
    }

    /// Tries every laggard once, and returns whether none was left behind.
    async fn catch_up(&self, progress: &Progress) -> Result<bool> {
        let mut scan = LAGGARDS.scan();
        let mut has_caught_up = true;
        while let page = self.metadata.page(&mut scan, self.metadata.page_records()).await?
            && !page.is_empty()
        {
            for laggards in page.chunk_by(|(one, _), (next, _)| one.bucket == next.bucket) {
                let versions = Vec::from_iter(laggards.iter().map(|(version, _)| version.clone()));
                let bucket = &versions[0].bucket;
                let all_left =
                    |obstacle| Remainder { versions: versions.iter().cloned().collect(), obstacle: Some(obstacle) };
                let left = self.recoder.bring_in(bucket, &versions, progress).await.unwrap_or_else(all_left);
                // If a version has been noted again since the page was read, its count has grown, and the note stays.
                let clear = |(version, count): &(VersionKey, u64)| {
                    let mut transaction = self.lease.transaction();
                    transaction.check_number(&LAGGARDS.at(version), *count).delete(&LAGGARDS.at(version));
                    transaction
                };
                let moved = laggards.iter().filter(|(version, _)| !left.versions.contains(version));
                self.metadata.commit_each(moved.map(clear).collect()).await?;
                has_caught_up &= left.versions.is_empty();
                self.note_obstacle(bucket, left.obstacle.as_ref(), progress).await?;
            }
        }
        Ok(has_caught_up)
    }

    async fn note_obstacle(&self, bucket: &str, obstacle: Option<&Obstacle>, progress: &Progress) -> Result<()> {
        obstacle.inspect(|obstacle| progress.note_failure(obstacle.failure()));
        self.recoder.obstacles.show(bucket, obstacle).await
    }

    async fn finish_if_done(&self, bucket: &str, recode: &Stored<RecodeRecord>) -> Result<()> {
        if has_laggards(&self.metadata, bucket).await? {
            return Ok(());
        }
        let place = RECODES.at(&bucket.to_owned());
        let mut record = recode.record.clone();
        let mut transaction = self.lease.transaction();
        record.status.get_or_insert_default().finished_unix_ms = self.host.date().latest;
        transaction.check(&place, Some(recode)).put(&place, &record);
        self.metadata.attempt(transaction).await
    }
}

impl Worker for RecodeWorker {
    const NAME: &str = "recoding";
    const UNIT: &str = "byte";

    async fn step(&mut self, progress: &Progress) -> Result<Duration> {
        self.cluster.serving()?;
        let mut rest = REST;
        if Instant::now() >= self.next_laggards {
            let started = Instant::now();
            if !self.catch_up(progress).await? {
                self.next_laggards = Instant::now() + started.elapsed().clamp(REST, LONGEST_REST);
            }
        }
        let recodes = self.metadata.all(RECODES.scan()).await?;
        // A backup from before a recode may be restored long after it, when the disks of that time have been replaced.
        if !recodes.is_empty()
            && let Some(permit) = DeletePermit::ask(&self.metadata).await?
            && let Err(failure) = self.signposts.post(permit, &self.cluster.refresh_map().await?).await
        {
            tracing::debug!(%failure, "a node has yet to note the pools");
        }
        for (bucket, recode) in recodes {
            match &recode.record.cursor {
                Some(cursor) => match self.advance(&bucket, &recode, cursor, progress).await {
                    Ok(()) => rest = Duration::ZERO,
                    Err(obstacle) => self.note_obstacle(&bucket, Some(&obstacle), progress).await?,
                },
                None if recode.record.status.as_ref().is_some_and(|it| it.finished_unix_ms != 0) => {}
                None => self.finish_if_done(&bucket, &recode).await?,
            }
        }
        Ok(rest)
    }
}
