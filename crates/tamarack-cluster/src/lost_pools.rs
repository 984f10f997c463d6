//! Puts back on record the pools and nodes that the [signposts](crate::signposts) have, and that restored metadata lacks.

use std::sync::Arc;

use tamarack_metadata::tables::{NODES, POOLS};
use tamarack_metadata::{Metadata, Plan, Transaction};
use tamarack_rpc::store::{NodeRecord, Signpost};

use crate::Result;
use crate::cluster::Cluster;
use crate::registry::Registry;
use crate::signposts::Signposts;

/// Restores pools. That is safe whoever does it, so it needs no lease.
pub struct LostPools {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    registry: Arc<Registry>,
    signposts: Arc<Signposts>,
}

impl LostPools {
    /// For the map that `cluster` follows.
    pub fn new(metadata: Metadata, cluster: Arc<Cluster>, registry: Arc<Registry>, signposts: Arc<Signposts>) -> Self {
        Self { metadata, cluster, registry, signposts }
    }

    /// Afterwards their stripes are orphans like any other: counted, kept until `tamarack purge`, and open to a rescue.
    pub async fn restore(&self) -> Result<()> {
        self.registry.register_nodes().await?;
        if let Some(signpost) = self.signposts.read(&self.cluster.refresh_map().await?).await? {
            self.metadata.transact(|_| self.plan(&signpost)).await?;
        }
        self.cluster.refresh_map().await.map(drop)
    }

    async fn plan(&self, signpost: &Signpost) -> Result<Plan<()>> {
        let map = self.cluster.refresh_map().await?.map;
        let mut transaction = Transaction::new();
        // A node that is switched off must count as down and not as unknown, or a purge would not wait for its shards.
        for (name, node) in signpost.nodes.iter().filter(|(name, _)| !map.nodes.contains_key(*name)) {
            transaction.put(&NODES.at(name), &NodeRecord { generation: 0, ..node.clone() });
        }
        for (&id, pool) in &signpost.pools {
            let groups = id..id + pool.group_count;
            if groups.clone().all(|group| !map.groups.contains_key(&group) && !map.is_retired(group)) {
                tracing::warn!(pool = id, "restoring a pool that the metadata did not know");
                transaction.put(&POOLS.at(&id), pool);
                for (&group, record) in signpost.groups.range(groups) {
                    map.put_group(&mut transaction, group, record.nodes.clone());
                }
            }
        }
        if !transaction.changes_nothing() {
            map.advance(&mut transaction);
        }
        Ok(Plan::new(transaction, ()))
    }
}
