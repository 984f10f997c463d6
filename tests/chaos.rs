//! Faults under load. Each scenario runs on processes here, and on containers in `compose`.

use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use tamarack_client::admin::NodeState;
use tokio_util::task::AbortOnDropHandle;

use crate::harness::history::Load;
use crate::harness::{BUCKET, COORDINATORS, Cluster, STRIPE, setting, until};

const MERGE_TIME: Duration = Duration::from_secs(1);

promises! {
    wiped_nodes_and_racks_heal,
    repair_outlives_its_helper_its_relayer_and_its_coordinator,
    a_frozen_node_or_relayer_stalls_nobody,
    a_rack_that_was_cut_off_catches_up,
    daemons_are_found_at_new_addresses,
    a_rolling_restart_loses_nothing,
    random_faults_lose_nothing,
}

on_clusters!(small, crate::harness::SMALL_PROFILE => kills_at_random_points_lose_no_acknowledged_object);
on_clusters!(spare, &format!("{} --nodes-per-rack 3", crate::harness::SMALL_PROFILE) =>
    merges_race_with_clients_repairs_drains_and_kills
);
on_clusters!(spare_per_rack, &format!("{} --nodes-per-rack 3 --processes per-rack", crate::harness::SMALL_PROFILE) =>
    kills_at_random_points_lose_no_acknowledged_object,
    merges_race_with_clients_repairs_drains_and_kills
);

#[tokio::test(flavor = "multi_thread")]
async fn random_faults_lose_nothing_with_every_symbol_in_sled() {
    random_run(&Cluster::up("--spill-above never").await, 100).await;
}

async fn wiped_nodes_and_racks_heal(cluster: &Cluster) {
    let objects = cluster.fill("wiped/", [10, 50_000, STRIPE + 1]).await;
    for lost in ["r1n1", "r2n1 r2n3", "r3", "r4 r5"] {
        cluster.healthy().await;
        cluster.kill(lost);
        cluster.verify(&objects).await;
        assert!(cluster.repair_after_wiping(lost).await.rebuilt_bytes > 0);
    }
    cluster.verify(&objects).await;
}

async fn repair_outlives_its_helper_its_relayer_and_its_coordinator(cluster: &Cluster) {
    let (objects, admin) = (cluster.fill("outlived/", [STRIPE; 8]).await, cluster.admin());
    let repaired = async || admin.status().await.unwrap().repair.unwrap();
    // One batch is let through for each victim, so each dies with the repair unfinished.
    admin.set_repair_rate(1).await.unwrap();
    cluster.healthy().await;
    cluster.wipe("r2");
    for victim in ["r4n1 r4-relayer", "r2-relayer", "LEADER"] {
        let victim = &victim.replace("LEADER", &cluster.leader().await);
        let before = repaired().await.repaired_stripes;
        admin.set_repair_rate(1 << 20).await.unwrap();
        cluster.status_when("a stripe is repaired", |it| it.repair.unwrap().repaired_stripes > before).await;
        admin.set_repair_rate(1).await.unwrap();
        assert!(repaired().await.pending_stripes > 0);
        admin.set_repair_rate(1 << 20).await.unwrap();
        cluster.kill(victim);
        cluster.start(victim);
        admin.set_repair_rate(1).await.unwrap();
    }
    admin.set_repair_rate(256 << 20).await.unwrap();
    cluster.healthy().await;
    cluster.kill("r1 r3");
    cluster.verify(&objects).await;
    cluster.start("r1 r3");
    cluster.healthy().await;
}

async fn a_frozen_node_or_relayer_stalls_nobody(cluster: &Cluster) {
    let (objects, load) = (cluster.fill("frozen/", [100_000; 10]).await, Load::start(cluster, 101));
    for name in ["r1n1", "r3-relayer"] {
        cluster.freeze(name);
        cluster.verify(&objects).await;
        load.puts(10).await;
        cluster.thaw(name);
    }
    load.check(cluster).await;
}

async fn a_rack_that_was_cut_off_catches_up(cluster: &Cluster) {
    let load = Load::start(cluster, 102);
    cluster.cut_off("r5");
    cluster.status_when("r5 is missed", |it| it.racks[4].nodes[0].state() == NodeState::Unreachable).await;
    let missed = cluster.fill("missed/", [10, STRIPE]).await;
    cluster.reconnect("r5");
    load.check(cluster).await;
    cluster.kill("r1 r2");
    cluster.verify(&missed).await;
    cluster.start("r1 r2");
    cluster.healthy().await;
}

async fn daemons_are_found_at_new_addresses(cluster: &Cluster) {
    let load = Load::start(cluster, 103);
    for name in ["r2n2", "r4-relayer", "coordinator"] {
        cluster.move_to_new_address(name);
        load.puts(5).await;
    }
    load.check(cluster).await;
}

async fn a_rolling_restart_loses_nothing(cluster: &Cluster) {
    let load = Load::start(cluster, 104);
    for rack in 1..=5 {
        for name in ["-relayer", "n1", "n2", "n3"] {
            cluster.restart(&format!("r{rack}{name}")).await;
        }
        load.puts(3).await;
    }
    for name in COORDINATORS {
        cluster.restart(name).await;
        load.puts(3).await;
    }
    load.check(cluster).await;
}

/// A fault, as the step that makes it and the step that ends it.
type Fault = (fn(&Cluster, &str), fn(&Cluster, &str), String);

