//! A program written against version 0.1.0 of the SDK and of the command line's JSON. That it compiles
//! is half of the test.

use std::collections::BTreeMap;
use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use futures::TryStreamExt;
use serde_json::Value;
use tamarack_client::admin::{Access, Admin, Health, NodeState, RepairTraffic, Settings, StripeCounts};
use tamarack_client::{
    Bucket, Builder, ByteRange, Bytes, Client, Download, Error, ErrorKind, GetOptions, ListOptions, Object, Page,
    PutOptions, TreeReport,
};

use crate::harness::{Cluster, SMALL_PROFILE};

#[tokio::test(flavor = "multi_thread")]
async fn a_program_written_against_the_release_still_works() -> Result<(), Error> {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    let client = builder(&cluster).access_key(&cluster.env["TAMARACK_ACCESS_KEY"]).build()?;
    buckets(&client).await?;
    objects(&client).await?;
    listings(&client).await?;
    files(&cluster, &client).await?;
    keys(&cluster, &client.admin()).await?;
    reports(&cluster, &client.admin()).await?;
    json(&cluster);
    Ok(())
}

fn builder(cluster: &Cluster) -> Builder {
    let _: fn() -> Builder = Builder::from_env;
    let _: fn() -> Result<Client, Error> = Client::from_env;
    let builder = Client::builder().endpoints(&cluster.env["TAMARACK_ENDPOINT"]).authority(&cluster.env["TAMARACK_CA"]);
    builder.timeout(Duration::from_secs(120)).retry_for(Duration::from_secs(20))
}

fn kind<T: std::fmt::Debug>(outcome: Result<T, Error>) -> ErrorKind {
    let error = outcome.unwrap_err();
    assert!(!error.is_retryable() && !error.to_string().is_empty());
    error.kind()
}

async fn buckets(client: &Client) -> Result<(), Error> {
    let Bucket { name, profile, created, .. } = client.create_bucket("released").await?;
    let _: SystemTime = created;
    assert_eq!(client.create_bucket_with_profile("second", &profile).await?.profile, profile);
    assert!(client.buckets().await?.iter().any(|bucket| bucket.name == name));
    assert_eq!(kind(client.create_bucket("released").await), ErrorKind::BucketExists);
    assert_eq!(kind(client.create_bucket("No").await), ErrorKind::Invalid);
    client.delete_bucket("second").await?;
    assert_eq!(kind(client.stat("second", "key").await), ErrorKind::NoSuchBucket);
    Ok(())
}

async fn objects(client: &Client) -> Result<(), Error> {
    let reported = Arc::new(AtomicBool::new(false));
    let report = Arc::clone(&reported);
    let options = PutOptions::default().metadata("album", "coast").if_absent();
    let options = options.on_progress(move |_: u64| report.store(true, Relaxed));
    let first: Object = client.put_with("released", "key", "0123456789", &options).await?;
    assert!(reported.load(Relaxed));
    assert_eq!(kind(client.put_with("released", "key", "other", &options).await), ErrorKind::ConditionFailed);
    let Object { key, size, version, crc64, modified, metadata, .. } = client.stat("released", "key").await?;
    assert_eq!((&*key, size, &version, crc64, modified), ("key", 10u64, &first.version, first.crc64, first.modified));
    assert_eq!(metadata, BTreeMap::from([("album".to_owned(), "coast".to_owned())]));
    assert_eq!(client.get("released", "key").await?, Bytes::from("0123456789"));

    let open = async |range| client.get_stream("released", "key", &GetOptions::default().range(range)).await;
    let mut download: Download = open(ByteRange::new(2..5)).await?;
    assert_eq!((download.range(), download.object()), (2..5, &first));
    assert_eq!((download.chunk().await?, download.chunk().await?), (Some("234".into()), None));
    assert_eq!(open(ByteRange::last(2)).await?.bytes().await?, "89");
    assert_eq!(open("1-2".parse()?).await?.into_stream().try_collect::<Vec<Bytes>>().await?.concat(), b"12");
    let mut written = Vec::new();
    open(ByteRange::new(7..)).await?.write_to(&mut written).await?;
    assert_eq!(written, b"789");
    assert_eq!(kind(open(ByteRange::new(11..)).await), ErrorKind::InvalidRange);

    client.put_stream("released", "key", &b"streamed"[..], &PutOptions::default().if_version(&version)).await?;
    let stale = GetOptions::default().if_version(version).on_progress(|_: u64| {});
    assert_eq!(kind(client.get_stream("released", "key", &stale).await), ErrorKind::ConditionFailed);
    assert_eq!(kind(client.delete_bucket("released").await), ErrorKind::BucketNotEmpty);
    assert_eq!((client.delete("released", "key").await?, client.delete("released", "key").await?), (true, false));
    assert_eq!(kind(client.get("released", "key").await), ErrorKind::NoSuchKey);
    Ok(())
}

