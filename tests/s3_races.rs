//! S3 calls that wait, or that another call overtakes.

use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::harness::s3::S3Response;
use crate::harness::{BUCKET, Cluster, MIB, SMALL_PROFILE, data, until};

on_one_cluster!(no_condition_is_dropped_and_no_upload_goes_astray:
    a_put_outlasts_a_copy_in_parts_onto_its_key,
    a_condition_at_the_start_of_an_upload_holds_at_its_end,
    the_upload_that_began_last_is_current,
    a_list_of_parts_is_refused_at_its_limit,
    a_host_that_begins_with_a_buckets_name_is_ambiguous,
    a_watch_is_told_what_is_missing,
);

const PARTS: &str =
    "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>@</ETag></Part></CompleteMultipartUpload>";

/// An upload that has its one part.
struct Upload {
    completion: String,
    list: String,
}

impl Upload {
    /// `headers` are for its start, and for its part.
    async fn begin(cluster: &Cluster, path: &str, headers: [Option<(&str, &str)>; 2], part: &str) -> Self {
        let with = |line: String, header: Option<(&str, &str)>| {
            header.into_iter().fold(cluster.s3(&line), |request, (name, value)| request.header(name, value))
        };
        let id = with(format!("POST {path}?uploads"), headers[0]).send("").await.element("UploadId");
        let part = with(format!("PUT {path}?partNumber=1&uploadId={id}"), headers[1]).send(part).await;
        let etag = part.header("etag").map_or_else(|| part.element("ETag"), str::to_owned);
        Self { completion: format!("POST {path}?uploadId={id}"), list: PARTS.replace('@', &etag) }
    }

    async fn send(&self, cluster: &Cluster) -> TcpStream {
        let mut socket = cluster.s3(&self.completion).begin(self.list.len()).await;
        socket.write_all(self.list.as_bytes()).await.unwrap();
        socket
    }

    async fn complete(&self, cluster: &Cluster) -> String {
        S3Response::read(self.send(cluster).await).await.text()
    }
}

async fn a_put_outlasts_a_copy_in_parts_onto_its_key(cluster: &Cluster) {
    cluster.s3_ok("PUT /test/copied", "old").await;
    let upload = Upload::begin(cluster, "/test/copied", [None, Some(("x-amz-copy-source", "test/copied"))], "").await;
    cluster.s3_ok("PUT /test/copied", "new").await;
    assert!(upload.complete(cluster).await.contains("<Error>"));
    assert_eq!(cluster.client().get(BUCKET, "copied").await.unwrap(), "new");
}

async fn a_condition_at_the_start_of_an_upload_holds_at_its_end(cluster: &Cluster) {
    let upload = Upload::begin(cluster, "/test/guarded", [Some(("if-none-match", "*")), None], "late").await;
    cluster.s3_ok("PUT /test/guarded", "first").await;
    assert!(upload.complete(cluster).await.contains("PreconditionFailed"));
    assert_eq!(cluster.client().get(BUCKET, "guarded").await.unwrap(), "first");
}

async fn the_upload_that_began_last_is_current(cluster: &Cluster) {
    cluster.run("mb versioned");
    let enabled = "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";
    cluster.s3_ok("PUT /versioned?versioning", enabled).await;
    let first = Upload::begin(cluster, "/versioned/k", [None; 2], "began first").await;
    let second = Upload::begin(cluster, "/versioned/k", [None; 2], "began last").await;
    for upload in [second, first] {
        assert!(upload.complete(cluster).await.contains("<Location>"));
    }
    assert_eq!(cluster.run("cat versioned/k"), "began last");
    assert_eq!(cluster.json("du versioned --versions")["objects"], 2);
}

async fn a_list_of_parts_is_refused_at_its_limit(cluster: &Cluster) {
    let upload = Upload::begin(cluster, "/test/many", [None; 2], "part").await;
    // Its end is missing, which a parser that had read it all would complain of.
    let list = format!("<CompleteMultipartUpload>{}", "<Part/>".repeat(590_000));
    cluster.s3(&upload.completion).send(list).await.is(400, "more elements than its limit");
}

