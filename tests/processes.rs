//! Daemons that share a process: the same data and the same meter, and a disk that hurts only its own node.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use tamarack_client::admin::NodeState;

use crate::harness::{Cluster, MIB, SMALL_PROFILE, STRIPE, fails, files, says, succeeds};

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_is_resumed_with_other_processes_and_meters_the_same_bytes() {
    let (mut cluster, mut objects, mut metered) = (Cluster::up("").await, Vec::new(), Vec::new());
    // The first change is made while it runs, and the others after it has stopped.
    for (processes, count) in [("per-rack", 6), ("one", 1), ("per-daemon", 21)] {
        cluster.resume(&format!("--processes {processes}"));
        assert_eq!(files(&cluster.path("run")).len(), count);
        cluster.healthy().await;
        let before = cluster.admin().traffic().await.unwrap().put.unwrap_or_default();
        objects.extend(cluster.fill(processes, [STRIPE]).await);
        let after = cluster.admin().traffic().await.unwrap().put.unwrap();
        metered.push((after.cross_rack_bytes - before.cross_rack_bytes, after.in_rack_bytes - before.in_rack_bytes));
        cluster.verify(&objects).await;
        assert_eq!(cluster.repaired().await.rebuilt_bytes, 0);
        assert_eq!(cluster.json("cluster down cluster")["stopped"].as_array().unwrap().len(), 21);
    }
    let shard_bytes = STRIPE as u64 / 6;
    assert_eq!(metered, [(10 * shard_bytes, 15 * shard_bytes); 3]);
}

/// Waits until `status` has these words, and checks that no other node has suffered.
async fn only_one_is_down(cluster: &Cluster, words: &str) {
    cluster.status_when(words, says(words)).await;
    assert_eq!(cluster.nodes().await.values().filter(|it| it.state() != NodeState::Up).count(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failed_or_hung_disk_stops_only_its_node_and_a_new_one_is_taken_up_without_a_restart() {
    let cluster = Cluster::up(&format!("{SMALL_PROFILE} --processes per-rack")).await;
    let (mut objects, pid, data) = (cluster.fill("", [100, MIB]).await, cluster.pid("r1n1"), cluster.path("r1n1"));

    fs::rename(data.join("identity.json"), cluster.scratch("identity.json")).unwrap();
    only_one_is_down(&cluster, "node r1n1 is away, and last said that it cannot start: refusing").await;
    fails(&mut cluster.command("cluster start cluster r1n1"), "no identity.json");
    objects.extend(cluster.fill("failed/", [100, MIB]).await);
    fs::rename(cluster.scratch("identity.json"), data.join("identity.json")).unwrap();
    cluster.healthy().await;

    let traffic = cluster.repair_after(async || fs::rename(&data, cluster.scratch("old")).unwrap()).await;
    assert!(traffic.rebuilt_bytes >= MIB as u64 && traffic.cross_rack_bytes == 0, "{traffic:?}");

    cluster.kill("r1n1");
    only_one_is_down(&cluster, "is kept offline by the file").await;
    cluster.start("r1n1");
    cluster.healthy().await;
    assert!(cluster.metrics("r1").contains("tamarack_node_shards{daemon=\"r1n2\"} "));

    // Opening a pipe waits for a writer, which never comes.
    let file = files(&data.join("segments")).remove(0);
    fs::remove_file(&file).unwrap();
    succeeds(Command::new("mkfifo").arg(&file));
    cluster.run("scrub");
    only_one_is_down(&cluster, "node r1n1 is away, and last said that it has had no answer").await;
    objects.extend(cluster.fill("hung/", [100, MIB]).await);
    cluster.kill("r2");
    cluster.verify(&objects).await;
    assert_eq!(cluster.pid("r1n1"), pid);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_standalone_store_needs_only_a_directory() {
    let cluster = Cluster::prepare();
    let mut command = cluster.command(&format!("standalone --data cluster --listen 127.0.0.1:{}", cluster.port()));
    let mut store = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    assert_eq!(BufReader::new(store.stdout.take().unwrap()).lines().next().unwrap().unwrap(), "coordinator is ready");
    let cluster = cluster.adopted().await;
    cluster.s3_ok("PUT /test/key", "bytes").await;
    assert_eq!(cluster.client().get("test", "key").await.unwrap(), "bytes");
    store.kill().and_then(|()| store.wait()).unwrap();
}

#[test]
fn mistaken_flags_are_refused_before_anything_is_written() {
    let cluster = Cluster::prepare();
    let three = "setup site --machine a b c --data /d1 /d2";
    for (words, reason) in [
        ("rack --rack r1 --data a b a", "given twice"),
        ("rack --rack r1 --data a a/b", "is inside"),
        ("rack --rack r1 --data /mnt/a,/mnt/b", "separate directories with spaces"),
        ("rack --rack r1 --data a b --node-names x", "2 different names"),
        ("rack --rack r1 --data a b --listen 0.0.0.0:0", "without --credentials"),
        ("standalone --data a --racks 2", "needs 5 racks"),
        ("cluster up a --write-racks 2", "from 3 to 5"),
        ("compose --write-racks 6", "from 3 to 5"),
        ("cluster up a --processes one --coordinators 2", "only one coordinator"),
        ("setup site --machine a --data /d1 /d2", "at least two machines"),
        ("setup site --machine a b a --data /d1 /d2", "its own name"),
        ("setup site --machine a=$(x) b --data /d1 /d2", "not a host name"),
        ("setup site --machine a b --data d1 d2", "absolute paths"),
        ("setup site --machine a b --data /mnt/d1 /var/tmp/d2", "cannot keep data under /var/tmp"),
        (&format!("{three} --profile laptop"), "needs 5 racks"),
        (&format!("{three} --write-racks 1"), "from 2 to 3"),
    ] {
        fails(&mut cluster.command(words), reason);
    }
    assert_eq!(fs::read_dir(cluster.scratch("")).unwrap().count(), 0);
}