async fn listings(client: &Client) -> Result<(), Error> {
    for key in ["list/a", "list/b/1", "list/c"] {
        client.put("released", key, key).await?;
    }
    let options = ListOptions::default().prefix("list/").delimiter("/").limit(2);
    let Page { objects, prefixes, next, .. } = client.list_page("released", &options).await?;
    assert_eq!((&*objects[0].key, prefixes), ("list/a", vec!["list/b/".to_owned()]));
    let rest = client.list_page("released", &options.after(next.unwrap())).await?;
    assert_eq!((&*rest.objects[0].key, rest.next), ("list/c", None));
    assert_eq!(client.list("released", "list/").try_collect::<Vec<Object>>().await?.len(), 3);
    Ok(())
}

async fn files(cluster: &Cluster, client: &Client) -> Result<(), Error> {
    let (put, get, path) = (PutOptions::default(), GetOptions::default(), |name| cluster.scratch(name));
    let TreeReport { objects, bytes, failures, .. } = client.get_tree("released", "list", path("tree"), &get).await?;
    assert_eq!((objects, bytes, failures.len()), (3u64, 20u64, 0));
    assert_eq!(client.put_tree("released", "again", path("tree"), &put).await?.objects, 3);
    client.put_file("released", "file", path("tree/b/1"), &put).await?;
    client.get_file("released", "file", path("got"), &get).await?;
    client.get_stream("released", "again/b/1", &get).await?.save(path("saved")).await?;
    assert_eq!(["got", "saved"].map(|name| fs::read_to_string(path(name)).unwrap()), ["list/b/1"; 2]);
    assert_eq!(kind(client.put_file("released", "file", path("missing"), &put).await), ErrorKind::Io);
    Ok(())
}

async fn keys(cluster: &Cluster, admin: &Admin) -> Result<(), Error> {
    let made = admin.create_key("reader", &[("released", Access::Read), ("test", Access::Write)]).await?;
    let key = made.key.unwrap();
    assert!(key.name == "reader" && key.grants.iter().any(|it| it.bucket == "test" && it.access() == Access::Write));
    let reader = builder(cluster).access_key(format!("{}:{}", key.id, made.secret)).build()?;
    reader.stat("released", "file").await?;
    assert_eq!(kind(reader.delete("released", "file").await), ErrorKind::Denied);
    assert!(admin.keys().await?.contains(&key));
    admin.delete_key(&key.id).await?;
    assert_eq!(kind(reader.stat("released", "file").await), ErrorKind::Unauthenticated);
    Ok(())
}

/// A report that is `Copy` stops being so if it gains a text or a list.
fn copied<T: Copy>(report: &T) -> T {
    *report
}

async fn reports(cluster: &Cluster, admin: &Admin) -> Result<(), Error> {
    let status = cluster.healthy().await;
    let StripeCounts { total, unrecoverable, .. } = copied(&status.stripes.unwrap());
    assert!(status.health() == Health::Healthy && total > 0 && unrecoverable == 0);
    assert_eq!((status.racks.len(), status.racks[0].nodes[0].state()), (3, NodeState::Up));
    let _: (u64, bool) = (copied(&status.repair.unwrap()).pending_stripes, admin.status().await?.needs_recovery);

    admin.set_repair_rate(1 << 30).await?;
    admin.set_scrub_rate(1 << 29).await?;
    let Settings { repair_bytes_per_s, scrub_bytes_per_s, .. } = copied(&admin.settings().await?);
    assert_eq!((repair_bytes_per_s, scrub_bytes_per_s), (1 << 30, 1 << 29));
    let location = admin.locate("released", "file").await?;
    assert_eq!((location.size, location.stripes[0].shards.len()), (8, 6));
    let traffic = admin.traffic().await?;
    let _: (RepairTraffic, u64) = (copied(&traffic.repair.unwrap()), copied(&traffic.put.unwrap()).cross_rack_bytes);
    admin.repair().await?;
    admin.scrub().await?;
    let _: Vec<String> = admin.compact().await?;
    assert!(admin.drain("nowhere").await.is_err() && admin.cancel_drain("nowhere").await.is_err());
    // This is never awaited: a cluster in good order has nothing to recover.
    drop(async { admin.recover(false).await.map(|found| copied(&found).objects) });
    Ok(())
}

