//! A bucket changes its profile, and nobody can tell except by what it costs.

use std::collections::BTreeSet;

use bytes::Bytes;
use tamarack_client::GetOptions;
use tamarack_client::admin::RecodeStatus;
use tokio::io::AsyncWriteExt;

use crate::harness::database::Database;
use crate::harness::history::Load;
use crate::harness::s3::S3Response;
use crate::harness::{BUCKET, Cluster, MIB, SMALL_PROFILE, STRIPE, data, fails, until};
use crate::s3::upload_parts;

const FOUR_RACKS: &str = "racks=4,width=3,locality=2,data-racks=2,helpers=3";

async fn progress(cluster: &Cluster, what: &str, holds: impl Fn(&RecodeStatus) -> bool) -> RecodeStatus {
    cluster.status_when(what, |it| it.recodes.first().is_some_and(&holds)).await.recodes.remove(0)
}

async fn profiles(cluster: &Cluster) -> BTreeSet<String> {
    let mut profiles = BTreeSet::new();
    for key in cluster.keys().await {
        profiles.insert(cluster.admin().locate(BUCKET, &key).await.unwrap().profile);
    }
    profiles
}

async fn stored_bytes(cluster: &Cluster) -> usize {
    cluster.nodes().await.values().map(|node| node.shard_bytes as usize).sum()
}

/// All that a client can learn of the objects, but their bytes.
async fn descriptions(cluster: &Cluster, objects: &[(String, Bytes)]) -> Vec<String> {
    let mut described = Vec::new();
    for (key, _) in objects {
        described.push(format!("{:?}", cluster.client().stat(BUCKET, key).await.unwrap()));
    }
    for line in ["HEAD /test/parts", "HEAD /test/parts?partNumber=1", "HEAD /test/parts?partNumber=2"] {
        let response = cluster.s3(line).send("").await;
        let headers = ["etag", "last-modified", "content-range", "x-amz-mp-parts-count"].map(|it| response.header(it));
        described.push(format!("{} {headers:?}", response.status));
    }
    described
}

