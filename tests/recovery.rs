//! The loss of most or all of the coordinators, and a mistaken data directory.

use std::fs;
use std::process::Command;
use std::time::Duration;

use crate::harness::{BUCKET, COORDINATORS, Cluster, SMALL_PROFILE, STRIPE, fails, says, succeeds, until};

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
async fn recover_succeeds_and_changes_nothing_when_there_is_nothing_to_do() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    cluster.fill("", [10]).await;
    for command in ["recover", "recover --force"] {
        assert!(cluster.run(command).contains("nothing to recover"));
    }
    assert_eq!(cluster.healthy().await.problems, [""; 0]);
    cluster.wipe("coordinator");
    assert!(cluster.run("recover").contains("nothing to recover"));
    assert_eq!(cluster.healthy().await.problems, [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn with_most_voters_gone_recover_goes_on_from_the_one_that_is_left() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    let mut objects = cluster.fill("", [10, STRIPE]).await;
    cluster.kill("coordinator3");
    // Only the first two have this, and the backup may not yet.
    objects.extend(cluster.fill("last", [10]).await);
    cluster.kill("coordinator2");
    cluster.status_when("it says what to do", says("if they are gone for good, run `tamarack recover`")).await;
    assert!(cluster.run("recover").contains("3 objects from the furthest copy"));
    objects.extend(cluster.fill("alone", [10]).await);

    // Those that were given up come back after all, and do not go on by themselves.
    cluster.kill("coordinator");
    cluster.start("coordinator2 coordinator3");
    assert!(cluster.impatient().put(BUCKET, "forked", "bytes").await.is_err());
    cluster.start("coordinator");
    cluster.status_when("all three vote", |it| it.problems.len() == 1 && says("tamarack purge")(it)).await;
    cluster.kill("coordinator");
    cluster.verify(&objects).await;
    assert_eq!(cluster.keys().await.len(), objects.len());
}

#[tokio::test(flavor = "multi_thread")]
async fn with_every_disk_lost_in_a_crash_the_backup_has_all_that_is_ten_seconds_old() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    let objects = cluster.fill("", [10, STRIPE]).await;
    tokio::time::sleep(Duration::from_secs(10)).await;
    cluster.kill(&COORDINATORS.join(" "));
    // The backup survives what an object does.
    cluster.wipe(&format!("r1 r2n1 r3n2 {}", COORDINATORS.join(" ")));
    halts_until_recovered(&cluster, "no metadata").await;
    cluster.verify(&objects).await;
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
        cluster.lose_the_metadata().await;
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
async fn an_only_coordinator_on_an_old_copy_collects_nothing() {
    let cluster = Cluster::up("--coordinators 1").await;
    assert!(says("the metadata has one coordinator")(&cluster.healthy().await));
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
        fs::write(&identity, format!("{{\"format\": 4,{}", text.split_once(',').unwrap().1)).unwrap();
        fails(&mut ours.command(&format!("cluster start cluster {daemon}")), "upgrade Tamarack");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restarted_coordinator_shows_its_last_write_even_while_it_can_take_no_other() {
    let cluster = Cluster::up("--profile racks=5,width=2,locality=1,data-racks=1,helpers=1").await;
    let objects = cluster.fill("", [10]).await;

    cluster.kill("coordinator coordinator2 coordinator3 r1 r2 r3 r4");
    cluster.start("coordinator coordinator3");
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_crash_at_a_nodes_start_is_no_damage() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    let objects = cluster.fill("", [10, STRIPE]).await;
    cluster.kill("r1n1");
    fs::write(cluster.path("r1n1/sled/snap.7FFFFFFFFFFFFFFF.generating"), "").unwrap();
    cluster.start("r1n1");
    cluster.healthy().await;
    assert_eq!(cluster.repaired().await.rebuilt_bytes, 0);
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn after_a_recovery_nothing_is_deleted_until_an_operator_confirms() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    cluster.fill("", [10]).await;
    cluster.lose_the_metadata().await;
    cluster.run("recover");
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
    // Long keys make about four mebibytes of metadata, where a coordinator that starts reads only the nodes' keyrings.
    let objects = cluster.fill(&"k".repeat(1000), [10; 1600]).await;
    let backed_up = async |cluster: &Cluster| {
        cluster
            .status_when("the backup has it all", |it| it.metadata.as_ref().is_some_and(|it| it.backup_lag == 0))
            .await;
        cluster.admin().traffic().await.unwrap().metadata.unwrap().in_rack_bytes
    };
    let before = backed_up(&cluster).await;
    for name in COORDINATORS {
        cluster.restart(name).await;
        cluster.healthy().await;
    }
    assert!(backed_up(&cluster).await < before + 1_200_000);

    cluster.run("cluster down cluster");
    cluster.env.insert("TAMARACK_RESERVE".into(), "1000TiB".into());
    cluster.resume("");
    // These lose their shards of the backup, and there is no room to write them again.
    cluster.wipe("r1");
    cluster.client().delete(BUCKET, &objects[0].0).await.unwrap();
    let status = cluster.status_when("it is full", |it| it.repair.is_some_and(|it| it.pending_stripes > 0)).await;
    assert!(status.problems.concat().contains("node r1n1 is down to its reserve"), "{status:?}");
    assert!(backed_up(&cluster).await < before + 2_400_000);
}