/// Each field is a path and a mark for its type: `#` a number, `$` text, `?` a boolean, `*` a list.
#[track_caller]
fn has(cluster: &Cluster, command: &str, fields: &str) -> Value {
    let report = cluster.json(command);
    for field in fields.split_whitespace() {
        let (path, mark) = field.split_at(field.len() - 1);
        let found = match report.pointer(&format!("/{path}")) {
            Some(Value::Number(_)) => "#",
            Some(Value::String(_)) => "$",
            Some(Value::Bool(_)) => "?",
            Some(Value::Array(_)) => "*",
            _ => "",
        };
        assert_eq!(found, mark, "{path} in the JSON of `{command}`: {report}");
    }
    report
}

fn json(cluster: &Cluster) {
    let object = "key$ size# version$ crc64$ modified_unix_ms#";
    has(cluster, "mb printed", "name$ profile$ created_unix_ms#");
    has(cluster, "ls", "0/name$ 0/profile$ 0/created_unix_ms#");
    assert!(has(cluster, "put got printed/key", object)["metadata"].is_object());
    has(cluster, "stat printed/key", object);
    has(cluster, "get printed/key fetched", object);
    has(cluster, "ls printed", "0/key$ 0/size# 0/version$ 0/crc64$ 0/modified_unix_ms#");
    has(cluster, "put -r tree released/printed", "objects# bytes# failures*");
    has(
        cluster,
        "locate printed/key",
        "size# profile$ stripe_count# stripes/0/group# stripes/0/shard_bytes# stripes/0/shards/0/rack$ \
         stripes/0/shards/0/node$ stripes/0/shards/0/data? stripes/0/shards/0/owed? stripes/0/shards/0/reachable?",
    );
    has(cluster, "rm printed/key", "key$ existed?");
    has(cluster, "rb printed", "name$");
    has(
        cluster,
        "status",
        "health$ problems* unrecoverable_objects* coordinator$ leader$ default_profile$ needs_recovery? \
         racks/0/name$ racks/0/relayers/0/name$ racks/0/relayers/0/up? racks/0/nodes/0/name$ racks/0/nodes/0/state$ \
         racks/0/nodes/0/draining? racks/0/nodes/0/slots# racks/0/nodes/0/shards# racks/0/nodes/0/shard_bytes# \
         racks/0/nodes/0/capacity_bytes# racks/0/nodes/0/free_bytes# racks/0/nodes/0/owed_shards# \
         stripes/total# stripes/degraded# stripes/at_risk# stripes/unavailable# stripes/unrecoverable# \
         repair/pending_stripes# repair/repaired_stripes# repair/unchecked_slots# repair/moving_slots# \
         repair/rate_bytes_per_s#",
    );
    assert_eq!(has(cluster, "repair --wait", "health$")["health"], "healthy");
    has(
        cluster,
        "scrub --wait",
        "running? checked_shards# checked_bytes# damaged_shards# skipped_nodes* finished_unix_ms#",
    );
    has(
        cluster,
        "traffic",
        "repair/cross_rack_bytes# repair/cross_rack_wire_bytes# repair/in_rack_bytes# repair/rebuilt_bytes# \
         repair/bound_bytes# repair/conventional_bytes# put/cross_rack_bytes# put/cross_rack_wire_bytes# \
         get/in_rack_bytes# rebalance/in_rack_bytes# metadata/in_rack_bytes# control/in_rack_bytes# rack_pairs* repairs*",
    );
    has(cluster, "limit", "repair_bytes_per_s# scrub_bytes_per_s#");
    has(cluster, "compact", "skipped_nodes*");
    let key =
        has(cluster, "key create --read test", "id$ name$ secret$ created_unix_ms# grants/0/bucket$ grants/0/access$");
    has(cluster, "key ls", "0/id$ 0/name$ 0/created_unix_ms# 0/grants*");
    has(cluster, &format!("key rm {}", key["id"].as_str().unwrap()), "id$");
}
