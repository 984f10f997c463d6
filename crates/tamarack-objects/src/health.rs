//! Whether requests can succeed, for load balancers.

use std::sync::Arc;

use tamarack_cluster::{Cluster, Group, Shunned, Topology};
use tamarack_metadata::Metadata;
use tamarack_metadata::tables::EPOCH;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::store::PoolRole;

use crate::Result;
use crate::foundation::Foundation;

/// Each answer costs one read of the metadata, and no call to a rack.
pub struct Health {
    metadata: Metadata,
    cluster: Arc<Cluster>,
}

impl Health {
    pub(crate) fn new(below: &Foundation) -> Self {
        Self { metadata: below.metadata.clone(), cluster: below.cluster.clone() }
    }

    /// Fails unless this coordinator serves, and reaches its metadata.
    pub async fn ready(&self) -> Result<()> {
        self.every_group(|_, _| true).await
    }

    /// Also fails if too few nodes are up to read from some group.
    pub async fn readable(&self) -> Result<()> {
        self.every_group(|topology, group| group.code.decodable(topology.reachable(group))).await
    }

    /// Also fails if too few can take a put, even in a stand-in pool, or the metadata has no room for one.
    pub async fn writable(&self) -> Result<()> {
        self.metadata.custody().check_room()?;
        let topology = self.cluster.serving()?;
        let mut homes = topology.map.pools.iter().filter(|(_, pool)| pool.role == PoolRole::Home);
        homes.try_for_each(|(&id, pool)| {
            let is_safe = topology.map.groups_of_pool(id)?.all(|group| group.is_safe(topology.writable(group)));
            let (none, home) = (Shunned::default(), pool.code.profile());
            if is_safe || none.stand_in(&topology, home).is_some() {
                Ok(())
            } else {
                Err(none.refusal(&topology, home))
            }
        })?;
        self.ready().await
    }

    async fn every_group(&self, holds: impl Fn(&Topology, &Group) -> bool) -> Result<()> {
        let topology = self.cluster.serving()?;
        self.metadata.number(&EPOCH).await?;
        let all = topology.map.groups.values().all(|group| holds(&topology, group));
        all.then_some(()).ok_or_else(|| ErrorKind::Unavailable.because("too many nodes are down or full"))
    }
}
