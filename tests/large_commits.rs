//! However long users make their keys and records, no commit grows too long to be made.

use futures::stream::{self, StreamExt};

use crate::harness::{BUCKET, Cluster};

const UPLOADS: usize = 800;

fn long_key(number: usize) -> String {
    format!("{number:k>1024}")
}

/// Ten tags of the greatest length, in characters of four bytes.
fn longest_tags() -> String {
    let tag = |number| format!("<Tag><Key>{number}{}</Key><Value>{}</Value></Tag>", "𝔞".repeat(127), "𝔟".repeat(256));
    format!("<Tagging><TagSet>{}</TagSet></Tagging>", (0..10).map(tag).collect::<String>())
}

/// An upload in parts gets a stripe of its own, however small it is, until a compaction takes it into a pack.
async fn upload_with_a_long_record(cluster: &Cluster, number: usize) {
    let path = format!("/{BUCKET}/{}", long_key(number));
    let begin = cluster.s3(&format!("POST {path}?uploads")).header("x-amz-meta-a", &"m".repeat(2000));
    let begun = begin.header("content-disposition", &"d".repeat(4000)).send("").await.is(200, "UploadId");
    let id = begun.element("UploadId");
    let part = cluster.s3_ok(&format!("PUT {path}?uploadId={id}&partNumber=1"), number.to_string()).await;
    let parts = format!("<Part><PartNumber>1</PartNumber><ETag>{}</ETag></Part>", part.header("etag").unwrap());
    let completion = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>");
    cluster.s3_ok(&format!("POST {path}?uploadId={id}"), completion).await;
    cluster.s3_ok(&format!("PUT {path}?tagging"), longest_tags()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_go_on_after_a_compaction_of_the_longest_records_in_one_group() {
    // With no node to spare, every stripe is in the same group.
    let cluster = Cluster::up("--racks 5 --nodes-per-rack 3").await;
    stream::iter(0..UPLOADS).for_each_concurrent(16, |number| upload_with_a_long_record(&cluster, number)).await;

    let compaction = cluster.admin().compact_and_report().await.unwrap();
    assert_eq!(compaction.unmerged, "");
    let stripes = cluster.admin().status().await.unwrap().stripes.unwrap().total;
    assert!(stripes < UPLOADS as u64 / 4, "the objects are still in {stripes} stripes");

    let mut objects = cluster.fill("later", [100, 1 << 20]).await;
    objects.extend((0..UPLOADS).map(|number| (long_key(number), number.to_string().into())));
    cluster.verify(&objects).await;
}
