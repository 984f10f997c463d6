//! Whether requests can succeed, for load balancers.

use std::sync::Arc;

use tamarack_cluster::{Cluster, Group, Topology};
use tamarack_metadata::Metadata;
use tamarack_metadata::tables::EPOCH;
use tamarack_rpc::error::ErrorKind;

use crate::Result;
use crate::foundation::Foundation;
use crate::writing::write_quorum::WriteQuorum;

/// Each answer costs one read of the metadata, and no call to a rack.
pub struct Health {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    rule: WriteQuorum,
}

impl Health {
    pub(crate) fn new(below: &Foundation, rule: WriteQuorum) -> Self {
        Self { metadata: below.metadata.clone(), cluster: below.cluster.clone(), rule }
    }

    /// Fails unless this coordinator serves, and reaches its metadata.
    pub async fn ready(&self) -> Result<()> {
        self.every_group(|_, _| true).await
    }

    /// Also fails if too few nodes are up to read from some group.
    pub async fn readable(&self) -> Result<()> {
        self.every_group(|topology, group| group.code.decodable(topology.reachable(group))).await
    }

    /// Also fails if too few can take a put in some group, or the metadata has no room for one.
    pub async fn writable(&self) -> Result<()> {
        self.metadata.custody().check_room()?;
        self.every_group(|topology, group| self.rule.is_met(group.profile(), topology.writable(group))).await
    }

    async fn every_group(&self, holds: impl Fn(&Topology, &Group) -> bool) -> Result<()> {
        let topology = self.cluster.serving()?;
        self.metadata.number(&EPOCH).await?;
        let all = topology.map.groups.values().all(|group| holds(&topology, group));
        all.then_some(()).ok_or_else(|| ErrorKind::Unavailable.because("too many nodes are down or full"))
    }
}
