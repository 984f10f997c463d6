//! One consistent picture of the placement and of who is up.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tamarack_code::{Layout, Profile, SlotSet};
use tamarack_rpc::api::{NodeState, Ticket};
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::internal::{Ailment, Fetch, Mark, NodeRef, Route, Share, Stamp, StripeRef};
use tamarack_rpc::record::FORMAT;
use tamarack_rpc::store::StripeRecord;
use tamarack_rpc::ticket;

use crate::admission::{Phase, Verdict, cluster_of, marks_of};
use crate::hardware::Hardware;
use crate::map::{ClusterMap, Group};
use crate::membership::{NodeView, View};
use crate::placement::{Site, Standing};

/// A snapshot. It is cheap to clone.
#[derive(Debug, Clone)]
pub struct Topology {
    /// The placement.
    pub map: Arc<ClusterMap>,
    /// Who is up.
    pub view: Arc<View>,
    /// Whether this coordinator serves.
    pub phase: Phase,
    /// The profile that the operator has given the cluster, unless it is to take whichever fits.
    pub(crate) chosen: Option<Profile>,
    /// What the phase rests on.
    pub(crate) verdict: Verdict,
    /// A point that the metadata has reached.
    pub(crate) mark: Mark,
}

impl Topology {
    /// One of a coordinator that has yet to judge its metadata.
    pub fn new(map: ClusterMap, view: View) -> Self {
        let phase = Phase::Waiting("the coordinator is starting".into());
        Self {
            map: Arc::new(map),
            view: Arc::new(view),
            phase,
            chosen: None,
            verdict: Verdict::default(),
            mark: Mark::default(),
        }
    }

    /// The cluster's own profile, in which the metadata is backed up. Without a map it goes by the nodes that have reported.
    pub fn profile(&self) -> Profile {
        let heard = || Hardware::of(self.view.up().map(|(_, it)| (&it.rack, it.report.capacity_bytes))).fitted();
        self.chosen.or(self.map.fitted).or_else(heard).unwrap_or(Profile::SINGLE_COPY)
    }

    /// Metadata that may not belong with the nodes leaves no mark on them.
    pub(crate) fn stamp(&self) -> Stamp {
        let (ClusterMap { cluster, epoch, .. }, Mark { lineage, position }) = (&*self.map, self.mark);
        match self.verdict.agrees {
            true => Stamp { cluster: *cluster, position, lineage, epoch: *epoch, format: FORMAT },
            false => Stamp { cluster: *cluster, ..Stamp::default() },
        }
    }

    /// The cluster whose data most of the nodes that are up hold; 0 if none holds any.
    pub(crate) fn commonest_cluster(&self) -> u64 {
        let mut clusters: BTreeMap<u64, usize> = BTreeMap::new();
        self.view.up().for_each(|(_, node)| *clusters.entry(cluster_of(&node.report)).or_default() += 1);
        clusters.into_iter().filter(|(id, _)| *id != 0).max_by_key(|(_, nodes)| *nodes).map_or(0, |(id, _)| id)
    }

    /// For calls to the nodes of that cluster, which the metadata may not know.
    pub(crate) fn for_commonest_cluster(self) -> Self {
        let map = Arc::new(ClusterMap { cluster: self.commonest_cluster(), ..ClusterMap::default() });
        Self { map, verdict: Verdict::default(), ..self }
    }

    /// The highest figures that any node of `cluster` has reported.
    pub(crate) fn highest_stamp(&self, cluster: u64) -> Stamp {
        let stamps = self.view.nodes.values().filter_map(|node| node.report.stamp);
        stamps.filter(|stamp| stamp.cluster == cluster).fold(Stamp { cluster, ..Stamp::default() }, Stamp::merge)
    }

    /// How far the metadata had come for the nodes of `cluster`.
    pub(crate) fn marks_of(&self, cluster: u64) -> Vec<Mark> {
        marks_of(self.view.nodes.values().map(|node| &node.report), cluster)
    }

    /// The racks whose nodes are all being emptied.
    pub(crate) fn drained_racks(&self) -> BTreeSet<String> {
        let is_drained = |rack: &&String| self.map.nodes.values().all(|node| node.draining || node.rack != **rack);
        self.map
            .nodes
            .values()
            .filter(|node| node.draining)
            .map(|node| &node.rack)
            .filter(is_drained)
            .cloned()
            .collect()
    }

    pub(crate) fn is_ours(&self, node: &NodeView) -> bool {
        [0, self.map.cluster].contains(&cluster_of(&node.report))
    }

    /// Whether an operator wants a node emptied.
    pub fn is_draining(&self, node: &str) -> bool {
        self.map.nodes.get(node).is_some_and(|node| node.draining)
    }

