//! The faults that take the coordinators' disks. They keep to losses after which nothing acknowledged may be missing.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tamarack_coordinator::Coordinator;
use tamarack_metadata::Records;
use tamarack_rpc::record;
use tamarack_rpc::store::{LogEntry, Seat};

use crate::agreement::{applied, position, voters};
use crate::disk::Platter;
use crate::faults::Lull;
use crate::life::Running;
use crate::world::World;

type Platters = BTreeMap<String, Platter>;

/// A copy of each disk, as a crash might leave it.
fn platters(world: &World) -> Platters {
    world.platters.lock().iter().map(|(name, it)| (name.clone(), it.lock().after_crash(world))).collect()
}

pub fn seat(platter: &Platter) -> Seat {
    platter.log.synced.get(b"s").unwrap().map(|it| record::decode(&it).unwrap()).unwrap_or_default()
}

fn entry(platter: &Platter, index: u64) -> Option<LogEntry> {
    let key = [&b"e"[..], &index.to_be_bytes()].concat();
    platter.log.synced.get(&key).unwrap().map(|it| record::decode(&it).unwrap())
}

/// Those of the entries that it has not applied.
fn logged_voters(platter: &Platter) -> Vec<Vec<u64>> {
    let entries = (applied(&platter.records.synced).index + 1..).map_while(|index| entry(platter, index));
    entries.filter_map(|it| it.members).flat_map(|it| it.voters).map(|it| it.ids).collect()
}

fn replace(world: &World, name: &str, platter: Platter) {
    tracing::info!(name, index = applied(&platter.records.synced).index, "a coordinator's disk is replaced");
    world.lives.lock()[name].crash();
    world.platters.lock().insert(name.to_owned(), Arc::new(Mutex::new(platter)));
    world.watch.lock().lost_disks += 1;
}

/// One coordinator comes back with an empty disk or an old copy of its own, whatever else is going on.
pub async fn lose_one(world: &World) -> Option<()> {
    let (name, mut new) = world.pick(platters(world))?;
    let is_old_copy = world.chance(0.5);
    if is_old_copy {
        world.pause(1000..8000).await;
        new.is_copy |= world.chance(0.5);
    } else {
        new = Platter::default();
    }
    let mut others =
        BTreeMap::from_iter(world.platters.lock().iter().map(|(name, it)| (name.clone(), it.lock().clone())));
    let own = seat(&others.remove(&name)?);
    let may_be_a_witness = others.values().any(|it| it.is_copy);
    {
        let (is_calm, mut watch) = (world.weather.lock().calm, world.watch.lock());
        others.retain(|_, it| !watch.agreement.lost.contains(&seat(it).member));
        let last = applied(&watch.records);
        let has_it_all = |it: &Platter| {
            applied(&it.records.synced) == last || entry(it, last.index).is_some_and(|entry| entry.id == Some(last))
        };
        let sets = [voters(&watch.records), voters(&new.records.synced), logged_voters(&new)].concat();
        let is_only_loss = seat(&new).member == own.member && others.len() + 1 == world.platters.lock().len();
        let is_found_out = !is_old_copy || (is_only_loss && would_be_exposed(&new, &others, &sets));
        if is_calm || may_be_a_witness || !others.values().any(has_it_all) || !is_found_out {
            return None;
        }
        watch.agreement.lost.insert(own.member);
    }
    world.count(if is_old_copy { "old disk" } else { "empty disk" });
    replace(world, &name, new);
    Some(())
}

/// Whether an old copy would be in no majority without a member that has heard from it since.
fn would_be_exposed(platter: &Platter, others: &Platters, voters: &[Vec<u64>]) -> bool {
    let (old, others) = (seat(platter), Vec::from_iter(others.values().map(seat)));
    let knows_more = |witness: &Seat| witness.witnessed.get(&old.member).is_some_and(|it| it.position > old.syncs);
    let mut witnesses = others.iter().filter(|it| it.group == old.group || voters.concat().contains(&it.member));
    // Among three voters, a disk that knows that it is a copy waits for both of the others, so one is enough.
    let has_a_witness =
        |set: &Vec<u64>| set.len() <= 3 && others.iter().any(|it| set.contains(&it.member) && knows_more(it));
    let is_known = witnesses.all(knows_more) || (platter.is_copy && voters.iter().all(has_a_witness));
    old.group.is_some() && voters.iter().all(|set| set.len() > 1) && is_known
}

/// Every coordinator comes back with an empty or an old disk, after a clean stop or just as the backup has caught up.
pub async fn lose_all(world: &Arc<World>) -> Option<()> {
    let old = platters(world);
    let _lull = Lull::begin(world).await;
    // Faults may have ruined the backup without anyone knowing.
    let Running { life, daemon } = world.pick(world.coordinators.lock().values().cloned())?;
    let custody = daemon.below.metadata.custody();
    life.run(custody.renew_backup()).await?.ok()?;
    world.pause(1..5000).await;
    life.run(custody.report()).await.filter(|report| report.faults.is_empty())?;

    let truth = world.watch.lock().records.clone();
    let stamps = || Vec::from_iter(world.nodes.lock().values().map(|node| node.disk.stamp));
    // Only nodes can expose old disks, and the first that report must do so.
    let is_behind = |it: &Platter| {
        stamps().iter().all(|stamp| {
            stamp.position > applied(&it.records.synced).index + 20 && entry(it, stamp.position - 20).is_none()
        })
    };
    let is_old = world.chance(0.4) && old.values().all(is_behind) && old.len() == world.platters.lock().len();
    if world.now() >= world.plan.duration || stamps().iter().filter(|it| it.cluster == 0).count() > 2 {
        return None;
    } else if world.chance(0.5) {
        world.watch.lock().is_shut_down = true;
        let running = Vec::from_iter(world.coordinators.lock().values().cloned());
        let stopped = futures::future::join_all(running.into_iter().map(|it| stop(world, it))).await;
        world.watch.lock().is_shut_down = false;
        stopped.into_iter().collect::<Option<()>>()?;
        world.count("loss after a clean stop");
    } else {
        for tries in 1.. {
            let before = position(&truth);
            life.run(custody.await_backup()).await?.ok().filter(|()| tries < 10)?;
            if position(&truth) == before && custody.mark().position == before && tries > 1 {
                break;
            }
        }
    }
    let names = Vec::from_iter(world.platters.lock().keys().cloned());
    for name in names {
        replace(world, &name, old.get(&name).filter(|_| is_old).cloned().unwrap_or_default());
    }
    {
        let mut watch = world.watch.lock();
        (watch.awaiting_recovery, watch.lost_disks) = (true, watch.lost_disks + 2);
        watch.agreement.lost.clear();
    }
    while world.watch.lock().awaiting_recovery {
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    Some(())
}

/// Stops a coordinator as its daemon does. `None` unless the backup then has all that it acknowledged.
pub async fn stop(world: &World, Running { life, daemon }: Running<Coordinator>) -> Option<()> {
    world.note_hiccup(&life.name, 30_000);
    let custody = daemon.below.metadata.custody();
    custody.announce_stop();
    let closed = life.run(async {
        world.pause(50..100).await;
        life.stop_working();
        drop(tokio::time::timeout(Duration::from_secs(2), daemon.upkeep.hand_over()).await);
        custody.close().await
    });
    let closed = closed.await;
    life.crash();
    closed?.ok()
}
