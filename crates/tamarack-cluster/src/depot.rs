//! A *deposit* is what a node keeps for one master key: a copy of the keyring, and its share of that key.
//!
//! Deposits are found without the metadata, which may be lost, or older than the keys that its objects are under by now.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use tamarack_rpc::ids::{BACKUP_GROUP, slot_prefix};
use tamarack_rpc::internal::KeyRange;
use tamarack_rpc::record;
use tamarack_rpc::store::Deposit;
use tokio::time::timeout;

use crate::Result;
use crate::deletion::ShardDeleter;
use crate::racks::{LIST_PATIENCE, Racks};
use crate::signposts::SIGNPOST_SLOT;
use crate::topology::Topology;

/// What follows the group in a deposit's key. The master key's id comes next.
const DEPOSIT_SLOT: usize = SIGNPOST_SLOT + 1;

/// One node's deposits by their master key. One that it lists and cannot give is `None`.
pub type Deposits = BTreeMap<u64, Option<Deposit>>;

/// Writes and reads the deposits.
pub struct Depot {
    racks: Arc<Racks>,
}

fn key(master: u64) -> Bytes {
    [&slot_prefix(BACKUP_GROUP, DEPOSIT_SLOT)[..], &master.to_be_bytes()].concat().into()
}

impl Depot {
    /// For the nodes that `racks` calls.
    pub fn new(racks: Arc<Racks>) -> Self {
        Self { racks }
    }

    /// Returns once the node has synced it. A full node takes it too.
    pub async fn write(&self, topology: &Topology, node: &str, deposit: &Deposit) -> Result<()> {
        let master = deposit.keyring.as_ref().map_or(0, |it| it.master);
        self.racks.write_whole(topology, node, key(master), record::encode(deposit), true).await
    }

    /// A node's deposit for `master`, if it can give one.
    pub async fn read(&self, topology: &Topology, node: &str, master: u64) -> Option<Deposit> {
        record::decode(&timeout(LIST_PATIENCE, self.racks.read_whole(topology, node, key(master))).await.ok()??).ok()
    }

    /// The deposits of each node that answers.
    pub async fn survey(&self, topology: &Topology) -> BTreeMap<String, Deposits> {
        let nodes = topology.map.nodes.keys().filter(|node| topology.disk(node).is_some());
        let lists = nodes.map(async |node: &String| Some((node.clone(), self.list(topology, node).await?)));
        join_all(Vec::from_iter(lists)).await.into_iter().flatten().collect()
    }

    async fn list(&self, topology: &Topology, node: &str) -> Option<Deposits> {
        let prefix = slot_prefix(BACKUP_GROUP, DEPOSIT_SLOT);
        let keys = self.racks.keys(topology, node, KeyRange::of_prefix(&prefix));
        let mut deposits = Deposits::new();
        for key in timeout(LIST_PATIENCE, keys).await.ok()?.ok()? {
            let master = u64::from_be_bytes(key.get(prefix.len()..)?.try_into().ok()?);
            deposits.insert(master, self.read(topology, node, master).await);
        }
        Some(deposits)
    }

    /// Deletes a node's deposits for `masters`.
    pub async fn remove(deleter: ShardDeleter<'_>, topology: &Topology, node: &str, masters: &[u64]) -> Result<()> {
        deleter.delete_keys(topology, node, masters.iter().copied().map(key).collect()).await
    }
}
