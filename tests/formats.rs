//! Data that a release stored opens in every later one.
//!
//! `fixtures/format-1.tar.gz` is never made again. A new format gets a fixture beside it.

use std::process::Command;

use tamarack_rpc::record;
use tamarack_rpc::store::{ObjectRecord, StripeRecord};

use crate::harness::{BUCKET, Cluster, data, repository, succeeds, until};

pub fn unpack() -> Cluster {
    let cluster = Cluster::prepare();
    succeeds(cluster.program(Command::new("tar"), "-xzf").arg(repository().join("tests/fixtures/format-1.tar.gz")));
    cluster
}

/// The bytes of `seq COUNT`.
fn sequence(count: usize) -> bytes::Bytes {
    (1..=count).map(|number| format!("{number}\n")).collect::<String>().into()
}

/// `fixtures/README.md` says what the fixture holds.
pub async fn check(cluster: &Cluster) {
    let objects = [
        ("empty", sequence(0)),
        ("in-sled", sequence(2000)),
        ("multipart", [vec![0; 5 << 20], sequence(100).to_vec()].concat().into()),
        ("owed", sequence(500)),
        ("spilled/é", sequence(2000).repeat(30).into()),
    ];
    let objects = objects.map(|(key, bytes)| (key.to_owned(), bytes));
    cluster.healthy().await;
    cluster.status_when("the format is raised", |it| it.format == 2).await;
    assert_eq!(cluster.keys().await, objects.clone().map(|(key, _)| key));
    assert_eq!(cluster.client().stat(BUCKET, "in-sled").await.unwrap().metadata["colour"], "green");
    assert!(cluster.admin().keys().await.unwrap().iter().any(|key| key.name == "reader"));
    assert_eq!(cluster.json("limit")["scrub_bytes_per_s"], 8 << 20);
    assert_eq!(cluster.json("scrub --wait")["damaged_shards"], 0);
    let version = cluster.client().stat(BUCKET, "in-sled").await.unwrap().version;
    until("its small objects are packed", async || cluster.admin().locate(BUCKET, "in-sled").await.unwrap().packed)
        .await;
    assert_eq!(cluster.json("compact")["unmerged"], "");
    let pack = async |key| cluster.admin().locate(BUCKET, key).await.unwrap().stripes.remove(0);
    let (one, other) = (pack("in-sled").await, pack("owed").await);
    assert_eq!((one.group, one.shard_bytes), (other.group, other.shard_bytes));
    assert_eq!(cluster.client().stat(BUCKET, "in-sled").await.unwrap().version, version);
    cluster.client().put(BUCKET, "new", data(1, 100)).await.unwrap();
    cluster.client().delete(BUCKET, "new").await.unwrap();
    assert!(cluster.repair_after_wiping("r1").await.rebuilt_bytes > 0);
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_of_format_1_opens_whole() {
    let mut cluster = unpack();
    cluster.resume("");
    check(&cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn its_journal_recovers_it() {
    let mut cluster = unpack();
    std::fs::remove_dir_all(cluster.path("coordinator")).unwrap();
    cluster.resume("");
    cluster.run("recover");
    check(&cluster).await;
}

/// The fixture has no digest, so its records can be made to disagree with the bytes, as a fault in decoding would.
#[tokio::test(flavor = "multi_thread")]
async fn gets_copies_and_decoded_ranges_are_checked_against_the_checksums_of_the_put() {
    let mut cluster = unpack();
    cluster.edit_metadata(|tree| {
        let mut object: ObjectRecord = record::decode(&tree.get("Otest\0in-sled").unwrap().unwrap()).unwrap();
        object.crc64 ^= 1;
        tree.insert("Otest\0in-sled", &record::encode(&object)[..]).unwrap();
        for (key, value) in tree.scan_prefix("S").map(Result::unwrap) {
            let mut stripe: StripeRecord = record::decode(&value).unwrap();
            stripe.checksums[0] ^= u64::from(stripe.key == "spilled/é");
            tree.insert(key, &record::encode(&stripe)[..]).unwrap();
        }
    });
    cluster.resume("");
    cluster.healthy().await;
    let range = |range| cluster.s3("GET /test/spilled/%C3%A9").header("range", range).send("");
    assert_eq!([range("bytes=0-9").await.status, range("bytes=-10").await.status], [503, 206]);
    let copy = cluster.s3("PUT /test/copy").header("x-amz-copy-source", "test/in-sled");
    for answer in [cluster.s3("GET /test/in-sled").send("").await, copy.send("").await] {
        assert!(answer.status == 500 && answer.text().contains("checksum"), "{}", answer.text());
    }
    assert!(!cluster.keys().await.contains(&"copy".to_owned()));
}