    /// The disk of a node that is up with the disk on record.
    pub fn disk(&self, node: &str) -> Option<u64> {
        let disk = self.view.report(node)?.disk;
        (self.map.nodes.get(node)?.disk == disk).then_some(disk)
    }

    /// Whether a node is up and may have lost shards that nothing has yet been asked to count.
    pub fn is_unrecorded(&self, node: &str) -> bool {
        self.view.report(node).is_some_and(|it| self.map.generation(node) != Some((it.disk, it.generation)))
    }

    /// The slots of a group whose node is [unrecorded](Self::is_unrecorded).
    pub fn unrecorded(&self, group: &Group) -> SlotSet {
        (0..group.nodes.len()).filter(|&slot| self.is_unrecorded(&group.nodes[slot])).collect()
    }

    /// Whether a node can be called, and is not known to refuse new shards.
    pub fn takes_shards(&self, node: &str) -> bool {
        self.disk(node).is_some() && self.view.report(node).is_some_and(|it| it.ailment() == Ailment::Unspecified)
    }

    /// The slots of a group whose node [takes shards](Self::takes_shards).
    pub fn writable(&self, group: &Group) -> SlotSet {
        (0..group.nodes.len()).filter(|&slot| self.takes_shards(&group.nodes[slot])).collect()
    }

    /// The slots of a group whose node can be called.
    pub fn reachable(&self, group: &Group) -> SlotSet {
        (0..group.nodes.len()).filter(|&slot| self.disk(&group.nodes[slot]).is_some()).collect()
    }

    /// One rack's share of some stripes, in which only the `usable` slots name their node.
    pub fn share<'a>(
        &self,
        group: &Group,
        rack: usize,
        usable: SlotSet,
        stripes: impl IntoIterator<Item = (StripeId, &'a StripeRecord)>,
    ) -> Share {
        let (profile, width) = (group.profile(), group.profile().width());
        let node = |slot: usize| self.node_ref(Some(&group.nodes[slot]).filter(|_| usable.contains(slot)));
        let stripe = |(id, record): (StripeId, &StripeRecord)| StripeRef {
            id: id.to_bytes(),
            shard_bytes: Layout::new(profile, record.length as usize).shard_bytes() as u32,
            checksums: record.checksums.iter().copied().skip(rack * width).take(width).collect(),
        };
        Share {
            stamp: Some(self.stamp()),
            profile: Some(profile.into()),
            rack: rack as u32,
            nodes: profile.rack_slots(rack).iter().map(node).collect(),
            stripes: stripes.into_iter().map(stripe).collect(),
            ..Share::default()
        }
    }

    /// How a relayer is told of a node. It is left empty if the node cannot be called.
    pub fn node_ref(&self, name: Option<&String>) -> NodeRef {
        name.and_then(|name| Some(NodeRef { name: name.clone(), disk: self.disk(name)? })).unwrap_or_default()
    }

    /// How another relayer reaches a share.
    pub fn route(&self, group: &Group, share: Share) -> Route {
        let rack_name = self.map.rack_name(group, share.rack as usize).to_owned();
        let address = self.view.doors(&rack_name).first().map(|(_, it)| it.address.clone()).unwrap_or_default();
        Route { rack_name, address, share: Some(share) }
    }

    /// What lets a client make `fetch` itself, if a relayer of `rack` takes tickets.
    pub fn ticket(&self, rack: &str, fetch: &Fetch) -> Option<Ticket> {
        let (_, door) = self.view.doors(rack).into_iter().find(|(_, it)| !it.suspect && !it.ticket_key.is_empty())?;
        Some(ticket::issue(&door.ticket_key, (&door.address, rack), fetch))
    }

    /// The recorded nodes, as placement sees them.
    pub fn sites(&self) -> Vec<Site> {
        let site = |(name, node): (&String, &tamarack_rpc::store::NodeRecord)| Site {
            name: name.clone(),
            rack: node.rack.clone(),
            weight: node.full_at_bytes.unwrap_or(node.capacity_bytes).max(1) as f64,
            standing: match self.view.state(name) {
                _ if node.draining => Standing::Draining,
                NodeState::Gone => Standing::Gone,
                _ if self.view.nodes.get(name).is_some_and(|it| it.useless) => Standing::Gone,
                _ if self.view.report(name).is_some_and(|it| it.ailment() == Ailment::Unwritable) => Standing::Away,
                _ if self.disk(name).is_some() => Standing::Up,
                _ => Standing::Away,
            },
        };
        self.map.nodes.iter().map(site).collect()
    }
}
