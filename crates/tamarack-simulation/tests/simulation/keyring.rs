//! The keys: the operator who changes them, and what must hold of them at each commit and at the end.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tamarack_metadata::tables::{DEPOSITS, KEYRING, NODES};
use tamarack_rpc::api::KeyHolder;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::ids::{BACKUP_GROUP, slot_prefix};
use tamarack_rpc::record;
use tamarack_rpc::store::{Deposit, ObjectRecord};

use crate::daemons::author;
use crate::life::Running;
use crate::node::Node;
use crate::truth::{Truth, read, stripes_of};
use crate::world::World;

const DEPOSIT_SLOT: usize = 4;

/// Rotates the master key, and makes and destroys named keys, whatever else is going on.
pub async fn change(world: Arc<World>, end: Duration) {
    let mut next_name = 0;
    while let () = world.pause(1..40_000).await
        && world.now() < end
    {
        let Some(Running { life, daemon }) = world.pick(world.coordinators.lock().values().cloned()) else { continue };
        let (store, by, name) = (&daemon.store, &author(&daemon.store), &format!("key{next_name}"));
        next_name += 1;
        let change = async {
            if world.chance(0.6) {
                return store.keyring.rotate(KeyHolder::Unspecified, false, by).await.map(|()| "master key rotated");
            }
            store.named_keys.create(name, by).await?;
            store.key_destroyer.destroy(name, name, by).await.map(|()| "named key destroyed")
        };
        let outcome = life.run(change).await;
        tracing::info!("a change of the keys gave {outcome:?}");
        match outcome {
            Some(Ok(what)) => world.count(what),
            Some(Err(failure)) => assert_ne!(failure.kind, ErrorKind::Internal, "{failure}"),
            None => {}
        }
    }
}

fn deposits(node: &Node) -> impl Iterator<Item = Deposit> {
    let prefix = slot_prefix(BACKUP_GROUP, DEPOSIT_SLOT);
    let shards = node.disk.shards.iter().filter(move |(key, _)| key.starts_with(&prefix));
    shards.filter_map(|(_, shard)| record::decode(&shard.bytes).ok())
}

/// For a version that has just got new stripes. It is encrypted, and carries its key only if it is plain copies.
pub fn check_commit(world: &World, truth: &Truth<'_>, object: &ObjectRecord) {
    assert!(!object.is_in_clear() && object.crc64 == 0, "an object or its checksum is in clear");
    if object.encryption.as_ref().is_some_and(|it| !it.bare_key.is_empty()) {
        world.count("object with its own key");
        let is_copies = |id| truth.pool(id).1.data_shards() == 1;
        assert!(stripes_of(object).all(is_copies), "an object that takes two disks has its key in clear");
    } else if read(truth.records, &KEYRING).is_some_and(|it| it.record.threshold > 1) {
        world.count("key in shares");
    }
}

/// Anything that keeps each node from having one share of its own of the master key, and no more.
pub fn discrepancy(truth: &Truth<'_>) -> Option<String> {
    let keyring = read(truth.records, &KEYRING)?.record;
    if read(truth.records, &DEPOSITS).is_some_and(|it| it.record.is_spent) {
        return Some("the master key has yet to be replaced".into());
    }
    let mut shares = BTreeSet::new();
    for (name, node) in truth.nodes {
        let Some(recorded) = read(truth.records, &NODES.at(name)) else { continue };
        let held = Vec::from_iter(deposits(node).filter(|it| it.keyring.as_ref() == Some(&keyring)));
        if !recorded.record.draining && !held.iter().any(|it| shares.insert(it.share.clone())) {
            return Some(format!("{name} has no share of its own of the master key"));
        }
    }
    None
}
