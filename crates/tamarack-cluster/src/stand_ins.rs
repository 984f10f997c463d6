//! A *stand-in* is a pool on the nodes that work now. It takes the puts that their bucket's own pool cannot hold safely.
//!
//! Its objects are outside their bucket's pool, so the mover brings them home once it can, and the empty pool is retired.

use std::collections::BTreeSet;
use std::sync::Arc;

use tamarack_code::{Profile, SlotSet};
use tamarack_host::Host;
use tamarack_metadata::{Metadata, Plan};
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::internal::Ailment;
use tamarack_rpc::store::PoolRole;

use crate::Result;
use crate::cluster::Cluster;
use crate::hardware::Hardware;
use crate::map::{Group, Pool};
use crate::placement::{Site, Standing, place_sized};
use crate::pools::{Pools, by_name, plan_new_pool};
use crate::topology::Topology;

/// Each set of working nodes can need one, and every coordinator keeps them all in memory.
const MOST_STAND_INS: usize = 32;
const NAMES_SHOWN: usize = 12;

/// The nodes and racks that have just failed one writer, though they may still count as up.
#[derive(Debug, Clone, Default)]
pub struct Shunned(BTreeSet<String>);

impl Shunned {
    /// Adds a node or a rack.
    pub fn add(&mut self, name: &str) {
        self.0.insert(name.to_owned());
    }

    /// The slots of `group` whose node takes shards, and is not among them.
    pub fn usable(&self, topology: &Topology, group: &Group) -> SlotSet {
        (0..group.nodes.len()).filter(|&slot| self.spares(topology, &group.nodes[slot])).collect()
    }

    fn spares(&self, topology: &Topology, node: &str) -> bool {
        topology.takes_shards(node) && !self.0.contains(node) && !self.0.contains(&topology.map.nodes[node].rack)
    }

    /// The nodes that a stand-in may use. They are weighed by their room, since some may be nearly full.
    fn sites(&self, topology: &Topology) -> Vec<Site> {
        let site = |name: &String| {
            let report =
                topology.view.report(name).filter(|_| self.spares(topology, name) && !topology.is_draining(name))?;
            let weight = report.room_bytes().max(1) as f64;
            Some(Site {
                name: name.clone(),
                rack: topology.map.nodes[name].rack.clone(),
                weight,
                standing: Standing::Up,
            })
        };
        topology.map.nodes.keys().filter_map(site).collect()
    }

    /// The profile that could stand in for `home` on the other nodes, if any could.
    pub fn stand_in(&self, topology: &Topology, home: Profile) -> Option<Profile> {
        Hardware::of(self.sites(topology).into_iter().map(|site| (site.rack, site.weight as u64))).stand_in(home)
    }

    /// For when none could. It says what to bring back.
    pub fn refusal(&self, topology: &Topology, home: Profile) -> Failure {
        let staying = || topology.map.staying_nodes();
        let working = BTreeSet::from_iter(self.sites(topology).into_iter().map(|site| site.rack));
        let (unit, absent) = match home.racks() {
            1 => (
                "node",
                BTreeSet::from_iter(staying().map(|(name, _)| name).filter(|name| !self.spares(topology, name))),
            ),
            _ => (
                "rack",
                BTreeSet::from_iter(staying().map(|(_, node)| &node.rack).filter(|rack| !working.contains(*rack))),
            ),
        };
        let names = Vec::from_iter(absent.iter().take(NAMES_SHOWN).map(|name| name.as_str())).join(", ");
        let need =
            if home.shards() == 1 { "its node".to_owned() } else { format!("two {unit}s, to survive the loss of one") };
        let is_full = |name: &String| topology.view.report(name).is_some_and(|it| it.ailment() == Ailment::Full);
        if staying().any(|(name, _)| is_full(name)) {
            let message = format!(
                "nodes are out of space; delete objects or add nodes (a put needs {need}, and {names} cannot take it)"
            );
            return ErrorKind::NoSpace.because(message);
        }
        let cure = if absent.is_empty() { format!("add a {unit}") } else { format!("bring back {names}") };
        ErrorKind::Unavailable.because(format!("cannot store safely: a put needs {need}; {cure}"))
    }
}

