//! Adds pools to the stored map: one for each profile, and a larger one when a recode finds that the cluster has grown.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tamarack_code::Profile;
use tamarack_host::Host;
use tamarack_metadata::tables::POOLS;
use tamarack_metadata::{Metadata, Plan, Transaction};
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::store::PoolRecord;

use crate::Result;
use crate::cluster::Cluster;
use crate::deletion::DeletePermit;
use crate::lost_pools::LostPools;
use crate::map::ClusterMap;
use crate::placement::{Site, Standing, place_sized};
use crate::registry::Registry;
use crate::topology::Topology;

/// Until the nodes have been steady for this long, more of them may be about to report.
const JOINING: Duration = Duration::from_secs(5);

/// A pool with enough groups for the cluster's present size.
pub struct Proposal {
    /// Its profile.
    pub profile: Profile,
    /// Its number, if it exists.
    pub pool: Option<u32>,
    /// The nodes of each group, as they are or would be.
    pub groups: Vec<Vec<String>>,
}

/// Finds and places pools. That is safe whoever does it, so it needs no lease.
pub struct Pools {
    cluster: Arc<Cluster>,
    registry: Arc<Registry>,
    metadata: Metadata,
    host: Host,
    lost: Arc<LostPools>,
}

impl Pools {
    /// For the map that `cluster` follows.
    pub fn new(
        cluster: Arc<Cluster>,
        registry: Arc<Registry>,
        lost: Arc<LostPools>,
        metadata: Metadata,
        host: Host,
    ) -> Self {
        Self { cluster, registry, metadata, host, lost }
    }

    /// The pool of a profile, which is placed now if it has none.
    pub async fn pool_for(&self, profile: Profile) -> Result<u32> {
        self.pool_with(profile, 1).await
    }

    /// What a recode to `profile` would move into. It adds no pool, and fails unless the racks for one are up.
    pub async fn propose(&self, profile: Profile) -> Result<Proposal> {
        let (topology, placed) = self.place(profile).await?;
        let mut racks = BTreeMap::<String, (usize, usize)>::new();
        for site in topology.sites().into_iter().filter(Site::stays) {
            let (staying, up) = racks.entry(site.rack).or_default();
            (*staying, *up) = (*staying + 1, *up + usize::from(site.standing == Standing::Up));
        }
        let ready = racks.values().filter(|(staying, up)| *staying >= profile.width() && *up >= profile.locality());
        if let ready = ready.count()
            && ready < profile.racks()
        {
            let message =
                format!("profile {profile} needs {} racks, and only {ready} are up; start the others", profile.racks());
            return Err(self.refusal(&topology, message));
        }
        let pool =
            topology.map.pool_of(profile).filter(|(_, pool)| pool.group_count as usize >= placed.len()).map(|it| it.0);
        let groups = match pool {
            Some(pool) => topology.map.groups_of_pool(pool)?.map(|group| group.nodes.clone()).collect(),
            None => placed,
        };
        Ok(Proposal { profile, pool, groups })
    }

    /// The pool that was proposed, which is placed now if it does not exist.
    pub async fn accept(&self, proposal: &Proposal) -> Result<u32> {
        self.pool_with(proposal.profile, proposal.groups.len()).await
    }

    async fn pool_with(&self, profile: Profile, least_groups: usize) -> Result<u32> {
        let pool = self.metadata.transact(|_| self.plan_pool(profile, least_groups)).await?;
        self.cluster.refresh_map().await.map(|_| pool)
    }

    async fn plan_pool(&self, profile: Profile, least_groups: usize) -> Result<Plan<u32>> {
        let ample = |map: &ClusterMap| {
            map.pool_of(profile).filter(|(_, pool)| pool.group_count as usize >= least_groups).map(|(id, _)| id)
        };
        if let Some(pool) = ample(&self.cluster.refresh_map().await?.map) {
            return Ok(Plan::no_change(pool));
        }
        // After a recovery, the next numbers may be those of a pool that the metadata has forgotten.
        if DeletePermit::ask(&self.metadata).await?.is_none() {
            self.lost.restore().await?;
        }
        let (Topology { map, .. }, groups) = self.place(profile).await?;
        if let Some(pool) = ample(&map) {
            return Ok(Plan::no_change(pool));
        }
        let pool = map.groups.last_key_value().map_or(1, |(last, _)| last + 1);
        let mut transaction = Transaction::new();
        let record = PoolRecord { profile: Some(profile.into()), group_count: groups.len() as u32 };
        map.advance(&mut transaction).put(&POOLS.at(&pool), &record);
        (pool..).zip(groups).for_each(|(id, nodes)| map.put_group(&mut transaction, id, nodes));
        Ok(Plan::new(transaction, pool))
    }

    /// The nodes of each group of a new pool, and the topology that they were chosen from.
    async fn place(&self, profile: Profile) -> Result<(Topology, Vec<Vec<String>>)> {
        self.registry.register_nodes().await?;
        let topology = self.cluster.roster().topology();
        let sites = topology.sites();
        let groups = place_sized(profile, &sites, self.host.sizes())
            .map_err(|short| self.refusal(&topology, format!("{short}; add nodes or choose a smaller profile")))?;
        let names = |slots: Vec<usize>| slots.into_iter().map(|site| sites[site].name.clone()).collect();
        Ok((topology, groups.into_iter().map(names).collect()))
    }

    /// For too few racks. It is worth trying again while nodes are still joining.
    fn refusal(&self, topology: &Topology, message: String) -> Failure {
        let joining = self.cluster.roster().now() < topology.view.changed + JOINING;
        if joining { ErrorKind::Unavailable } else { ErrorKind::Invalid }.because(message)
    }
}
