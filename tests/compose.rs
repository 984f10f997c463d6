//! The compose cluster, on real containers.

use std::path::PathBuf;

use tempfile::NamedTempFile;

use crate::harness::compose::{Compose, docker};
use crate::harness::{COORDINATORS, Cluster, SMALL_PROFILE, STRIPE, repository, succeeds, tamarack, until};

fn generate(file: &NamedTempFile, flags: &str) {
    std::fs::write(file, succeeds(tamarack().arg("compose").args(flags.split(' ')))).unwrap();
}

fn empty_file() -> NamedTempFile {
    tempfile::Builder::new().suffix(".yml").tempfile().unwrap()
}

#[test]
fn the_committed_compose_file_is_the_generated_one() {
    let committed = std::fs::read_to_string(repository().join("docker-compose.yml")).unwrap();
    assert!(succeeds(tamarack().arg("compose")) == committed, "run: tamarack compose > docker-compose.yml");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Docker; run tests/run-ignored"]
async fn every_chaos_scenario_passes_on_containers() {
    crate::chaos::all(&Cluster::on(Compose::up(&[])).await).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Docker and root; run tests/run-ignored"]
async fn the_kernel_agrees_with_the_meter() {
    // The kernel's counters cannot tell what coordinators send each other from what they send to racks.
    let file = empty_file();
    generate(&file, "--coordinators 1");
    let cluster = Cluster::on(Compose::of_files(&[file.path().to_str().unwrap()])).await;
    let objects = cluster.fill("", [43 * STRIPE; 2]).await;
    let counters = |service: &str| cluster.containers().spine_counters(service);
    let count = |path: PathBuf| std::fs::read_to_string(path).unwrap().trim().parse::<f64>().unwrap();
    let relayers: Vec<_> = (1..=5).map(|rack| counters(&format!("r{rack}-relayer"))).collect();
    let coordinator = counters("coordinator");
    let spine =
        || (relayers.iter().map(|it| count(it.join("rx_bytes"))).sum::<f64>(), count(coordinator.join("tx_bytes")));
    for lost in ["r2", "r4n1"] {
        cluster.healthy().await;
        let before = spine();
        let (metered, after) = (cluster.repair_after_wiping(lost).await, spine());
        // The coordinator's audits and backups carry no shards, and vary from run to run, so they count apart.
        let from_coordinator = after.1 - before.1;
        let from_racks = after.0 - before.0 - from_coordinator;
        eprintln!("losing {lost}: {from_racks} bytes from racks, {from_coordinator} from the coordinator; {metered:?}");
        match metered.cross_rack_bytes {
            0 => assert!(lost == "r4n1" && from_racks.abs() < 0.01 * metered.rebuilt_bytes as f64),
            bytes => assert!((1.0..1.05).contains(&(from_racks / bytes as f64))),
        }
        assert!(from_coordinator < 0.25 * metered.rebuilt_bytes as f64, "shards have passed through the coordinator");
    }
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Docker; run tests/run-ignored"]
async fn each_coordinator_serves_on_its_own_ports_and_the_chaos_command_fails_no_request() {
    let cluster = Cluster::on(Compose::up(&[])).await;
    let objects = cluster.fill("", [100, STRIPE]).await;
    for name in COORDINATORS {
        assert_eq!(cluster.admin_of(name).status().await.unwrap().coordinator, name);
    }
    let running = || cluster.containers().run("ps --services --filter status=running").lines().count();
    for (words, containers) in
        [("stop r1n1", 22), ("kill coordinator", 21), ("start r1n1", 22), ("start coordinator", 23)]
    {
        cluster.containers().run(words);
        assert_eq!(running(), containers, "after {words}");
    }
    let health = |service| {
        docker(&format!("inspect --format {{{{.State.Health.Status}}}} {}", cluster.containers().container(service)))
    };
    until("Docker says healthy", async || ["coordinator", "r1-relayer", "r1n1"].map(health) == ["healthy\n"; 3]).await;
    let report = succeeds(cluster.containers().beside(tamarack().args(["chaos", "--seconds", "7", "--json"])));
    assert!(report.contains(r#""survived": true"#) && report.contains(r#""killed""#), "{report}");
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Docker; run tests/run-ignored"]
async fn new_volumes_serve_one_container_and_then_one_for_each_rack_and_for_each_daemon() {
    let file = empty_file();
    let write = |processes: &str| generate(&file, &format!("{SMALL_PROFILE} --processes {processes}"));
    write("one");
    let (cluster, mut objects) = (Cluster::on(Compose::of_files(&[file.path().to_str().unwrap()])).await, Vec::new());
    // By the last step there are three coordinators, which the one container must find and run.
    for (step, (processes, containers)) in
        [("one", 1), ("per-rack", 6), ("per-daemon", 12), ("one", 1)].into_iter().enumerate()
    {
        if step > 0 {
            cluster.containers().run("down");
            write(processes);
            cluster.containers().run("up -d");
        }
        assert!(SMALL_PROFILE.ends_with(&cluster.healthy().await.default_profile));
        assert_eq!(cluster.containers().run("ps --services --filter status=running").lines().count(), containers);
        objects.extend(cluster.fill(&format!("{step}/"), [100, STRIPE]).await);
        cluster.verify(&objects).await;
        assert_eq!(cluster.repaired().await.rebuilt_bytes, 0);
    }
}