async fn a_host_that_begins_with_a_buckets_name_is_ambiguous(cluster: &Cluster) {
    cluster.run("mb site");
    cluster.s3_ok("PUT /test/cat.jpg", "cat").await;
    let delete = cluster.s3("DELETE /test/cat.jpg").header("host", "Site.example.test:7421");
    delete.send("").await.is(400, "--s3-domain example.test");
    cluster.s3("GET /test/cat.jpg").header("host", "store.example.test").send("").await.is(200, "cat");
}

async fn a_watch_is_told_what_is_missing(cluster: &Cluster) {
    let watch = "GET /test/?events=s3:ObjectCreated:*&events=s3:ObjectRemoved:*&ping=10&prefix=&suffix=";
    cluster.s3(watch).send("").await.is(501, "notifications");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_call_is_answered_at_once_and_never_lands_in_its_buckets_successor() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    cluster.run("mb renewed");
    let upload = Upload::begin(&cluster, "/renewed/k", [None; 2], "of the old bucket").await;
    // The part cannot be mended until the first rack is back.
    cluster.kill("r1");
    cluster.wipe("r3");
    cluster.status_when("its loss is known", |it| it.racks[2].nodes.iter().all(|it| it.owed_shards > 0)).await;
    let socket = upload.send(&cluster).await;
    // The answer begins while the completion still waits for the nodes.
    drop(tokio::time::timeout(Duration::from_secs(8), socket.peek(&mut [0])).await);
    cluster.s3_ok("DELETE /renewed", "").await;
    cluster.s3_ok("PUT /renewed", "").await;
    cluster.start("r1");
    let answer = S3Response::read(socket).await;
    cluster.s3("GET /renewed/k").send("").await.is(404, "NoSuchKey");
    answer.is(200, "NoSuchUpload");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_that_waits_keeps_its_client_waiting_with_spaces() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    let objects = cluster.fill("", [MIB]).await;
    let relayers = ["r2-relayer", "r3-relayer"];
    relayers.iter().for_each(|it| cluster.freeze(it));
    let socket = cluster.s3("PUT /test/copy").header("x-amz-copy-source", "test/0").begin(0).await;
    let mut start = [0; 1024];
    until("a space arrives", async || {
        let length = socket.peek(&mut start).await.unwrap();
        assert!(start.starts_with(b"HTTP/1.1 200"), "{}", String::from_utf8_lossy(&start[..length]));
        start[..length].ends_with(b"\r\n \r\n")
    })
    .await;
    relayers.iter().for_each(|it| cluster.thaw(it));
    let answer = S3Response::read(socket).await.is(200, "<CopyObjectResult");
    assert_eq!(answer.header("x-amz-server-side-encryption"), Some("AES256"));
    assert!(cluster.client().get(BUCKET, "copy").await.unwrap() == objects[0].1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_short_read_does_not_wait_until_a_silent_rack_is_given_up() {
    /// A call to a silent relayer fails only after ten seconds.
    const BEFORE_THAT: Duration = Duration::from_secs(9);
    let cluster = Cluster::up("--processes per-rack").await;
    let (client, large) = (cluster.client(), data(1, 3 * MIB));
    client.put(BUCKET, "large", large.clone()).await.unwrap();
    let mut small = Vec::new();
    for number in 0..12 {
        small.extend(cluster.fill(&format!("{number}/"), [3000]).await);
    }
    let rack = cluster.json("locate test/large")["stripes"][0]["shards"][0]["node"].as_str().unwrap()[..2].to_owned();
    cluster.freeze(&rack);
    let range = async {
        let answer = cluster.s3("GET /test/large").header("range", "bytes=10-3009").send("").await;
        assert!(answer.body == large[10..3010]);
    };
    let outcome = tokio::time::timeout(BEFORE_THAT, async { tokio::join!(range, cluster.verify(&small)) }).await;
    cluster.thaw(&rack);
    outcome.expect("other racks answer");
}
