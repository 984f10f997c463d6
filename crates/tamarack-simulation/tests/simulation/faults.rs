//! What goes wrong, and what operators do meanwhile.

use std::sync::Arc;
use std::time::Duration;

use tamarack_rpc::api::ConfigureRequest;
use tamarack_rpc::internal::Ailment;
use tamarack_upkeep::rates;
use tokio::time::Instant;

use crate::damage::{self, Damage};
use crate::database::DATABASE;
use crate::life::Running;
use crate::network::{ANYONE, Weather};
use crate::node::Node;
use crate::world::{World, rack_of};
use crate::{clocks, daemons, losses};

/// Once the faults stop, every daemon is heard again within this time.
const RECONNECTION: Duration = Duration::from_secs(7);
const MOST_COORDINATORS: usize = 6;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fault {
    CoordinatorCrashes,
    CoordinatorFreezes,
    PowerCut,
    CoordinatorFillsUp,
    CoordinatorLosesDisk,
    CoordinatorsLoseAllDisks,
    CoordinatorStops,
    CoordinatorJoins,
    CoordinatorIsDrained,
    CoordinatorPartition,
    RelayerCrashes,
    NodesStop,
    NodesAil(Ailment),
    Partition,
    BadNetwork,
    Destruction(Damage),
    Drain,
    Throttle,
    Compaction,
    ClocksJump,
}

impl Fault {
    pub const ALL: [Self; 26] = [
        Self::CoordinatorCrashes,
        Self::CoordinatorFreezes,
        Self::PowerCut,
        Self::CoordinatorFillsUp,
        Self::CoordinatorLosesDisk,
        Self::CoordinatorsLoseAllDisks,
        Self::CoordinatorStops,
        Self::CoordinatorJoins,
        Self::CoordinatorIsDrained,
        Self::CoordinatorPartition,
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
        Self::ClocksJump,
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
    *weather = Weather { calm: true, lulls: weather.lulls, stragglers: weather.stragglers, ..Weather::default() };
    let (relayers, coordinators) = (world.relayers.lock(), world.coordinators.lock());
    for life in relayers.values().map(|it| &it.life).chain(coordinators.values().map(|it| &it.life)) {
        life.crash_after(0);
    }
    for node in world.nodes.lock().values_mut() {
        node.start();
        node.ailment = Ailment::Unspecified;
    }
    for mut platter in world.platters.lock().values().map(|it| it.lock()) {
        (platter.full, platter.failing) = (false, false);
    }
}

/// There are no faults for as long as this lives.
pub struct Lull<'a>(&'a World);

impl<'a> Lull<'a> {
    /// Returns once the daemons have found each other again.
    pub async fn begin(world: &'a World) -> Self {
        calm(world);
        world.weather.lock().lulls += 1;
        let lull = Self(world);
        tokio::time::sleep(RECONNECTION).await;
        lull
    }
}

impl Drop for Lull<'_> {
    fn drop(&mut self) {
        let mut weather = self.0.weather.lock();
        weather.lulls -= 1;
        weather.calm = weather.lulls > 0 || self.0.now() >= self.0.plan.duration;
    }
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
            world.note_hiccup(&life.name, time.as_millis() as u64);
        }
        Fault::PowerCut => world.platters.lock().get(&coordinator?.life.name)?.lock().failing = true,
        Fault::CoordinatorFillsUp => {
            let name = &coordinator?.life.name;
            world.platters.lock().get(name)?.lock().full = true;
            a_while(&world).await;
            world.platters.lock()[name].lock().full = false;
        }
        Fault::CoordinatorLosesDisk => losses::lose_one(&world).await?,
        Fault::CoordinatorsLoseAllDisks if !world.plan.shared && world.chance(0.3) => losses::lose_all(&world).await?,
        Fault::CoordinatorStops => losses::stop(&world, coordinator?).await?,
        Fault::CoordinatorJoins if world.lives.lock().len() < MOST_COORDINATORS && world.chance(0.3) => {
            daemons::add_coordinator(&world, None);
            // A machine's relayer need be told of only its own. Any other forgets what it has learnt when it starts again.
            let books = Vec::from_iter(world.address_books.lock().values().cloned());
            let told = if world.plan.beginning.is_some() { 1 } else { books.len() };
            books.iter().take(told).for_each(|book| book.give(world.lives.lock().keys().cloned()));
        }
        Fault::CoordinatorsLoseAllDisks | Fault::CoordinatorJoins => {}
        Fault::CoordinatorIsDrained => {
            let (Running { life, daemon }, name) = (coordinator?, world.pick(world.lives.lock().keys().cloned())?);
            let by = daemons::author(&daemon.store);
            life.run(daemon.below.coordinators.drain(&name, true, &by)).await?.ok()?;
            a_while(&world).await;
            life.run(daemon.below.coordinators.drain(&name, false, &by)).await?.ok()?;
        }
        Fault::CoordinatorPartition => {
            let one = &coordinator?.life.name;
            let others =
                Vec::from_iter(world.lives.lock().keys().filter(|it| *it != one && world.chance(0.8)).cloned());
            partition(&world, one, &others).await;
        }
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
        Fault::Partition => {
            let one = world.pick([&victims[0], rack_of(&victims[0]), rack_of(&victims[0]), "c1", "c2"]).unwrap();
            partition(&world, one, &[world.pick([ANYONE, ANYONE, "c1", "r1", DATABASE]).unwrap().to_owned()]).await;
        }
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
            let by = daemons::author(&coordinator.daemon.store);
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
        Fault::ClocksJump => clocks::jump(&world).await,
        Fault::Compaction => {
            let coordinator = coordinator?;
            coordinator.life.run(coordinator.daemon.upkeep.compactor.compact()).await?.ok()?;
        }
    }
    Some(())
}

/// Cuts a node, a rack, or a coordinator off from some others, in one direction or both.
async fn partition(world: &World, one: &str, others: &[String]) {
    let (outwards, inwards) = world.pick([(true, true), (true, true), (true, false), (false, true)]).unwrap();
    let mut cuts = Vec::from_iter(others.iter().filter(|_| outwards).map(|other| (one.to_owned(), other.clone())));
    cuts.extend(others.iter().filter(|_| inwards).map(|other| (other.clone(), one.to_owned())));
    tracing::info!(?cuts, "cut");
    world.weather.lock().cuts.extend(cuts.clone());
    a_while(world).await;
    world.weather.lock().cuts.retain(|cut| !cuts.contains(cut));
}
