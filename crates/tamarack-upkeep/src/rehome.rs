//! Moves some objects of a bucket into its pool, under the rate limit, and only while that weakens none of them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::{self, StreamExt};
use tamarack_cluster::Cluster;
use tamarack_code::Profile;
use tamarack_host::Host;
use tamarack_metadata::Metadata;
use tamarack_metadata::tables::BUCKETS;
use tamarack_objects::packs::{self, Merger, Tenant};
use tamarack_objects::recode::{OBJECTS_AT_ONCE, Rewrite, Rewriter};
use tamarack_objects::{Foundation, Store};
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::ids::StripeId;
use tokio::time::Instant;

use crate::Result;
use crate::episodes::Episodes;
use crate::holds::Holds;
use crate::pace::{Pacer, Setback, coded_bytes};
use crate::worker::{Progress, REST};

/// An object that is outside its bucket's pool, and its pack if it is in one.
pub(crate) struct Stray {
    pub(crate) key: String,
    pub(crate) pack: Option<StripeId>,
}

/// An error stops all the work. The failure inside is that of one object, and the others go on.
type Outcome = Result<Option<Failure>>;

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
        let unread = self.empty_packs(bucket, strays.iter().filter_map(|it| it.pack).collect(), progress).await?;
        let unpacked = strays.iter().filter(|it| it.pack.is_none());
        let rewrites: Vec<_> = unpacked.map(|it| self.rewrite((bucket, &it.key), progress)).collect();
        // All run to their end, or one that cannot begin would undo the work of another that is half done.
        let outcomes: Vec<Outcome> = stream::iter(rewrites).buffer_unordered(OBJECTS_AT_ONCE).collect().await;
        outcomes.into_iter().try_fold(unread, |failure, outcome| Ok(outcome?.or(failure)))
    }

    /// The pool's profile, if stripes may be moved into it now. Those that they replace may survive every loss that
    /// their code can, so each rack must be able to hold its share. A node that is down is only owed a repair in its rack.
    async fn check_ready(&self, pool: u32) -> Result<Profile> {
        let wait = |why: String| Err(ErrorKind::Unavailable.because(format!("waiting for {why}")));
        if self.holds.is_frozen().await? {
            return wait("`tamarack purge`, since no space comes back after a forced recovery".into());
        } else if self.episodes.is_running().await? {
            return wait("a repair, which comes first".into());
        }
        let topology = self.cluster.topology_with(pool).await?;
        let profile = topology.map.pool(pool)?.code.profile();
        for group in topology.map.groups_of_pool(pool)? {
            let ready = profile.determined_racks(topology.writable(group));
            if let Some(rack) = (0..profile.racks()).find(|rack| !ready.contains(rack)) {
                let rack = topology.map.rack_name(group, rack);
                return wait(format!("rack {rack}, where too many nodes are down or full; see `tamarack status`"));
            }
        }
        Ok(profile)
    }

    async fn rewrite(&self, name: (&str, &str), progress: &Progress) -> Outcome {
        let blame = |it: Failure| Failure { message: format!("cannot move {:?}: {it}", name.1), ..it };
        let Some(mut rewrite) = self.rewriter.open(name).await? else { return Ok(None) };
        let mut worked = Duration::ZERO;
        while let bytes @ 1.. = rewrite.next_bytes()
            && let Some(profile) = self.await_ready(&rewrite, worked).await?
        {
            let (started, cross_rack_bytes) = (Instant::now(), bytes as usize + coded_bytes(profile, bytes as usize));
            match self.pacer.run(cross_rack_bytes, async { Ok(rewrite.step().await) }).await {
                Ok(Ok(())) => progress.add_done(bytes),
                Ok(Err(failure)) => return Ok(Some(blame(failure))),
                Err(Setback::Postponed) => {}
                Err(Setback::Failed(failure)) => return Err(failure),
            }
            worked += started.elapsed();
        }
        Ok(None)
    }

    /// An object that is given up must be copied from its start, so it waits for as long as it has `worked`. `None`
    /// if it is no longer wanted.
    async fn await_ready(&self, rewrite: &Rewrite<'_>, worked: Duration) -> Result<Option<Profile>> {
        let deadline = Instant::now() + worked;
        while rewrite.is_wanted().await? {
            match self.check_ready(rewrite.pool()).await {
                Err(_) if Instant::now() < deadline => tokio::time::sleep(REST).await,
                outcome => return outcome.map(Some),
            }
        }
        Ok(None)
    }

    /// All of the bucket's members leave each pack together, so that it is read once and its space comes back at once.
    async fn empty_packs(&self, bucket: &str, sources: BTreeSet<StripeId>, progress: &Progress) -> Outcome {
        let Some(pool) = self.pool_of(bucket).await? else { return Ok(None) };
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
            let cross_rack_bytes = packs::read_bytes(movers) + coded_bytes(self.check_ready(pool).await?, live_bytes);
            match self.pacer.run(cross_rack_bytes, async { Ok(self.merger.recode(pool, movers).await) }).await {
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
