//! Moves some objects of a bucket into its pool, under the rate limit, and only while that weakens none of them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::{self, StreamExt};
use tamarack_cluster::Cluster;
use tamarack_code::Profile;
use tamarack_host::Host;
use tamarack_metadata::tables::{BUCKETS, OBSTACLES};
use tamarack_metadata::{Metadata, Transaction, VersionKey};
use tamarack_objects::packs::{self, Merger, Tenant};
use tamarack_objects::recode::{OBJECTS_AT_ONCE, Rewrite, Rewriter};
use tamarack_objects::{Foundation, Store, beyond_locality};
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::ids::StripeId;
use tokio::time::Instant;

use crate::Result;
use crate::deference::Priority;
use crate::episodes::Episodes;
use crate::holds::Holds;
use crate::pace::{Pacer, Setback, coded_bytes};
use crate::worker::{Progress, REST};

/// How every failure that is only a wait begins.
const WAITING: &str = "waiting for ";
/// An object that is given up must be copied from its start, so it waits for as long as it has worked, or else this long.
const LEAST_PATIENCE: Duration = Duration::from_secs(30);

/// A version that is outside its bucket's pool, and its pack if it is in one.
pub(crate) struct Stray {
    pub(crate) name: VersionKey,
    pub(crate) pack: Option<StripeId>,
}

/// An error stops all the work. The failure inside is that of one object, and the others go on.
type Outcome = Result<Option<Failure>>;

/// What has come of one turn of a rewrite.
enum Turn {
    /// A failure here is the end of it.
    Copied(Result<()>),
    /// The rate limit has no room yet.
    Postponed,
    Complete,
    /// The object or its bucket has changed.
    Unwanted,
}

#[derive(Clone)]
pub(crate) struct Rehomer {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    host: Host,
    rewriter: Arc<Rewriter>,
    merger: Arc<Merger>,
    pacer: Arc<Pacer>,
    holds: Holds,
    episodes: Episodes,
}

impl Rehomer {
    pub(crate) fn new(below: &Foundation, store: &Store, pacer: Arc<Pacer>, holds: Holds, episodes: Episodes) -> Self {
        let (Foundation { metadata, cluster, host, .. }, rewriter, merger) =
            (below.clone(), store.rewriter.clone(), store.merger.clone());
        Self { metadata, cluster, host, rewriter, merger, pacer, holds, episodes }
    }

    /// Those that change meanwhile may stay where they are with no failure, so the caller must look again.
    pub(crate) async fn rehome(&self, bucket: &str, strays: &[Stray], progress: &Progress) -> Outcome {
        let Some(pool) = self.pool_of(bucket).await? else { return Ok(None) };
        self.check_ready((bucket, pool)).await?;
        let unread =
            self.empty_packs((bucket, pool), strays.iter().filter_map(|it| it.pack).collect(), progress).await?;
        let rewrite = async |name: &VersionKey| {
            // Nothing is begun while others wait, and those run to their end, since they may be half done.
            self.check_ready((bucket, pool)).await?;
            let blame = |it: Failure| Failure { message: format!("cannot move {:?}: {it}", name.key), ..it };
            Ok(self.rewrite(name, progress).await.err().map(blame))
        };
        let rewrites: Vec<_> = strays.iter().filter(|it| it.pack.is_none()).map(|it| rewrite(&it.name)).collect();
        let outcomes: Vec<Outcome> = stream::iter(rewrites).buffer_unordered(OBJECTS_AT_ONCE).collect().await;
        outcomes.into_iter().try_fold(unread, |failure, outcome| Ok(outcome?.or(failure)))
    }

    /// Shows what holds up a bucket's recode, or that nothing does.
    pub(crate) async fn show_obstacle(&self, bucket: &str, failure: Option<&Failure>) -> Result<()> {
        let (place, mut transaction) = (OBSTACLES.at(&bucket.to_owned()), Transaction::new());
        match (self.metadata.get(&place).await?, failure) {
            (shown, Some(failure)) if shown.as_ref().is_none_or(|it| it.record != failure.message) => {
                transaction.put(&place, &failure.message)
            }
            (Some(_), None) => transaction.delete(&place),
            _ => return Ok(()),
        };
        self.metadata.require(transaction).await
    }

    /// The pool's profile, if stripes may be moved into it now. Either way the recode's status says so.
    async fn check_ready(&self, (bucket, pool): (&str, u32)) -> Result<Profile> {
        let wait =
            self.reason_to_wait(pool).await?.map(|why| ErrorKind::Unavailable.because(format!("{WAITING}{why}")));
        let shown = self.metadata.get(&OBSTACLES.at(&bucket.to_owned())).await?;
        if wait.is_some() || shown.is_some_and(|it| it.record.starts_with(WAITING)) {
            self.show_obstacle(bucket, wait.as_ref()).await?;
        }
        wait.map_or(Ok(self.cluster.serving()?.map.pool(pool)?.code.profile()), Err)
    }

