//! Small objects share stripes, and nobody can tell except by what they cost.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use bytes::Bytes;
use futures::future::join_all;
use tamarack_client::{ByteRange, ErrorKind, GetOptions, PutOptions};
use tamarack_rpc::frames::{FRAME_BYTES, TAG_BYTES, stored_bytes};

use crate::encryption::{files_with, shards_in_sled};
use crate::harness::{BUCKET, Cluster, MIB, SMALL_PROFILE, data, files, until};
use crate::power::on_volumes;

async fn stripes(cluster: &Cluster) -> u64 {
    cluster.admin().status().await.unwrap().stripes.unwrap().total
}

async fn delete(cluster: &Cluster, objects: &[(String, Bytes)]) {
    let client = cluster.client();
    for objects in objects.chunks(100) {
        let deletes = join_all(objects.iter().map(|(key, _)| client.delete(BUCKET, key))).await;
        assert!(deletes.into_iter().all(Result::unwrap));
    }
}

/// Every second object, and the others.
fn alternate(objects: Vec<(String, Bytes)>) -> [Vec<(String, Bytes)>; 2] {
    [0, 1].map(|first| objects.iter().skip(first).step_by(2).cloned().collect())
}

async fn node_files(cluster: &Cluster) -> Vec<PathBuf> {
    let mut found: Vec<_> = cluster.nodes().await.keys().flat_map(|node| files(&cluster.path(node))).collect();
    found.retain(|file| !file.ends_with("ballast"));
    found
}

/// A file may go while it is looked at.
async fn disk_bytes(cluster: &Cluster) -> u64 {
    node_files(cluster).await.iter().filter_map(|file| file.metadata().ok()).map(|it| it.blocks() * 512).sum()
}

async fn is_on_disk(cluster: &Cluster, bytes: &[u8]) -> bool {
    // The end of a shard may cut them in two.
    let halves = Vec::from_iter(bytes.chunks(bytes.len().div_ceil(2)));
    cluster.nodes().await.keys().any(|node| !files_with(&cluster.path(node), &halves).is_empty())
}

/// Puts the first object of a cluster, and returns its bytes as they are stored.
async fn put_secret(cluster: &Cluster, key: &str) -> Vec<u8> {
    cluster.client().put(BUCKET, key, data(0, 100)).await.unwrap();
    let pack = cluster.admin().locate(BUCKET, key).await.unwrap().stripes.remove(0);
    let holder = &pack.shards[0];
    cluster.kill(&holder.node);
    let mut stored = shards_in_sled(&cluster.path(&holder.node), pack.group, 0).remove(0);
    cluster.start(&holder.node);
    cluster.healthy().await;
    stored.truncate(holder.object_bytes as usize);
    stored
}

