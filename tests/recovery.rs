//! A lost, old or mistaken data directory.

use std::fs;
use std::process::Command;

use crate::harness::{BUCKET, Cluster, SMALL_PROFILE, STRIPE, fails, succeeds, until};

async fn shards(cluster: &Cluster) -> u64 {
    cluster.nodes().await.values().map(|node| node.shards).sum()
}

async fn halts_until_recovered(cluster: &Cluster, reason: &str) {
    let status = cluster.status_when("the coordinator halts", |it| it.needs_recovery).await;
    assert!(status.problems[0].contains(reason) && status.problems[0].contains("tamarack recover"), "{status:?}");
    fails(&mut cluster.command("compact"), "tamarack recover");
    fails(&mut cluster.command("ls test"), "tamarack recover");
    cluster.run("recover");
}

#[tokio::test(flavor = "multi_thread")]
async fn recover_gives_the_same_listing_and_bytes_even_with_a_rack_missing() {
    let cluster = Cluster::up("").await;
    let mut objects = cluster.fill("", [0, 10, 70_000, 2 * STRIPE + 1].repeat(3)).await;
    let key = cluster.json("key create --read test");
    for missing in ["", "r2"] {
        missing.split_whitespace().for_each(|rack| cluster.kill(rack));
        cluster.client().delete(BUCKET, &objects.pop().unwrap().0).await.unwrap();
        objects.extend(cluster.fill(&format!("late{missing}"), [5000]).await);
        let listings = || ["ls", "ls test", "key ls"].map(|command| cluster.json(command));
        let before = listings();
        cluster.wipe("coordinator");
        halts_until_recovered(&cluster, "no metadata").await;
        assert_eq!(listings(), before);
        assert_eq!(before[2].as_array().unwrap().iter().filter(|it| it["id"] == key["id"]).count(), 1);
        cluster.verify(&objects).await;
    }
    cluster.wipe("r2");
    cluster.healthy().await;
    cluster.run("compact");
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_coordinator_on_an_old_copy_collects_nothing() {
    let cluster = Cluster::up("").await;
    let old = cluster.fill("old", [1000]).await;
    cluster.kill("coordinator");
    succeeds(&mut cluster.program(Command::new("cp"), "-R cluster/coordinator backup"));
    cluster.start("coordinator");
    let new = cluster.fill("new", [1000, STRIPE]).await;
    cluster.client().delete(BUCKET, &old[0].0).await.unwrap();
    until("the old shards are gone", async || shards(&cluster).await == 30).await;
    cluster.kill("coordinator");
    fs::remove_dir_all(cluster.path("coordinator")).unwrap();
    fs::rename(cluster.scratch("backup"), cluster.path("coordinator")).unwrap();
    cluster.start("coordinator");
    halts_until_recovered(&cluster, "older").await;
    assert_eq!((cluster.keys().await, shards(&cluster).await), (vec!["new0".into(), "new1".into()], 30));
    cluster.verify(&new).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn another_clusters_directory_and_a_newer_format_are_refused() {
    let (ours, theirs) = (Cluster::up(SMALL_PROFILE).await, Cluster::up(SMALL_PROFILE).await);
    theirs.fill("", [1000]).await;
    ours.fill("", [1000]).await;
    [&ours, &theirs].iter().for_each(|cluster| cluster.kill("r1n1"));
    fs::remove_dir_all(ours.path("r1n1")).unwrap();
    fs::rename(theirs.path("r1n1"), ours.path("r1n1")).unwrap();
    fails(&mut ours.command("node --config cluster/config/r1n1.toml"), "belongs to another cluster");
    fs::rename(ours.path("r1n1"), theirs.path("r1n1")).unwrap();
    theirs.start("r1n1");
    theirs.healthy().await;
    assert_eq!(theirs.repaired().await.rebuilt_bytes, 0);

    for daemon in ["r2n1", "coordinator"] {
        ours.kill(daemon);
        let identity = ours.path(daemon).join("identity.json");
        let text = fs::read_to_string(&identity).unwrap();
        fs::write(&identity, format!("{{\"format\": 3,{}", text.split_once(',').unwrap().1)).unwrap();
        fails(&mut ours.command(&format!("cluster start cluster {daemon}")), "upgrade Tamarack");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restarted_coordinator_shows_its_last_write_even_while_it_can_take_no_other() {
    let cluster = Cluster::up("--profile racks=5,width=2,locality=1,data-racks=1,helpers=1").await;
    let objects = cluster.fill("", [10]).await;

    cluster.kill("coordinator r1 r2 r3 r4");
    cluster.start("coordinator");
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_crash_at_start_is_no_damage_but_records_that_vanish_are() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    let objects = cluster.fill("", [10, STRIPE]).await;
    cluster.kill("coordinator r1n1");
    for daemon in ["coordinator", "r1n1"] {
        fs::write(cluster.path(daemon).join("sled/snap.7FFFFFFFFFFFFFFF.generating"), "").unwrap();
    }
    cluster.start("coordinator r1n1");
    cluster.healthy().await;
    assert_eq!(cluster.repaired().await.rebuilt_bytes, 0);

    cluster.kill("coordinator");
    cluster.edit_metadata(|tree| drop(tree.remove(tree.scan_prefix("S").keys().next().unwrap().unwrap())));
    fails(&mut cluster.command("cluster start cluster coordinator"), "do not match their digest");
    cluster.wipe("coordinator");
    halts_until_recovered(&cluster, "no metadata").await;
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn after_a_forced_recovery_nothing_is_deleted_until_an_operator_confirms() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    cluster.fill("", [10]).await;
    cluster.wipe("coordinator");
    cluster.status_when("the coordinator halts", |it| it.needs_recovery).await;
    cluster.run("recover --force");
    cluster.run("rm test/0");
    cluster.run("compact");
    assert!(cluster.healthy().await.problems.concat().contains("tamarack purge"));
    assert_eq!(shards(&cluster).await, 6);
    cluster.run("purge");
    cluster.run("compact");
    assert_eq!((shards(&cluster).await, cluster.healthy().await.problems), (0, vec![]));
}

#[tokio::test(flavor = "multi_thread")]
async fn neither_a_restart_nor_a_full_cluster_copies_the_metadata_into_the_reserve() {
    let mut cluster = Cluster::up(SMALL_PROFILE).await;
    // Long keys make about a mebibyte of metadata.
    let objects = cluster.fill(&"k".repeat(1000), [10; 400]).await;
    let journalled = async |cluster: &Cluster| {
        cluster.healthy().await;
        cluster.admin().traffic().await.unwrap().metadata.unwrap().in_rack_bytes
    };
    let before = journalled(&cluster).await;
    cluster.restart("coordinator").await;
    assert!(journalled(&cluster).await < before + 100_000);

    cluster.run("cluster down cluster");
    cluster.env.insert("TAMARACK_RESERVE".into(), "1000TiB".into());
    cluster.resume("");
    // These lose their copy of the journal, which calls for a checkpoint that there is no room for.
    cluster.wipe("r1");
    cluster.client().delete(BUCKET, &objects[0].0).await.unwrap();
    let status = cluster.status_when("it is full", |it| it.repair.is_some_and(|it| it.pending_stripes > 0)).await;
    assert!(status.problems.concat().contains("node r1n1 is down to its reserve"), "{status:?}");
    assert!(cluster.admin().traffic().await.unwrap().metadata.unwrap().in_rack_bytes < before + 200_000);
}
