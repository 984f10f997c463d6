//! Races that only one seed in thousands meets, run over and over with no faults, so that every test run meets them.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tamarack_cluster::ProfileChoice;
use tamarack_coordinator::Coordinator;
use tamarack_metadata::Transaction;
use tamarack_metadata::tables::{GARBAGE, RECEIPTS};
use tamarack_objects::Condition;
use tamarack_rpc::api::WriteId;
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::store::ReceiptRecord;
use tokio::time::Instant;

use crate::clients::{BUCKET, Client, keys};
use crate::daemons::author;
use crate::life::Running;
use crate::plan::{Plan, profiles};
use crate::run::form_cluster;
use crate::runner::run_script;
use crate::truth::all;
use crate::world::World;
use crate::{invariants, node, operator};

/// A long put is on record as garbage until its last commit, and the collector may have found it so. If the
/// object is then opened on another coordinator and deleted, it must get a delay of its own for that pin to be seen.
#[test]
fn a_read_is_spared_when_its_object_was_garbage_during_its_upload_too() {
    async fn script(world: Arc<World>) {
        form_cluster(&world).await;
        tokio::time::sleep(Duration::from_secs(2)).await;
        let coordinators: Vec<_> = world.coordinators.lock().values().cloned().collect();
        let content = 8 * world.plan.stripe_bytes() as u64;
        for coordinator in coordinators.iter().cycle().take(200) {
            // Without this, its beats would keep step with the collector's rounds.
            coordinator.life.freeze_until(Instant::now() + Duration::from_millis(world.draw(0..1000)));
            let client = Client::new(&world, coordinator);
            client.put_with_pause("k", content, &Condition::Always, Duration::from_secs(3)).await.unwrap();
            world.pause(1000..3000).await;
            let _read = client.open("k").await.unwrap();
            client.delete("k").await.unwrap();
            world.pause(4000..9000).await;
        }
    }
    let outcome = run_script(1, |plan| (plan.shared, plan.coordinators, plan.dawdling) = (true, 2, 0.0), script);
    assert_eq!(outcome.failure, None);
}

#[test]
fn a_compaction_outwaits_a_disk_that_is_slow_for_a_few_seconds() {
    async fn script(world: Arc<World>) {
        let coordinator = new_cluster(&world).await;
        let (client, nodes) = (Client::new(&world, &coordinator), Vec::from_iter(world.nodes.lock().keys().cloned()));
        for node in nodes {
            for key in keys(&world).take(2) {
                client.put_with_pause(&key, client.small_content(), &Condition::Always, Duration::ZERO).await.unwrap();
            }
            let hiccup = async {
                for slow in [true, false] {
                    world.nodes.lock().get_mut(&node).unwrap().slow = slow;
                    tokio::time::sleep(Duration::from_secs(4)).await;
                }
            };
            let ((), compaction) = tokio::join!(biased; hiccup, coordinator.daemon.upkeep.compactor.compact());
            assert_eq!(compaction.unwrap().unmerged, "");
        }
        operator::converge(&world).await;
        invariants::check_all(&world);
    }
    assert_eq!(run_script(1, |plan| plan.dawdling = 0.0, script).failure, None);
}

#[test]
fn a_crash_at_any_step_of_a_merge_loses_nothing_and_leaves_nothing() {
    async fn script(world: Arc<World>, step: u64) {
        let coordinator = new_cluster(&world).await;
        let (client, keys) = (Client::new(&world, &coordinator), keys(&world).collect::<Vec<_>>());
        for keys in keys.chunks(3) {
            let puts = keys
                .iter()
                .map(|key| client.put_with_pause(key, client.small_content(), &Condition::Always, Duration::ZERO));
            join_all(puts.collect::<Vec<_>>()).await.into_iter().for_each(Result::unwrap);
        }
        client.delete("k1").await.unwrap();
        coordinator.life.crash_after(step);
        // A delete and a put race with the merge, and the crash may cut them off too.
        let race = async {
            world.pause(5..15).await;
            client.delete("k2").await?;
            client.put_with_pause("k4", client.small_content(), &Condition::Always, Duration::ZERO).await
        };
        let merge = async {
            let (compaction, race) = tokio::join!(biased; coordinator.daemon.upkeep.compactor.compact(), race);
            assert_eq!((compaction.unwrap().unmerged, race), (String::new(), Ok(())));
        };
        coordinator.life.run(merge).await;
        coordinator.life.crash_after(0);
        // A pack that the race has emptied may be left for a later collection, so a run with no crash is the end too.
        let is_done = all(&world.watch.lock().records, GARBAGE.scan()).is_empty() || !coordinator.life.is_over();
        if is_done && world.has_counted("member moved") && world.has_counted("stripe collected") {
            world.count("crash after the end");
        }
        settle(&world, &coordinator).await;
    }
    sweep_crashes(script);
}

