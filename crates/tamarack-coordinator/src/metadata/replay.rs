//! Rebuilds the embedded metadata from the journal on the nodes.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use futures::stream::{self, StreamExt};
use tamarack_code::SlotSet;
use tamarack_rpc::api::Recovery;
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::internal::{KeyRange, Purpose, ReadRequest, ShardRead, Stamp};
use tamarack_rpc::record::{self, RecordError};
use tamarack_rpc::store::{Change, JournalEntry, NodeRecord, StripeRecord};

use super::embedded::Embedded;
use super::journal::entry_key;
use super::{PAGE, keys};
use crate::Result;
use crate::cluster::racks::{CALL_DEADLINE, NodeLink, Racks};
use crate::cluster::topology::Topology;

/// A position's high bits count recoveries, so that entries of an abandoned history sort first.
const ERA_SHIFT: u32 = 40;

/// The entries that the nodes hold.
struct Copies<'a> {
    racks: &'a Racks,
    topology: Topology,
    nodes: Vec<String>,
    /// For each position, indexes into `nodes`.
    holders: BTreeMap<u64, Vec<u32>>,
}

impl Embedded {
    /// Replaces the metadata with what the journal says. `seen` merges the stamps of the nodes.
    pub(crate) async fn replay(&self, seen: Stamp, force: bool) -> Result<Recovery> {
        let mut state = self.state.lock().await;
        if seen.format > record::FORMAT {
            return Err(ErrorKind::Invalid.because(format!("the nodes have format {}; upgrade Tamarack", seen.format)));
        }
        let copies = Copies::list(self.journal.racks()?, seen.cluster).await?;
        let last = copies.last_complete().await?;
        let tree = self.new_tree()?;
        let mut entries = stream::iter(last.base..=last.position).map(|position| copies.read(position)).buffered(16);
        while let Some(entry) = entries.next().await {
            self.apply(&tree, entry?.changes)?;
        }
        drop(entries);
        if !force {
            self.check_nothing_is_hidden(&tree, &copies.topology, last.position, seen)?;
        }
        self.derive(&tree, seen, force)?;
        if let Some(format) = tree.get(keys::FORMAT).map_err(|error| self.fail(error))? {
            self.directory.raise_format(record::decode_number(&format)? as u32).map_err(|error| self.fail(error))?;
        }
        if self.directory.format() > 1 {
            self.start_digest(&tree)?;
        }
        let count = |prefix: &[u8]| tree.scan_prefix(prefix).count() as u64;
        let journal_entries = last.position - last.base + 1;
        let recovery = Recovery { buckets: count(keys::BUCKETS), objects: count(keys::OBJECTS), journal_entries };
        let highest = copies.holders.last_key_value().map_or(0, |(position, _)| *position).max(seen.position);
        self.switch_to(tree, &mut state, ((highest >> ERA_SHIFT) + 1) << ERA_SHIFT).await?;
        Ok(recovery)
    }

    /// An acknowledged entry is in a quorum of racks, so it can hide only if that many lack a node.
    fn check_nothing_is_hidden(&self, tree: &sled::Tree, topology: &Topology, last: u64, seen: Stamp) -> Result<()> {
        let (mut racks, mut short_racks, mut missing) = (BTreeSet::new(), BTreeSet::new(), Vec::new());
        for entry in tree.scan_prefix(keys::NODES) {
            let (key, value) = entry.map_err(|error| self.fail(error))?;
            let (name, node): (_, NodeRecord) = (keys::parse_name(&key), record::decode(&value)?);
            racks.insert(node.rack.clone());
            if !node.draining && topology.view.report(&name).is_none_or(|report| report.disk != node.disk) {
                short_racks.insert(node.rack);
                missing.push(name);
            }
        }
        let ahead = seen.position > last && seen.position >> ERA_SHIFT == last >> ERA_SHIFT;
        if ahead || short_racks.len() >= self.journal.quorum(racks.len()) {
            return Err(ErrorKind::Invalid.because(format!(
                "the newest changes may be on nodes that are down or empty ({}). Start them and run \
                 `tamarack recover` again, or add --force to go on without those changes",
                missing.join(", ")
            )));
        }
        Ok(())
    }

