//! The journal's copies: each entry is an ordinary shard on one node in each of up to five racks.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::ids::{JOURNAL_GROUP, slot_prefix};
use tamarack_rpc::internal::{Ailment, KeyRange, NodeReport, Purpose, ShardWrite, WriteRequest};
use tamarack_rpc::record;
use tamarack_rpc::store::JournalEntry;

use crate::Result;
use crate::cluster::racks::Racks;
use crate::cluster::topology::Topology;

const COPIES: usize = 5;
const APPEND_DEADLINE: Duration = Duration::from_secs(10);
const WRITE_DEADLINE: Duration = Duration::from_secs(4);

pub(super) fn entry_key(position: u64) -> Bytes {
    [&slot_prefix(JOURNAL_GROUP, 0)[..], &position.to_be_bytes()].concat().into()
}

/// The node that keeps a rack's copy.
#[derive(Debug, Clone, PartialEq)]
struct Holder {
    node: String,
    /// Changes if the node may have lost entries.
    generation: u64,
    /// It has every entry from here on. `None` after a failed write.
    since: Option<u64>,
}

pub(crate) struct Journal {
    /// `None` for a database that is opened with no cluster around it.
    racks: Option<Arc<Racks>>,
    data_racks: usize,
    /// By rack.
    holders: Arc<Mutex<BTreeMap<String, Holder>>>,
}

impl Journal {
    pub(super) fn new(racks: Option<Arc<Racks>>, data_racks: usize) -> Self {
        Self { racks, data_racks, holders: Arc::default() }
    }

    /// The racks that must hold an entry: a majority of the copies, but never more than a put needs.
    pub(super) fn quorum(&self, racks: usize) -> usize {
        (racks.clamp(2, COPIES) / 2 + 1).min(self.data_racks + 1)
    }

    /// Fails at once if an entry could not be written now.
    pub(super) fn check_quorum(&self) -> Result<()> {
        let Some(racks) = &self.racks else { return Ok(()) };
        let topology = racks.serving()?;
        let (up, needed) = (candidates(&topology).len(), self.quorum(topology.rack_count()));
        if up < needed {
            let message = format!("the metadata journal needs a node in {needed} racks, and {up} have one that is up");
            return Err(ErrorKind::Unavailable.because(message));
        }
        Ok(())
    }

    /// Whether all racks but one that could hold every entry from `base` on do so.
    pub(super) fn is_well_copied(&self, base: u64) -> bool {
        let Some(topology) = self.racks.as_ref().map(|racks| racks.topology()) else { return true };
        let (candidates, holders) = (candidates(&topology), self.holders.lock());
        let complete = holders.iter().filter(|(rack, holder)| {
            holder.since.is_some_and(|since| since <= base) && candidates.get(*rack).is_some_and(|it| holder.is_in(it))
        });
        let draining = holders.values().any(|holder| topology.is_draining(&holder.node));
        base != 0 && !draining && complete.count() >= racks_with_room(&candidates).min(COPIES - 1)
    }

    /// Whether enough racks could take a checkpoint without using their reserve.
    pub(super) fn has_room(&self) -> bool {
        let topology = self.racks.as_ref().map(|racks| racks.topology());
        topology.is_some_and(|it| racks_with_room(&candidates(&it)) >= self.quorum(it.rack_count()))
    }

    /// Returns once a quorum of racks has the entry on stable storage. The others follow.
    pub(super) async fn append(&self, entry: &JournalEntry) -> Result<()> {
        let started = Instant::now();
        loop {
            self.check_quorum()?;
            match self.send(entry, true).await {
                Err(_) if started.elapsed() < APPEND_DEADLINE => tokio::time::sleep(Duration::from_millis(50)).await,
                outcome => return outcome,
            }
        }
    }

    /// As [`append`](Self::append), but it tries once, and leaves the nodes' reserve alone.
    pub(super) async fn append_if_room(&self, entry: &JournalEntry) -> Result<()> {
        self.send(entry, false).await
    }

    async fn send(&self, entry: &JournalEntry, use_reserve: bool) -> Result<()> {
        let Some(racks) = &self.racks else { return Ok(()) };
        let (bytes, topology) = (record::encode(entry), racks.topology());
        let write = |(rack, node): (String, String)| {
            let (racks, holders, topology) = (Arc::clone(racks), Arc::clone(&self.holders), topology.clone());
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
        let (mut copies, needed) = (0, self.quorum(topology.rack_count()));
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
            // The next in the order of names, where a holder that has only restarted comes first.
            let is_passed = |node: &NodeReport| {
                old.is_some_and(|old| node.name < old.node || (node.name == old.node && old.since.is_none()))
            };
            let Some(next) = nodes.iter().min_by_key(|node| (node.ailment != 0, is_passed(node))) else { continue };
            let holder = Holder { node: next.name.clone(), generation: next.generation, since: Some(position) };
            holders.insert(rack.clone(), holder);
        }
        holders.iter().map(|(rack, holder)| (rack.clone(), holder.node.clone())).collect()
    }

    /// Gives each rack that lacks one a holder for the entries from `next` on.
    pub(super) fn appoint_holders(&self, next: u64) {
        self.racks.iter().for_each(|racks| drop(self.choose(&racks.topology(), next)));
    }

    /// Asks the holders that were appointed after `base` whether they have the entries before that too.
    pub(super) async fn credit_old_entries(&self, base: u64) {
        let Some(racks) = self.racks.as_ref().filter(|_| base != 0) else { return };
        let (topology, holders) = (&racks.topology(), self.holders.lock().clone());
        let checks = holders.into_iter().map(|(rack, holder)| async move {
            let since = holder.since.filter(|since| *since > base)?;
            let keys = racks.keys(topology, &holder.node, KeyRange { start: entry_key(base), end: entry_key(since) });
            let complete = tokio::time::timeout(WRITE_DEADLINE, keys).await.ok()?.ok()?.len() as u64 == since - base;
            self.holders.lock().get_mut(&rack).filter(|now| complete && **now == holder)?.since = Some(base);
            Some(())
        });
        futures::future::join_all(checks).await;
    }

    /// Deletes the entries before `base`, in the background. What this misses goes the next time.
    pub(super) fn trim(&self, base: u64) {
        let Some(racks) = self.racks.clone() else { return };
        tokio::spawn(async move {
            let (topology, range) = (racks.topology(), KeyRange { start: entry_key(0), end: entry_key(base) });
            let trims = topology.view.up().map(|(name, _)| racks.delete_range(&topology, name, range.clone()));
            futures::future::join_all(trims).await;
        });
    }

    pub(super) fn racks(&self) -> Result<&Racks> {
        self.racks.as_deref().ok_or_else(|| ErrorKind::Internal.because("this database has no cluster"))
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
    let shard = ShardWrite { key: entry_key(position), checksum: crc64(&bytes), request: 0 };
    let write = |mut client: crate::cluster::racks::NodeLink, mut target: tamarack_rpc::internal::Target| {
        target.stamp.get_or_insert_default().position = position;
        let (shards, payload) = (vec![shard.clone()], vec![bytes.clone()]);
        async move { client.write(WriteRequest { target: Some(target), shards, use_reserve, payload }).await }
    };
    racks.call_node(topology, node, Purpose::Metadata, WRITE_DEADLINE, write).await.map(drop)
}