    /// The old stripes may survive as many lost racks as their code can, so each rack must be able to hold its share
    /// of the new. A node that is down is only owed a repair inside its rack.
    async fn reason_to_wait(&self, pool: u32) -> Result<Option<String>> {
        let topology = self.cluster.topology_with(pool).await?;
        if self.holds.is_frozen().await? {
            return Ok(Some("`tamarack purge`, since no space comes back after a recovery".into()));
        } else if self.episodes.is_running().await? {
            return Ok(Some("a repair, which comes first".into()));
        }
        Ok(topology.map.groups_of_pool(pool)?.find_map(|group| {
            let slot = beyond_locality(group, topology.writable(group)).iter().next()?;
            let rack = topology.map.rack_name(group, group.profile().rack_of(slot));
            Some(format!("rack {rack}, where too many nodes are down or full; see `tamarack status`"))
        }))
    }

    async fn rewrite(&self, name: &VersionKey, progress: &Progress) -> Result<()> {
        let Some(mut rewrite) = self.rewriter.open(name).await? else { return Ok(()) };
        let (began, mut moved) = (Instant::now(), Instant::now());
        loop {
            let bytes = rewrite.next_bytes();
            match self.advance(&name.bucket, &mut rewrite).await {
                Ok(Turn::Copied(written)) => {
                    written?;
                    progress.add_done(bytes);
                    moved = Instant::now();
                }
                Ok(Turn::Postponed) => moved = Instant::now(),
                Ok(Turn::Complete) => return rewrite.commit().await,
                Ok(Turn::Unwanted) => return Ok(()),
                Err(failure) if moved.elapsed() > LEAST_PATIENCE.max(moved - began) => return Err(failure),
                Err(_) => tokio::time::sleep(REST).await,
            }
        }
    }

    /// After an error, nothing is lost, and it can be tried again.
    async fn advance(&self, bucket: &str, rewrite: &mut Rewrite<'_>) -> Result<Turn> {
        let bytes = rewrite.next_bytes() as usize;
        if !rewrite.is_wanted().await? {
            return Ok(Turn::Unwanted);
        } else if bytes == 0 {
            return match rewrite.is_on_every_rack().await {
                Ok(true) => Ok(Turn::Complete),
                Ok(false) => Err(ErrorKind::Unavailable.because("a rack has missed some of its new stripes")),
                Err(failure) => Ok(Turn::Copied(Err(failure))),
            };
        }
        let cross_rack_bytes = bytes + coded_bytes(self.check_ready((bucket, rewrite.pool())).await?, bytes);
        let copy = async {
            let pieces = rewrite.read().await?;
            Ok(Turn::Copied(rewrite.write(pieces).await))
        };
        self.pacer
            .run(Priority::Chore, cross_rack_bytes, copy)
            .await
            .or_else(|setback| setback.failure().map_or(Ok(Turn::Postponed), Err))
    }

    /// All of the bucket's members leave each pack together, so that it is read once and its space comes back at once.
    async fn empty_packs(
        &self,
        (bucket, pool): (&str, u32),
        sources: BTreeSet<StripeId>,
        progress: &Progress,
    ) -> Outcome {
        let (map, mut failure) = (self.cluster.topology_with(pool).await?.map, None);
        let full_weight = packs::full_weight(map.pool(pool)?.code.profile(), self.host.sizes());
        let (mut movers, mut weight) = (Vec::new(), 0);
        for source in sources.into_iter().filter(|it| map.pool_of_group(it.group) != Some(pool)) {
            for tenant in self.merger.tenants(source).await?.into_iter().filter(|it| it.name().0 == bucket) {
                if weight + tenant.weight() > full_weight {
                    failure = self.fill_pack((bucket, pool), &std::mem::take(&mut movers), progress).await?.or(failure);
                    weight = 0;
                }
                weight += tenant.weight();
                movers.push(tenant);
            }
        }
        Ok(self.fill_pack((bucket, pool), &movers, progress).await?.or(failure))
    }

    async fn fill_pack(&self, (bucket, pool): (&str, u32), movers: &[Tenant], progress: &Progress) -> Outcome {
        let live_bytes: usize = movers.iter().map(|it| it.member.length as usize).sum();
        while !movers.is_empty() && self.pool_of(bucket).await? == Some(pool) {
            let cross_rack_bytes =
                packs::read_bytes(movers) + coded_bytes(self.check_ready((bucket, pool)).await?, live_bytes);
            match self
                .pacer
                .run(Priority::Chore, cross_rack_bytes, async { Ok(self.merger.recode(pool, movers).await) })
                .await
            {
                Ok(outcome) => return outcome.inspect(|_| progress.add_done(live_bytes as u64)),
                Err(Setback::Postponed) => {}
                Err(Setback::Failed(failure)) => return Err(failure),
            }
        }
        Ok(None)
    }

    async fn pool_of(&self, bucket: &str) -> Result<Option<u32>> {
        Ok(self.metadata.get(&BUCKETS.at(&bucket.to_owned())).await?.map(|it| it.record.pool))
    }
}
