//! The compose cluster, on real containers.

use crate::harness::compose::Compose;
use crate::harness::{Cluster, STRIPE, repository, succeeds, tamarack};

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
    let cluster = Cluster::on(Compose::up(&[])).await;
    let objects = cluster.fill("", [43 * STRIPE; 2]).await;
    let spine =
        || (1..=5).map(|rack| cluster.containers().spine_bytes(&format!("r{rack}-relayer"))).sum::<u64>() as f64;
    for lost in ["r2", "r4n1"] {
        cluster.healthy().await;
        let before = spine();
        let (metered, kernel) = (cluster.repair_after_wiping(lost).await, spine() - before);
        eprintln!("losing {lost}: the kernel counted {kernel} bytes, and the meter {metered:?}");
        match metered.cross_rack_bytes {
            0 => assert!(lost == "r4n1" && kernel < 0.01 * metered.rebuilt_bytes as f64),
            bytes => assert!((1.0..1.05).contains(&(kernel / bytes as f64))),
        }
    }
    cluster.verify(&objects).await;
}
