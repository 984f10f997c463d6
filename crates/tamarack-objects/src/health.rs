//! Whether requests can succeed, for load balancers.

use std::sync::Arc;

use tamarack_cluster::{Cluster, detours};
use tamarack_keyring::Keyring;
use tamarack_metadata::Metadata;
use tamarack_metadata::tables::EPOCH;
use tamarack_rpc::error::ErrorKind;

use crate::Result;
use crate::foundation::Foundation;

/// Each answer costs a read or two of the metadata. No rack is called, once the keys are in memory.
pub struct Health {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    keyring: Arc<Keyring>,
}

impl Health {
    pub(crate) fn new(below: &Foundation) -> Self {
        Self { metadata: below.metadata.clone(), cluster: below.cluster.clone(), keyring: below.keyring.clone() }
    }

    /// Fails unless this coordinator serves, reaches its metadata, and has the keys.
    pub async fn ready(&self) -> Result<()> {
        self.cluster.serving()?;
        self.metadata.number(&EPOCH).await?;
        self.keyring.current().await.map(drop)
    }

    /// Also fails if too few nodes are up to read from some group.
    pub async fn readable(&self) -> Result<()> {
        self.ready().await?;
        let topology = self.cluster.serving()?;
        let all = topology.map.groups.values().all(|group| group.code.decodable(topology.reachable(group)));
        all.then_some(()).ok_or_else(|| ErrorKind::Unavailable.because("too many nodes are down or full"))
    }

    /// Also fails if too few can take a put, even in a stand-in pool, or the metadata has no room for one.
    pub async fn writable(&self) -> Result<()> {
        self.metadata.custody().check_room()?;
        detours(&self.cluster.serving()?).try_for_each(|stand_in| stand_in.map(drop))?;
        self.ready().await
    }
}
