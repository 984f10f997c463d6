//! The metadata's backup on the nodes. Each piece is one stripe of the cluster's profile, so it survives what objects do.
//!
//! | Module | Job |
//! |---|---|
//! | `edition` | the keys of its shards |
//! | `spread` | the nodes that they go to |

mod edition;
mod spread;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::future::join_all;
use futures::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use tamarack_code::{Code, Layout, Profile, Shards, SlotSet};
use tamarack_metadata::{Outlook, Piece, PieceId, Site, Strength, Vault};
use tamarack_rpc::calls::NodeCalls;
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::ids::{BACKUP_GROUP, slot_prefix};
use tamarack_rpc::internal::{Ailment, DeleteRequest, KeyRange, Mark, Purpose, ShardWrite, Target, WriteRequest};
use tokio::time::{Instant, timeout, timeout_at};

use crate::Result;
use crate::outlook::outlook;
use crate::racks::{LIST_PATIENCE, Racks};
use crate::roster::Roster;
use crate::signposts::SIGNPOST_SLOT;
use crate::topology::Topology;
use edition::{Edition, prefix};
use spread::{Ground, Holdings};

const WRITE_DEADLINE: Duration = Duration::from_secs(10);
/// How long the last nodes are waited for once a piece is readable, and how long any is for a listing or a delete while
/// the backup is being kept up. A machine that has just died must not hold it back for long.
const STRAGGLER_WAIT: Duration = Duration::from_secs(2);

/// The racks, as the metadata sees them.
pub struct RackVault {
    roster: Arc<Roster>,
    racks: Arc<Racks>,
    codes: Mutex<HashMap<Profile, Arc<Code>>>,
    /// What the last listing found, and what has been written since.
    found: Mutex<BTreeMap<Edition, Holdings>>,
    /// The nodes on which that listing found the journal of an earlier format.
    journal_holders: Mutex<BTreeSet<String>>,
}

impl RackVault {
    /// On the nodes that `racks` calls.
    pub fn new(roster: Arc<Roster>, racks: Arc<Racks>) -> Self {
        Self { roster, racks, codes: Mutex::default(), found: Mutex::default(), journal_holders: Mutex::default() }
    }

    /// While the metadata is not known to be that of the nodes, calls go to those of the commonest cluster.
    fn topology(&self) -> Topology {
        let topology = self.roster.topology();
        if topology.verdict.agrees { topology } else { topology.for_commonest_cluster() }
    }

    fn code(&self, profile: Profile) -> Arc<Code> {
        Arc::clone(self.codes.lock().entry(profile).or_insert_with(|| Arc::new(Code::new(profile))))
    }

    /// An edition in another profile than the cluster's has gaps, so that the backup is coded afresh as the cluster grows.
    fn describe(&self, ground: &Ground, edition: &Edition, held: &Holdings) -> Option<Piece> {
        let profile = edition.profile()?;
        let has_gaps = profile != ground.profile || !ground.gaps(profile, held, turn(edition)).is_empty();
        Some(Piece { bytes: edition.length.into(), strength: ground.strength(&self.code(profile), held), has_gaps })
    }

    /// The editions of a piece that have been found, with the shards on nodes that are up.
    fn editions(&self, topology: &Topology, id: PieceId) -> Vec<(Edition, Holdings)> {
        let found = self.found.lock();
        let editions = found.range(Edition::least(id)..).take_while(|(edition, _)| edition.id == id);
        let up =
            |held: &Holdings| held.clone().into_iter().filter(|(it, _)| topology.view.report(it).is_some()).collect();
        editions.map(|(edition, held)| (*edition, up(held))).collect()
    }

    /// Returns whether the node had room.
    async fn write(
        &self,
        topology: &Topology,
        node: &str,
        (key, bytes): (Bytes, Bytes),
        use_reserve: bool,
    ) -> Result<bool> {
        let shard = ShardWrite { key, checksum: crc64(&bytes), ..ShardWrite::default() };
        let write = |calls: Arc<dyn NodeCalls>, target| {
            let (shards, payload) = (vec![shard.clone()], vec![bytes.clone()]);
            async move {
                match calls.write(WriteRequest { target, shards, use_reserve, use_half_reserve: false, payload }).await
                {
                    Err(status) if status.code() == tonic::Code::ResourceExhausted => Ok(false),
                    written => written.map(|_| true),
                }
            }
        };
        self.racks.call_node(topology, node, Purpose::Metadata, WRITE_DEADLINE, write).await
    }

