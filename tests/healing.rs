//! Each kind of absence gets its own answer, with no operator.

use tamarack_client::ErrorKind;
use tamarack_client::admin::{Health, NodeState};

use crate::harness::history::Load;
use crate::harness::{BUCKET, COORDINATORS, Cluster, STORED_STRIPE, STRIPE, fails, until};

#[tokio::test(flavor = "multi_thread")]
async fn a_node_or_relayer_that_missed_nothing_causes_no_repair() {
    let cluster = Cluster::up("").await;
    let objects = cluster.fill("", [100, STRIPE]).await;
    for (name, state) in [("r2n1", NodeState::Away), ("r2-relayer", NodeState::Unreachable)] {
        let traffic = cluster.repair_after(async || {
            cluster.kill(name);
            let status = cluster.status_when("it is missed", |it| it.racks[1].nodes[0].state() == state).await;
            assert_eq!(status.health(), Health::Degraded);
            cluster.verify(&objects).await;
            cluster.start(name);
        });
        assert_eq!(traffic.await, Default::default(), "{name}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn owed_shards_are_paid_after_a_coordinator_restart_and_deleted_data_stays_deleted() {
    let cluster = Cluster::up("").await;
    let mut objects = cluster.fill("", [STRIPE; 3]).await;
    let traffic = cluster.repair_after(async || {
        cluster.kill("r1n2");
        cluster.client().delete(BUCKET, &objects.remove(0).0).await.unwrap();
        objects[0].1 = crate::harness::data(7, STRIPE);
        cluster.client().put(BUCKET, "1", objects[0].1.clone()).await.unwrap();
        cluster.kill(&COORDINATORS.join(" "));
        cluster.start(&COORDINATORS.join(" "));
        cluster.start("r1n2");
    });
    let traffic = traffic.await;
    assert!((STORED_STRIPE / 6..=STORED_STRIPE / 3).contains(&(traffic.rebuilt_bytes as usize)), "{traffic:?}");
    assert_eq!((traffic.cross_rack_bytes, cluster.keys().await), (0, vec!["1".into(), "2".into()]));
    until("each node holds two shards", async || cluster.nodes().await.values().all(|node| node.shards == 2)).await;
    cluster.kill("r1n1 r2 r3");
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_go_on_down_to_four_racks_then_in_a_stand_in_and_then_name_the_racks_to_bring_back() {
    let cluster = Cluster::up("").await;
    cluster.kill("r1 r2n1 r3n1 r4n1 r5n1");
    let mut objects = cluster.fill("", [10, STRIPE]).await;
    assert_eq!(cluster.admin().status().await.unwrap().stand_in_stripes, 0);
    cluster.kill("r4n2");
    objects.extend(cluster.fill("later/", [10, STRIPE]).await);
    assert!(cluster.admin().status().await.unwrap().stand_in_stripes > 0);
    cluster.verify(&objects).await;
    cluster.kill("r2 r3 r4");
    let error = cluster.impatient().put(BUCKET, "0", "new").await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::Unavailable && error.to_string().contains("bring back r1, r2, r3, r4"),
        "{error}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_gone_node_is_rebuilt_on_a_spare_without_leaving_its_rack() {
    let cluster = Cluster::up("--nodes-per-rack 4 --grace 3s").await;
    let objects = cluster.fill("", [300_000; 12]).await;
    let held = cluster.nodes().await["r2n1"].shard_bytes;
    let traffic = cluster.repair_after(async || cluster.kill("r2n1")).await;
    assert_eq!((traffic.rebuilt_bytes, traffic.cross_rack_bytes), (held, 0));
    assert_eq!(cluster.nodes().await["r2n1"].slots, 0);
    cluster.kill("r1 r3 r2n2");
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn healthy_means_that_the_nodes_themselves_hold_every_shard() {
    let cluster = Cluster::up("").await;
    let load = Load::start(&cluster, 1);
    load.puts(20).await;
    cluster.wipe("r3n2");
    load.puts(20).await;
    load.check(&cluster).await;
    cluster.run("compact");
    let stripes = cluster.healthy().await.stripes.unwrap().total;
    for node in cluster.nodes().await.keys() {
        assert!(cluster.metrics(node).contains(&format!("\ntamarack_node_shards {stripes}\n")), "{node}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn one_lost_object_is_named_and_the_rest_heal() {
    let cluster = Cluster::up("").await;
    // Only the large object is in segment files.
    let objects = cluster.fill("", [STRIPE].into_iter().chain([1000; 30])).await;
    for node in cluster.nodes().await.keys().filter(|node| node.as_str() < "r4") {
        crate::harness::files(&cluster.path(node).join("segments"))
            .iter()
            .for_each(|it| std::fs::remove_file(it).unwrap());
    }
    cluster.run("scrub --wait");
    cluster.wipe("r5n1");
    fails(&mut cluster.command("repair --wait"), "test/0");
    let status = cluster.admin().status().await.unwrap();
    assert_eq!((status.health(), &status.unrecoverable_objects[..]), (Health::Unavailable, &["test/0".to_owned()][..]));
    assert!(cluster.nodes().await["r5n1"].shards >= status.stripes.unwrap().total - 1);
    cluster.verify(&objects[1..]).await;
    fails(&mut cluster.command("get test/0 out"), "too few shards");
    assert_eq!(std::fs::read_dir(cluster.scratch("")).unwrap().count(), 1, "a failed get left a file");
    cluster.run("rm test/0");
    cluster.healthy().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn clients_are_served_while_a_throttled_repair_waits_and_its_totals_survive_a_restart() {
    let mut cluster = Cluster::up("").await;
    let objects = cluster.fill("", [140_000; 120]).await;
    cluster.run("limit --repair 1/s");
    cluster.wipe("r2");
    cluster.status_when("repair has begun", |it| it.repair.unwrap().repaired_stripes > 0).await;
    cluster.verify(&objects).await;
    assert!(cluster.admin().status().await.unwrap().repair.unwrap().pending_stripes > 100);
    cluster.run("limit --repair unlimited");
    cluster.healthy().await;
    let before = cluster.admin().traffic().await.unwrap();
    cluster.run("cluster down cluster");
    cluster.resume("");
    let after = cluster.admin().traffic().await.unwrap();
    assert_eq!(
        (after.repair, after.put, after.get, after.repairs),
        (before.repair, before.put, before.get, before.repairs)
    );
    cluster.verify(&objects).await;
}
