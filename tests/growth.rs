//! More racks and nodes, fewer, and several profiles and relayers.

use tamarack_client::admin::{ClusterStatus, Health};

use crate::harness::history::Load;
use crate::harness::{Cluster, data, fails};

fn at_rest(status: &ClusterStatus) -> bool {
    status.health() == Health::Healthy && status.repair.unwrap().moving_slots == 0
}

#[tokio::test(flavor = "multi_thread")]
async fn growing_from_five_racks_to_seven_is_fair_and_moves_little() {
    let mut cluster = Cluster::up("").await;
    let objects = cluster.fill("", [600_000; 240]).await;
    let load = Load::small(&cluster, 1);
    cluster.resume("--racks 7");
    cluster
        .status_when("the new racks are full", |it| {
            it.racks[6].nodes[2].slots > 40 && it.repair.unwrap().moving_slots == 0
        })
        .await;
    load.check(&cluster).await;
    cluster.run("compact");
    cluster.status_when("nothing moves", at_rest).await;

    let held: Vec<f64> = cluster.nodes().await.values().map(|node| node.shard_bytes as f64).collect();
    let (total, moved) = (held.iter().sum::<f64>(), cluster.admin().traffic().await.unwrap().rebalance.unwrap());
    let worst = held.iter().map(|bytes| (bytes * 21.0 / total - 1.0).abs()).fold(0.0, f64::max);
    // The new racks must get two sevenths of the shards, and derive one in three of those themselves.
    let excess = moved.cross_rack_bytes as f64 / (total * 2.0 / 7.0 * 2.0 / 3.0);
    eprintln!("the worst node is {worst:.3} from its share, and {excess:.3} times the minimum moved");
    assert!(held.len() == 21 && worst <= 0.1 && excess <= 1.2);
    cluster.kill("r1 r2");
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_drained_node_holds_nothing_even_if_a_destination_dies_meanwhile() {
    let cluster = Cluster::up("--nodes-per-rack 4").await;
    let objects = cluster.fill("", [400_000; 120]).await;
    let slots = cluster.nodes().await["r2n1"].slots;
    cluster.run("drain r2n1");
    cluster.status_when("slots are moving", |it| it.racks[1].nodes[0].slots < slots).await;
    cluster.wipe("r2n2");
    cluster.run("drain r2n1 --wait");
    let (drained, traffic) = (&cluster.nodes().await["r2n1"], cluster.admin().traffic().await.unwrap());
    assert_eq!((drained.slots, drained.shards, traffic.rebalance.unwrap().cross_rack_bytes), (0, 0, 0));
    fails(&mut cluster.command("drain r2n2"), "add nodes first");
    cluster.kill("r1 r3 r2n1 r2n3");
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn one_rack_is_drained_and_a_gone_one_is_rebuilt_elsewhere_at_the_bound() {
    let cluster = Cluster::up("--racks 7 --rack-grace 8s").await;
    let objects = cluster.fill("", [192_000; 60]).await;
    cluster.run("drain r7 --wait");
    let nodes = cluster.nodes().await;
    assert!(nodes.values().all(|node| (node.shards == 0) == node.name.starts_with("r7")), "{nodes:?}");
    let traffic = cluster.repair_after(async || cluster.kill("r2-relayer r2")).await;
    let shard_bytes = nodes["r2n1"].shard_bytes;
    assert_eq!(
        [traffic.rebuilt_bytes, traffic.cross_rack_bytes, traffic.bound_bytes],
        [3, 4, 4].map(|it| it * shard_bytes)
    );
    cluster.kill("r1 r3 r7");
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn two_profiles_share_a_cluster_and_losing_one_of_two_relayers_costs_nothing() {
    let cluster = Cluster::up("--relayers-per-rack 2").await;
    let (client, bytes) = (cluster.impatient(), data(1, 5_000_000));
    client.create_bucket_with_profile("other", "racks=4,width=2,locality=1,data-racks=2,helpers=3").await.unwrap();
    let traffic = cluster.repair_after(async || {
        cluster.kill("r1-relayer r2-relayer r3-relayer2");
        for bucket in ["test", "other"] {
            client.put(bucket, "key", bytes.clone()).await.unwrap();
        }
    });
    assert_eq!(traffic.await, Default::default());
    assert!(cluster.repair_after_wiping("r1").await.rebuilt_bytes > 0);
    cluster.kill("r2 r3");
    for bucket in ["test", "other"] {
        assert!(client.get(bucket, "key").await.unwrap() == bytes);
    }
}