#[test]
fn a_crash_at_any_step_of_a_recode_loses_nothing_and_leaves_nothing() {
    async fn script(world: Arc<World>, step: u64) {
        form_cluster(&world).await;
        tokio::time::sleep(Duration::from_secs(2)).await;
        let coordinators: Vec<_> = world.coordinators.lock().values().cloned().collect();
        let coordinator =
            coordinators.iter().find(|it| it.daemon.below.sessions.watch_lease().borrow().is_some()).unwrap();
        let (client, large) =
            (Client::new(&world, coordinator), |key: u64| key << 32 | (2 * world.plan.stripe_bytes() as u64 + 1));
        for (key, content) in [("k0", client.small_content()), ("k1", large(1)), ("k2", large(2))] {
            client.put_with_pause(key, content, &Condition::Always, Duration::ZERO).await.unwrap();
        }
        let other = profiles().into_iter().rfind(|it| *it != world.plan.profile).map(ProfileChoice::Fixed);
        // One put begins before the recode and ends after it, and a delete races with a move.
        let laggard = client.put_with_pause("k3", large(3), &Condition::Always, Duration::from_millis(300));
        let recode = async {
            tokio::time::sleep(Duration::from_millis(200)).await;
            coordinator.life.crash_after(step);
            coordinator.daemon.store.recodes.start(BUCKET, other, &author(&coordinator.daemon.store)).await.unwrap();
            world.pause(10..30).await;
            client.delete("k2").await.unwrap();
        };
        let finish = async {
            tokio::join!(biased; laggard, recode).0.unwrap();
            while coordinator.daemon.store.recodes.list().await.unwrap()[0].running {
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
            assert!(world.has_counted("member recoded") && world.has_counted("object recoded"));
            world.count("crash after the end");
        };
        coordinator.life.run(finish).await;
        coordinator.life.crash_after(0);
        settle(&world, coordinator).await;
    }
    sweep_crashes(script);
}

/// The old stripes survive two lost racks, and those that replace them must too.
#[test]
fn a_recode_gives_up_no_stripe_for_one_that_a_slow_rack_has_missed() {
    async fn script(world: Arc<World>, (bytes, path): (u64, &str)) {
        let coordinator = recoding(&world, &[("k", bytes)]).await;
        let set_slow = |slow| {
            world
                .nodes
                .lock()
                .iter_mut()
                .filter(|(name, _)| name.starts_with("r2n"))
                .for_each(|(_, it)| it.slow = slow);
        };
        set_slow(true);
        tokio::time::sleep(Duration::from_secs(25)).await;
        assert!(!world.has_counted(path));
        set_slow(false);
        operator::converge(&world).await;
        assert!(world.has_counted(path) && !coordinator.daemon.store.recodes.list().await.unwrap()[0].running);
    }
    for case in [(500, "member recoded"), (40_000, "object recoded")] {
        assert_eq!(run_script(1, calm_laptop, |world| script(world, case)).failure, None);
    }
}

#[test]
fn an_object_that_cannot_be_read_is_named_holds_up_no_other_and_is_not_copied_again_and_again() {
    async fn script(world: Arc<World>) {
        let large = 6 * world.plan.stripe_bytes() as u64;
        let coordinator = recoding(&world, &[("k0", large), ("k1", large + 1), ("k2", 500)]).await;
        let store = &coordinator.daemon.store;
        let lost = store.catalog.stat(BUCKET, "k0").await.unwrap().runs().last().unwrap().stripe;
        world.watch.lock().doomed.insert(lost);
        for node in world.nodes.lock().values_mut() {
            let shards = node.disk.shards.iter_mut().filter(|(key, _)| StripeId::from_shard_key(key) == Some(lost));
            shards.for_each(|(_, shard)| shard.condition = node::Condition::Rotten);
        }
        let copied =
            || coordinator.daemon.upkeep.board.report().into_iter().find(|it| it.name == "recoding").unwrap().done;
        tokio::time::sleep(Duration::from_secs(120)).await;
        let before = copied();
        tokio::time::sleep(Duration::from_secs(120)).await;
        let recode = store.recodes.list().await.unwrap().remove(0);
        assert_eq!((recode.running, recode.moved_objects, copied()), (true, 2, before));
        assert!(recode.obstacle.contains("cannot move \"k0\""), "{recode:?}");
        operator::converge(&world).await;
    }
    assert_eq!(run_script(1, calm_laptop, script).failure, None);
}

fn calm_laptop(plan: &mut Plan) {
    plan.beginning = None;
    (plan.profile, plan.racks, plan.shared, plan.dawdling) = (profiles()[0], vec![(3, 1); 5], false, 0.0);
    (plan.coordinators, plan.sizes.member_bytes) = (1, 1500);
}

/// Forms the cluster, lets it settle, and returns its first coordinator.
pub async fn new_cluster(world: &Arc<World>) -> Running<Coordinator> {
    form_cluster(world).await;
    tokio::time::sleep(Duration::from_secs(2)).await;
    world.coordinators.lock().values().next().unwrap().clone()
}

/// Puts these contents, and returns as a recode of them begins.
async fn recoding(world: &Arc<World>, objects: &[(&str, u64)]) -> Running<Coordinator> {
    let coordinator = new_cluster(world).await;
    for (key, content) in objects {
        Client::new(world, &coordinator)
            .put_with_pause(key, *content, &Condition::Always, Duration::ZERO)
            .await
            .unwrap();
    }
    coordinator
        .daemon
        .store
        .recodes
        .start(BUCKET, Some(ProfileChoice::Fixed(profiles()[1])), &author(&coordinator.daemon.store))
        .await
        .unwrap();
    coordinator
}

async fn settle(world: &World, crashed: &Running<Coordinator>) {
    invariants::check_all(world);
    // The last reads go through every coordinator, so the one that crashed must be serving again.
    let is_serving = |it: &Running<Coordinator>| !it.life.is_over() && it.daemon.below.cluster.serving().is_ok();
    while !world.coordinators.lock().get(&crashed.life.name).is_some_and(is_serving) {
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    operator::converge(world).await;
    invariants::check_all(world);
}

/// A run follows from its seed, so each run of `script` is the same up to its crash, and that comes one step later each time.
fn sweep_crashes<F: Future<Output = ()> + Send + 'static>(script: fn(Arc<World>, u64) -> F) {
    fn adjust<const SHARED: bool>(plan: &mut Plan) {
        // The recode's script needs racks that hold a second profile.
        if plan.beginning.take().is_some() || !profiles().contains(&plan.profile) {
            (plan.profile, plan.racks) = (profiles()[0], vec![(3, 1); 5]);
        }
        (plan.shared, plan.coordinators, plan.dawdling, plan.keys) = (SHARED, 1 + usize::from(SHARED), 0.0, 6);
        (plan.sizes.merge_interval, plan.compact_interval) = (Duration::from_secs(3600), Duration::from_secs(3600));
    }
    let seed = crate::setting("TAMARACK_TEST_SEED").unwrap_or(1);
    let sweep = move |adjust| {
        let mut outcomes = (1..).map(|step| (step, run_script(seed, adjust, |world| script(world, step))));
        outcomes.find(|(_, it)| it.failure.is_some() || it.counts.contains_key("crash after the end")).unwrap()
    };
    let sweeps = [adjust::<false>, adjust::<true>].map(|adjust| std::thread::spawn(move || sweep(adjust)));
    for (step, outcome) in sweeps.map(|sweep| sweep.join().unwrap()) {
        assert_eq!(outcome.failure, None, "at step {step}");
        assert!(step > 100, "the work took only {step} steps");
    }
}

/// The receipt is new, but its date is as if the clock of its coordinator were far behind.
#[test]
fn a_wrong_clock_does_not_remove_the_receipt_of_a_recent_write() {
    async fn script(world: Arc<World>) {
        let coordinator = new_cluster(&world).await;
        let (metadata, receipts) = (&coordinator.daemon.below.metadata, &coordinator.daemon.store.receipts);
        let mut write = Transaction::new();
        write.put(&RECEIPTS.at(&[7; 16]), &ReceiptRecord { sequence: 1, written_unix_ms: 1, object: None });
        metadata.require(write).await.unwrap();
        let id = receipts.admit(Some(WriteId { writer: vec![7; 16].into(), sequence: 1 })).unwrap().unwrap();
        tokio::time::sleep(Duration::from_secs(10)).await;
        assert!(receipts.settle(id, "k").await.unwrap().applied);
    }
    assert_eq!(run_script(1, calm_laptop, script).failure, None);
}

#[test]
fn a_receipt_goes_once_it_has_stayed_the_same_for_its_life() {
    async fn script(world: Arc<World>) {
        let coordinator = new_cluster(&world).await;
        let metadata = &coordinator.daemon.below.metadata;
        let mut write = Transaction::new();
        write.put(&RECEIPTS.at(&[7; 16]), &ReceiptRecord { sequence: 1, written_unix_ms: 1, object: None });
        metadata.require(write).await.unwrap();
        coordinator.daemon.store.receipts.trim(Duration::from_secs(10));
        for is_kept in [true, false] {
            tokio::time::sleep(Duration::from_secs(7)).await;
            assert_eq!(metadata.get(&RECEIPTS.at(&[7; 16])).await.unwrap().is_some(), is_kept);
        }
    }
    assert_eq!(run_script(1, calm_laptop, script).failure, None);
}
