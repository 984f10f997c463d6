//! From the released binary to this one, a rack at a time, under load.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use crate::harness::database::Database;
use crate::harness::history::Load;
use crate::harness::{Cluster, SMALL_PROFILE, STRIPE, fails, files, repository, succeeds, until};

/// `tests/run-ignored` builds it from the commit that released format 1.
fn released(cluster: &Cluster, words: &str) -> Command {
    let mut command = Command::new(repository().join("target/released/tamarack"));
    command.env("TAMARACK_EXIT_WITH_PID", std::process::id().to_string());
    cluster.program(command, words)
}

async fn released_cluster(flags: &str) -> Cluster {
    let cluster = Cluster::prepare();
    succeeds(&mut released(&cluster, &format!("cluster up cluster --detach --port {} {flags}", cluster.port())));
    cluster.adopted().await
}

fn format_of(cluster: &Cluster, daemon: &str) -> u64 {
    let identity = fs::read(cluster.path(daemon).join("identity.json")).unwrap();
    serde_json::from_slice::<serde_json::Value>(&identity).unwrap()["format"].as_u64().unwrap()
}

fn contents(cluster: &Cluster, daemon: &str) -> Vec<(PathBuf, Vec<u8>)> {
    files(&cluster.path(daemon)).into_iter().map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

async fn roll(steps: [&str; 6]) {
    let cluster = released_cluster("").await;
    let (mut objects, load) = (cluster.fill("", [0, 10, 70_000, STRIPE + 1]).await, Load::start(&cluster, 1));
    for (step, daemons) in steps.iter().enumerate() {
        assert_eq!(["coordinator", "r1n1", "r5n3"].map(|it| format_of(&cluster, it)), [1; 3]);
        cluster.kill(daemons);
        cluster.start(daemons);
        if step == 1 {
            // Until the last step, a daemon can go back.
            for daemons in &steps[..2] {
                load.puts(5).await;
                cluster.kill(daemons);
                succeeds(&mut released(&cluster, &format!("cluster start cluster {daemons}")));
                load.puts(5).await;
                cluster.kill(daemons);
                cluster.start(daemons);
            }
        }
        load.puts(5).await;
        cluster.healthy().await;
        objects.extend(cluster.fill(&format!("step{step}/"), [100, 300_000]).await);
    }
    until("every directory has format 2", async || {
        cluster.nodes().await.keys().all(|it| format_of(&cluster, it) == 2) && format_of(&cluster, "coordinator") == 2
    })
    .await;
    load.check(&cluster).await;
    assert_eq!(cluster.json("scrub --wait")["damaged_shards"], 0);
    assert_eq!(cluster.json("recode test --profile laptop-coupled --wait --timeout 5m")["running"], false);

    cluster.kill("r1-relayer");
    succeeds(&mut released(&cluster, "cluster start cluster r1-relayer"));
    cluster.status_when("the old relayer is named", |it| it.problems.concat().contains("r1-relayer is too old")).await;
    cluster.verify(&objects).await;
    for daemon in ["r2n1", "coordinator"] {
        cluster.kill(daemon);
        let before = contents(&cluster, daemon);
        fails(&mut released(&cluster, &format!("cluster start cluster {daemon}")), "upgrade Tamarack");
        assert!(contents(&cluster, daemon) == before, "the released binary changed {daemon}");
    }
}

const RACKS: [&str; 5] = ["r1 r1-relayer", "r2 r2-relayer", "r3 r3-relayer", "r4 r4-relayer", "r5 r5-relayer"];

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the released binary; run tests/run-ignored"]
async fn with_the_coordinator_last_nothing_is_lost_and_the_old_binary_is_shut_out() {
    roll([RACKS[0], RACKS[1], RACKS[2], RACKS[3], RACKS[4], "coordinator"]).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the released binary; run tests/run-ignored"]
async fn with_the_coordinator_first_the_format_waits_for_the_last_rack() {
    roll(["coordinator", RACKS[0], RACKS[1], RACKS[2], RACKS[3], RACKS[4]]).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the released binary and PostgreSQL; run tests/run-ignored"]
async fn an_old_coordinator_on_postgres_is_waited_for_and_then_shut_out_and_old_secrets_can_be_replaced() {
    let database = Database::start();
    let cluster = released_cluster(&format!("{SMALL_PROFILE} --coordinators 2 --metadata {}", database.url())).await;
    let mut objects = cluster.fill("", [10, STRIPE]).await;
    let format = || database.sql("SELECT format FROM tamarack_state");
    let upgraded = "r1 r1-relayer r2 r2-relayer r3 r3-relayer coordinator";
    cluster.kill(&format!("{upgraded} coordinator2"));
    cluster.start(upgraded.trim_end_matches("coordinator"));
    succeeds(&mut released(&cluster, "cluster start cluster coordinator2"));
    cluster.healthy().await;
    cluster.start("coordinator");
    objects.extend(cluster.fill("mixed", [10; 4]).await);
    assert_eq!(format(), "1");
    let endpoint = cluster.env["TAMARACK_ENDPOINT"].split(',').next().unwrap();
    for words in ["recode test", "mb new --profile racks=3,width=2,locality=1,data-racks=1,coupled=true"] {
        fails(&mut cluster.command(&format!("{words} --endpoint {endpoint}")), "needs format 2");
    }

    // Frozen, it is taken for dead, and still has its connections when it thaws.
    cluster.freeze("coordinator2");
    until("the format is raised", async || format() == "2").await;
    cluster.thaw("coordinator2");
    until("it is shut out", async || cluster.log("coordinator2").contains("upgrade Tamarack")).await;
    cluster.kill("coordinator2");
    cluster.healthy().await;
    objects.extend(cluster.fill("later", [10, STRIPE]).await);
    cluster.verify(&objects).await;

    // The release made these secrets, and now there are two coordinators to keep in step.
    cluster.start("coordinator2");
    assert_eq!(cluster.run("certs cluster/secrets --check").matches("never").count(), 11);
    crate::rotation::replace_everything(&cluster).await;
}
