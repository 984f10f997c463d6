//! Daemons that share a process: the same data and the same meter, and a disk that hurts only its own node.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tamarack_client::admin::NodeState;

use crate::harness::{Cluster, MIB, SMALL_PROFILE, STORED_STRIPE, STRIPE, fails, fetch, files, says, succeeds, until};

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_is_resumed_with_other_processes_and_meters_the_same_bytes() {
    let (mut cluster, mut objects, mut metered) = (Cluster::up("").await, Vec::new(), Vec::new());
    // The first change is made while it runs, and the others after it has stopped.
    for (processes, count) in [("per-rack", 8), ("one", 1), ("per-daemon", 23)] {
        cluster.resume(&format!("--processes {processes}"));
        assert_eq!(files(&cluster.path("run")).len(), count);
        cluster.healthy().await;
        let before = cluster.admin().traffic().await.unwrap().put.unwrap_or_default();
        objects.extend(cluster.fill(processes, [STRIPE]).await);
        let after = cluster.admin().traffic().await.unwrap().put.unwrap();
        metered.push((after.cross_rack_bytes - before.cross_rack_bytes, after.in_rack_bytes - before.in_rack_bytes));
        cluster.verify(&objects).await;
        assert_eq!(cluster.repaired().await.rebuilt_bytes, 0);
        assert_eq!(cluster.json("cluster down cluster")["stopped"].as_array().unwrap().len(), 23);
    }
    let shard_bytes = STORED_STRIPE as u64 / 6;
    assert_eq!(metered, [(10 * shard_bytes, 15 * shard_bytes); 3]);
}

#[test]
fn a_cluster_grows_to_three_coordinators_unless_their_number_was_chosen_and_never_shrinks() {
    let endpoints = |cluster: &Cluster| cluster.env["TAMARACK_ENDPOINT"].split(',').count();
    let (mut grown, mut chosen) = (Cluster::prepare(), Cluster::prepare());
    grown.resume(&format!("{SMALL_PROFILE} --processes one"));
    assert!(!grown.path("coordinator2").exists());
    grown.resume("--processes per-rack");
    assert_eq!(endpoints(&grown), 3);
    fails(&mut grown.command("cluster up cluster --coordinators 1"), "cannot shrink");
    grown.run("cluster down cluster");
    fails(&mut grown.command("standalone --data cluster --coordinators 1"), "has the data of 3 coordinators");

    chosen.resume(&format!("{SMALL_PROFILE} --processes one --coordinators 1"));
    chosen.resume("--processes per-rack");
    assert_eq!(endpoints(&chosen), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_racks_own_coordinator_costs_no_hop_and_its_failure_is_not_the_racks() {
    let cluster = Cluster::up(&format!("{SMALL_PROFILE} --processes per-rack")).await;
    let mut objects = cluster.fill("before/", [100, MIB]).await;
    cluster.kill("coordinator r1-relayer");
    for file in ["coordinator.crt", "coordinator.key"] {
        fs::copy(cluster.path("secrets/coordinator").join(file), cluster.path("secrets/r1").join(file)).unwrap();
    }
    let [listen, metrics] = ["listen", "metrics-listen"].map(|key| cluster.config("coordinator", key));
    let rack = || {
        cluster.command(&format!(
            "rack --config cluster/config/r1.toml {SMALL_PROFILE} --root-key cluster/secrets/coordinator/root.key \
             --coordinator-name coordinator --coordinator-data cluster/coordinator --coordinator-listen {listen} \
             --coordinator-metrics-listen {metrics}"
        ))
    };
    let squatter = std::net::TcpListener::bind(&listen).unwrap();
    fails(&mut rack(), "is in use");
    drop(squatter);

    // A file in place of its directory stands for a disk that has failed.
    let (data, aside, log) = (cluster.path("coordinator"), cluster.scratch("aside"), cluster.scratch("rack.log"));
    fs::rename(&data, &aside).and_then(|()| fs::write(&data, "")).unwrap();
    let mut process = rack().stdout(Stdio::null()).stderr(fs::File::create(&log).unwrap()).spawn().unwrap();
    until("it is tried twice", async || fs::read_to_string(&log).unwrap().contains("started again in 2s")).await;
    objects.extend(cluster.fill("meanwhile/", [100, MIB]).await);
    fs::remove_file(&data).and_then(|()| fs::rename(&aside, &data)).unwrap();
    let client = cluster.builder().endpoints(format!("https://{listen}")).build().unwrap();
    until("it serves", async || client.put("test", "first", "").await.is_ok()).await;
    cluster.healthy().await;

    let put_bytes = async |from: &str, to: &str| -> u64 {
        let pairs = client.admin().traffic().await.unwrap().rack_pairs;
        pairs.iter().filter(|it| it.purpose == "put" && it.from == from && it.to == to).map(|it| it.bytes).sum()
    };
    let (own, far) = (put_bytes("r1", "r1").await, put_bytes("r1", "r2").await);
    client.put("test", "near", crate::harness::data(1, MIB)).await.unwrap();
    // Each rack gets half a stripe, and stores it on both of its nodes.
    let share = MIB as u64 / 2;
    until("the share that left the rack is counted", async || put_bytes("r1", "r2").await >= far + share).await;
    until("its own share is counted inside", async || put_bytes("r1", "r1").await >= own + 3 * share).await;

    let text = fs::read_to_string(&log).unwrap();
    let mut ports = text.split("http://").skip(1).filter_map(|it| Some(it.split_once("/metrics")?.0));
    let racks_page = fetch(ports.find(|it| *it != metrics).unwrap(), "/metrics");
    let own_page = fetch(&metrics, "/metrics");
    assert!(own_page.contains("\ntamarack_leader ") && !own_page.contains("tamarack_node_shards"));
    assert!(racks_page.contains("tamarack_node_shards") && !racks_page.contains("tamarack_leader"));
    assert!(fetch(&metrics, "/targets").contains(&metrics));

    cluster.verify(&objects).await;
    kill_process(Pid::from_child(&process), Signal::TERM).unwrap();
    assert!(process.wait().unwrap().success());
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
        ("rack --rack r1 --data a b --coordinator-data c", "name it with --coordinator-name"),
        ("rack --rack r1 --data a b --coordinator-name c", "a directory with --coordinator-data"),
        ("rack --rack r1 --data a b --coordinator-name c --coordinator-data a/c", "is inside"),
        ("rack --rack r1 --data a b --coordinator-name r1n1 --coordinator-data c", "another of this rack's daemons"),
        ("setup site --machine a b --data a=/d1", "the machine b has no disk"),
        ("setup site --machine a b a --data /d1 /d2", "its own name"),
        ("setup site --machine a=$(x) b --data /d1 /d2", "not a host name"),
        ("setup site --machine a b --data d1 d2", "absolute paths"),
        ("setup site --machine a b --data /mnt/d1 /var/tmp/d2", "cannot keep data under /var/tmp"),
        (&format!("{three} --profile laptop"), "needs 5 machines"),
    ] {
        fails(&mut cluster.command(words), reason);
    }
    assert_eq!(fs::read_dir(cluster.scratch("")).unwrap().count(), 0);
}
