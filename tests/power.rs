//! Nothing is acknowledged before it is on stable storage.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use rustix::process::Signal;
use tamarack_client::admin::NodeState;

use crate::harness::volume::{Frozen, Volume};
use crate::harness::{BUCKET, Cluster, MIB, SMALL_PROFILE, binary, data, says, until};

pub const DISKS: [&str; 9] =
    ["coordinator", "coordinator2", "coordinator3", "r1n1", "r1n2", "r2n1", "r2n2", "r3n1", "r3n2"];

/// A cluster in which each daemon has a file system of its own. Drop the volumes first.
pub async fn on_volumes(bytes: usize) -> (Cluster, [Volume; 9]) {
    let mut cluster = Cluster::prepare();
    cluster.env.insert("TAMARACK_RESERVE".into(), "8MiB".into());
    cluster.resume(SMALL_PROFILE);
    cluster.run("cluster down cluster");
    let volumes = DISKS.map(|name| {
        std::fs::remove_dir_all(cluster.path(name)).unwrap();
        Volume::new(&cluster.path(name), bytes as u64)
    });
    (cluster.started("").await, volumes)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root and loop devices; run tests/run-ignored"]
async fn a_power_cut_loses_no_acknowledged_shard_record_or_delete() {
    cut_the_power("per-daemon").await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root and loop devices; run tests/run-ignored"]
async fn nor_does_one_under_a_single_process() {
    cut_the_power("one").await;
}

async fn cut_the_power(processes: &str) {
    let (mut cluster, volumes) = on_volumes(256 * MIB).await;
    cluster.resume(&format!("--processes {processes}"));
    cluster.healthy().await;
    let mut kept = Vec::new();
    for round in 0..4 {
        let (client, busy) = (cluster.client(), cluster.impatient());
        let unfinished = tokio::spawn(async move {
            for seed in 0..1000 {
                drop(busy.put(BUCKET, "unfinished", data(seed, 100_000)).await);
            }
        });
        kept.extend(cluster.fill(&format!("{round}/"), [10, 5000, 60_000, 3 * MIB].repeat(2)).await);
        let (deleted, _) = kept.swap_remove(round);
        client.delete(BUCKET, &deleted).await.unwrap();
        // In half of the rounds the last thing acknowledged is a put, with nothing synced after it.
        if round % 2 == 0 {
            unfinished.abort();
            kept.extend(cluster.fill(&format!("{round}/last"), [[100, 500_000][round / 2]]).await);
        }
        let killed = if processes == "one" { &DISKS[..1] } else { &DISKS };
        killed.iter().for_each(|name| cluster.signal(name, Signal::KILL));
        unfinished.abort();
        cluster.run("cluster down cluster");
        volumes.iter().for_each(Volume::lose_unsynced_writes);

        cluster.resume("");
        assert!(
            !cluster.status_when("it serves", |it| it.needs_recovery || !it.leader.is_empty()).await.needs_recovery
        );
        assert_eq!(cluster.json("scrub --wait")["damaged_shards"], 0);
        cluster.healthy().await;
        cluster.verify(&kept).await;
        assert!(!cluster.keys().await.contains(&deleted));
        // Only the put that was cut off may have been owed a shard.
        assert!(cluster.admin().status().await.unwrap().repair.unwrap().repaired_stripes <= (round as u64).div_ceil(2));
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root and loop devices; run tests/run-ignored"]
async fn a_frozen_file_system_stops_only_its_node_of_a_racks_process() {
    let (mut cluster, _volumes) = on_volumes(256 * MIB).await;
    cluster.resume("--processes per-rack --spill-above never");
    let mut objects = cluster.fill("before/", [100, MIB]).await;
    let frozen = Frozen::new(&cluster.path("r1n1"));
    // Every put needs all three racks, and so the node that shares the process.
    objects.extend(cluster.fill("during/", [100, 5000, 4 * MIB]).await);
    cluster.status_when("it is given up", says("node r1n1 is away, and last said that it has had no answer")).await;
    objects.extend(cluster.fill("after/", [100, 5000, 100_000].repeat(20)).await);
    cluster.verify(&objects).await;
    assert_eq!(cluster.nodes().await.values().filter(|it| it.state() == NodeState::Up).count(), 5);
    drop(frozen);
    cluster.healthy().await;
}

/// The files and folders under `root` whose directory entry no later sync covers.
fn unsynced_entries(trace: &str, root: &str) -> (usize, BTreeSet<String>) {
    let (mut made, mut unsynced) = (BTreeSet::new(), BTreeSet::<String>::new());
    for line in trace.lines() {
        if line.contains("fsync(") {
            let synced = line.split(['<', '>']).nth(1).unwrap_or_default();
            unsynced.retain(|path| Path::new(path).parent() != Some(Path::new(synced)));
        } else if let Some(path) = line.rsplit('"').nth(1).filter(|path| path.starts_with(root))
            && ["O_CREAT", "mkdir", "rename"].iter().any(|call| line.contains(call))
            && !path.ends_with("ballast")
            && made.insert(path.to_owned())
        {
            unsynced.insert(path.to_owned());
        }
    }
    (made.len(), unsynced)
}

/// ext4 saves a new file's name along with its bytes, which POSIX does not promise. So the names
/// are checked in a trace of system calls.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs strace; run tests/run-ignored"]
async fn every_directory_entry_is_synced_before_a_put_is_acknowledged() {
    let mut cluster = Cluster::prepare();
    cluster.resume(&format!("{SMALL_PROFILE} --coordinators 1"));
    cluster.kill("coordinator r1n1");
    cluster.wipe("r1-relayer r1n2 r2 r3");
    let tracers = [("coordinator", "coordinator"), ("node", "r1n1")].map(|(role, name)| {
        let data = cluster.scratch(&format!("{name}/data")).display().to_string();
        let calls = "openat,mkdir,mkdirat,rename,renameat,renameat2,fsync";
        let words = format!(
            "-f -y -z -o {name}.trace -e {calls} {} {role} --config cluster/config/{name}.toml --data {data}",
            binary()
        );
        let mut command = cluster.program(Command::new("strace"), &words);
        (
            name,
            command.arg("--log=error").env("TAMARACK_EXIT_WITH_PID", std::process::id().to_string()).spawn().unwrap(),
        )
    });
    until("the bucket is made", async || cluster.client().create_bucket(BUCKET).await.is_ok()).await;
    cluster.healthy().await;
    cluster.fill("", [MIB]).await;
    for (name, mut tracer) in tracers {
        let trace = std::fs::read_to_string(cluster.scratch(&format!("{name}.trace"))).unwrap();
        let pid = trace.split(' ').next().unwrap().parse().ok().and_then(rustix::process::Pid::from_raw).unwrap();
        rustix::process::kill_process(pid, Signal::KILL).unwrap();
        tracer.wait().unwrap();
        let (made, unsynced) = unsynced_entries(&trace, &cluster.scratch(name).display().to_string());
        // A coordinator makes at least two folders, its identity and its database.
        let fewest = if name == "coordinator" { 4 } else { 7 };
        assert!(made >= fewest && unsynced.is_empty(), "{name} made {made} entries, and left {unsynced:?}");
        assert!(name == "coordinator" || trace.contains(".seg\""));
    }
}
