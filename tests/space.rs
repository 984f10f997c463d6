//! Space comes back, and a full disk is no dead end.

use std::io::Write;
use std::os::unix::fs::MetadataExt;

use tamarack_client::admin::ClusterStatus;
use tamarack_client::{ErrorKind, GetOptions, PutOptions};
use tokio::io::AsyncWriteExt;

use crate::harness::{BUCKET, COORDINATORS, Cluster, MIB, SMALL_PROFILE, STRIPE, data, files, until};
use crate::power::{DISKS, on_volumes};

fn segment_bytes(cluster: &Cluster, node: &str) -> usize {
    files(&cluster.path(node).join("segments"))
        .iter()
        .map(|file| file.metadata().unwrap().blocks() as usize * 512)
        .sum()
}

#[tokio::test(flavor = "multi_thread")]
async fn deletes_overwrites_and_abandoned_uploads_give_space_back_even_on_a_node_that_was_down() {
    let cluster = Cluster::up("").await;
    let (client, options) = (cluster.client(), PutOptions::default());
    let objects = cluster.fill("", [2 * STRIPE; 3]).await;
    let (mut writer, reader) = tokio::io::duplex(MIB);
    let abandon = async {
        // A frame is stored once the next has begun.
        writer.write_all(&data(1, 2 * STRIPE + MIB / 8)).await.unwrap();
        until("its stripes are stored", async || cluster.nodes().await["r1n1"].shards == 8).await;
    };
    tokio::select! {
        outcome = client.put_stream(BUCKET, "abandoned", reader, &options) => panic!("the put ended: {outcome:?}"),
        () = abandon => cluster.kill("r1n1"),
    }
    client.delete(BUCKET, "0").await.unwrap();
    client.put(BUCKET, "1", "").await.unwrap();
    until("the others are collected", async || cluster.nodes().await["r1n2"].shards == 2).await;
    cluster.start("r1n1");
    until("the late node is too", async || cluster.nodes().await["r1n1"].shards == 2).await;
    cluster.run("compact");
    for node in ["r1n1", "r5n3"] {
        assert!((MIB..MIB * 103 / 100).contains(&segment_bytes(&cluster, node)), "{node}");
    }
    cluster.verify(&objects[2..]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn copies_on_a_node_that_missed_their_deletion_are_not_taken_for_lost_objects() {
    let cluster = Cluster::up("--profile racks=3,width=1,locality=1,data-racks=1,helpers=1").await;
    delete_while_r3_is_down(&cluster).await;
    cluster.start("r3");
    let is_settled = |it: &ClusterStatus| it.held_stripes > 0 || (it.problems.is_empty() && shards(it, 2) == 0);
    assert_eq!(cluster.status_when("r3 is cleared", is_settled).await.held_stripes, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn orphans_that_may_be_whole_while_a_rack_is_down_are_counted_again_when_it_returns() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    delete_while_r3_is_down(&cluster).await;
    cluster.kill("r2");
    cluster.start("r3");
    cluster.status_when("the shards of r3 are held", |it| it.held_stripes > 0).await;
    cluster.start("r2");
    cluster.status_when("r3 is cleared", |it| it.problems.is_empty() && shards(it, 2) == 0).await;
}

fn shards(status: &ClusterStatus, rack: usize) -> u64 {
    status.racks[rack].nodes.iter().map(|node| node.shards).sum()
}

async fn delete_while_r3_is_down(cluster: &Cluster) {
    let objects = cluster.fill("", [200_000; 30]).await;
    cluster.status_when("r3 has them", |it| shards(it, 2) >= 30).await;
    cluster.kill("r3");
    for (key, _) in &objects {
        cluster.client().delete(BUCKET, key).await.unwrap();
    }
    cluster.status_when("the others are collected", |it| shards(it, 0) + shards(it, 1) == 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn collection_spares_a_read_in_progress_and_a_slow_upload() {
    let cluster = Cluster::up("").await;
    let (client, options, objects) = (cluster.client(), PutOptions::default(), cluster.fill("", [12 * STRIPE]).await);
    let download = client.get_stream(BUCKET, "0", &GetOptions::default()).await.unwrap();
    let ((mut writer, reader), slow) = (tokio::io::duplex(MIB), data(1, 3 * STRIPE));
    let meanwhile = async {
        writer.write_all(&slow[..2 * STRIPE]).await.unwrap();
        client.delete(BUCKET, "0").await.unwrap();
        cluster.admin().compact().await.unwrap();
        assert!(download.bytes().await.unwrap() == objects[0].1);
        writer.write_all(&slow[2 * STRIPE..]).await.unwrap();
        drop(writer);
    };
    tokio::join!(client.put_stream(BUCKET, "slow", reader, &options), meanwhile).0.unwrap();
    until("only the new object is left", async || cluster.nodes().await.values().all(|node| node.shards == 3)).await;
    cluster.verify(&[("slow".into(), slow)]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_killed_during_compaction_keeps_every_shard() {
    let cluster = Cluster::up("").await;
    let mut objects = cluster.fill("", [STRIPE; 24]).await;
    for (key, _) in objects.split_off(16) {
        cluster.client().delete(BUCKET, &key).await.unwrap();
    }
    let (folder, admin) = (cluster.path("r1n1/segments"), cluster.admin());
    let (before, compaction) = (files(&folder), tokio::spawn(async move { admin.compact().await }));
    while files(&folder) == before {
        assert!(!compaction.is_finished() || files(&folder) != before);
        tokio::time::sleep(std::time::Duration::from_millis(1)).await;
    }
    cluster.signal("r1n1", rustix::process::Signal::KILL);
    compaction.await.unwrap().unwrap();
    cluster.start("r1n1");
    assert_eq!(cluster.json("scrub --wait")["damaged_shards"], 0);
    cluster.healthy().await;
    assert_eq!((cluster.nodes().await["r1n1"].shards, cluster.repaired().await.rebuilt_bytes), (16, 0));
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root and loop devices; run tests/run-ignored"]
async fn a_full_disk_still_starts_reads_deletes_and_compacts() {
    let (mut cluster, _volumes) = on_volumes(64 * MIB).await;
    let mut objects = Vec::new();
    let refusal = loop {
        let (key, bytes) = (objects.len().to_string(), data(objects.len() as u64, 4 * MIB));
        match cluster.client().put(BUCKET, &key, bytes.clone()).await {
            Ok(_) => objects.push((key, bytes)),
            Err(error) => break error,
        }
    };
    assert!(refusal.kind() == ErrorKind::NoSpace && objects.len() > 10, "{refusal}");
    cluster.run("cluster down cluster");
    // Something else takes even the reserve.
    for name in DISKS {
        let mut filler = std::fs::File::create(cluster.path(name).join("filler")).unwrap();
        while filler.write_all(&[1; 4096]).is_ok() {}
    }
    cluster.resume("");
    cluster.verify(&objects).await;
    for (key, _) in objects.split_off(2) {
        cluster.client().delete(BUCKET, &key).await.unwrap();
    }
    cluster.run("compact");
    COORDINATORS.iter().for_each(|name| std::fs::remove_file(cluster.path(name).join("filler")).unwrap());
    until("a put succeeds", async || cluster.client().put(BUCKET, "again", data(1, 4 * MIB)).await.is_ok()).await;
    cluster.verify(&objects).await;
}
