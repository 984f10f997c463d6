//! Puts back on record the pools that the nodes have [signposts](crate::signposts) for, and that restored metadata lacks.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::future::try_join_all;
use tamarack_host::{Host, Sizes};
use tamarack_metadata::{Metadata, Plan, Transaction};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::internal::KeyRange;

use crate::Result;
use crate::cluster::Cluster;
use crate::placement::place_sized;
use crate::racks::Racks;
use crate::registry::Registry;
use crate::signposts::{Signpost, Signposts};
use crate::topology::Topology;

/// By group and slot, a node that has shards for it.
type Holders<'a> = BTreeMap<(u32, usize), &'a String>;

/// Restores pools. That is safe whoever does it, so it needs no lease.
pub struct LostPools {
    /// Where the pools are recorded.
    pub metadata: Metadata,
    /// The topology.
    pub cluster: Arc<Cluster>,
    /// Calls to the nodes.
    pub racks: Arc<Racks>,
    /// Records the nodes that have joined since the backup.
    pub registry: Arc<Registry>,
    /// What the nodes know of pools.
    pub signposts: Arc<Signposts>,
    /// The sizes that placement goes by.
    pub host: Host,
}

impl LostPools {
    /// Afterwards their stripes are orphans like any other: counted, kept until `tamarack purge`, and open to a rescue.
    pub async fn restore(&self) -> Result<()> {
        self.registry.register_nodes().await?;
        for signpost in self.signposts.read(&self.cluster.refresh_map().await?).await? {
            self.metadata.transact(|_| self.plan(signpost)).await?;
        }
        self.cluster.refresh_map().await.map(drop)
    }

    async fn plan(&self, signpost: Signpost) -> Result<Plan<()>> {
        let topology = &self.cluster.refresh_map().await?;
        if topology.map.groups.range(signpost.groups()).next().is_some() {
            return Ok(Plan::no_change(()));
        }
        let holders = self.holders(topology).await?;
        let mut groups = Vec::from_iter(signpost.groups().map(|id| as_it_was(topology, &holders, signpost, id)));
        // The other groups are placed afresh. A rescue also reads the shards that this leaves on the wrong nodes.
        if groups.contains(&None) {
            for (group, fresh) in groups.iter_mut().zip(self.place_afresh(topology, signpost)?) {
                group.get_or_insert(fresh);
            }
        }
        tracing::warn!(signpost.pool, profile = %signpost.profile, "restoring a pool that the metadata did not know");
        let mut transaction = Transaction::new();
        topology.map.add_pool(
            &mut transaction,
            signpost.pool,
            signpost.profile,
            groups.into_iter().flatten().collect(),
        );
        Ok(Plan::new(transaction, ()))
    }

    async fn holders<'a>(&self, topology: &'a Topology) -> Result<Holders<'a>> {
        let nodes = Vec::from_iter(topology.map.nodes.keys().filter(|node| topology.disk(node).is_some()));
        let lists = nodes.iter().map(|node| self.racks.slots(topology, node, KeyRange::default()));
        let lists = try_join_all(Vec::from_iter(lists)).await?;
        Ok(nodes.into_iter().zip(lists).flat_map(|(node, slots)| slots.into_iter().map(move |it| (it, node))).collect())
    }

    fn place_afresh(&self, topology: &Topology, signpost: Signpost) -> Result<Vec<Vec<String>>> {
        let sites = topology.sites();
        let sizes = Sizes { least_groups: signpost.group_count as usize, slots_per_node: 0, ..*self.host.sizes() };
        let groups = place_sized(signpost.profile, &sites, &sizes).map_err(|short| {
            ErrorKind::Unavailable
                .because(format!("objects may have been recoded since the backup, but {short}; start the other racks"))
        })?;
        Ok(groups.into_iter().map(|slots| slots.into_iter().map(|site| sites[site].name.clone()).collect()).collect())
    }
}

/// The nodes that hold a group's slots, if there is one for each and they keep to the rules of placement.
fn as_it_was(topology: &Topology, holders: &Holders<'_>, signpost: Signpost, group: u32) -> Option<Vec<String>> {
    let profile = signpost.profile;
    let nodes: Vec<&String> =
        (0..profile.shards()).map(|slot| holders.get(&(group, slot)).copied()).collect::<Option<_>>()?;
    let racks = Vec::from_iter(nodes.iter().map(|node| &topology.map.nodes[*node].rack));
    let is_lawful = BTreeSet::from_iter(&nodes).len() == nodes.len()
        && BTreeSet::from_iter(&racks).len() == profile.racks()
        && racks.chunks(profile.width()).all(|share| share.iter().all(|rack| *rack == share[0]));
    is_lawful.then(|| nodes.into_iter().cloned().collect())
}
