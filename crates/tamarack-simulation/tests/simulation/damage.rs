//! The faults that destroy bytes. They seldom take more than an object can lose, so that a lost object is the
//! product's fault. What they do take too much of is noted as doomed.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tamarack_metadata::Memory;
use tamarack_rpc::ids::StripeId;

use crate::faults::calm;
use crate::node::{Condition, Disk};
use crate::storage::Platter;
use crate::truth::{Nodes, Truth, journal_state};
use crate::world::{World, rack_of};

/// Once the faults stop, every relayer and node is heard again within this time.
const RECONNECTION: Duration = Duration::from_secs(7);

#[derive(Debug, Clone, Copy)]
pub enum Damage {
    NewDisks,
    /// A disk that was replaced, or an old copy of the same one, is put back.
    OldDisks,
    Rot,
    MissingShards,
    /// Many nodes lose the shards that are not yet part of an object.
    UnfinishedUploads,
}

pub fn inflict(world: &World, damage: Damage, victims: &[String]) {
    let (mut watch, mut nodes) = (world.watch.lock(), world.nodes.lock());
    let (records, mut after) = (watch.records.clone(), nodes.clone());
    let journal = journal_state(&records);
    if watch.awaiting_recovery || (!world.plan.shared && journal.base == 0) {
        return;
    }
    let before = Truth::new(&records, &nodes);
    let [objects, _] = before.needed();
    destroy(world, damage, victims, &mut after, &|key| {
        StripeId::from_shard_key(key).is_some_and(|id| !objects.contains(&id))
    });

    let truth = Truth::new(&records, &after);
    let stripes = truth.stripes().into_iter().map(|stripe| stripe.id);
    let doomed: Vec<StripeId> = stripes.filter(|id| truth.is_doomed(world, *id)).collect();
    let dooms_an_object = doomed.iter().any(|id| objects.contains(id) && !watch.doomed.contains(id));
    if (dooms_an_object && !world.chance(0.05))
        || truth.journal_gaps(journal.position) != before.journal_gaps(journal.position)
    {
        return;
    }
    tracing::info!(?doomed, "the damage is done");
    world.count("destruction");
    watch.doomed.extend(doomed);
    *nodes = after;
}

fn destroy(
    world: &World,
    damage: Damage,
    victims: &[String],
    nodes: &mut Nodes,
    is_unfinished: &dyn Fn(&Bytes) -> bool,
) {
    let share = world.pick([0.05, 0.3, 0.8]).unwrap();
    for (name, node) in nodes {
        let mut disk = node.disk.clone();
        match damage {
            Damage::UnfinishedUploads if world.chance(share) => disk.shards.retain(|key, _| !is_unfinished(key)),
            Damage::UnfinishedUploads => continue,
            // The others keep a copy, to return with later.
            Damage::OldDisks if !victims.contains(name) || node.old_disk.is_none() => {
                node.old_disk.get_or_insert(disk);
                continue;
            }
            _ if !victims.contains(name) => continue,
            Damage::Rot => {
                let sound = node.disk.shards.values_mut().filter(|shard| shard.condition == Condition::Sound);
                sound.filter(|_| world.chance(share)).for_each(|shard| shard.condition = Condition::Rotten);
                continue;
            }
            Damage::NewDisks => disk = Disk { id: world.draw(0..u64::MAX), ..Disk::default() },
            Damage::OldDisks => disk = node.old_disk.take().unwrap(),
            Damage::MissingShards => disk.shards.retain(|_, _| !world.chance(share)),
        }
        node.old_disk = Some(node.swap_disk(disk));
    }
}

/// The coordinator crashes, and comes back with an empty disk or an old copy of its own.
pub async fn lose_metadata(world: &Arc<World>) -> Option<()> {
    let (mut disk, old_copy) = (Memory::default(), world.chance(0.4));
    if old_copy {
        disk = Memory::clone(&world.watch.lock().records);
        world.pause(1..10_000).await;
    }
    if world.plan.shared || world.weather.lock().calm {
        return None;
    }
    // Only nodes can expose such a disk. A coordinator that heard just those that are behind, or enough empty
    // ones for a new cluster, could not know. Where there are such nodes, it must be able to hear the others.
    let empty_racks = {
        let nodes = world.nodes.lock();
        nodes
            .iter()
            .filter(|(_, node)| node.disk.stamp.cluster == 0)
            .map(|it| rack_of(it.0))
            .collect::<BTreeSet<_>>()
            .len()
    };
    if !old_copy && empty_racks <= world.plan.profile.data_racks() {
        return replace_disk(world, disk);
    }
    calm(world);
    tokio::time::sleep(RECONNECTION).await;
    if world.now() < world.plan.duration && replace_disk(world, disk).is_some() {
        while world.watch.lock().awaiting_recovery {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }
    world.weather.lock().calm = world.now() >= world.plan.duration;
    Some(())
}

fn replace_disk(world: &World, disk: Memory) -> Option<()> {
    let life = world.coordinators.lock().values().next()?.life.clone();
    let (mut watch, nodes) = (world.watch.lock(), world.nodes.lock());
    // A batch that a restart has shown to readers, and that has yet to reach any node, is on this disk alone.
    let journalled = Truth::new(&watch.records, &nodes).journal_gaps(watch.resumed).is_empty();
    let exposed = nodes.values().any(|node| node.disk.stamp.position > journal_state(&disk).position);
    if watch.awaiting_recovery || !journalled || !exposed {
        return None;
    }
    tracing::info!(position = journal_state(&disk).position, "the coordinator's disk is replaced");
    (watch.awaiting_recovery, watch.has_lost_metadata) = (true, true);
    life.crash();
    *world.platter.lock() = Platter::holding(disk);
    Some(())
}
