//! A lighter kind of run, for the metadata alone: no objects and no background work, so that many more seeds fit in the
//! same time. Raft, the backup, the relayers and the faults are the same.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tamarack_coordinator::Coordinator;
use tamarack_metadata::tables::{RECODED_OBJECTS as REGISTERS, REPAIRED_STRIPES as COUNTER};
use tamarack_metadata::{Metadata, Transaction};
use tamarack_rpc::error::ErrorKind;

use crate::clients::{Result, keys};
use crate::faults::{self, Fault};
use crate::plan::{Plan, three_racks};
use crate::world::World;
use crate::{daemons, operator};

const CLIENTS: usize = 3;

pub fn adjust(plan: &mut Plan) {
    if std::mem::take(&mut plan.shared) {
        plan.coordinators = 3;
    }
    (plan.has_objects, plan.profile, plan.racks, plan.beginning) = (false, three_racks(), vec![(2, 1); 3], None);
    (plan.duration, plan.keys) = (plan.duration / 3, plan.keys.min(3));
    plan.time_between_faults = plan.time_between_faults.min(Duration::from_secs(3)) / 2 + Duration::from_millis(300);
    plan.sizes.short_log_bytes /= 8;
    plan.faults.retain(|it| !matches!(it, Fault::Destruction(_) | Fault::Drain | Fault::Throttle | Fault::Compaction));
    plan.faults.extend([Fault::CoordinatorLosesDisk, Fault::CoordinatorPartition]);
}

/// The little that a coordinator must do to serve the metadata.
pub async fn keep_serving(coordinator: &Coordinator) -> String {
    let cluster = &coordinator.below.cluster;
    let keep_time = async {
        loop {
            cluster.tick();
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    };
    let follow = async {
        let mut is_enrolled = false;
        loop {
            if cluster.serving().is_err() {
                drop(cluster.follow_metadata().await);
            } else if !is_enrolled {
                is_enrolled = coordinator.below.coordinators.enrol().await.is_ok();
            }
            tokio::time::sleep(Duration::from_millis(300)).await;
        }
    };
    tokio::join!(biased; keep_time, follow).0
}

/// The additions that have been acknowledged, and all that may have happened.
#[derive(Default)]
struct Additions {
    least: AtomicU64,
    most: AtomicU64,
}

pub async fn run(world: Arc<World>) {
    daemons::start(&world);
    let additions = Arc::new(Additions::default());
    let clients = Vec::from_iter((0..CLIENTS).map(|_| tokio::spawn(work(world.clone(), additions.clone()))));
    tokio::spawn(operator::watch(world.clone()));
    // Faults may strike while the first group is founded, too.
    drop(tokio::time::timeout(world.plan.duration, faults::inject(&world)).await);
    faults::calm(&world);
    futures::future::join_all(clients).await;

    let (world, additions) = (&*world, &*additions);
    operator::until(world, "sound copies", |it| async move {
        let faults = it.daemon.below.metadata.custody().report().await.faults;
        if !faults.is_empty() || world.weather.lock().lulls > 0 {
            return operator::not_yet(faults);
        }
        let coordinators = Vec::from_iter(world.coordinators.lock().values().cloned());
        for below in coordinators.iter().map(|it| &it.daemon.below) {
            below.cluster.serving()?;
            count(&below.metadata, additions).await?;
            for key in keys(world) {
                read(world, &below.metadata, &key).await?;
            }
        }
        Ok(())
    })
    .await;
}

async fn work(world: Arc<World>, additions: Arc<Additions>) {
    while world.now() < world.plan.duration {
        world.pause(1..world.plan.time_between_requests.as_millis() as u64).await;
        let Some(coordinator) = world.pick(world.coordinators.lock().values().cloned()) else { continue };
        let (below, key) = (&coordinator.daemon.below, world.pick(keys(&world)).unwrap());
        let request = async {
            below.cluster.serving()?;
            match world.draw(0..8) {
                0..3 => read(&world, &below.metadata, &key).await.map(|_| "read of a register"),
                3..5 => write(&world, &below.metadata, &key, None).await.map(|()| "write of a register"),
                5 => {
                    let old = read(&world, &below.metadata, &key).await?;
                    write(&world, &below.metadata, &key, Some(old)).await.map(|()| "swap of a register")
                }
                6 => add(&below.metadata, &additions).await.map(|()| "addition"),
                _ => count(&below.metadata, &additions).await.map(|()| "count"),
            }
        };
        // A client that waited for every deadline would do little else.
        let outcome = tokio::time::timeout(Duration::from_secs(world.draw(1..6)), coordinator.life.run(request)).await;
        tracing::info!(key, on = coordinator.life.name, "a client got {outcome:?}");
        world.trace(format!("{outcome:?}"));
        if let Ok(Some(Ok(request))) = outcome {
            world.count(request);
        }
    }
}

async fn read(world: &World, metadata: &Metadata, key: &str) -> Result<u64> {
    let began = world.history.lock().now();
    let value = metadata.get(&REGISTERS.at(&key.to_owned())).await?;
    world.history.lock().check_read(key, value, began);
    Ok(value.unwrap_or(0))
}

async fn write(world: &World, metadata: &Metadata, key: &str, only_over: Option<u64>) -> Result {
    let (place, value, mut transaction) =
        (REGISTERS.at(&key.to_owned()), world.history.lock().now(), Transaction::new());
    if let Some(old) = only_over {
        transaction.check_number(&place, old);
    }
    transaction.put_number(&place, value);
    let ticket = world.history.lock().begin(key, Some(value));
    let outcome = metadata.require(transaction).await;
    world.history.lock().end(ticket, &outcome);
    if let Some(old) = only_over.filter(|_| outcome.is_ok()) {
        world.history.lock().note_replaced(&format!("{old} of {key}"));
    }
    outcome
}

/// Unlike a write, this shows if it is applied twice.
async fn add(metadata: &Metadata, additions: &Additions) -> Result {
    let mut transaction = Transaction::new();
    transaction.add(&COUNTER, 1);
    additions.most.fetch_add(1, Relaxed);
    let outcome = metadata.require(transaction).await;
    match &outcome {
        Ok(()) => _ = additions.least.fetch_add(1, Relaxed),
        Err(failure) if failure.kind != ErrorKind::OutcomeUnknown => _ = additions.most.fetch_sub(1, Relaxed),
        Err(_) => {}
    }
    outcome
}

async fn count(metadata: &Metadata, additions: &Additions) -> Result {
    let (least, count) = (additions.least.load(Relaxed), metadata.number(&COUNTER).await?);
    let most = additions.most.load(Relaxed);
    assert!((least..=most).contains(&count), "the count is {count}, after {least} to {most} additions");
    Ok(())
}
