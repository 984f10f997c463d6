//! Starts the daemons, and starts each again some time after it crashes.

use std::sync::Arc;
use std::time::Duration;

use tamarack_cluster::Grace;
use tamarack_coordinator::{Coordinator, Options};
use tamarack_metadata::Storage;
use tamarack_objects::{Author, Caller, Store};
use tamarack_relayer::{AddressBook, Relayer};
use tamarack_rpc::identity::{Identity, Role};
use tamarack_upkeep::Intervals;
use tracing::Instrument;

use crate::clocks;
use crate::database::Database;
use crate::disk::OwnDisk;
use crate::life::{Life, Running};
use crate::network::Port;
use crate::world::{World, rack_of};

const GRACE: Grace = Grace { node: Duration::from_secs(5), rack: Duration::from_secs(10) };
const UPLOAD_EXPIRY: Duration = Duration::from_secs(60);
pub const DAY: Duration = Duration::from_secs(2);

pub fn author(store: &Store) -> Author {
    store.keys.author(&Caller::anonymous(), Default::default())
}

pub fn start(world: &Arc<World>) {
    let racks = world.plan.beginning.map_or(world.plan.racks.len(), |(racks, _)| racks);
    for index in 0..world.plan.coordinators {
        add_coordinator(world, world.plan.beginning.map(|_| index % racks + 1));
    }
    let coordinators = Vec::from_iter(world.lives.lock().keys().cloned());
    for (rack, &(_, relayers)) in (1..=racks).zip(&world.plan.racks) {
        (1..=relayers).for_each(|relayer| add_relayer(world, &format!("r{rack}-{relayer}"), coordinators.clone()));
    }
}

/// It is told of these `coordinators`, and must learn of any others from them.
pub fn add_relayer(world: &Arc<World>, name: &str, coordinators: Vec<String>) {
    let book = AddressBook::new(coordinators);
    world.address_books.lock().insert(name.to_owned(), book.clone());
    tokio::spawn(keep_relayer(world.clone(), name.to_owned(), book).instrument(tracing::info_span!("", name)));
}

/// With a `rack`, it is part of that machine. Some relayer must then be given its name, which this returns.
pub fn add_coordinator(world: &Arc<World>, rack: Option<usize>) -> String {
    let name = format!("c{}", world.lives.lock().len() + 1);
    world.lives.lock().insert(name.clone(), Life::new(&name));
    let rack = rack.map(|rack| format!("r{rack}"));
    tokio::spawn(keep_coordinator(world.clone(), name.clone(), rack).instrument(tracing::info_span!("", name)));
    name
}

async fn stay_down(world: &World) {
    tracing::info!("crashed");
    let until = world.now() + Duration::from_millis(if world.chance(0.7) { 0 } else { world.draw(0..20_000) });
    world.pause(1..1500).await;
    while world.now() < until && !world.weather.lock().calm {
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}

async fn keep_coordinator(world: Arc<World>, name: String, rack: Option<String>) {
    loop {
        while world.watch.lock().is_shut_down {
            world.pause(1..500).await;
        }
        let life = Life::new(&name);
        world.lives.lock().insert(name.clone(), life.clone());
        let storage = match world.plan.shared {
            true => Storage::Database(Arc::new(Database::connect(&world, &life))),
            false => Storage::Disk(Arc::new(OwnDisk::open(&world, &life))),
        };
        let (scrub, compact) = (world.plan.scrub_interval, world.plan.compact_interval);
        let intervals = Intervals {
            scrub,
            compact,
            upload_expiry: UPLOAD_EXPIRY,
            lifecycle_day: DAY,
            audit_retention: UPLOAD_EXPIRY,
        };

        let options = Options {
            name: name.clone(),
            address: name.clone(),
            rack: rack.clone().unwrap_or_default(),
            card: Arc::new(Default::default),
            profile: world.plan.choice(),
            root_keys: None,
            key_holders: Vec::new(),
            sponsor: rack.as_ref().map(|_| crate::growth::sponsor()),
            disk: String::new(),
            grace: GRACE,
            intervals,
        };
        let host = clocks::host(&world, &name);
        let run = async {
            // As the daemon does, it stops if it cannot read the metadata at its start.
            let Ok(daemon) = Coordinator::assemble(options, host, Port::new(&world, &life), storage).await else {
                return;
            };
            let (upkeep, daemon) = (daemon.upkeep.clone(), Arc::new(daemon));
            world.coordinators.lock().insert(name.clone(), Running { life: life.clone(), daemon: daemon.clone() });
            let work = async {
                if world.plan.has_objects { upkeep.run().await } else { crate::registers::keep_serving(&daemon).await }
            };
            tokio::select! {
                biased;
                failure = daemon.below.metadata.custody().run() => panic!("the metadata stopped: {failure}"),
                reason = life.until_stop(work) => panic!("background work stopped: {reason}"),
            }
        };
        life.run(run).await;
        life.crash();
        world.coordinators.lock().remove(&name);
        stay_down(&world).await;
    }
}

async fn keep_relayer(world: Arc<World>, name: String, book: AddressBook) {
    loop {
        // Only a machine of `serve` remembers what it has learnt.
        if world.plan.beginning.is_none() {
            book.learn(Default::default());
        }
        let (life, identity) = (Life::new(&name), Identity::new(Role::Relayer, rack_of(&name), &name));
        let daemon = Arc::new(Relayer::new(
            identity,
            &name,
            book.clone(),
            clocks::host(&world, rack_of(&name)),
            Port::new(&world, &life),
        ));
        world.relayers.lock().insert(name.clone(), Running { life: life.clone(), daemon: daemon.clone() });
        life.run(futures::future::join(hear_nodes(&world, &daemon, &name), daemon.report_forever())).await;
        world.relayers.lock().remove(&name);
        stay_down(&world).await;
    }
}

/// The heartbeats of a rack's nodes.
async fn hear_nodes(world: &World, relayer: &Relayer, name: &str) {
    loop {
        let nodes: Vec<String> =
            world.nodes.lock().keys().filter(|node| rack_of(node) == rack_of(name)).cloned().collect();
        for node in &nodes {
            let heard = !world.weather.lock().is_cut(node, name);
            let (run, report) = world.nodes.lock().get(node).map(|it| (it.run(), it.report())).unwrap();
            let Some(report) = report.filter(|_| heard) else { continue };
            let reply = relayer.hear_node(report).await;
            // A reply to a run that has ended reaches nobody.
            if let Some(node) = world.nodes.lock().get_mut(node).filter(|it| it.run() == run) {
                assert_eq!(reply.refusal, "", "a node was turned away");
                node.note_stamp(reply.stamp.unwrap_or_default());
            }
        }
        world.pause(950..1050).await;
    }
}
