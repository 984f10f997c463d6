//! What goes wrong, and what operators do meanwhile.

use std::sync::Arc;
use std::time::Duration;

use tamarack_rpc::api::ConfigureRequest;
use tamarack_rpc::internal::Ailment;
use tamarack_upkeep::rates;
use tokio::time::Instant;

use crate::damage::{self, Damage};
use crate::network::{ANYONE, Weather};
use crate::node::Node;
use crate::storage::DATABASE;
use crate::world::{World, rack_of};

#[derive(Debug, Clone, Copy)]
pub enum Fault {
    CoordinatorCrashes,
    CoordinatorFreezes,
    PowerCut,
    CoordinatorFillsUp,
    CoordinatorLosesDisk,
    RelayerCrashes,
    NodesStop,
    NodesAil(Ailment),
    Partition,
    BadNetwork,
    Destruction(Damage),
    Drain,
    Throttle,
    Compaction,
}

impl Fault {
    pub const ALL: [Self; 20] = [
        Self::CoordinatorCrashes,
        Self::CoordinatorFreezes,
        Self::PowerCut,
        Self::CoordinatorFillsUp,
        Self::CoordinatorLosesDisk,
        Self::RelayerCrashes,
        Self::NodesStop,
        Self::NodesAil(Ailment::Full),
        Self::NodesAil(Ailment::Unwritable),
        Self::NodesAil(Ailment::Stalled),
        Self::Partition,
        Self::BadNetwork,
        Self::Destruction(Damage::NewDisks),
        Self::Destruction(Damage::OldDisks),
        Self::Destruction(Damage::Rot),
        Self::Destruction(Damage::MissingShards),
        Self::Destruction(Damage::UnfinishedUploads),
        Self::Drain,
        Self::Throttle,
        Self::Compaction,
    ];
}

/// Sets off faults for ever. Each runs its course in a task of its own.
pub async fn inject(world: &Arc<World>) {
    loop {
        world.pause(1..2 * world.plan.time_between_faults.as_millis() as u64).await;
        if let Some(&fault) = world.pick(&world.plan.faults).filter(|_| !world.weather.lock().calm) {
            world.count("fault");
            tokio::spawn(strike(world.clone(), fault));
        }
    }
}

/// Ends every fault that can end, and allows no more for now.
pub fn calm(world: &World) {
    tracing::info!("the faults stop");
    let mut weather = world.weather.lock();
    *weather = Weather { calm: true, stragglers: weather.stragglers, ..Weather::default() };
    let (relayers, coordinators) = (world.relayers.lock(), world.coordinators.lock());
    for life in relayers.values().map(|it| &it.life).chain(coordinators.values().map(|it| &it.life)) {
        life.crash_after(0);
    }
    for node in world.nodes.lock().values_mut() {
        node.start();
        node.ailment = Ailment::Unspecified;
    }
    let mut platter = world.platter.lock();
    (platter.full, platter.failing) = (false, false);
}

/// One node, a rack, or a few nodes anywhere.
pub fn victims(world: &World) -> Vec<String> {
    let nodes = world.nodes.lock();
    let (first, reach) = (world.pick(nodes.keys()).unwrap(), world.draw(0..3));
    let is_hit = |node: &&String| match reach {
        0 => *node == first,
        1 => rack_of(node) == rack_of(first),
        _ => *node == first || world.chance(0.15),
    };
    nodes.keys().filter(is_hit).cloned().collect()
}

async fn a_while(world: &World) {
    world.pause(1..world.pick([2000, 10_000, 30_000]).unwrap()).await;
}

async fn strike(world: Arc<World>, fault: Fault) -> Option<()> {
    let (victims, coordinator) = (victims(&world), world.pick(world.coordinators.lock().values().cloned()));
    tracing::info!(?victims, coordinator = coordinator.as_ref().map(|it| &it.life.name), "FAULT {fault:?}");
    let change =
        |change: &dyn Fn(&mut Node)| victims.iter().for_each(|it| change(world.nodes.lock().get_mut(it).unwrap()));
    match fault {
        Fault::CoordinatorCrashes => coordinator?.life.crash_after(world.draw(1..600)),
        Fault::CoordinatorFreezes => {
            let (life, time) = (coordinator?.life, Duration::from_millis(world.draw(1..12_000)));
            life.freeze_until(Instant::now() + time);
            world.watch.lock().note_hiccup(&life.name, world.now() + time);
        }
        Fault::PowerCut => world.platter.lock().failing = true,
        Fault::CoordinatorFillsUp => {
            world.platter.lock().full = true;
            a_while(&world).await;
            world.platter.lock().full = false;
        }
        Fault::CoordinatorLosesDisk => damage::lose_metadata(&world).await?,
        Fault::RelayerCrashes => world.pick(world.relayers.lock().values())?.life.crash_after(world.draw(1..60)),
        Fault::NodesStop => {
            change(&Node::stop);
            a_while(&world).await;
            change(&Node::start);
        }
        Fault::NodesAil(ailment) => {
            change(&|node| node.ailment = ailment);
            a_while(&world).await;
            change(&|node| node.ailment = Ailment::Unspecified);
        }
        Fault::Partition => partition(&world, &victims[0]).await,
        Fault::BadNetwork => {
            let [loss, lateness, garbling] = [(); 3].map(|()| world.pick([0.0, 0.002, 0.01, 0.04]).unwrap());
            let set = |weather: &mut Weather, to| (weather.loss, weather.lateness, weather.garbling) = to;
            set(&mut world.weather.lock(), (loss, lateness, garbling));
            a_while(&world).await;
            set(&mut world.weather.lock(), (0.0, 0.0, 0.0));
        }
        Fault::Destruction(damage) => damage::inflict(&world, damage, &victims),
        Fault::Drain => {
            let (coordinator, name) =
                (coordinator?, if world.chance(0.7) { &victims[0] } else { rack_of(&victims[0]) });
            let by = crate::daemons::author(&coordinator.daemon.store);
            let drain = |draining| coordinator.life.run(coordinator.daemon.below.registry.drain(name, draining, &by));
            drain(true).await?.ok()?;
            if world.chance(0.7) {
                world.pause(1..12_000).await;
                drain(false).await?.ok()?;
            }
        }
        Fault::Throttle => {
            let coordinator = coordinator?;
            let below = &coordinator.daemon.below;
            let limit = ConfigureRequest { repair_bytes_per_s: world.pick([0, 300, 20_000]), scrub_bytes_per_s: None };
            coordinator.life.run(rates::configure(&below.cluster, &below.metadata, limit)).await?.ok()?;
        }
        Fault::Compaction => {
            let coordinator = coordinator?;
            coordinator.life.run(coordinator.daemon.upkeep.compactor.compact()).await?.ok()?;
        }
    }
    Some(())
}

/// Cuts a node, a rack, a coordinator or the database off from some others, in one direction or both.
async fn partition(world: &World, node: &str) {
    let one = world.pick([node, rack_of(node), rack_of(node), "c1", "c2"]).unwrap().to_owned();
    let other = world.pick([ANYONE, ANYONE, "c1", "r1", DATABASE]).unwrap().to_owned();
    let mut cuts = vec![(one.clone(), other.clone()), (other, one)];
    if world.chance(0.3) {
        cuts.remove(world.draw(0..2));
    }
    tracing::info!(?cuts, "cut");
    world.weather.lock().cuts.extend(cuts.clone());
    a_while(world).await;
    world.weather.lock().cuts.retain(|cut| !cuts.contains(cut));
}
