//! The operator, who watches `status`, recovers the metadata, and at the end sees the cluster back to health.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tamarack_cluster::Phase;
use tamarack_coordinator::Coordinator;
use tamarack_metadata::tables::{GARBAGE, UPLOADS};
use tamarack_objects::{Condition, Object};
use tamarack_rpc::api::{ClusterStatus, ConfigureRequest, Health};
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::ids::{BACKUP_GROUP, StripeId};
use tamarack_upkeep::rates;

use crate::archivist::ARCHIVE;
use crate::clients::{BUCKET, Client, keys};
use crate::faults::{Fault, Lull};
use crate::life::{Life, Running};
use crate::truth::{Truth, all, every_version, stripes_of};
use crate::world::World;
use crate::{keyring, node, packs, recodes, versions};

/// For each thing that is waited for once the faults have stopped.
const PATIENCE: Duration = Duration::from_secs(600);

/// Tries `attempt` every second, on any coordinator, until it succeeds.
pub async fn until<F>(world: &World, what: &str, attempt: impl Fn(Running<Coordinator>) -> F)
where
    F: Future<Output = Result<(), Failure>>,
{
    let (deadline, mut last) = (world.now() + PATIENCE, None);
    while world.now() < deadline {
        let coordinator = world.pick(world.coordinators.lock().values().cloned());
        if let Some(coordinator) = coordinator {
            match tokio::time::timeout(PATIENCE, coordinator.life.clone().run(attempt(coordinator))).await {
                Ok(Some(Ok(()))) => return tracing::info!("done: {what}"),
                outcome => last = Some(outcome),
            }
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    panic!("the cluster never got to {what}: {last:?}");
}

pub fn not_yet(why: impl std::fmt::Debug) -> Result<(), Failure> {
    Err(ErrorKind::Unavailable.because(format!("{why:?}")))
}

/// Every shard that is missing from a node whose changes are all on record.
fn known_gaps(world: &World) -> BTreeSet<(StripeId, usize, u64)> {
    let (watch, nodes) = (world.watch.lock(), world.nodes.lock());
    let truth = Truth::new(&watch.records, &nodes);
    let gaps = |id| truth.places(id).filter(|it| it.is_known_gap());
    truth.stripes().iter().flat_map(|it| gaps(it.id).map(|gap| (it.id, gap.slot, gap.recorded))).collect()
}

/// The status, which must not say "healthy" if a shard was missing all the while.
async fn status(world: &World, coordinator: &Coordinator) -> ClusterStatus {
    let before = known_gaps(world);
    let status = coordinator.reports.status.report(coordinator.below.cluster.roster().topology()).await;
    if status.health() == Health::Healthy && !before.is_empty() {
        assert_eq!(before.intersection(&known_gaps(world)).next(), None, "healthy, with this shard missing");
    }
    status
}

/// With three voters or more, the loss of one disk must need nobody.
fn may_need_recovery(world: &World) -> bool {
    // A machine has one vote, however many coordinators it runs.
    let has_few_voters = world.plan.coordinators < 3
        || world.plan.beginning.is_some()
        || world.plan.faults.contains(&Fault::CoordinatorIsDrained);
    world.watch.lock().lost_disks > usize::from(!has_few_voters)
}

/// A recovery goes on from what is left, so the operator first starts all that can be started.
async fn recover(world: &World) {
    let _lull = Lull::begin(world).await;
    let Some(Running { life, daemon }) = world.pick(world.coordinators.lock().values().cloned()) else { return };
    let is_running = |life: &Arc<Life>| !life.is_over() && !life.was_frozen_within(Duration::from_secs(3));
    if world.lives.lock().values().all(is_running) {
        let (force, crash) = (world.chance(0.3), world.chance(0.2) && world.now() < world.plan.duration);
        life.crash_after(if crash { world.draw(1..300) } else { 0 });
        let recovery = life.run(daemon.upkeep.recoverer.recover(force)).await;
        life.crash_after(0);
        tracing::info!(force, "recovery gave {recovery:?}");
    }
}

/// Runs for ever.
pub async fn watch(world: Arc<World>) {
    loop {
        world.pause(1..4000).await;
        let Some(Running { life, daemon }) = world.pick(world.coordinators.lock().values().cloned()) else { continue };
        if let Phase::Halted(reason) = daemon.below.cluster.roster().topology().phase {
            assert!(may_need_recovery(&world), "the coordinator halted on sound metadata: {reason}");
            recover(&world).await;
        } else if world.plan.has_objects {
            life.run(status(&world, &daemon)).await;
        }
    }
}

/// Does what an operator would once the faults have stopped, and checks that nothing is missing or left over.
pub async fn converge(world: &World) {
    until(world, "an end of late calls", |it| async move {
        let stragglers = world.weather.lock().stragglers;
        let limit = ConfigureRequest { repair_bytes_per_s: Some(0), scrub_bytes_per_s: None };
        rates::configure(&it.daemon.below.cluster, &it.daemon.below.metadata, limit).await?;
        if stragglers == 0 && world.weather.lock().lulls == 0 { Ok(()) } else { not_yet(stragglers) }
    })
    .await;
    until(world, "a scrub", |it| async move { it.daemon.upkeep.scrubs.start().await }).await;
    until(world, "health", |it| async move {
        clear_up(world, &it).await?;
        let status = status(world, &it.daemon).await;
        let (repair, scrub) = (status.repair.unwrap(), status.scrub.clone().unwrap());
        if status.health() != Health::Healthy || repair.moving_slots > 0 || scrub.running {
            return not_yet((
                status.problems,
                repair,
                scrub,
                status.workers.iter().filter(|it| it.failing).collect::<Vec<_>>(),
            ));
        }
        Ok(())
    })
    .await;
    until(world, "nothing missing and nothing left over", |it| async move {
        clear_up(world, &it).await?;
        if discrepancy(world).is_some() {
            it.daemon.upkeep.compactor.compact().await?;
        }
        discrepancy(world).map_or(Ok(()), not_yet)
    })
    .await;
    let coordinators: Vec<_> = world.coordinators.lock().values().cloned().collect();
    let deadline = world.now() + PATIENCE;
    for coordinator in coordinators {
        while coordinator.daemon.below.cluster.serving().is_err() {
            assert!(world.now() < deadline, "{} never served", coordinator.life.name);
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        for key in keys(world) {
            let outcome = Client::new(world, &coordinator).get(&key, true).await;
            assert!(outcome.as_ref().err().is_none_or(|it| it.kind == ErrorKind::NoSuchKey), "{key}: {outcome:?}");
        }
    }
}

/// Deletes the objects that are doomed, aborts the uploads that clients have left, and confirms a held deletion.
async fn clear_up(world: &World, coordinator: &Running<Coordinator>) -> Result<(), Failure> {
    let (records, doomed) = {
        let watch = world.watch.lock();
        (watch.records.clone(), watch.doomed.clone())
    };
    let store = &coordinator.daemon.store;
    for (name, record) in every_version(&records) {
        if stripes_of(&record).any(|id| doomed.contains(&id)) {
            world.count("doomed object");
            match &*name.bucket {
                BUCKET => Client::new(world, coordinator).delete(&name.key).await?,
                ARCHIVE => Client::new(world, coordinator).give_up(Object { key: name.key, size: 0, record }).await?,
                other => _ = store.catalog.delete(other, &name.key, &Condition::Always).await?,
            }
        }
    }
    if !all(&records, UPLOADS.scan()).is_empty() {
        store.multiparts.abort_abandoned(Duration::ZERO).await?;
    }
    coordinator.daemon.upkeep.purge(&crate::daemons::author(&coordinator.daemon.store)).await.map(drop)
}

/// Anything that keeps the nodes from holding exactly the shards of the objects.
fn discrepancy(world: &World) -> Option<String> {
    let (watch, nodes) = (world.watch.lock(), world.nodes.lock());
    let truth = Truth::new(&watch.records, &nodes);
    let ([objects, _], mut held) = (truth.needed(), BTreeSet::new());
    if let Some((id, _)) = all(truth.records, GARBAGE.scan()).first() {
        return Some(format!("{id} is not collected"));
    }
    let unfinished = || {
        recodes::discrepancy(&truth)
            .or_else(|| versions::discrepancy(truth.records))
            .or_else(|| crate::growth::discrepancy(&truth))
            .or_else(|| keyring::discrepancy(&truth))
    };
    if let Some(discrepancy) = packs::discrepancy(world, &truth).or_else(unfinished) {
        return Some(discrepancy);
    }
    if let Some(stripe) = truth.stripes().iter().find(|stripe| !objects.contains(&stripe.id)) {
        return Some(format!("stripe {} belongs to nothing", stripe.id));
    }
    for (id, place) in objects.iter().flat_map(|id| truth.places(*id).map(move |place| (id, place))) {
        if place.node.condition(&place.key) != Some(node::Condition::Sound) {
            return Some(format!("slot {} of {id} is not sound", place.slot));
        }
        held.insert((place.node.disk.id, place.key));
    }
    nodes.iter().find_map(|(name, node)| {
        let mut keys = node.disk.shards.keys().filter(|key| !key.starts_with(&BACKUP_GROUP.to_be_bytes()));
        let surplus = keys.find(|key| !held.contains(&(node.disk.id, (*key).clone())))?;
        Some(format!("{name} still holds slot {} of {}", surplus[4], StripeId::from_shard_key(surplus).unwrap()))
    })
}