/// For each pool of buckets that cannot hold every put safely now, the profile that stands in for it, or why none can.
pub fn detours(topology: &Topology) -> impl Iterator<Item = Result<Profile>> {
    let is_short = |id: u32| {
        topology.map.groups_of_pool(id).is_ok_and(|mut it| it.any(|group| !group.is_safe(topology.writable(group))))
    };
    let short = topology.map.pools.iter().filter(move |(id, pool)| pool.role == PoolRole::Home && is_short(**id));
    short.map(|(_, pool)| {
        let (none, home) = (Shunned::default(), pool.code.profile());
        none.stand_in(topology, home).ok_or_else(|| none.refusal(topology, home))
    })
}

/// Finds and places stand-ins. That is safe whoever does it, so it needs no lease.
pub struct StandIns {
    cluster: Arc<Cluster>,
    pools: Arc<Pools>,
    metadata: Metadata,
    host: Host,
    /// Many puts miss a rack at the same moment, and one of them can place the pool for all.
    placing: tokio::sync::Mutex<()>,
}

impl StandIns {
    /// For the map that `cluster` follows.
    pub fn new(cluster: Arc<Cluster>, pools: Arc<Pools>, metadata: Metadata, host: Host) -> Self {
        Self { cluster, pools, metadata, host, placing: Default::default() }
    }

    /// A stand-in for `home` that has none of the `shunned` nodes. It is placed now if there is none yet.
    pub async fn pool_for(&self, home: Profile, shunned: &Shunned) -> Result<u32> {
        if let Some(pool) = find(&self.cluster.serving()?, home, shunned) {
            return Ok(pool);
        }
        let _turn = self.placing.lock().await;
        let pool = self.metadata.transact(|_| self.plan(home, shunned)).await;
        // Whatever has come of that commit, the put has stored nothing.
        let pool = pool.map_err(|failure: Failure| match failure.kind {
            ErrorKind::OutcomeUnknown => Failure { kind: ErrorKind::Unavailable, ..failure },
            _ => failure,
        })?;
        self.cluster.topology_with(pool).await.map(|_| pool)
    }

    async fn plan(&self, home: Profile, shunned: &Shunned) -> Result<Plan<u32>> {
        if let Some(pool) = find(&self.cluster.refresh_map().await?, home, shunned) {
            return Ok(Plan::no_change(pool));
        }
        self.pools.learn_lost_numbers().await?;
        let topology = self.cluster.serving()?;
        if topology.map.pools.values().filter(|pool| pool.role == PoolRole::StandIn).count() >= MOST_STAND_INS {
            let reason = "cannot store safely: too many different nodes have failed lately; `tamarack status` names those to bring back";
            return Err(ErrorKind::Unavailable.because(reason));
        }
        let refusal = || shunned.refusal(&topology, home);
        let profile = shunned.stand_in(&topology, home).ok_or_else(refusal)?;
        let sites = shunned.sites(&topology);
        let groups = place_sized(profile, &sites, self.host.sizes()).map_err(|_| refusal())?;
        tracing::info!(%profile, "placing a stand-in pool, since too few nodes of profile {home} are working");
        Ok(plan_new_pool(&topology.map, profile, PoolRole::StandIn, by_name(groups, &sites)))
    }
}

/// A stand-in that exists, has the profile that a new one would, and is on working nodes alone.
fn find(topology: &Topology, home: Profile, shunned: &Shunned) -> Option<u32> {
    let profile = shunned.stand_in(topology, home)?;
    let is_whole = |group: &Group| shunned.usable(topology, group) == profile.all_slots();
    let will_do = |(id, pool): &(&u32, &Pool)| {
        let is_alike = pool.role == PoolRole::StandIn && pool.code.profile() == profile;
        is_alike && topology.map.groups_of_pool(**id).is_ok_and(|mut groups| groups.all(is_whole))
    };
    topology.map.pools.iter().rfind(will_do).map(|(id, _)| *id)
}
