//! The faults that destroy bytes. They seldom take more than an object can lose, so that a lost object is the
//! product's fault. What they do take too much of is noted as doomed.

use bytes::Bytes;
use tamarack_rpc::ids::StripeId;

use crate::node::{Condition, Disk};
use crate::truth::{Nodes, Truth};
use crate::world::World;

#[derive(Debug, Clone, Copy, PartialEq)]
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
    if watch.awaiting_recovery {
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
    if dooms_an_object && !world.chance(0.05) {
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
