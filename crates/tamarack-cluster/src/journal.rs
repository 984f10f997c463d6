//! The journal's copies: each entry is an ordinary shard on one node in each of up to five racks.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use tamarack_metadata::embedded::{Copies, Journal};
use tamarack_rpc::calls::NodeCalls;
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::internal::{Ailment, KeyRange, NodeReport, Purpose, ShardWrite, Target, WriteRequest};
use tamarack_rpc::record;
use tamarack_rpc::store::JournalEntry;
use tokio::task::JoinHandle;
use tokio::time::Instant;

use crate::Result;
use crate::copies::{COPIES, Found, entry_key, quorum};
use crate::racks::Racks;
use crate::roster::Roster;
use crate::topology::Topology;

const APPEND_DEADLINE: Duration = Duration::from_secs(10);
const WRITE_DEADLINE: Duration = Duration::from_secs(4);

/// The node that keeps a rack's copy.
#[derive(Debug, Clone, PartialEq)]
struct Holder {
    node: String,
    /// Changes if the node may have lost entries.
    generation: u64,
    /// It has every entry from here on. `None` after a failed write.
    since: Option<u64>,
}

/// The [`Journal`] of an embedded store, on the nodes.
pub struct RackJournal {
    roster: Arc<Roster>,
    racks: Arc<Racks>,
    data_racks: usize,
    /// By rack.
    holders: Arc<Mutex<BTreeMap<String, Holder>>>,
}

#[async_trait]
impl Journal for RackJournal {
    fn check_quorum(&self) -> Result<()> {
        let topology = self.roster.serving()?;
        let (up, needed) = (candidates(&topology).len(), quorum(self.data_racks, topology.rack_count()));
        if up < needed {
            let message = format!("the metadata journal needs a node in {needed} racks, and {up} have one that is up");
            return Err(ErrorKind::Unavailable.because(message));
        }
        Ok(())
    }

    fn is_well_copied(&self, base: u64) -> bool {
        // All the copies but one must be complete, or as many as there are racks with room.
        let topology = self.roster.topology();
        let (candidates, holders) = (candidates(&topology), self.holders.lock());
        let complete = holders.iter().filter(|(rack, holder)| {
            holder.since.is_some_and(|since| since <= base) && candidates.get(*rack).is_some_and(|it| holder.is_in(it))
        });
        let draining = holders.values().any(|holder| topology.is_draining(&holder.node));
        base != 0 && !draining && complete.count() >= racks_with_room(&candidates).min(COPIES - 1)
    }

    fn has_room(&self) -> bool {
        let topology = self.roster.topology();
        racks_with_room(&candidates(&topology)) >= quorum(self.data_racks, topology.rack_count())
    }

    async fn append(&self, entry: &JournalEntry) -> Result<()> {
        let started = Instant::now();
        loop {
            self.check_quorum()?;
            match self.send(entry, true).await {
                Err(_) if started.elapsed() < APPEND_DEADLINE => tokio::time::sleep(Duration::from_millis(50)).await,
                outcome => return outcome,
            }
        }
    }

    async fn append_if_room(&self, entry: &JournalEntry) -> Result<()> {
        self.send(entry, false).await
    }

    fn appoint_holders(&self, next: u64) {
        self.choose(&self.roster.topology(), next);
    }

    async fn credit_old_entries(&self, base: u64) {
        if base == 0 {
            return;
        }
        let (topology, holders) = (&self.roster.topology(), self.holders.lock().clone());
        let checks = holders.into_iter().map(|(rack, holder)| async move {
            let since = holder.since.filter(|since| *since > base)?;
            let keys =
                self.racks.keys(topology, &holder.node, KeyRange { start: entry_key(base), end: entry_key(since) });
            let complete = tokio::time::timeout(WRITE_DEADLINE, keys).await.ok()?.ok()?.len() as u64 == since - base;
            self.holders.lock().get_mut(&rack).filter(|now| complete && **now == holder)?.since = Some(base);
            Some(())
        });
        futures::future::join_all(checks).await;
    }

    fn trim(&self, base: u64) -> JoinHandle<()> {
        let (racks, topology) = (Arc::clone(&self.racks), self.roster.topology());
        tokio::spawn(async move {
            let range = KeyRange { start: entry_key(0), end: entry_key(base) };
            let trims = topology.view.up().map(|(name, _)| racks.delete_range(&topology, name, range.clone()));
            futures::future::join_all(trims).await;
        })
    }

    async fn copies(&self, cluster: u64) -> Result<Box<dyn Copies>> {
        let topology = self.roster.topology().for_cluster(cluster);
        Ok(Box::new(Found::search(Arc::clone(&self.racks), topology, self.data_racks).await?))
    }
}

impl RackJournal {
    /// `data_racks` is that of the coordinator's default profile.
    pub fn new(roster: Arc<Roster>, racks: Arc<Racks>, data_racks: usize) -> Self {
        Self { roster, racks, data_racks, holders: Arc::default() }
    }