    /// Fills in what is not journalled. Forgetting each node's generation has all its slots counted.
    fn derive(&self, tree: &sled::Tree, seen: Stamp, forced: bool) -> Result<()> {
        let number = |key: &[u8], number: u64| Change {
            key: Bytes::copy_from_slice(key),
            value: Some(record::encode_number(number)),
        };
        let (mut census, mut changes, mut last_session) = (BTreeMap::<Bytes, u64>::new(), Vec::new(), 1);
        for entry in tree.scan_prefix(keys::STRIPES) {
            let (key, value) = entry.map_err(|error| self.fail(error))?;
            let (id, stripe): (_, StripeRecord) =
                (keys::parse_stripe(&key).ok_or(RecordError::Damaged)?, record::decode(&value)?);
            let owed = SlotSet::from_bytes(&stripe.owed).ok_or(RecordError::Damaged)?;
            last_session = last_session.max(id.blob.session);
            *census.entry(keys::class(keys::CENSUS, id.group, owed)).or_default() += 1;
            changes.extend((!owed.is_empty()).then(|| number(&keys::debt(id, owed), 1)));
            if changes.len() >= PAGE {
                self.apply(tree, changes.drain(..))?;
            }
        }
        for entry in tree.scan_prefix(keys::NODES) {
            let (key, value) = entry.map_err(|error| self.fail(error))?;
            let node = NodeRecord { generation: 0, ..record::decode(&value)? };
            changes.push(Change { key: Bytes::from_owner(key), value: Some(record::encode(&node)) });
        }
        let epoch = tree.get(keys::EPOCH).map_err(|error| self.fail(error))?;
        let epoch = epoch.map_or(Ok(0), |value| record::decode_number(&value))?;
        changes.extend([number(keys::EPOCH, epoch.max(seen.epoch) + 1), number(keys::LAST_SESSION, last_session)]);
        changes.extend(forced.then(|| number(keys::HOLD, 1)));
        self.apply(tree, changes.into_iter().chain(census.iter().map(|(key, count)| number(key, *count))))
    }
}

impl<'a> Copies<'a> {
    async fn list(racks: &'a Racks, cluster: u64) -> Result<Self> {
        let topology = racks.topology().for_cluster(cluster);
        let ours = topology.view.up().filter(|(_, node)| node.report.stamp.is_some_and(|it| it.cluster == cluster));
        let nodes: Vec<String> = ours.map(|(name, _)| name.clone()).collect();
        let mut holders: BTreeMap<u64, Vec<u32>> = BTreeMap::new();
        for (index, node) in nodes.iter().enumerate() {
            let range = KeyRange { start: entry_key(0), end: entry_key(u64::MAX) };
            for key in racks.keys(&topology, node, range).await? {
                let position = key.last_chunk().copied().map_or(0, u64::from_be_bytes);
                holders.entry(position).or_default().push(index as u32);
            }
        }
        Ok(Self { racks, topology, nodes, holders })
    }

    /// The last entry of the last era that finished a checkpoint. No change is accepted before that.
    async fn last_complete(&self) -> Result<JournalEntry> {
        let mut below = u64::MAX;
        while let Some((&position, _)) = self.holders.range(..below).next_back() {
            let entry = self.read(position).await?;
            if entry.base != 0 {
                return Ok(entry);
            }
            below = position >> ERA_SHIFT << ERA_SHIFT;
        }
        Err(ErrorKind::Invalid.because("no node that is up holds a metadata journal; start the others and try again"))
    }

    async fn read(&self, position: u64) -> Result<JournalEntry> {
        let read = |mut client: NodeLink, target| {
            let shards = vec![ShardRead { key: entry_key(position), ..ShardRead::default() }];
            async move { client.read(ReadRequest { target: Some(target), shards }).await }
        };
        for &holder in self.holders.get(&position).into_iter().flatten() {
            let node = &self.nodes[holder as usize];
            let response = self.racks.call_node(&self.topology, node, Purpose::Metadata, CALL_DEADLINE, read).await;
            let response = response.unwrap_or_default();
            if let ([bytes], [checksum]) = (&response.payload[..], &response.checksums[..])
                && !bytes.is_empty()
                && crc64(bytes) == *checksum
            {
                return record::decode(bytes).map_err(Failure::from);
            }
        }
        Err(ErrorKind::Invalid.because(format!(
            "entry {position} of the metadata journal is on no node that is up; start the others and try again"
        )))
    }
}
