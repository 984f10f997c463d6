//! Every shard that survives counts, and one that does not is never acknowledged.

use std::fs::File;
use std::os::unix::fs::FileExt;

use tamarack_client::{ErrorKind, PutOptions};
use tokio::io::AsyncWriteExt;

use crate::harness::{BUCKET, Cluster, MIB, SMALL_PROFILE, data, files, until};

/// Six racks, of which r1 has been given up, with its repair all but stopped.
async fn without_r1() -> (Cluster, Vec<(String, bytes::Bytes)>) {
    let cluster = Cluster::up("--racks 6 --rack-grace 4s").await;
    let objects = cluster.fill("", [MIB; 20]).await;
    // On a busy machine a put leaves its slowest rack to repair, which the limit would hold up.
    cluster.healthy().await;
    cluster.run("limit --repair 1KiB/s");
    cluster.kill("r1-relayer r1");
    cluster.status_when("its slots have moved", |it| it.racks[0].nodes.iter().all(|node| node.slots == 0)).await;
    (cluster, objects)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rack_that_returns_after_it_was_given_up_takes_back_its_slots() {
    let (cluster, mut objects) = without_r1().await;
    // Groups are taken in turn, so these are in others, whose slots have nothing to be given back for.
    objects.extend(cluster.fill("meanwhile", [1000; 10]).await);
    let before = cluster.repaired().await.rebuilt_bytes;
    cluster.start("r1-relayer r1");
    cluster.status_when("it has slots again", |it| it.repair.unwrap().pending_stripes == 0).await;
    assert!(cluster.nodes().await["r1n1"].slots > 0);
    let rebuilt = cluster.repaired().await.rebuilt_bytes - before;
    assert!(rebuilt < 3 * MIB as u64, "{rebuilt} bytes were rebuilt");
    cluster.wipe("r2 r3");
    cluster.verify(&objects).await;
    cluster.run("limit --repair unlimited");
    cluster.run("repair --wait --timeout 300s");
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn it_serves_reads_and_repairs_even_if_it_may_not_have_them_back() {
    let (cluster, objects) = without_r1().await;
    cluster.run("drain r1");
    cluster.wipe("r2 r3");
    cluster.status_when("objects look lost", |it| it.unrecoverable_objects.len() > 3).await;
    cluster.start("r1-relayer r1");
    cluster.verify(&objects).await;
    assert_eq!(cluster.admin().status().await.unwrap().unrecoverable_objects, [""; 0]);
    cluster.run("limit --repair unlimited");
    cluster.run("drain r1 --wait --timeout 300s");
    cluster.kill("r1 r4 r5");
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_put_whose_first_stripe_is_lost_is_not_acknowledged() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    let ((mut writer, reader), client, options) = (tokio::io::duplex(MIB), cluster.client(), PutOptions::default());
    let lose_it = async {
        // A stripe of this profile has a mebibyte, and a put records them 128 at a time.
        writer.write_all(&data(2, 134 * MIB)).await.unwrap();
        cluster.status_when("stripes are on record", |it| it.stripes.unwrap().total >= 128).await;
        for node in ["r1n1", "r1n2", "r2n1", "r2n2"] {
            let file = File::options().write(true).open(&files(&cluster.path(node).join("segments"))[0]);
            // The first stripes may have arrived in any order.
            file.unwrap().write_all_at(&data(3, 3 * MIB), 0).unwrap();
        }
        cluster.run("limit --scrub unlimited");
        cluster.run("scrub");
        cluster.status_when("the loss is known", |it| it.stripes.unwrap().unrecoverable > 0).await;
        drop(writer);
    };
    let error = tokio::join!(client.put_stream(BUCKET, "long", reader, &options), lose_it).0.unwrap_err();
    assert!(error.kind() == ErrorKind::Unavailable && error.to_string().contains("lost some"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn parts_that_are_lost_are_not_completed_and_parts_that_are_damaged_are_mended_first() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    let id = cluster.s3("POST /test/parts?uploads").send("").await.element("UploadId");
    let upload_part = async || {
        let part = cluster.s3(&format!("PUT /test/parts?partNumber=1&uploadId={id}")).send(data(1, MIB)).await;
        let etag = part.header("etag").unwrap();
        format!(
            "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>{etag}</ETag></Part></CompleteMultipartUpload>"
        )
    };
    let complete = |parts: String| cluster.s3(&format!("POST /test/parts?uploadId={id}")).send(parts);
    let parts = upload_part().await;
    cluster.wipe("r1 r2");
    assert!(complete(parts).await.text().contains("<Code>InvalidPart</Code>"));
    assert_eq!(cluster.keys().await, [""; 0]);

    let parts = upload_part().await;
    cluster.wipe("r3");
    until("it completes", async || complete(parts.clone()).await.text().contains("<ETag>")).await;
    cluster.kill("r1");
    cluster.verify(&[("parts".into(), data(1, MIB))]).await;
}