    async fn decode(&self, topology: &Topology, edition: Edition, held: &Holdings) -> Option<Bytes> {
        let (code, mut shards) = (self.code(edition.profile()?), BTreeMap::<usize, Bytes>::new());
        let (profile, length) = (code.profile(), edition.length as usize);
        let copies = held.iter().flat_map(|(node, slots)| slots.iter().map(move |slot| (slot, node)));
        let read = async |(slot, node): (usize, &String)| {
            Some((slot, self.racks.read_whole(topology, node, edition.key(slot)).await?))
        };
        let mut reads = FuturesUnordered::from_iter(copies.map(read).collect::<Vec<_>>());
        while !code.decodable(shards.keys().copied().collect()) {
            shards.extend(reads.next().await?);
        }
        let missing = profile.data_slots() - shards.keys().copied().collect();
        if !missing.is_empty() {
            let present = Shards::from_iter(shards.iter().map(|(slot, bytes)| (*slot, &bytes[..])));
            let decoded = code.decode(&present, missing, 0..profile.rows()).ok()?;
            shards.extend(missing.iter().zip(decoded.into_iter().map(Bytes::from)));
        }
        let mut bytes = Vec::with_capacity(Layout::new(profile, length).padded_bytes());
        profile.data_slots().iter().for_each(|slot| bytes.extend_from_slice(&shards[&slot]));
        bytes.truncate(length);
        (crc64(&bytes) == edition.checksum).then(|| bytes.into())
    }
}

fn turn(edition: &Edition) -> usize {
    usize::from(edition.checksum as u16)
}

impl Site for RackVault {
    fn outlook(&self) -> Outlook {
        outlook(&self.roster.topology())
    }
}

#[async_trait]
impl Vault for RackVault {
    async fn pieces(&self) -> BTreeMap<PieceId, Piece> {
        let topology = &self.topology();
        let patience = if topology.verdict.agrees { STRAGGLER_WAIT } else { 4 * LIST_PATIENCE };
        let end = slot_prefix(BACKUP_GROUP, SIGNPOST_SLOT).into();
        let range = &KeyRange { start: slot_prefix(BACKUP_GROUP, 0).into(), end };
        let lists = topology.view.up().filter(|(_, node)| topology.is_ours(node)).map(|(node, _)| async move {
            let keys = timeout(patience, self.racks.keys(topology, node, range.clone())).await;
            (node, keys.ok().and_then(Result::ok).unwrap_or_default())
        });
        let (mut found, mut journal_holders) = (BTreeMap::<Edition, Holdings>::new(), BTreeSet::new());
        for (node, keys) in join_all(lists).await {
            for key in keys {
                match Edition::parse(&key) {
                    Some((edition, slot)) => {
                        found.entry(edition).or_default().entry(node.clone()).or_default().insert(slot)
                    }
                    None => _ = journal_holders.insert(node.clone()),
                }
            }
        }
        *self.journal_holders.lock() = journal_holders;
        let (ground, mut pieces) = (Ground::of(topology, false), BTreeMap::new());
        for (edition, piece) in found.iter().filter_map(|(it, held)| Some((it, self.describe(&ground, it, held)?))) {
            let best: &mut Piece = pieces.entry(edition.id).or_insert(piece);
            *best = std::cmp::max_by_key(*best, piece, |it| (it.strength, !it.has_gaps));
        }
        *self.found.lock() = found;
        pieces
    }

