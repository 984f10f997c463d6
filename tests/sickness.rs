//! Doubt is not loss, and a sick node hurts only itself.

use std::fs;
use std::process::Command;
use std::time::Instant;

use tamarack_client::admin::{ClusterStatus, Health, WorkerStatus};

use crate::harness::{Cluster, MIB, SMALL_PROFILE, STRIPE, fails, files, says, succeeds, until};

/// Leaves the nodes of three racks with an empty `segments/`, as a disk that is not mounted does, or undoes that.
fn set_mounted(cluster: &Cluster, mounted: bool) {
    for node in (1..=3).flat_map(|rack| (1..=3).map(move |node| format!("r{rack}n{node}"))) {
        let (segments, disk) = (cluster.path(&node).join("segments"), cluster.scratch(&node));
        if mounted {
            fs::rename(disk, segments).unwrap();
        } else {
            fs::rename(&segments, disk).and_then(|()| fs::create_dir(segments)).unwrap();
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn files_that_go_missing_and_come_back_are_all_used_again() {
    let mut cluster = Cluster::up("").await;
    let objects = cluster.fill("", [MIB; 5]).await;
    cluster.run("cluster down cluster");
    set_mounted(&cluster, false);
    fails(&mut cluster.command("cluster up cluster --detach"), "5 of its 5 large shards are missing");
    cluster.run("cluster down cluster");
    set_mounted(&cluster, true);
    cluster.resume("");
    cluster.verify(&objects).await;

    cluster.healthy().await;
    set_mounted(&cluster, false);
    assert_eq!(cluster.json("scrub --wait")["damaged_shards"], 45);
    let status = cluster.status_when("they look lost", |it| it.unrecoverable_objects.len() == 5).await;
    assert!(says("because its file is missing")(&status), "{status:?}");
    cluster.run("compact");
    set_mounted(&cluster, true);
    cluster.healthy().await;
    cluster.verify(&objects).await;

    cluster.kill("r4n1");
    fs::remove_dir_all(cluster.path("r4n1/segments")).unwrap();
    fails(&mut cluster.command("cluster start cluster r4n1"), "--accept-loss");
    cluster.reconfigure("r4n1", "accept-loss = true");
    cluster.healthy().await;
    let node = &cluster.nodes().await["r4n1"];
    assert_eq!((node.shards, node.doubted_shards), (5, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_cannot_write_or_whose_disk_hangs_is_named_and_gone_round() {
    let cluster = Cluster::up("").await;
    let (segments, repaired) = (cluster.path("r1n1/segments"), async |node: &str, shards| {
        until("the other node is rebuilt", async || cluster.nodes().await[node].shards == shards).await;
    });
    fs::remove_dir(&segments).and_then(|()| fs::write(&segments, "")).unwrap();
    let objects = cluster.fill("", [MIB; 3]).await;
    until("the log names it", async || cluster.log("r1n1").contains("cannot write in")).await;
    assert_eq!(cluster.status_when("status does", says("node r1n1 cannot write in")).await.health(), Health::Degraded);
    cluster.wipe("r1n2");
    repaired("r1n2", 3).await;
    fs::remove_file(&segments).and_then(|()| fs::create_dir(&segments)).unwrap();
    cluster.healthy().await;

    // Opening a pipe waits for a writer, which never comes.
    let file = files(&segments).remove(0);
    fs::remove_file(&file).unwrap();
    succeeds(Command::new("mkfifo").arg(&file));
    cluster.run("scrub");
    cluster.wipe("r2");
    cluster.status_when("it is given up", says("node r1n1 is away, and last said that it has had no answer")).await;
    repaired("r2n1", 3).await;
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_second_node_with_one_name_is_refused_and_named() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    let objects = cluster.fill("", [1000]).await;
    cluster.kill("r1n1");
    fs::rename(cluster.path("r1n1"), cluster.scratch("old")).unwrap();
    cluster.start("r1n1");
    cluster.healthy().await;
    let mut old = cluster.command("node --config cluster/config/r1n1.toml --data old").spawn().unwrap();
    let status = cluster.status_when("the clash is named", says("two nodes have the name r1n1")).await;
    assert!(!old.wait().unwrap().success() && status.health() == Health::Healthy, "{status:?}");
    assert_eq!(cluster.coordinator_logs().matches("has a new disk").count(), 1);
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_scrub_keeps_its_limit_on_a_damaged_node_and_returns_to_one_that_was_down() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    cluster.fill("", [STRIPE / 24; 30]).await;
    fs::write(files(&cluster.path("r1n1/segments")).remove(0), "").unwrap();
    cluster.kill("r3n2");
    cluster.run("limit --scrub 32KiB/s");
    let started = Instant::now();
    cluster.run("scrub");
    let status = cluster.status_when("it finds damage", |it| it.scrub.as_ref().unwrap().damaged_shards >= 3).await;
    // Each shard has 64 KiB, and the first is not waited for. A slow machine only makes this easier.
    assert!(status.scrub.unwrap().damaged_shards <= 1 + started.elapsed().as_millis() as u64 / 1900);

    cluster.run("limit --scrub unlimited");
    let status = cluster.status_when("the pass ends", |it| !it.scrub.as_ref().unwrap().running).await;
    assert_eq!(status.scrub.unwrap().skipped_nodes, ["r3n2"]);
    cluster.start("r3n2");
    cluster.status_when("it has caught up", |it| it.scrub.as_ref().unwrap().skipped_nodes.is_empty()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn status_shows_each_workers_progress_and_its_last_error() {
    let cluster = Cluster::up("").await;
    let worker = |status: &ClusterStatus, name: &str| status.workers.iter().find(|it| it.name == name).cloned();
    cluster.fill("", [200_000; 3]).await;
    cluster.healthy().await;
    cluster.repair_after_wiping("r1n1").await;
    cluster.status_when("it counts", |it| worker(it, "repairing").is_some_and(|it| it.done >= 3 && it.left == 0)).await;

    // The metadata cannot be read while most of its copies are away.
    cluster.kill("coordinator2 coordinator3");
    let is_stuck = |it: WorkerStatus| it.failing && !it.last_error.is_empty();
    cluster.status_when("it fails", |it| worker(it, "reading the metadata").is_some_and(is_stuck)).await;
    assert!(cluster.run("status").contains("failing: "));
    cluster.start("coordinator2 coordinator3");
    let is_mended = |it: &WorkerStatus| it.name == "reading the metadata" && !it.failing && !it.last_error.is_empty();
    cluster.status_when("it works again", |it| it.workers.iter().any(is_mended)).await;
}