fn draw_fault(random: &mut StdRng, rack: &str) -> Fault {
    let node = format!("{rack}n{}", random.random_range(1..=3));
    match random.random_range(0..10) {
        0..4 => (Cluster::kill, Cluster::start, rack.to_owned()),
        4 => (Cluster::kill, Cluster::start, node),
        5 => (Cluster::kill, Cluster::start, format!("{rack}-relayer")),
        6 => (Cluster::kill, Cluster::start, COORDINATORS[random.random_range(0..3)].into()),
        7 => (Cluster::freeze, Cluster::thaw, node),
        8 => (Cluster::cut_off, Cluster::reconnect, rack.to_owned()),
        _ => (Cluster::move_to_new_address, |_, _| {}, node),
    }
}

async fn random_faults_lose_nothing(cluster: &Cluster) {
    random_run(cluster, if cluster.is_local() { 1 } else { 200 }).await;
}

/// Each round puts faults on some racks, often more than writes can bear, and then erases disks in
/// one other rack. That is the loss that every acknowledged write must survive.
async fn random_run(cluster: &Cluster, first_seed: u64) {
    let first = setting("TAMARACK_TEST_SEED", first_seed);
    for seed in first..first + setting("TAMARACK_TEST_SEEDS", 1) {
        eprintln!("seed {seed}; replay it with TAMARACK_TEST_SEED={seed}");
        let (mut random, mut racks) = (StdRng::seed_from_u64(seed), ["r1", "r2", "r3", "r4", "r5"]);
        for round in 0..2 {
            racks.shuffle(&mut random);
            let (load, count) = (Load::start(cluster, 1000 + 2 * seed + round), random.random_range(2..=3));
            let faults: Vec<Fault> = racks[1..=count].iter().map(|rack| draw_fault(&mut random, rack)).collect();
            let erased = ["R", "R", "Rn1 Rn3", "Rn2"][random.random_range(0..4)].replace('R', racks[0]);
            eprintln!("faults on {:?}, then erasing {erased}", faults.iter().map(|it| &it.2).collect::<Vec<_>>());
            load.puts(10).await;
            for (begin, _, name) in &faults {
                begin(cluster, name);
                load.tries(random.random_range(5..30)).await;
            }
            cluster.wipe(&erased);
            for (_, end, name) in &faults {
                load.tries(random.random_range(1..10)).await;
                end(cluster, name);
            }
            load.check(cluster).await;
        }
    }
}

async fn kills_at_random_points_lose_no_acknowledged_object(cluster: &Cluster) {
    let mut random = StdRng::seed_from_u64(setting("TAMARACK_TEST_SEED", 1));
    for batch in 0..setting("TAMARACK_TEST_KILLS", 20).div_ceil(10) {
        let load = Load::start(cluster, batch);
        for _ in 0..10 {
            let (rack, node) = (random.random_range(1..=3), random.random_range(1..=2));
            let names = [
                COORDINATORS[rack - 1].to_owned(),
                format!("r{rack}-relayer"),
                format!("r{rack}n{node}"),
                format!("r{rack}"),
            ];
            let name = &names[random.random_range(0..names.len())];
            load.puts(random.random_range(1..4)).await;
            cluster.kill(name);
            cluster.start(name);
        }
        load.check(cluster).await;
    }
}

/// Compactions follow one another while clients overwrite and delete members, racks are rebuilt, nodes drain, and
/// daemons are killed. The objects that nobody touches share their packs, and are moved again and again.
async fn merges_race_with_clients_repairs_drains_and_kills(cluster: &Cluster) {
    let (mut random, admin) = (StdRng::seed_from_u64(setting("TAMARACK_TEST_SEED", 1)), cluster.admin());
    let mut bystanders = cluster.fill("bystander/", (0..150).map(|it| 1 + it * 97)).await;
    let (load, compactor) = (Load::small(cluster, 300), cluster.impatient().admin());
    // Each is given up after a while, so that merges begin more often than whole compactions could end.
    let compactions = AbortOnDropHandle::new(tokio::spawn(async move {
        loop {
            tokio::join!(tokio::time::timeout(MERGE_TIME, compactor.compact()), tokio::time::sleep(MERGE_TIME / 4))
                .0
                .ok();
        }
    }));
    let (merged_bytes, mut deleted) =
        (async || admin.traffic().await.unwrap().repack.unwrap().cross_rack_bytes, Vec::new());
    for round in 0..setting("TAMARACK_TEST_KILLS", 6) {
        let (rack, node) = (random.random_range(1..=3), random.random_range(1..=3));
        let (node, before) = (format!("r{rack}n{node}"), merged_bytes().await);
        deleted.push(bystanders.swap_remove(random.random_range(0..bystanders.len())).0);
        cluster.client().delete(BUCKET, &deleted[round as usize]).await.unwrap();
        until("a merge is under way", async || merged_bytes().await > before).await;
        let leader = cluster.leader().await;
        match round % 6 {
            0 => cluster.kill(&leader),
            3 => cluster.kill(&COORDINATORS.join(" ")),
            1 => cluster.kill(&format!("r{rack}-relayer {node}")),
            2 => cluster.wipe(&format!("r{rack}")),
            4 => drop(admin.drain(&node).await.unwrap()),
            _ => cluster.kill(&format!("r{rack} {leader}")),
        }
        cluster.start(&format!("{} r{rack} r{rack}-relayer", COORDINATORS.join(" ")));
        load.puts(5).await;
        cluster.verify(&bystanders).await;
        cluster.status_when("moves end", |it| it.repair.unwrap().moving_slots == 0).await;
        admin.cancel_drain(&node).await.unwrap();
        cluster.healthy().await;
    }
    drop(compactions);
    load.check(cluster).await;
    assert_eq!(admin.compact_and_report().await.unwrap().unmerged, "");
    cluster.kill("r2");
    cluster.verify(&bystanders).await;
    assert!(cluster.keys().await.iter().all(|key| !deleted.contains(key)));
}