    async fn store(&self, id: PieceId, bytes: Bytes, use_reserve: bool) -> Result<Piece> {
        let topology = &self.roster.agreeing()?;
        let code = self.code(topology.profile());
        let edition = Edition::new(id, code.profile(), bytes.len(), crc64(&bytes));
        let known = self.editions(topology, id).into_iter().find(|(it, _)| *it == edition);
        let mut held = known.map(|(_, held)| held).unwrap_or_default();
        let shards = &Vec::from_iter(code.encode(&bytes).into_iter().map(Bytes::from));
        let gaps = Ground::of(topology, use_reserve).gaps(code.profile(), &held, turn(&edition));
        let mut writes = FuturesUnordered::new();
        for (slot, node) in gaps {
            let shard = (edition.key(slot), shards[slot].clone());
            writes.push(async move { (slot, node, self.write(topology, node, shard, use_reserve).await) });
        }

        let is_readable = |held: &Holdings| code.decodable(held.values().fold(SlotSet::EMPTY, |all, it| all | *it));
        let mut lacks_room = topology.view.up().any(|(_, node)| node.report.ailment() == Ailment::Full);
        let mut deadline = Instant::now() + WRITE_DEADLINE;
        while let Ok(Some((slot, node, written))) = timeout_at(deadline, writes.next()).await {
            match written {
                Ok(true) => held.entry(node.to_owned()).or_default().insert(slot),
                Ok(false) => lacks_room = true,
                Err(failure) => tracing::debug!(node, %failure, "a write of the metadata's backup failed"),
            }
            if is_readable(&held) {
                deadline = deadline.min(Instant::now() + STRAGGLER_WAIT);
            }
        }
        let piece = self.describe(&Ground::of(topology, false), &edition, &held);
        self.found.lock().insert(edition, held);
        piece.filter(|piece| piece.strength > Strength::Unreadable).ok_or_else(|| match lacks_room {
            true => ErrorKind::NoSpace.because("too many nodes are full"),
            false => ErrorKind::Unavailable.because("too few nodes are up"),
        })
    }

    async fn load(&self, id: PieceId) -> Result<Bytes> {
        let topology = self.topology();
        for (edition, held) in self.editions(&topology, id) {
            if let Some(bytes) = self.decode(&topology, edition, &held).await {
                return Ok(bytes);
            }
        }
        let message = "the nodes that are up hold too little of the metadata's backup; start the others and try again";
        Err(ErrorKind::Unavailable.because(message))
    }

    async fn discard(&self, range: Range<PieceId>) -> Result<()> {
        let topology = &self.roster.agreeing()?;
        let is_in_range = |edition: &Edition, _: &mut Holdings| range.contains(&edition.id);
        let mut nodes =
            BTreeSet::from_iter(self.found.lock().extract_if(.., is_in_range).flat_map(|it| it.1.into_keys()));
        let mut start = prefix(range.start);
        if range.start == PieceId::snapshot_at(0) {
            nodes.append(&mut self.journal_holders.lock());
            start = slot_prefix(BACKUP_GROUP, 0);
        }
        let keys = &KeyRange { start: start.into(), end: prefix(range.end).into() };
        let deletes = nodes.iter().map(|node| self.racks.delete_range(topology, node, keys.clone()));
        let late =
            |_| ErrorKind::Unavailable.because("a node did not delete its part of the metadata's backup in time");
        timeout(STRAGGLER_WAIT, join_all(deletes)).await.map_err(late)?.into_iter().collect()
    }

    async fn fence(&self, mark: Mark) -> Result<()> {
        let needed = self.roster.topology().profile().data_racks();
        let topology = &self.roster.topology().for_commonest_cluster();
        // A node stores the stamp of any delete, even of one that names no shard.
        let stamp = |calls: Arc<dyn NodeCalls>, mut target: Option<Target>| async move {
            let stamp = target.get_or_insert_default().stamp.get_or_insert_default();
            (stamp.position, stamp.lineage) = (mark.position, mark.lineage);
            calls.delete(DeleteRequest { target, ..DeleteRequest::default() }).await
        };
        let ours = topology.view.up().filter(|(_, node)| topology.is_ours(node));
        let fences = ours.map(|(name, node)| async move {
            self.racks.call_node(topology, name, Purpose::Control, LIST_PATIENCE, stamp).await.ok().map(|_| &node.rack)
        });
        let fenced = BTreeSet::from_iter(join_all(fences).await.into_iter().flatten()).len();
        if fenced < needed {
            let message =
                format!("nodes in {needed} racks must learn of the recovery, and {fenced} have; start the others");
            return Err(ErrorKind::Unavailable.because(message));
        }
        Ok(())
    }
}
