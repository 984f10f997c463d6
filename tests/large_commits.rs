//! However long users make their keys and records, no commit grows too long to be made.

use futures::stream;
use tamarack_rpc::api::objects_client::ObjectsClient;
use tamarack_rpc::api::put_request::Part;
use tamarack_rpc::api::{PutHeader, PutRequest};
use tonic::transport::Channel;

use crate::harness::{BUCKET, Cluster, STRIPE};

const UPLOADS: usize = 800;
/// Those of a pool on the default cluster.
const GROUPS: u32 = 60;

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

/// Stripes take the groups in turn, and a put takes its turns as it begins. So one that breaks off passes over some
/// groups at no cost, now and then over one more than `groups`.
async fn pass_over(cluster: &Cluster, coordinator: &mut ObjectsClient<Channel>, groups: u32) {
    let size = Some(u64::from(groups) * STRIPE as u64);
    let header = PutHeader { bucket: BUCKET.into(), key: "broken".into(), size, ..PutHeader::default() };
    let mut request = tonic::Request::new(stream::iter([PutRequest { part: Some(Part::Header(header)) }]));
    let bearer = format!("Bearer {}", cluster.env["TAMARACK_ACCESS_KEY"]);
    request.metadata_mut().insert("authorization", bearer.parse().unwrap());
    let refusal = coordinator.put(request).await.unwrap_err();
    assert!(refusal.message().contains("before its trailer"), "{refusal}");
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_go_on_after_a_compaction_of_the_longest_records_in_one_group() {
    let cluster = Cluster::up("--no-tls").await;
    let first = cluster.env["TAMARACK_ENDPOINT"].split(',').next().unwrap();
    let mut coordinator = ObjectsClient::new(tamarack_rpc::channel::open(first, None).unwrap());
    let (admin, mut uploads, mut in_one_group) = (cluster.admin(), 0, 0);
    while in_one_group < UPLOADS {
        assert!(uploads < 2 * UPLOADS, "only {in_one_group} of {uploads} uploads have gone to the chosen group");
        upload_with_a_long_record(&cluster, uploads).await;
        let group = admin.locate(BUCKET, &long_key(uploads)).await.unwrap().stripes[0].group % GROUPS;
        uploads += 1;
        in_one_group += usize::from(group == 0);
        pass_over(&cluster, &mut coordinator, GROUPS - 1 - group).await;
    }

    let compaction = admin.compact_and_report().await.unwrap();
    assert_eq!(compaction.unmerged, "");
    let stripes = admin.status().await.unwrap().stripes.unwrap().total;
    assert!(stripes < UPLOADS as u64 / 4, "the objects are still in {stripes} stripes");

    let mut objects = cluster.fill("later", [100, 1 << 20]).await;
    objects.extend((0..uploads).map(|number| (long_key(number), number.to_string().into())));
    cluster.verify(&objects).await;
}
