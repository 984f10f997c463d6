//! Retires the pools that no bucket writes to and that hold no stripe, so that their nodes can leave the cluster.
//!
//! A commit cannot depend on a pool being empty. So a token is written first, which every use of the pool removes. The pool
//! is retired only if it was found empty after that, and the token is still there.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tamarack_cluster::{ClusterMap, DeletePermit, Lease, Pool, stripes};
use tamarack_metadata::Transaction;
use tamarack_metadata::tables::{BUCKETS, GROUPS, IDLE_POOLS, ORPHANS, POOLS};
use tamarack_objects::Foundation;
use tamarack_rpc::store::PoolRole;
use tokio::time::Instant;

use crate::Result;
use crate::frame::worker::{Progress, REST, Worker};

/// By then every coordinator has said which pools its uploads are using, and a new pool has been given to its bucket.
const IDLE_TIME: Duration = Duration::from_secs(5);

/// A pool that has looked unused since its token was written.
#[derive(Clone, Copy)]
struct Idle {
    token: u64,
    since: Instant,
}

pub(crate) struct Retirer {
    below: Foundation,
    lease: Lease,
    idle: BTreeMap<u32, Idle>,
}

impl Retirer {
    pub(crate) fn new(below: &Foundation, lease: Lease) -> Self {
        Self { below: below.clone(), lease, idle: BTreeMap::new() }
    }

    /// Those of `pools` that have no stripe, no orphan that waits for an operator, and no writer.
    async fn unused(&self, map: &ClusterMap, mut pools: BTreeSet<u32>) -> Result<BTreeSet<u32>> {
        let Foundation { metadata, sessions, .. } = &self.below;
        if pools.is_empty() {
            return Ok(pools);
        }
        let usage = sessions.usage().await?;
        let with_stripes = stripes::census(metadata).await?.into_iter().map(|class| class.group);
        let with_orphans = metadata.all(ORPHANS.scan()).await?.into_iter().map(|(group, _)| group);
        let used = BTreeSet::from_iter(with_stripes.chain(with_orphans).filter_map(|group| map.pool_of_group(group)));
        pools.retain(|pool| !used.contains(pool) && !usage.writes_to(*pool));
        Ok(pools)
    }

    /// The change of `map` that gives a pool another role.
    fn recast(&self, map: &ClusterMap, id: u32, role: PoolRole) -> Transaction {
        let mut transaction = self.lease.transaction();
        map.advance(&mut transaction).put(&POOLS.at(&id), &Pool { role, ..map.pools[&id].clone() }.record());
        transaction
    }

    async fn retire(&self, _: DeletePermit, map: &ClusterMap, id: u32, token: u64) -> Result<bool> {
        let mut transaction = self.recast(map, id, PoolRole::Retired);
        transaction.check_number(&IDLE_POOLS.at(&id), token).delete(&IDLE_POOLS.at(&id));
        for group in map.groups_of_pool(id)? {
            transaction.delete(&GROUPS.at(&group.id));
        }
        Ok(self.below.metadata.commit(transaction).await?.applied())
    }
}

impl Worker for Retirer {
    const NAME: &str = "retiring pools";
    const UNIT: &str = "pool";

    async fn step(&mut self, progress: &Progress) -> Result<Duration> {
        let Foundation { metadata, cluster, host, .. } = &self.below;
        let topology = cluster.serving()?;
        let map = &*topology.map;
        // The cluster's own pool stays, ready for the next bucket.
        let mut homes = BTreeSet::from_iter(map.pool_of(topology.profile()).map(|(id, _)| id));
        if map.pools.iter().all(|(id, pool)| homes.contains(id) && pool.role == PoolRole::Home) {
            return Ok(2 * REST);
        }
        let Some(permit) = DeletePermit::ask(metadata).await? else { return Ok(2 * REST) };
        homes.extend(metadata.all(BUCKETS.scan()).await?.into_iter().map(|(_, bucket)| bucket.record.pool));
        for (&id, pool) in map.pools.iter().filter(|(_, pool)| pool.role != PoolRole::StandIn) {
            let role = if homes.contains(&id) { PoolRole::Home } else { PoolRole::Emptying };
            if role != pool.role {
                metadata.attempt(self.recast(map, id, role)).await?;
                return cluster.refresh_map().await.map(|_| REST / 10);
            }
        }
        let unused = self.unused(map, map.pools.keys().copied().filter(|id| !homes.contains(id)).collect()).await?;
        self.idle.retain(|id, _| unused.contains(id));
        for id in unused {
            match self.idle.get(&id).copied() {
                None => {
                    let (token, mut transaction) = (host.token(), self.lease.transaction());
                    transaction.put_number(&IDLE_POOLS.at(&id), token);
                    metadata.require(transaction).await?;
                    self.idle.insert(id, Idle { token, since: Instant::now() });
                }
                Some(Idle { token, since }) if since.elapsed() >= IDLE_TIME => {
                    self.idle.remove(&id);
                    progress.add_done(self.retire(permit, map, id, token).await?.into());
                    return cluster.refresh_map().await.map(|_| REST / 10);
                }
                Some(_) => {}
            }
        }
        Ok(2 * REST)
    }
}