/// The nodes that have been asked to read, each with the number of times.
async fn reads(cluster: &Cluster) -> Vec<String> {
    let count = |node: &String| {
        let page = cluster.metrics(node);
        page.lines().filter(|it| it.contains("seconds_count") && it.contains("Node/Read")).collect::<String>()
    };
    cluster.nodes().await.keys().map(count).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn puts_that_wait_together_share_a_pack_and_each_has_its_own_outcome() {
    let cluster = Cluster::up("").await;
    let (client, taken) = (cluster.client(), cluster.fill("", [100; 50]).await);
    let (before, if_absent) = (stripes(&cluster).await, PutOptions::default().if_absent());
    // Two puts race for each key, and half of the keys are taken.
    let put = async |seed: u64| client.put_with(BUCKET, &(seed / 2).to_string(), data(seed, 3000), &if_absent).await;
    let outcomes = join_all((0..200).map(put)).await;
    for (key, pair) in (0..).zip(outcomes.chunks(2)) {
        assert!(pair.iter().all(|it| it.as_ref().err().is_none_or(|it| it.kind() == ErrorKind::ConditionFailed)));
        let winners: Vec<Bytes> =
            (0..2).filter(|&it| pair[it].is_ok()).map(|it| data(2 * key + it as u64, 3000)).collect();
        assert_eq!(winners.len(), usize::from(key >= 50), "key {key}: {pair:?}");
        let expected = winners.first().unwrap_or_else(|| &taken[key as usize].1);
        assert!(client.get(BUCKET, &key.to_string()).await.unwrap() == expected);
    }
    assert!(stripes(&cluster).await < before + 40);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_merge_changes_nothing_but_the_place_and_has_its_own_line_in_the_meter() {
    let cluster = Cluster::up("").await;
    let (client, sizes) = (cluster.client(), (0..400).map(|it| [1, 100, 4096, 20_000, 128 << 10][it % 5]));
    let objects = cluster.fill("", sizes).await;
    let stat = async || format!("{:?}", join_all(objects.iter().map(|(key, _)| client.stat(BUCKET, key))).await);
    let (described, before) = (stat().await, cluster.admin().traffic().await.unwrap());
    // This one has pinned a pack that is about to be merged.
    let download = client.get_stream(BUCKET, "4", &GetOptions::default()).await.unwrap();
    assert_eq!(cluster.json("compact")["unmerged"], "");
    assert!(download.bytes().await.unwrap() == objects[4].1);

    let bytes = objects.iter().map(|it| it.1.len() as u64).sum::<u64>();
    let traffic = async || cluster.admin().traffic().await.unwrap();
    // Another coordinator may have merged them, and shares its meter only every few seconds.
    until("the merges are counted", async || traffic().await.repack.unwrap().cross_rack_bytes >= bytes * 5 / 3).await;
    let after = traffic().await;
    assert!((bytes * 5 / 3..4 * bytes).contains(&after.repack.unwrap().cross_rack_bytes), "{after:?}");
    assert_eq!((after.put, after.repair), (before.put, before.repair));
    assert!(after.get.unwrap().cross_rack_bytes <= stored_bytes(128 << 10, FRAME_BYTES));
    until("only full packs are left", async || stripes(&cluster).await <= bytes / (3 * MIB as u64) + 2).await;
    assert_eq!(stat().await, described);
    cluster.verify(&objects).await;
    let range = client.get_stream(BUCKET, "3", &GetOptions::default().range(ByteRange::new(7..9000))).await.unwrap();
    assert!(range.bytes().await.unwrap() == objects[3].1.slice(7..9000));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_healthy_get_reads_only_the_one_or_two_nodes_that_locate_names() {
    let cluster = Cluster::up("").await;
    let mut objects = cluster.fill("lone", [4096]).await;
    for merged in [false, true] {
        if merged {
            objects.extend(cluster.fill("", [4096; 40]).await);
            cluster.run("compact");
        }
        let nodes: Vec<String> = cluster.nodes().await.into_keys().collect();
        for (key, bytes) in objects.iter().take(9) {
            let location = cluster.admin().locate(BUCKET, key).await.unwrap();
            let holders = location.stripes[0].shards.iter().filter(|it| it.object_bytes > 0);
            let (mut named, held): (Vec<_>, Vec<_>) = holders.map(|it| (&it.node, it.object_bytes)).unzip();
            assert_eq!(
                (location.packed, location.size, location.stripe_count, held.iter().sum()),
                (true, 4096, 1, 4096 + TAG_BYTES as u64)
            );
            let before = reads(&cluster).await;
            assert!(cluster.client().get(BUCKET, key).await.unwrap() == bytes);
            let changes = nodes.iter().zip(before).zip(reads(&cluster).await);
            named.sort();
            assert_eq!(changes.filter(|((_, before), now)| before != now).map(|it| it.0.0).collect::<Vec<_>>(), named);
            assert!(named.len() <= 1 + usize::from(merged));
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_degraded_get_of_a_member_decodes_little_more_than_the_member() {
    get_members_degraded("", 20).await;
}

/// It needs the same bytes of other rows too, and all of two rows for a member that lies in both.
#[tokio::test(flavor = "multi_thread")]
async fn a_degraded_get_of_a_member_takes_no_whole_shards_of_the_coupled_code_either() {
    get_members_degraded("--profile laptop-coupled", 50).await;
}

async fn get_members_degraded(flags: &str, most_times: u64) {
    let cluster = Cluster::up(flags).await;
    let objects = cluster.fill("", [5000; 500]).await;
    cluster.run("compact");
    let bytes = 500 * 5000;
    // The pack's group is random, so those that go down are chosen from where its data is.
    let mut shards = cluster.admin().locate(BUCKET, &objects[0].0).await.unwrap().stripes.remove(0).shards;
    shards.sort_by_key(|it| (it.rack.clone(), !it.data));
    shards.dedup_by_key(|it| it.rack.clone());
    let nodes = shards.iter().map(|it| &*it.node).collect::<Vec<_>>().join(" ");
    let racks = shards.iter().filter(|it| it.data).take(2).map(|it| &*it.rack).collect::<Vec<_>>().join(" ");
    // With a node down nothing more crosses racks. With racks down, six shards' worth of each run that they held does.
    // On a busy machine a few reads are hedged, and those cross as if their rack were down.
    for (down, most_crossing, most_inside) in
        [(&nodes, bytes * 11 / 10, 8 * bytes), (&racks, most_times * bytes, most_times * bytes)]
    {
        cluster.kill(down);
        let before = cluster.admin().traffic().await.unwrap().get.unwrap();
        cluster.verify(&objects).await;
        let after = cluster.admin().traffic().await.unwrap().get.unwrap();
        assert!(after.cross_rack_bytes - before.cross_rack_bytes <= most_crossing, "{down}: {after:?}");
        assert!((bytes + 1..most_inside).contains(&(after.in_rack_bytes - before.in_rack_bytes)), "{down}: {after:?}");
        cluster.start(down);
        cluster.healthy().await;
    }
    let repair = cluster.repair_after_wiping("r3").await;
    assert!(
        repair.cross_rack_bytes == repair.bound_bytes && repair.cross_rack_wire_bytes < repair.bound_bytes * 11 / 10
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn deleted_members_give_their_space_back_and_leave_no_byte_behind() {
    for (flags, count, most_overhead) in [("", 600, 3.6), ("--spill-above never", 200, 15.0)] {
        let cluster = Cluster::up(flags).await;
        let empty = disk_bytes(&cluster).await;
        let name = "a name that gives the secret away";
        let text = put_secret(&cluster, name).await;
        let [kept, deleted] = alternate(cluster.fill("", vec![20_000; count]).await);
        cluster.run("compact");
        assert!(is_on_disk(&cluster, &text).await && is_on_disk(&cluster, name.as_bytes()).await);
        cluster.client().delete(BUCKET, name).await.unwrap();
        cluster.run("compact");
        assert!(!is_on_disk(&cluster, &text).await && !is_on_disk(&cluster, name.as_bytes()).await, "{flags}");

        delete(&cluster, &deleted).await;
        cluster.run("compact");
        let half = disk_bytes(&cluster).await.saturating_sub(empty);
        assert!((half as f64) < most_overhead * (kept.len() * 20_000) as f64, "{flags}: {half}");
        assert_eq!(
            node_files(&cluster).await.iter().all(|it| it.extension().is_none_or(|it| it != "seg")),
            !flags.is_empty()
        );
        cluster.restart("r1n1").await;
        cluster.kill("r2 r3");
        cluster.verify(&kept).await;
        cluster.start("r2 r3");
        assert_eq!(cluster.healthy().await.repair.unwrap().repaired_stripes, 0);
        delete(&cluster, &kept).await;
        cluster.run("compact");
        let left = disk_bytes(&cluster).await.saturating_sub(empty);
        assert!(left < half / 10 && stripes(&cluster).await == 0, "{flags}: {left} of {half}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn unasked_packs_are_merged_and_deleted_bytes_go_within_the_interval() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    let text = put_secret(&cluster, "secret").await;
    let objects = cluster.fill("", [1000; 100]).await;
    until("they are in one pack", async || stripes(&cluster).await == 1).await;
    cluster.client().delete(BUCKET, "secret").await.unwrap();
    assert!(is_on_disk(&cluster, &text).await);
    cluster.reconfigure_coordinators("compact-interval = '5s'");
    until("the bytes are gone", async || !is_on_disk(&cluster, &text).await).await;
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn merging_keeps_to_the_rate_limit_and_waits_for_a_node_that_is_expected_back() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    cluster.kill("r1n1");
    let (admin, objects) = (cluster.admin(), cluster.fill("", [100_000; 50]).await);
    for prefix in ["thin", "thinner"] {
        cluster.fill(prefix, [10]).await;
    }
    admin.set_repair_rate(1).await.unwrap();
    let unmerged = admin.compact_and_report().await.unwrap().unmerged;
    assert!(unmerged.contains("r1n1") && cluster.run("compact").contains(&unmerged), "{unmerged}");
    // Only the leader has its own meter's latest figures.
    let leader = cluster.admin_of(&cluster.leader().await);
    let merged_bytes = async || leader.traffic().await.unwrap().repack.unwrap().cross_rack_bytes;
    assert_eq!(merged_bytes().await, 0);

    cluster.start("r1n1");
    admin.set_repair_rate(0).await.unwrap();
    cluster.healthy().await;
    cluster.run("compact");
    admin.set_repair_rate(1).await.unwrap();
    let (before, compactor) = (merged_bytes().await, cluster.admin());
    // Deleting a member of every pack has them all merged again.
    let [objects, deleted] = alternate(objects);
    delete(&cluster, &deleted).await;
    let compaction = tokio::spawn(async move { compactor.compact_and_report().await });
    // At most one pack, of a MiB, is let through. The others wait while a scrub has time to finish.
    cluster.run("scrub --wait");
    assert!(merged_bytes().await - before < 4 * MIB as u64 && !compaction.is_finished());
    admin.set_repair_rate(0).await.unwrap();
    assert_eq!(compaction.await.unwrap().unwrap().unmerged, "");
    assert!(merged_bytes().await - before > 4_000_000);
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_recovered_coordinator_names_the_members_of_a_pack_that_is_beyond_repair() {
    let cluster = Cluster::up("").await;
    let [kept, deleted] = alternate(cluster.fill("", [300; 20]).await);
    cluster.run("compact");
    delete(&cluster, &deleted[1..]).await;
    cluster.lose_the_metadata().await;
    cluster.run("recover");
    cluster.healthy().await;
    cluster.run("purge");
    delete(&cluster, &deleted[..1]).await;
    cluster.run("compact");
    cluster.verify(&kept).await;
    cluster.wipe("r1 r2 r3");
    let status = cluster.status_when("the loss is known", |it| !it.unrecoverable_objects.is_empty()).await;
    let mut names: Vec<String> = kept.iter().map(|(key, _)| format!("{BUCKET}/{key}")).collect();
    names.sort();
    assert_eq!((status.unrecoverable_objects, status.stripes.unwrap().unrecoverable), (names, 1));
    assert!(cluster.run(&format!("locate {BUCKET}/0")).contains("300 B in a pack"));
    delete(&cluster, &kept).await;
    cluster.healthy().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root and loop devices; run tests/run-ignored"]
async fn full_disks_give_back_the_space_of_half_dead_packs() {
    let (cluster, _volumes) = on_volumes(48 * MIB).await;
    let (client, mut objects) = (cluster.client(), Vec::new());
    let refusal = loop {
        let batch: Vec<_> = (objects.len()..).take(32).map(|it| (it.to_string(), data(it as u64, 120_000))).collect();
        let outcomes = join_all(batch.iter().map(|(key, bytes)| client.put(BUCKET, key, bytes.clone()))).await;
        objects.extend(batch.into_iter().zip(&outcomes).filter(|it| it.1.is_ok()).map(|it| it.0));
        if let Some(error) = outcomes.into_iter().find_map(Result::err) {
            break error;
        }
    };
    assert!(refusal.kind() == ErrorKind::NoSpace && objects.len() > 100, "{refusal}");
    let [kept, deleted] = alternate(objects);
    delete(&cluster, &deleted).await;
    assert_eq!(cluster.json("compact")["unmerged"], "");
    cluster.fill("again", vec![120_000; deleted.len() / 2]).await;
    cluster.verify(&kept).await;
}
