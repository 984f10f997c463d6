//! The coordinators' copies of the metadata: they mend themselves, and what cannot be mended is never passed over.

use std::fs;
use std::process::Command;
use std::time::Duration;

use tamarack_client::admin::{ClusterStatus, Health, MetadataCopy};
use tamarack_client::{ErrorKind, GetOptions};

use crate::harness::volume::Volume;
use crate::harness::{BUCKET, COORDINATORS, Cluster, MIB, SMALL_PROFILE, data, fails, says, succeeds, until};

const MACHINES: [&str; 3] =
    ["coordinator r1n1 r1n2 r1-relayer", "coordinator2 r2n1 r2n2 r2-relayer", "coordinator3 r3n1 r3n2 r3-relayer"];

fn copies(status: &ClusterStatus) -> &[MetadataCopy] {
    status.metadata.as_ref().map_or(&[], |it| &it.copies)
}

fn voters(status: &ClusterStatus) -> Vec<&str> {
    copies(status).iter().filter(|it| it.up && ["leader", "voter"].contains(&&*it.role)).map(|it| &*it.name).collect()
}

async fn until_all_vote(cluster: &Cluster) {
    cluster.status_when("all three vote", |it| voters(it) == COORDINATORS && it.health() == Health::Healthy).await;
}

/// Copies the directories of daemons, as a snapshot of their machine would.
fn snapshot(cluster: &Cluster, names: &str) {
    cluster.kill(names);
    for name in names.split(' ').filter(|it| !it.ends_with("relayer")) {
        succeeds(&mut cluster.program(Command::new("cp"), &format!("-R cluster/{name} old-{name}")));
    }
    cluster.start(names);
}

#[derive(Clone, Copy, PartialEq)]
enum Restore {
    /// As from a backup of files, which makes new ones.
    Files,
    /// As from a snapshot of a disk, after which the file system cannot tell.
    Blocks,
}

