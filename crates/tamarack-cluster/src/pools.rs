//! Adds pools to the stored map: one for each profile, and a larger one when a recode finds that the cluster has grown.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tamarack_code::Profile;
use tamarack_host::Host;
use tamarack_metadata::tables::{IDLE_POOLS, POOLS};
use tamarack_metadata::{Metadata, Plan, Transaction};
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::store::{PoolRecord, PoolRole};

use crate::Result;
use crate::cluster::Cluster;
use crate::deletion::DeletePermit;
use crate::hardware::{ProfileChoice, protection};
use crate::lost_pools::LostPools;
use crate::map::{ClusterMap, Pool};
use crate::placement::{Site, Standing, group_count, place_sized};
use crate::registry::Registry;
use crate::topology::Topology;

/// Until the nodes have been steady for this long, more of them may be about to report.
const JOINING: Duration = Duration::from_secs(5);
/// A pool is outgrown when a new one would have this many times its groups.
const OUTGROWN: usize = 6;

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

    /// The profile that `choice` stands for now. It is refused if the cluster could lose more than that would survive.
    pub async fn resolve(&self, choice: ProfileChoice) -> Result<Profile> {
        self.registry.register_nodes().await?;
        let map = self.cluster.refresh_map().await?.map;
        match choice.fixed().or(map.fitted) {
            None => Err(ErrorKind::Unavailable.because("the cluster has no node yet")),
            Some(profile) if map.hardware().outclasses(profile) => Err(ErrorKind::Invalid.because(format!(
                "profile {profile} {}, and this cluster has more than that to lose; choose another, or auto",
                protection(profile)
            ))),
            Some(profile) => Ok(profile),
        }
    }

    /// Whether the cluster has grown so much that the groups of `pool` are too few to fill its nodes evenly.
    pub fn is_outgrown(&self, topology: &Topology, pool: &Pool) -> bool {
        group_count(pool.code.profile(), &topology.sites(), self.host.sizes()) >= OUTGROWN * pool.group_count as usize
    }

    /// Makes `transaction`, which points a bucket at `pool`, fail if that is retired first, and the other way round.
    pub async fn occupy(&self, transaction: &mut Transaction, pool: u32) -> Result<()> {
        let place = POOLS.at(&pool);
        let Some(stored) = self.metadata.get(&place).await?.filter(|it| it.record.role() != PoolRole::Retired) else {
            return Err(ErrorKind::Unavailable.because(format!("pool {pool} has just been retired; try again")));
        };
        transaction.check(&place, Some(&stored)).delete(&IDLE_POOLS.at(&pool));
        Ok(())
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
        self.learn_lost_numbers().await?;
        let (Topology { map, .. }, groups) = self.place(profile).await?;
        if let Some(pool) = ample(&map) {
            return Ok(Plan::no_change(pool));
        }
        Ok(plan_new_pool(&map, profile, PoolRole::Home, groups))
    }

    /// It must come before a new pool is planned. After a recovery, the next numbers may be those of a pool that the
    /// metadata has forgotten.
    pub(crate) async fn learn_lost_numbers(&self) -> Result<()> {
        match DeletePermit::ask(&self.metadata).await? {
            Some(_) => Ok(()),
            None => self.lost.restore().await,
        }
    }

    /// The nodes of each group of a new pool, and the topology that they were chosen from.
    async fn place(&self, profile: Profile) -> Result<(Topology, Vec<Vec<String>>)> {
        self.registry.register_nodes().await?;
        let topology = self.cluster.roster().topology();
        let sites = topology.sites();
        let groups = place_sized(profile, &sites, self.host.sizes())
            .map_err(|short| self.refusal(&topology, format!("{short}; add nodes or choose a smaller profile")))?;
        Ok((topology, by_name(groups, &sites)))
    }

    /// For too few racks. It is worth trying again while nodes are still joining.
    fn refusal(&self, topology: &Topology, message: String) -> Failure {
        let joining = self.cluster.roster().now() < topology.view.changed + JOINING;
        if joining { ErrorKind::Unavailable } else { ErrorKind::Invalid }.because(message)
    }
}

/// The `groups` that were placed on `sites`, with the names of their nodes.
pub(crate) fn by_name(groups: Vec<Vec<usize>>, sites: &[Site]) -> Vec<Vec<String>> {
    groups.into_iter().map(|slots| slots.into_iter().map(|site| sites[site].name.clone()).collect()).collect()
}

/// The change of `map` that adds a pool. The outcome is its number.
pub(crate) fn plan_new_pool(map: &ClusterMap, profile: Profile, role: PoolRole, groups: Vec<Vec<String>>) -> Plan<u32> {
    let pool = map.next_pool();
    let record = PoolRecord { profile: Some(profile.into()), group_count: groups.len() as u32, role: role.into() };
    let mut transaction = Transaction::new();
    map.advance(&mut transaction).put(&POOLS.at(&pool), &record);
    (pool..).zip(groups).for_each(|(id, nodes)| map.put_group(&mut transaction, id, nodes));
    Plan::new(transaction, pool)
}
