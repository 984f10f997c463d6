//! The worker that drives [recodes](tamarack_objects::recode): a page of each bucket's versions in turn, and then the laggards.
//!
//! Whatever a page leaves outside the pool becomes a laggard in the commit that moves the cursor past it. So one object
//! that cannot be read holds up no other, and a crash only has the page looked at again.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use tamarack_cluster::{Cluster, Lease};
use tamarack_host::Host;
use tamarack_metadata::tables::{BUCKETS, LAGGARDS, RECODES};
use tamarack_metadata::{Metadata, Stored, VersionKey};
use tamarack_objects::recode::{has_laggards, is_outside};
use tamarack_objects::{Foundation, versions};
use tamarack_rpc::error::Failure;
use tamarack_rpc::store::{Cursor, RecodeRecord};
use tokio::time::Instant;

use crate::Result;
use crate::rehome::{Rehomer, Stray};
use crate::worker::{Progress, REST, Worker};

/// Laggards that will not move are tried again after as long as they took, and at least this often.
const LONGEST_REST: Duration = Duration::from_secs(600);

pub(crate) struct Recoder {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    host: Host,
    lease: Lease,
    rehomer: Rehomer,
    next_laggards: Instant,
}

impl Recoder {
    pub(crate) fn new(below: &Foundation, lease: Lease, rehomer: Rehomer) -> Self {
        let Foundation { metadata, cluster, host, .. } = below.clone();
        Self { metadata, cluster, host, lease, rehomer, next_laggards: Instant::now() }
    }

    /// Takes the page of versions after `cursor`.
    async fn advance(
        &self,
        bucket: &str,
        (recode, cursor): (&Stored<RecodeRecord>, &Cursor),
        progress: &Progress,
    ) -> Result<()> {
        let (page, cursor) = versions::walk(&self.metadata, (bucket, ""), cursor).await?;
        let names: Vec<_> = page.into_iter().map(|(name, _)| name).collect();
        let (left, failure) = self.bring_in(bucket, &names, progress).await?;
        let (place, mut transaction) = (RECODES.at(&bucket.to_owned()), self.lease.transaction());
        names.iter().filter(|it| left.contains(it)).for_each(|name| _ = transaction.add(&LAGGARDS.at(name), 1));
        // It fails if another recode has taken this one's place, and that begins at the first key.
        transaction.check(&place, Some(recode));
        transaction.put(&place, &RecodeRecord { cursor, ..recode.record.clone() });
        self.metadata.attempt(transaction).await?;
        self.note_obstacle(bucket, failure.as_ref(), progress).await
    }

    /// Tries every laggard once, and returns whether none was left behind.
    async fn catch_up(&self, progress: &Progress) -> Result<bool> {
        let (mut scan, mut all) = (LAGGARDS.scan(), true);
        while let page = self.metadata.page(&mut scan, self.metadata.page_records()).await?
            && !page.is_empty()
        {
            for laggards in page.chunk_by(|one, next| one.0.bucket == next.0.bucket) {
                let (bucket, names) = (&laggards[0].0.bucket, Vec::from_iter(laggards.iter().map(|it| it.0.clone())));
                let (left, failure) = self
                    .bring_in(bucket, &names, progress)
                    .await
                    .unwrap_or_else(|it| (names.into_iter().collect(), Some(it)));
                // A count that has grown since it was read is that of a later object, or of one that has moved.
                let clear = |(key, count): &(VersionKey, u64)| {
                    let mut transaction = self.lease.transaction();
                    transaction.check_number(&LAGGARDS.at(key), *count).delete(&LAGGARDS.at(key));
                    transaction
                };
                let cleared: Vec<_> = laggards.iter().filter(|it| !left.contains(&it.0)).map(clear).collect();
                if !cleared.is_empty() {
                    self.metadata.commit_each(cleared).await?;
                }
                all &= left.is_empty();
                self.note_obstacle(bucket, failure.as_ref(), progress).await?;
            }
        }
        Ok(all)
    }

    /// Moves those of `names` that are outside their bucket's pool. Returns the ones that still are, and what stopped one.
    async fn bring_in(
        &self,
        bucket: &str,
        names: &[VersionKey],
        progress: &Progress,
    ) -> Result<(HashSet<VersionKey>, Option<Failure>)> {
        let strays = self.strays(bucket, names).await?;
        if strays.is_empty() {
            return Ok((HashSet::new(), None));
        }
        let failure = self.rehomer.rehome(bucket, &strays, progress).await?;
        let left: HashSet<VersionKey> = self.strays(bucket, names).await?.into_iter().map(|it| it.name).collect();
        let failure = failure.filter(|_| !left.is_empty());
        Ok((left, failure))
    }

    async fn strays(&self, bucket: &str, names: &[VersionKey]) -> Result<Vec<Stray>> {
        let Some(home) = self.metadata.get(&BUCKETS.at(&bucket.to_owned())).await? else { return Ok(Vec::new()) };
        let (objects, map) = (versions::find_each(&self.metadata, names).await?, self.cluster.refresh_map().await?.map);
        let stray = |(name, object): (&VersionKey, Option<Stored<_>>)| {
            let record = object.map(|it| it.record).filter(|it| is_outside(&map, home.record.pool, it))?;
            Some(Stray { name: name.clone(), pack: record.member.map(|member| member.pack()) })
        };
        Ok(names.iter().zip(objects).filter_map(stray).collect())
    }

    async fn note_obstacle(&self, bucket: &str, failure: Option<&Failure>, progress: &Progress) -> Result<()> {
        failure.inspect(|failure| progress.note_failure(failure));
        self.rehomer.show_obstacle(bucket, failure).await
    }

    async fn finish_if_done(&self, bucket: &str, recode: &Stored<RecodeRecord>) -> Result<()> {
        if has_laggards(&self.metadata, bucket).await? {
            return Ok(());
        }
        let (place, mut record, mut transaction) =
            (RECODES.at(&bucket.to_owned()), recode.record.clone(), self.lease.transaction());
        record.status.get_or_insert_default().finished_unix_ms = self.host.date().latest;
        transaction.check(&place, Some(recode)).put(&place, &record);
        self.metadata.attempt(transaction).await
    }
}

impl Worker for Recoder {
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
        for (bucket, recode) in self.metadata.all(RECODES.scan()).await? {
            match &recode.record.cursor {
                Some(cursor) => match self.advance(&bucket, (&recode, cursor), progress).await {
                    Ok(()) => rest = Duration::ZERO,
                    Err(failure) => self.note_obstacle(&bucket, Some(&failure), progress).await?,
                },
                None if recode.record.status.as_ref().is_some_and(|it| it.finished_unix_ms != 0) => {}
                None => self.finish_if_done(&bucket, &recode).await?,
            }
        }
        Ok(rest)
    }
}
