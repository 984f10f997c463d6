//! Where the journal's entries are on the nodes, and a search of them for a recovery.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use tamarack_metadata::embedded::Copies;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::ids::{BACKUP_GROUP, slot_prefix};
use tamarack_rpc::internal::KeyRange;
use tamarack_rpc::record::{self, RecordError};
use tamarack_rpc::store::{JournalEntry, NodeRecord};

use crate::Result;
use crate::admission::cluster_of;
use crate::racks::Racks;
use crate::topology::Topology;

/// The most racks that hold an entry.
pub(crate) const COPIES: usize = 5;

pub(crate) fn entry_key(position: u64) -> Bytes {
    [&slot_prefix(BACKUP_GROUP, 0)[..], &position.to_be_bytes()].concat().into()
}

/// How many of a cluster's `racks` must hold an entry: a majority of the copies, but never more than a put needs.
pub(crate) fn quorum(data_racks: usize, racks: usize) -> usize {
    (racks.clamp(2, COPIES) / 2 + 1).min(data_racks + 1)
}

/// The entries on the nodes that are up.
pub(crate) struct Found {
    racks: Arc<Racks>,
    topology: Topology,
    data_racks: usize,
    nodes: Vec<String>,
    /// For each position, indexes into `nodes`.
    holders: BTreeMap<u64, Vec<u32>>,
}

impl Found {
    pub(crate) async fn search(racks: Arc<Racks>, topology: Topology, data_racks: usize) -> Result<Self> {
        let ours = topology.view.up().filter(|(_, node)| cluster_of(&node.report) == topology.map.cluster);
        let nodes: Vec<String> = ours.map(|(name, _)| name.clone()).collect();
        let mut holders: BTreeMap<u64, Vec<u32>> = BTreeMap::new();
        for (index, node) in nodes.iter().enumerate() {
            let range = KeyRange { start: entry_key(0), end: entry_key(u64::MAX) };
            for key in racks.keys(&topology, node, range).await? {
                let position = u64::from_be_bytes(*key.last_chunk().ok_or(RecordError::Damaged)?);
                holders.entry(position).or_default().push(index as u32);
            }
        }
        Ok(Self { racks, topology, data_racks, nodes, holders })
    }
}

#[async_trait]
impl Copies for Found {
    fn last_below(&self, limit: u64) -> Option<u64> {
        self.holders.range(..limit).next_back().map(|(position, _)| *position)
    }

    async fn read(&self, position: u64) -> Result<JournalEntry> {
        for &holder in self.holders.get(&position).into_iter().flatten() {
            if let Some(bytes) =
                self.racks.read_whole(&self.topology, &self.nodes[holder as usize], entry_key(position)).await
            {
                return record::decode(&bytes).map_err(Failure::from);
            }
        }
        Err(ErrorKind::Invalid.because(format!(
            "entry {position} of the metadata journal is on no node that is up; start the others and try again"
        )))
    }

    /// An acknowledged entry is in a quorum of racks, so it can hide only if that many lack a node.
    fn unsearched(&self, nodes: &BTreeMap<String, NodeRecord>) -> (Vec<String>, bool) {
        let is_missing = |(name, node): &(&String, &NodeRecord)| {
            !node.draining && self.topology.view.report(name).is_none_or(|report| report.disk != node.disk)
        };
        let racks: BTreeSet<&String> = nodes.values().map(|node| &node.rack).collect();
        let (missing, short_racks): (Vec<String>, BTreeSet<&String>) =
            nodes.iter().filter(is_missing).map(|(name, node)| (name.clone(), &node.rack)).unzip();
        (missing, short_racks.len() >= quorum(self.data_racks, racks.len()))
    }
}
