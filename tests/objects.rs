//! What the SDK promises about buckets and objects, whatever the metadata's back end.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::TryStreamExt;
use futures::future::join_all;
use tamarack_client::{ByteRange, ErrorKind, GetOptions, ListOptions, PutOptions};
use tokio::io::AsyncWriteExt;

use crate::harness::{BUCKET, Cluster, MIB, STRIPE, data};

promises! {
    every_size_and_range_reads_back,
    bad_requests_get_the_right_error,
    keys_are_not_paths_and_every_page_size_lists_them_all,
    a_failed_put_leaves_the_old_object,
    racing_writes_leave_exactly_one,
}

#[tokio::test(flavor = "multi_thread")]
async fn all_of_it_holds_with_every_symbol_in_sled() {
    all(&Cluster::up("--spill-above never").await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn all_of_it_holds_in_one_process() {
    all(&Cluster::up("--processes one").await).await;
}

on_clusters!(crowded, "" => uploads_beyond_the_limit_get_a_retryable_error);
on_clusters!(plain, "--no-tls" => paused_downloads_keep_no_other_waiting_and_can_go_on);

#[tokio::test(flavor = "multi_thread")]
async fn the_limits_hold_in_shared_processes() {
    for processes in ["per-rack", "one"] {
        let cluster = Cluster::up(&format!("--processes {processes}")).await;
        uploads_beyond_the_limit_get_a_retryable_error(&cluster).await;
        paused_downloads_keep_no_other_waiting_and_can_go_on(&cluster).await;
    }
}

/// On both sides of a symbol, a value in sled, a spill file, a shard and a stripe.
pub fn awkward_sizes() -> Vec<usize> {
    let edges = [1, 192, 6 * 4096, 6 * (32 << 10), STRIPE / 6, STRIPE, STRIPE * 3 / 2, 2 * STRIPE];
    edges.into_iter().flat_map(|edge| [edge - 1, edge, edge + 1]).collect()
}

async fn every_size_and_range_reads_back(cluster: &Cluster) {
    let (client, objects) = (cluster.client(), cluster.fill("sizes/", awkward_sizes()).await);
    cluster.verify(&objects).await;
    let (key, bytes) = objects.iter().find(|(_, bytes)| bytes.len() == 2 * STRIPE).unwrap();
    let edges = [0, 1, 16_384, STRIPE / 6 + 1, STRIPE - 1, STRIPE, STRIPE + 1, bytes.len()];
    let ranges =
        edges.iter().flat_map(|&start| edges.iter().filter(move |end| start < **end).map(move |&end| start..end));
    let ranges = ranges.map(|it| (ByteRange::new(it.start as u64..it.end as u64), it));
    let open_ended =
        [(ByteRange::last(5), bytes.len() - 5..bytes.len()), (ByteRange::new(7..u64::MAX), 7..bytes.len())];
    for (range, expected) in ranges.chain(open_ended) {
        let download = client.get_stream(BUCKET, key, &GetOptions::default().range(range)).await.unwrap();
        assert!(download.bytes().await.unwrap() == bytes[expected.clone()], "{expected:?}");
    }
    let options = PutOptions::default().metadata("colour", "grün");
    let streamed = client.put_stream(BUCKET, "sizes/streamed", &bytes[..], &options).await.unwrap();
    assert_eq!(client.stat(BUCKET, "sizes/streamed").await.unwrap(), streamed);
    assert_eq!((streamed.size as usize, &*streamed.metadata["colour"]), (bytes.len(), "grün"));
}

async fn bad_requests_get_the_right_error(cluster: &Cluster) {
    let client = cluster.impatient();
    client.create_bucket("errors").await.unwrap();
    client.put("errors", &"k".repeat(1024), "abc").await.unwrap();
    let past_the_end = GetOptions::default().range(ByteRange::new(3..));
    let wordy = PutOptions::default().metadata("note", "x".repeat(2048));
    for (error, kind, says) in [
        (client.get("nowhere", "k").await.err(), ErrorKind::NoSuchBucket, "nowhere"),
        (client.put("nowhere", "k", data(1, 9 * MIB)).await.err(), ErrorKind::NoSuchBucket, "nowhere"),
        (client.get("errors", "k").await.err(), ErrorKind::NoSuchKey, "no key \"k\""),
        (client.put("errors", &"k".repeat(1025), "").await.err(), ErrorKind::Invalid, "limit is 1024"),
        (client.put("errors", "", "").await.err(), ErrorKind::Invalid, "empty"),
        (client.put_with("errors", "k", "", &wordy).await.err(), ErrorKind::Invalid, "limit is 2048"),
        (client.get_stream("errors", &"k".repeat(1024), &past_the_end).await.err(), ErrorKind::InvalidRange, "3 bytes"),
        (client.create_bucket("errors").await.err(), ErrorKind::BucketExists, "errors"),
        (client.create_bucket("No_Good").await.err(), ErrorKind::Invalid, "lower-case"),
        (client.create_bucket_with_profile("big", "wide").await.err(), ErrorKind::Invalid, "needs 8 racks"),
        (client.delete_bucket("errors").await.err(), ErrorKind::BucketNotEmpty, "errors"),
    ] {
        let error = error.unwrap_or_else(|| panic!("{says} was accepted"));
        // While nodes may still be joining, too few racks is worth another try.
        let kind_fits = error.kind() == kind || (says.contains("racks") && error.is_retryable());
        assert!(kind_fits && error.to_string().contains(says), "{error:?}");
    }
    assert!(client.delete("errors", &"k".repeat(1024)).await.unwrap());
    assert!(!client.delete("errors", &"k".repeat(1024)).await.unwrap());
    client.delete_bucket("errors").await.unwrap();
}

async fn keys_are_not_paths_and_every_page_size_lists_them_all(cluster: &Cluster) {
    let keys = [
        "a",
        "a/",
        "a/b",
        "a//b",
        "a/b/c",
        "a0",
        "a b",
        "A",
        "..",
        "../x",
        ".",
        "/",
        " ",
        "é",
        "e\u{301}",
        "日本/語",
        "a\0b",
        "z\u{10ffff}",
    ];
    let (client, keys) = (cluster.client(), BTreeSet::from(keys));
    client.create_bucket("keys").await.unwrap();
    for key in &keys {
        client.put("keys", key, key.to_string()).await.unwrap();
    }
    for key in &keys {
        assert_eq!(client.get("keys", key).await.unwrap(), key.as_bytes());
    }
    for (prefix, delimiter) in
        [("", ""), ("", "/"), ("a", "/"), ("a/", "/"), ("", "b"), ("", "//"), ("日", "本"), ("q", "/")]
    {
        let entry = |key: &str| {
            let found = key.strip_prefix(prefix)?.find(delimiter).filter(|_| !delimiter.is_empty());
            Some(key[..found.map_or(key.len(), |at| prefix.len() + at + delimiter.len())].to_owned())
        };
        let expected: Vec<String> =
            keys.iter().filter_map(|key| entry(key)).collect::<BTreeSet<_>>().into_iter().collect();
        for limit in 1..=expected.len() + 1 {
            let (mut listed, mut after) = (Vec::new(), Some(String::new()));
            while let Some(marker) = after {
                let options =
                    ListOptions::default().prefix(prefix).delimiter(delimiter).limit(limit as u32).after(marker);
                let page = client.list_page("keys", &options).await.unwrap();
                let entries: BTreeSet<String> =
                    page.objects.into_iter().map(|it| it.key).chain(page.prefixes).collect();
                assert!(entries.len() == limit || (entries.len() < limit && page.next.is_none()));
                listed.extend(entries);
                after = page.next;
            }
            assert_eq!(listed, expected, "{prefix:?} by {delimiter:?}, {limit} at a time");
        }
    }
}

async fn a_failed_put_leaves_the_old_object(cluster: &Cluster) {
    let (client, old) = (cluster.client(), cluster.fill("kept", [1000]).await);
    let ((mut writer, reader), options) = (tokio::io::duplex(MIB), PutOptions::default());
    let feed = async { writer.write_all(&data(2, 5 * STRIPE)).await.unwrap() };
    tokio::select! {
        outcome = client.put_stream(BUCKET, "kept0", reader, &options) => panic!("the put ended: {outcome:?}"),
        () = feed => {}
    }
    let chunks = [Ok(data(3, 2 * STRIPE)), Err(std::io::Error::other("the tape snapped"))];
    let broken = tokio_util::io::StreamReader::new(futures::stream::iter(chunks));
    let error = client.put_stream(BUCKET, "kept0", broken, &options).await.unwrap_err();
    assert!(error.kind() == ErrorKind::Io && error.to_string().contains("the tape snapped"), "{error}");
    cluster.verify(&old).await;
}

async fn racing_writes_leave_exactly_one(cluster: &Cluster) {
    let endpoints: Vec<&str> = cluster.env["TAMARACK_ENDPOINT"].split(',').collect();
    let connect = |index: usize| {
        cluster.builder().endpoints(endpoints[index % endpoints.len()]).retry_for(Duration::from_secs(20))
    };
    let racers: Vec<_> = (0..20).map(|index| (connect(index).build().unwrap(), data(index as u64, 400_000))).collect();
    let race = async |options: PutOptions| {
        let outcomes =
            join_all(racers.iter().map(|(client, body)| client.put_with(BUCKET, "race", body.clone(), &options))).await;
        assert!(outcomes.iter().all(|it| it.as_ref().err().is_none_or(|it| it.kind() == ErrorKind::ConditionFailed)));
        let (now, bytes) =
            (racers[0].0.stat(BUCKET, "race").await.unwrap(), racers[0].0.get(BUCKET, "race").await.unwrap());
        let winner = outcomes.iter().position(|it| it.as_ref().is_ok_and(|it| it.version == now.version)).unwrap();
        assert!(bytes == racers[winner].1);
        (outcomes.iter().flatten().count(), now.version)
    };
    let (winners, version) = race(PutOptions::default().if_absent()).await;
    assert_eq!(winners, 1);
    assert_eq!(race(PutOptions::default().if_version(version)).await.0, 1);
    assert_eq!(race(PutOptions::default()).await.0, 20);
}

async fn uploads_beyond_the_limit_get_a_retryable_error(cluster: &Cluster) {
    let (mut writers, mut puts) = (Vec::new(), tokio::task::JoinSet::new());
    let first = cluster.env["TAMARACK_ENDPOINT"].split(',').next().unwrap();
    let client = cluster.builder().endpoints(first).retry_for(std::time::Duration::ZERO).build().unwrap();
    for index in 0..257 {
        let ((writer, reader), client) = (tokio::io::duplex(1), client.clone());
        puts.spawn(async move { client.put_stream(BUCKET, &index.to_string(), reader, &PutOptions::default()).await });
        writers.push(writer);
    }
    let refusal = puts.join_next().await.unwrap().unwrap().unwrap_err();
    assert!(refusal.kind() == ErrorKind::Overloaded && refusal.to_string().contains("256 uploads"), "{refusal}");
    drop(writers);
    assert!(puts.join_all().await.iter().all(Result::is_ok));
}

async fn paused_downloads_keep_no_other_waiting_and_can_go_on(cluster: &Cluster) {
    let (client, objects) = (cluster.impatient(), cluster.fill("", [7 * STRIPE + 1]).await);
    let ((key, bytes), mut paused) = (&objects[0], Vec::new());
    // Together they would read ahead more than the coordinator's whole budget.
    for _ in 0..8 {
        paused.push(client.get_stream(BUCKET, key, &GetOptions::default()).await.unwrap());
    }
    assert!(client.get(BUCKET, key).await.unwrap() == bytes);
    let chunks: Vec<_> = paused.remove(0).into_stream().try_collect().await.unwrap();
    assert!(chunks.concat() == *bytes);
}