    /// Returns once a quorum of racks has the entry on stable storage. The others follow.
    async fn send(&self, entry: &JournalEntry, use_reserve: bool) -> Result<()> {
        let (bytes, topology) = (record::encode(entry), self.roster.topology());
        let write = |(rack, node): (String, String)| {
            let (racks, holders, topology) = (Arc::clone(&self.racks), Arc::clone(&self.holders), topology.clone());
            let (bytes, position) = (bytes.clone(), entry.position);
            tokio::spawn(async move {
                let written = write_entry(&racks, &topology, &node, (position, bytes), use_reserve).await;
                if let (Err(failure), Some(holder)) = (&written, holders.lock().get_mut(&rack)) {
                    tracing::debug!(node, %failure, "a journal write failed");
                    holder.since.take_if(|_| holder.node == node);
                }
                written.is_ok()
            })
        };
        let mut writes: FuturesUnordered<_> = self.choose(&topology, entry.position).into_iter().map(write).collect();
        let (mut copies, needed) = (0, quorum(self.data_racks, topology.rack_count()));
        while let Some(written) = writes.next().await {
            copies += usize::from(written.unwrap_or(false));
            if copies >= needed {
                return Ok(());
            }
        }
        Err(ErrorKind::Unavailable.because(format!("the metadata journal reached {copies} racks, and needs {needed}")))
    }

    /// The rack and node of each copy. A holder is kept for as long as it is up and its writes succeed.
    fn choose(&self, topology: &Topology, position: u64) -> Vec<(String, String)> {
        let (candidates, mut holders) = (candidates(topology), self.holders.lock());
        holders.retain(|rack, _| candidates.contains_key(rack));
        let mut by_room: Vec<_> = candidates.iter().collect();
        by_room.sort_by_key(|(_, nodes)| !has_room(nodes));
        // A rack without room makes way for one that has some and holds no copy.
        let spare = by_room.iter().filter(|(rack, nodes)| has_room(nodes) && !holders.contains_key(*rack)).count();
        holders.extract_if(.., |rack, _| !has_room(&candidates[rack])).take(spare).for_each(drop);
        for (rack, nodes) in by_room {
            let old = holders.get(rack);
            if old.map_or(holders.len() >= COPIES, |old| old.since.is_some() && old.is_in(nodes)) {
                continue;
            }
            // Holders take turns in the order of their names, so that a node whose writes fail is not chosen again
            // at once. One that has only restarted keeps its turn, since it still has its entries.
            let has_had_its_turn = |node: &NodeReport| {
                old.is_some_and(|old| node.name < old.node || (node.name == old.node && old.since.is_none()))
            };
            let Some(next) = nodes.iter().min_by_key(|node| (node.ailment != 0, has_had_its_turn(node))) else {
                continue;
            };
            let holder = Holder { node: next.name.clone(), generation: next.generation, since: Some(position) };
            holders.insert(rack.clone(), holder);
        }
        holders.iter().map(|(rack, holder)| (rack.clone(), holder.node.clone())).collect()
    }
}

impl Holder {
    fn is_in(&self, nodes: &[&NodeReport]) -> bool {
        nodes.iter().any(|node| node.name == self.node && node.generation == self.generation)
    }
}

/// The nodes that could hold a copy, by rack.
fn candidates(topology: &Topology) -> BTreeMap<String, Vec<&NodeReport>> {
    let mut racks: BTreeMap<String, Vec<&NodeReport>> = BTreeMap::new();
    for (_, node) in topology.view.up().filter(|(name, node)| !topology.is_draining(name) && topology.is_ours(node)) {
        racks.entry(node.rack.clone()).or_default().push(&node.report);
    }
    racks
}

fn racks_with_room(candidates: &BTreeMap<String, Vec<&NodeReport>>) -> usize {
    candidates.values().filter(|nodes| has_room(nodes)).count()
}

fn has_room(nodes: &[&NodeReport]) -> bool {
    nodes.iter().any(|node| node.ailment() == Ailment::Unspecified)
}

async fn write_entry(
    racks: &Racks,
    topology: &Topology,
    node: &str,
    (position, bytes): (u64, Bytes),
    use_reserve: bool,
) -> Result<()> {
    let shard = ShardWrite { key: entry_key(position), checksum: crc64(&bytes), ..ShardWrite::default() };
    let write = |client: Arc<dyn NodeCalls>, mut target: Option<Target>| {
        // A node that holds an entry must be able to expose a coordinator that has not reached it.
        target.get_or_insert_default().stamp.get_or_insert_default().position = position;
        let (shards, payload) = (vec![shard.clone()], vec![bytes.clone()]);
        async move { client.write(WriteRequest { target, shards, use_reserve, use_half_reserve: false, payload }).await }
    };
    racks.call_node(topology, node, Purpose::Metadata, WRITE_DEADLINE, write).await.map(drop)
}
