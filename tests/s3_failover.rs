//! S3 through all three coordinators while one of them fails. The tests themselves are in `python/`.

use std::process::Command;

use crate::harness::{Cluster, SMALL_PROFILE, binary, repository, succeeds};

fn pytest(cluster: &Cluster, file: &str) -> Command {
    let mut command = cluster.program(Command::new("pytest"), "-q -s -p no:cacheprovider");
    command.arg(repository().join("tests/python").join(file)).env("PYTHONDONTWRITEBYTECODE", "1");
    command.env("TAMARACK_BINARY", binary());
    command
}

#[test]
#[ignore = "needs root, nftables and pytest; run tests/run-ignored"]
fn histories_through_three_machines_are_linearizable_under_kills_freezes_and_one_way_partitions() {
    let scratch = Cluster::prepare();
    eprintln!("{}", succeeds(pytest(&scratch, "test_linearizable.py").env("PYTHONPATH", repository().join("bench"))));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs HAProxy and boto3; run tests/run-ignored"]
async fn the_load_balancers_settings_hide_the_death_of_each_coordinator() {
    let cluster = Cluster::up(&format!("{SMALL_PROFILE} --coordinators 3")).await;
    // It runs nothing, and so has every port of its block to spare.
    let spare = Cluster::prepare();
    let mut command = pytest(&cluster, "test_balancer.py");
    command.env("TAMARACK_CLUSTER", cluster.path("")).env("BALANCER_PORT", spare.port().to_string());
    succeeds(command.env("TAMARACK_EXIT_WITH_PID", std::process::id().to_string()));
}