/// They must be down.
fn restore(cluster: &Cluster, names: &str, how: Restore) {
    for name in names.split(' ').filter(|it| !it.ends_with("relayer")) {
        let (path, old) = (cluster.path(name), cluster.scratch(&format!("old-{name}")));
        if how == Restore::Blocks && COORDINATORS.contains(&name) {
            fs::write(path.join("log.redb"), fs::read(old.join("log.redb")).unwrap()).unwrap();
            fs::rename(path.join("log.redb"), old.join("log.redb")).unwrap();
        }
        fs::remove_dir_all(&path).unwrap();
        fs::rename(old, path).unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_coordinator_in_turn_is_wiped_restored_or_damaged_and_rejoins_with_no_command() {
    let (cluster, mut objects) = (Cluster::up(SMALL_PROFILE).await, Vec::new());
    for (name, fault) in COORDINATORS.into_iter().zip(["wiped", "restored", "damaged"]) {
        snapshot(&cluster, name);
        until_all_vote(&cluster).await;
        objects.extend(cluster.fill(&format!("{fault}/"), [10, MIB]).await);
        cluster.kill(name);
        match fault {
            "wiped" => fs::remove_dir_all(cluster.path(name)).unwrap(),
            "restored" => restore(&cluster, name, Restore::Blocks),
            _ => fs::write(cluster.path(name).join("records.redb"), data(1, MIB)).unwrap(),
        }
        cluster.start(name);
        objects.extend(cluster.fill(&format!("after-{fault}/"), [10]).await);
        cluster.admin_of(name).status().await.unwrap();
        until_all_vote(&cluster).await;
    }
    assert!(cluster.log("coordinator2").contains("it has been restored from a copy"));
    assert!(cluster.log("coordinator3").contains("its files are set aside"));
    cluster.verify(&objects).await;
    assert_eq!(cluster.healthy().await.problems, [""; 0]);
}

/// Makes changes that the third machine misses, and puts the first back as it was before them.
async fn old_copy_meets_one_that_was_away(cluster: &Cluster, [first, second, third]: [&str; 3], how: Restore) {
    cluster.fill("deleted", [10]).await;
    cluster.healthy().await;
    // If the third heard from the first after the snapshot, it would expose that by itself.
    cluster.kill(third);
    snapshot(cluster, first);
    cluster.fill("put", [10]).await;
    cluster.client().delete(BUCKET, "deleted0").await.unwrap();
    // This stores a stamp from after the delete on the nodes.
    cluster.fill("later", [MIB]).await;
    tokio::time::sleep(Duration::from_secs(3)).await;
    cluster.kill(&format!("{first} {second}"));
    restore(cluster, first, how);
    cluster.start(&format!("{first} {third}"));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_old_copy_and_one_that_was_away_do_not_go_on_without_what_the_nodes_have_seen() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    old_copy_meets_one_that_was_away(&cluster, COORDINATORS, Restore::Blocks).await;
    cluster.status_when("they wait for the other", says("no answer from coordinator2")).await;
    // The one that is down is tried last, and has less to say than the others.
    let endpoints = Vec::from_iter(cluster.env["TAMARACK_ENDPOINT"].split(','));
    let client = cluster.builder().endpoints([0, 2, 1].map(|it| endpoints[it]).join(",")).retry_for(Duration::ZERO);
    assert_eq!(client.build().unwrap().get(BUCKET, "deleted0").await.unwrap_err().kind(), ErrorKind::Unavailable);
    fails(&mut cluster.command("ls test"), "coordinator2");
    cluster.start("coordinator2");
    until_all_vote(&cluster).await;
    assert_eq!(cluster.keys().await, ["later0", "put0"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_machine_that_is_restored_from_files_waits_for_a_witness_however_often_it_starts() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    old_copy_meets_one_that_was_away(&cluster, MACHINES, Restore::Files).await;
    for _start in 0..2 {
        let waits = async || {
            let status = cluster.admin_of("coordinator").status().await;
            assert!(cluster.impatient().get(BUCKET, "deleted0").await.is_err(), "a deleted object is back");
            status.is_ok_and(|it| says("have been copied or restored")(&it))
        };
        until("it says why it waits", waits).await;
        fails(&mut cluster.command("recover"), "the newest changes may be on coordinator2");
        cluster.kill("coordinator");
        cluster.start("coordinator");
    }
    cluster.start(MACHINES[1]);
    cluster.status_when("all three vote", |it| voters(it) == COORDINATORS).await;
    assert_eq!(cluster.keys().await, ["later0", "put0"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_directory_that_was_moved_needs_the_other_voters_only_once() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    let objects = cluster.fill("", [10]).await;
    cluster.kill("coordinator");
    succeeds(&mut cluster.program(Command::new("cp"), "-R cluster/coordinator old-coordinator"));
    restore(&cluster, "coordinator", Restore::Files);
    cluster.start("coordinator");
    cluster.admin_of("coordinator").status().await.unwrap();
    until_all_vote(&cluster).await;
    cluster.kill("coordinator coordinator2");
    cluster.start("coordinator");
    cluster.verify(&objects).await;
    assert!(!cluster.log("coordinator").contains("joins afresh"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_history_that_has_forked_with_no_witness_halts_as_soon_as_one_returns() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    old_copy_meets_one_that_was_away(&cluster, MACHINES, Restore::Blocks).await;
    let objects = cluster.fill("fork/", [10; 100]).await;
    cluster.start(MACHINES[1]);
    for name in COORDINATORS {
        let has_halted = async || {
            let status = cluster.admin_of(name).status().await;
            status.is_ok_and(|it| it.needs_recovery && it.problems[0].contains("two histories"))
        };
        until("each has found the other history", has_halted).await;
    }
    fails(&mut cluster.command("recover"), "one must be given up");
    cluster.kill("coordinator2");
    cluster.run("recover --force");
    cluster.start("coordinator2");
    // The fork's objects are in a stand-in pool, which nothing leaves before the purge.
    let status = cluster.status_when("all three vote", |it| voters(it) == COORDINATORS).await;
    assert!(says("tamarack purge")(&status));
    cluster.verify(&objects).await;
    cluster.run("purge");
    until_all_vote(&cluster).await;
    cluster.verify(&objects).await;
    let set_aside = fs::read_dir(cluster.path("coordinator2")).unwrap().map(|it| it.unwrap().file_name());
    assert_eq!(set_aside.filter(|it| it.to_string_lossy().starts_with("set-aside")).count(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dead_coordinator_is_listed_as_down_until_it_is_drained() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    let targets = || cluster.metrics_route("coordinator", "/targets");
    until("all are targets", async || COORDINATORS.iter().all(|it| targets().contains(&format!("\"{it}\"")))).await;
    cluster.kill("coordinator2");
    // The others must know of it from the metadata, and not only remember it.
    cluster.restart("coordinator").await;
    let is_missed =
        |it: &ClusterStatus| says("coordinator coordinator2 is down")(it) && it.health() == Health::Degraded;
    let status = cluster.status_when("it is missed", is_missed).await;
    assert_eq!(voters(&status), ["coordinator", "coordinator3"]);
    assert!(status.daemons.iter().any(|it| it.name == "coordinator2" && !it.up));
    assert!(targets().contains("\"coordinator2\""));
    let page = cluster.metrics("coordinator");
    for figure in ["cluster_coordinator_up", "metadata_copy_up"] {
        assert!(page.contains(&format!("tamarack_{figure}{{coordinator=\"coordinator2\"}} 0")), "{page}");
    }
    let table = cluster.run("status");
    assert!(table.lines().any(|it| it.split_whitespace().take(3).eq(["coordinator2", "down", "voter"])), "{table}");

    cluster.run("drain coordinator2");
    let status = cluster.status_when("it is forgotten", says("the metadata has two coordinators")).await;
    assert!(status.health() == Health::Healthy && !targets().contains("\"coordinator2\""), "{status:?}");
    cluster.start("coordinator2");
    cluster.run("drain coordinator2 --cancel");
    until_all_vote(&cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fourth_coordinator_only_serves_until_a_voter_is_drained() {
    let cluster = Cluster::up(&format!("{SMALL_PROFILE} --coordinators 4")).await;
    let objects = cluster.fill("", [10, MIB]).await;
    let status = cluster.status_when("one only serves", |it| copies(it).iter().any(|it| it.role == "learner")).await;
    let leader = &copies(&status).iter().find(|it| it.role == "leader").unwrap().name;
    cluster.run(&format!("drain {leader}"));
    let is_replaced = |it: &ClusterStatus| voters(it).len() == 3 && !voters(it).contains(&&**leader);
    let status = cluster.status_when("the fourth votes", |it| is_replaced(it) && it.health() == Health::Healthy).await;
    cluster.kill(&format!("{leader} {}", voters(&status)[0]));
    cluster.fill("later", [10]).await;
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_outlasts_a_pause_of_its_coordinator_and_an_overwrite_through_another() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    let endpoints = Vec::from_iter(cluster.env["TAMARACK_ENDPOINT"].split(','));
    // The collector must run elsewhere, and the pause must not bring an election.
    let status = cluster.healthy().await;
    let is_idle =
        |name: &&str| *name != status.leader && copies(&status).iter().any(|it| it.name == *name && it.role == "voter");
    let reader = COORDINATORS.iter().position(is_idle).unwrap();
    let other = cluster.builder().endpoints(endpoints[(reader + 1) % 3]).build().unwrap();
    let patient = cluster.builder().endpoints(endpoints[reader]).retry_for(Duration::ZERO).build().unwrap();
    // The second is longer than a coordinator waits for a leader or for a heartbeat.
    for pause in [Duration::from_millis(3900), Duration::from_secs(6)] {
        let (key, bytes) = cluster.fill("long", [40 * MIB]).await.remove(0);
        let download = patient.get_stream(BUCKET, &key, &GetOptions::default()).await.unwrap();
        cluster.freeze(COORDINATORS[reader]);
        let (put, ()) = tokio::join!(other.put(BUCKET, &key, "newer"), tokio::time::sleep(pause));
        cluster.thaw(COORDINATORS[reader]);
        put.unwrap();
        cluster.run("compact");
        assert!(download.bytes().await.unwrap() == bytes);
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root, to mount a file system; run tests/run-ignored"]
async fn a_full_coordinator_says_so_and_takes_puts_again_once_objects_are_deleted() {
    let cluster = Cluster::prepare();
    let _disk = Volume::new(&cluster.scratch("disk"), 60 * MIB as u64);
    let cluster = cluster.started(SMALL_PROFILE).await;
    cluster.kill("coordinator");
    fs::remove_dir_all(cluster.path("coordinator")).unwrap();
    fs::create_dir(cluster.scratch("disk/data")).unwrap();
    std::os::unix::fs::symlink(cluster.scratch("disk/data"), cluster.path("coordinator")).unwrap();
    cluster.start("coordinator");
    until_all_vote(&cluster).await;

    let (client, long) = (cluster.impatient(), "k".repeat(1000));
    for round in 0.. {
        let put = async |number| client.put(BUCKET, &format!("{round}/{number}/{long}"), "small").await;
        let puts = futures::future::join_all((0..100).map(put)).await;
        if let Some(refusal) = puts.into_iter().find_map(Result::err) {
            assert!(refusal.kind() == ErrorKind::NoSpace && round > 10, "{refusal} in round {round}");
            break;
        }
    }
    let status = cluster.status_when("it says so", says("the disk of coordinator coordinator is full")).await;
    assert!(status.health() == Health::Degraded && copies(&status)[0].full);
    cluster.s3("GET /_health/cluster").by("").send("").await.is(503, "");

    cluster.run("rm -r test/ --all");
    cluster.run("compact");
    for restart in [false, true] {
        if restart {
            cluster.restart("coordinator").await;
        }
        until_all_vote(&cluster).await;
        cluster.s3("GET /_health/cluster").by("").send("").await.is(200, "");
        cluster.verify(&cluster.fill(&long, [10; 500]).await).await;
    }
}