async fn recode_under_load_and_kills(cluster: &Cluster) {
    let sizes = (0..200).map(|it| it * 97).chain([200_000; 10]).chain([STRIPE, STRIPE + 1, 4 * STRIPE + 5].repeat(3));
    let (mut objects, parts) = (cluster.fill("old/", sizes).await, [data(1, 5 * MIB + 1), data(2, 7)]);
    let (complete, list) = upload_parts(cluster, "/test/parts", &[&parts[0], &parts[1]]).await;
    assert_eq!(cluster.s3(&complete).send(list).await.status, 200);
    objects.push(("parts".into(), parts.concat().into()));
    let (described, admin) = (descriptions(cluster, &objects).await, cluster.admin());
    let (load, bytes) = (Load::start(cluster, 500), objects.iter().map(|it| it.1.len()).sum::<usize>());

    // The limit lets one step through at a time, so each victim dies with the recode unfinished.
    admin.set_repair_rate(1).await.unwrap();
    let begun = admin.recode(BUCKET, Some("laptop-coupled")).await.unwrap();
    assert!(begun.running && begun.total_bytes as usize >= bytes && begun.total_objects >= 219, "{begun:?}");
    for victim in ["LEADER", "r2-relayer r4n1", "r3 LEADER"] {
        let victim = &victim.replace("LEADER", &cluster.leader().await);
        let before = progress(cluster, "it answers", |_| true).await.moved_objects;
        admin.set_repair_rate(8 << 20).await.unwrap();
        progress(cluster, "an object has moved", |it| it.moved_objects > before).await;
        cluster.kill(victim);
        cluster.start(victim);
        admin.set_repair_rate(1).await.unwrap();
        assert!(progress(cluster, "it answers", |_| true).await.running);
        load.puts(3).await;
        cluster.verify(&objects).await;
    }
    admin.set_repair_rate(0).await.unwrap();
    let done = cluster.json("recode test --profile laptop-coupled --wait --timeout 5m");
    assert!(done["running"] == false && done["moved_bytes"].as_u64().unwrap() as usize >= bytes, "{done}");
    assert_eq!(done["started_unix_ms"], begun.started_unix_ms);
    load.check(cluster).await;
    progress(cluster, "the last puts from before it have followed", |it| !it.running).await;
    assert_eq!(profiles(cluster).await, ["laptop-coupled".to_owned()].into());
    assert_eq!(descriptions(cluster, &objects).await, described);
    let recoded_bytes = async || admin.traffic().await.unwrap().recode.unwrap().cross_rack_bytes as usize;
    until("the leader's meter is counted", async || recoded_bytes().await >= bytes).await;

    // It began at 3 bytes for each.
    let listed = cluster.json("ls test");
    let live = listed.as_array().unwrap().iter().map(|it| it["size"].as_u64().unwrap() as usize).sum::<usize>();
    cluster.run("compact");
    until("the old space is back", async || stored_bytes(cluster).await < live * 251 / 100).await;
    cluster.kill("r1 r2");
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bucket_is_recoded_under_load_and_through_kills_and_its_old_space_returns() {
    recode_under_load_and_kills(&Cluster::up(&format!("--profile {FOUR_RACKS} --racks 5")).await).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run tests/run-ignored"]
async fn the_same_holds_with_two_coordinators() {
    let database = Database::start();
    let flags = format!("--profile {FOUR_RACKS} --racks 5 --coordinators 2 --metadata {}", database.url());
    recode_under_load_and_kills(&Cluster::up(&flags).await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn reads_and_uploads_that_are_open_outlast_a_recode_and_other_buckets_stay() {
    let cluster = Cluster::up("").await;
    let (client, mut objects) = (cluster.client(), cluster.fill("", [30 * MIB, 100]).await);
    client.create_bucket("other").await.unwrap();
    client.put("other", "key", "in the same pool").await.unwrap();
    cluster.run("compact");
    let download = client.get_stream(BUCKET, "0", &GetOptions::default()).await.unwrap();
    let parts = [data(1, 5 * MIB), data(2, 300_000)];
    let (complete, list) = upload_parts(&cluster, "/test/parts", &[&parts[0], &parts[1]]).await;
    let mut puts = Vec::new();
    for (key, bytes) in [("small", data(3, 1000)), ("large", data(4, 2 * STRIPE))] {
        let mut socket = cluster.s3(&format!("PUT /test/{key}")).begin(bytes.len()).await;
        socket.write_all(&bytes[1..]).await.unwrap();
        puts.push(socket);
        objects.push((key.into(), [&bytes[1..], b"!"].concat().into()));
    }

    assert_eq!(cluster.json("recode test --profile laptop-coupled --wait")["moved_objects"], 2);
    assert_eq!(cluster.json("ls")[1]["profile"], "laptop-coupled");
    cluster.run("compact");
    assert!(download.bytes().await.unwrap() == objects[0].1);
    assert_eq!(cluster.s3(&complete).send(list).await.status, 200);
    objects.push(("parts".into(), parts.concat().into()));
    for mut socket in puts {
        socket.write_all(b"!").await.unwrap();
        assert_eq!(S3Response::read(socket).await.status, 200);
    }
    progress(&cluster, "they have followed", |it| !it.running).await;
    assert_eq!(profiles(&cluster).await, ["laptop-coupled".to_owned()].into());
    assert_eq!(cluster.admin().locate("other", "key").await.unwrap().profile, "laptop");
    cluster.verify(&objects).await;

    // An object that moves twice and is then deleted leaves nothing of any of its three places.
    assert_eq!(cluster.json("recode test --profile laptop --wait")["moved_objects"], 5);
    for (key, _) in &objects {
        client.delete(BUCKET, key).await.unwrap();
    }
    client.delete("other", "key").await.unwrap();
    client.delete_bucket(BUCKET).await.unwrap();
    assert_eq!(cluster.admin().status().await.unwrap().recodes, []);
    until("nothing is left", async || stored_bytes(&cluster).await == 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_recode_to_the_same_profile_spreads_a_bucket_over_a_cluster_that_has_grown() {
    let mut cluster = Cluster::up(SMALL_PROFILE).await;
    let objects = cluster.fill("", [100, 200_000, 3 * MIB]).await;
    let unmoved = cluster.json("recode test --wait");
    assert_eq!([&unmoved["groups"], &unmoved["total_objects"], &unmoved["moved_objects"]], [60, 0, 0].each_ref());
    cluster.resume("--racks 5 --nodes-per-rack 3");
    cluster
        .status_when("the new nodes have slots", |it| {
            it.racks.len() == 5 && it.racks.iter().flat_map(|it| &it.nodes).filter(|it| it.slots > 0).count() == 15
        })
        .await;
    let moved = cluster.json("recode test --wait");
    assert_eq!([&moved["groups"], &moved["moved_objects"]], [80, 3].each_ref());
    assert_eq!(moved["profile"], unmoved["profile"]);
    for (key, _) in &objects {
        assert!(cluster.admin().locate(BUCKET, key).await.unwrap().stripes.iter().all(|it| it.group > 60));
    }
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_recode_that_lacks_the_racks_or_the_space_is_refused_and_changes_nothing() {
    let cluster = Cluster::up("").await;
    let objects = cluster.fill("", [100, STRIPE]).await;
    let (recode, slots) =
        (|words: &str| cluster.command(&format!("recode {words}")), cluster.nodes().await["r1n1"].slots);
    fails(&mut recode("missing --profile laptop"), "no bucket \"missing\"");
    fails(&mut recode("test --profile lapdog"), "is not a profile");
    fails(&mut recode("test --profile balanced-coupled"), "needs 6 racks of at least 5 nodes");
    cluster.kill("r5");
    fails(&mut recode("test --profile laptop-coupled"), "needs 5 racks, and only 4 are up");
    cluster.start("r5");
    cluster.reconfigure("r2n2", "reserve = '1000TiB'");
    cluster.healthy().await;
    fails(&mut recode("test --profile laptop-coupled"), "node r2n2 would need 512.0 KiB more, and has 0 B free");
    assert_eq!(
        (cluster.admin().status().await.unwrap().recodes, cluster.nodes().await["r1n1"].slots),
        (Vec::new(), slots)
    );
    assert_eq!(cluster.json("ls")[0]["profile"], "laptop");
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_recode_waits_for_a_rack_but_not_for_a_node_and_goes_on_after_the_metadata_is_lost() {
    let cluster = Cluster::up("").await;
    let (objects, admin) = (cluster.fill("", [500, STRIPE, STRIPE, STRIPE].repeat(2)).await, cluster.admin());
    admin.set_repair_rate(1).await.unwrap();
    admin.recode(BUCKET, Some("laptop-coupled")).await.unwrap();
    cluster.kill("r5");
    cluster.status_when("r5 is missed", |it| it.stripes.unwrap().degraded > 0).await;
    admin.set_repair_rate(0).await.unwrap();
    progress(&cluster, "it says why it waits", |it| it.obstacle.contains("waiting for rack r5")).await;
    fails(&mut cluster.command("recode test --profile laptop-coupled --wait --timeout 2s"), "waiting for rack r5");

    cluster.lose_the_metadata().await;
    cluster.start("r5");
    until("it is recovered", async || admin.recover(false).await.is_ok()).await;
    cluster.run("purge");
    cluster.kill("r3n1");
    let done = progress(&cluster, "it has finished", |it| !it.running).await;
    assert_eq!((done.moved_objects, done.moved_bytes, &*done.obstacle), (8, done.total_bytes, ""));
    assert_eq!(profiles(&cluster).await, ["laptop-coupled".to_owned()].into());
    cluster.verify(&objects).await;
}
