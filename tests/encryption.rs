//! What the disks show of objects, and the keys that stand between.

use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use bytes::Bytes;
use futures::TryStreamExt;
use tamarack_client::admin::{Access, EncryptionStatus, Health, KeyHolder};
use tamarack_client::{ByteRange, ErrorKind, GetOptions};
use tamarack_rpc::record;
use tamarack_rpc::store::Deposit;

use crate::harness::served::disks;
use crate::harness::{BUCKET, COORDINATORS, Cluster, MIB, SMALL_PROFILE, STRIPE, fails, files, says, until};

const TEXT: &[u8] = b"attack at dawn. ";

fn text(length: usize) -> Bytes {
    TEXT.iter().copied().cycle().take(length).collect()
}

/// The files under `folder` that have any of `needles` in them.
pub fn files_with(folder: &Path, needles: &[&[u8]]) -> Vec<PathBuf> {
    let has_any = |bytes: &[u8]| needles.iter().any(|needle| memchr::memmem::find(bytes, needle).is_some());
    files(folder).into_iter().filter(|file| has_any(&std::fs::read(file).unwrap_or_default())).collect()
}

fn in_sled() -> Cluster {
    let mut cluster = Cluster::prepare();
    cluster.env.insert("TAMARACK_SPILL_ABOVE".into(), "never".into());
    cluster
}

/// The shards that a stopped node has in sled for one slot of a group.
pub fn shards_in_sled(node: &Path, group: u32, slot: u8) -> Vec<Vec<u8>> {
    let generations = std::fs::read_dir(node.join("sled")).unwrap().map(|it| it.unwrap().file_name());
    let newest = generations.filter_map(|name| name.to_str()?.parse::<u64>().ok()).max();
    let database = sled::open(node.join("sled").join(newest.map_or(String::new(), |it| it.to_string()))).unwrap();
    let shard = |key: sled::IVec| {
        let shard: tamarack_rpc::store::ShardRecord = record::decode(&database.get(&key).unwrap().unwrap()).unwrap();
        let parts = database.scan_prefix([&b"v"[..], &[key.len() as u8 - 1], &key[1..]].concat()).values();
        let bytes = Vec::from_iter(parts.flat_map(|part| part.unwrap().to_vec()));
        bytes[..shard.length as usize].to_vec()
    };
    let prefix = [&b"s"[..], &group.to_be_bytes(), &[slot]].concat();
    database.scan_prefix(prefix).keys().map(|key| shard(key.unwrap())).collect()
}

/// What a stopped node of a cluster [`in_sled`] keeps for master keys.
fn deposits(node: &Path) -> Vec<Deposit> {
    shards_in_sled(node, 0, 4).iter().map(|bytes| record::decode(bytes).unwrap()).collect()
}

async fn keys(cluster: &Cluster) -> EncryptionStatus {
    cluster.healthy().await.encryption.unwrap()
}

async fn logged(cluster: &Cluster) -> Vec<(String, String)> {
    let events: Vec<_> = cluster.admin().audit_log(UNIX_EPOCH).try_collect().await.unwrap();
    events.into_iter().filter(|it| it.action.contains("encryption")).map(|it| (it.action, it.target)).collect()
}

fn restart_coordinators(cluster: &Cluster) {
    cluster.kill(&COORDINATORS.join(" "));
    cluster.start(&COORDINATORS.join(" "));
}

#[tokio::test(flavor = "multi_thread")]
async fn no_disk_has_an_objects_text_or_its_checksums_after_puts_merges_and_recodes() {
    let cluster = Cluster::up("--processes per-rack").await;
    let mut objects = Vec::new();
    for length in [TEXT.len(), 4096, 128 << 10, (128 << 10) + 1, 2 * STRIPE + 5] {
        cluster.client().put(BUCKET, &format!("grpc{length}"), text(length)).await.unwrap();
        let put = cluster.s3_ok(&format!("PUT /test/s3{length}"), text(length)).await;
        assert_eq!(put.header("x-amz-server-side-encryption"), Some("AES256"));
        objects.extend(["grpc", "s3"].map(|api| (format!("{api}{length}"), text(length))));
        assert_eq!(cluster.admin().locate(BUCKET, &format!("s3{length}")).await.unwrap().packed, length <= 128 << 10);
    }
    let upload = cluster.s3_ok("POST /test/open?uploads", "").await.element("UploadId");
    cluster.s3_ok(&format!("PUT /test/open?uploadId={upload}&partNumber=1"), text(MIB)).await;

    let short = cluster.client().stat(BUCKET, "s316").await.unwrap();
    let head = cluster.s3_ok("HEAD /test/s316", "").await;
    let etag = head.header("etag").unwrap().trim_matches('"');
    assert_eq!((&*short.encryption, etag), ("AES256", "0e7cd427681ced6947fffe5a90997380"));
    let secrets = [&TEXT[..8], etag.as_bytes(), &hex::decode(etag).unwrap(), &short.crc64.to_le_bytes()];
    assert_ne!(files_with(&cluster.path("r1n1"), &[b""]), [] as [PathBuf; 0], "the search looks at the nodes' files");
    for step in ["status", "compact", "recode test --profile laptop-coupled --wait"] {
        cluster.run(step);
        assert_eq!(files_with(&cluster.path(""), &secrets), [] as [PathBuf; 0], "after {step}");
        cluster.verify(&objects).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_range_costs_only_the_frames_that_it_touches() {
    let cluster = Cluster::up("--processes per-rack").await;
    let (key, bytes) = cluster.fill("", [STRIPE]).await.remove(0);
    let fetched = async || {
        let pairs = cluster.admin().traffic().await.unwrap().rack_pairs;
        pairs.iter().filter(|it| it.to == "coordinator" && it.purpose == "get").map(|it| it.bytes).sum::<u64>()
    };
    let frame = 64 << 10;
    for (range, frames) in [(5 * frame + 9..5 * frame + 99, 1), (frame - 1..frame + 1, 2)] {
        let before = fetched().await;
        let options = GetOptions::default().range(ByteRange::new(range.start as u64..range.end as u64));
        let read = cluster.client().get_stream(BUCKET, &key, &options).await.unwrap().bytes().await.unwrap();
        assert!(read == bytes[range]);
        until("the meters have reported", async || fetched().await > before).await;
        assert_eq!(fetched().await - before, frames * (frame as u64 + 16));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn shares_follow_disks_that_are_replaced_and_drained_and_no_disk_has_the_key() {
    let cluster = in_sled().started(&format!("{SMALL_PROFILE} --nodes-per-rack 3")).await;
    let objects = cluster.fill("", [100, STRIPE]).await;
    let first = keys(&cluster).await;
    assert_eq!((first.holder(), first.shares_needed, first.shares), (KeyHolder::Nodes, 2, 9));
    // Every disk that had a share is replaced, a rack at a time.
    for rack in ["r1", "r2", "r3"] {
        cluster.repair_after_wiping(rack).await;
    }
    cluster.run("drain r1n1 --wait");
    until("the shares of the disks that have left are of no use", async || {
        let rotations = logged(&cluster).await.len();
        rotations > 0
            && keys(&cluster).await.rotated_unix_ms > first.rotated_unix_ms
            && keys(&cluster).await.shares == 8
    })
    .await;
    cluster.lose_the_metadata().await;
    cluster.run("recover");
    cluster.verify(&objects).await;

    cluster.kill("r1n1 r1n2 r2n1");
    assert_eq!(deposits(&cluster.path("r1n1")), []);
    let [one, other] = ["r1n2", "r2n1"].map(|node| deposits(&cluster.path(node)));
    for held in [&one, &other] {
        let masters = std::collections::BTreeSet::from_iter(held.iter().map(|it| it.keyring.as_ref().unwrap().master));
        assert_eq!(masters.len(), held.len());
        assert!(held.iter().all(|it| it.keyring.as_ref().unwrap().threshold == 2 && it.share.len() == 33));
    }
    assert!(!one.is_empty() && one.iter().all(|it| !other.contains(it)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_that_outgrows_its_first_disk_takes_the_whole_key_off_it() {
    let mut cluster = in_sled();
    let machine = cluster.serve(1, &disks(1, 1));
    cluster.connect_to(&machine);
    cluster.client().create_bucket(BUCKET).await.unwrap();
    let objects = cluster.fill("", [100, MIB]).await;
    assert_eq!(keys(&cluster).await.shares_needed, 1);
    machine.stop();
    let whole_key = deposits(&cluster.scratch("m1/d1")).remove(0).share.slice(1..);

    let _machine = cluster.serve(1, &disks(1, 4));
    until("the key takes two disks", async || keys(&cluster).await.shares_needed == 2).await;
    until("the first disk has lost the old key", async || {
        cluster.run("compact");
        files_with(&cluster.scratch("m1"), &[&whole_key]).is_empty()
    })
    .await;
    cluster.verify(&objects).await;
}

/// Three single disks survive the loss of one. What is put after that must survive the loss of another.
#[tokio::test(flavor = "multi_thread")]
async fn an_object_that_is_put_during_an_outage_outlives_the_master_key() {
    let cluster = Cluster::up("--profile racks=3,width=1,locality=1,data-racks=2,helpers=2").await;
    cluster.kill("r3n1");
    cluster.status_when("it is missed", says("stand-in")).await;
    let objects = cluster.fill("", [100, MIB]).await;

    cluster.kill(&COORDINATORS.join(" "));
    cluster.wipe("r2n1");
    cluster.start(&COORDINATORS.join(" "));
    cluster.status_when("the key is missed", says("it takes the shares of 2 nodes, and 1 gave")).await;
    cluster.verify(&objects).await;
    assert_eq!(cluster.impatient().put(BUCKET, "new", "x").await.unwrap_err().kind(), ErrorKind::Unavailable);
    fails(&mut cluster.command("encryption rotate"), "out of reach");

    // Once every node has answered, the key is known to be lost.
    cluster.wipe("r3n1");
    cluster.status_when("there is a new key", says("too many disks were lost")).await;
    cluster.client().put(BUCKET, "new", "x").await.unwrap();
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_file_holds_the_master_key_and_while_it_is_away_nothing_is_stored() {
    let mut cluster = Cluster::prepare();
    let file = cluster.scratch("master.key");
    let (old, new) = ("01".repeat(32), "02".repeat(32));
    std::fs::write(&file, &old).unwrap();
    cluster.env.insert("TAMARACK_MASTER_KEY_FILE".into(), file.display().to_string());
    let cluster = cluster.started("--processes per-rack").await;
    let mut objects = cluster.fill("", [100, 200, STRIPE]).await;
    let status = keys(&cluster).await;
    assert_eq!((status.holder(), status.shares), (KeyHolder::File, 0));

    std::fs::remove_file(&file).unwrap();
    cluster.status_when("the file is missed", says("serves only until it is restarted")).await;
    cluster.verify(&objects).await;
    cluster.run("cluster down cluster");
    let mut cluster = cluster;
    cluster.resume("");
    assert_eq!(cluster.status_when("it is locked", says("master.key")).await.health(), Health::Unavailable);
    assert_eq!(cluster.impatient().put(BUCKET, "new", TEXT).await.unwrap_err().kind(), ErrorKind::Unavailable);
    cluster.s3("PUT /test/new").send(TEXT).await.is(503, "master key is out of reach");
    assert_eq!(cluster.s3("GET /_health/ready").by("").send("").await.status, 503);

    // Repair, scrub, merges and recodes need no key.
    cluster.client().delete(BUCKET, &objects.remove(0).0).await.unwrap();
    cluster.wipe("r2n1");
    cluster
        .status_when("it is repaired", |it| {
            it.repair.is_some_and(|it| it.repaired_stripes > 0 && it.pending_stripes == 0)
        })
        .await;
    cluster.run("scrub");
    cluster
        .status_when("it is scrubbed", |it| it.scrub.as_ref().is_some_and(|it| !it.running && it.checked_shards > 0))
        .await;
    assert_eq!(cluster.json("compact")["unmerged"], "");
    cluster.run("recode test --profile laptop-coupled");
    cluster.status_when("it is recoded", |it| it.recodes.iter().any(|it| !it.running && it.moved_objects == 2)).await;

    std::fs::write(&file, format!("{new}\n{old}\n")).unwrap();
    cluster.healthy().await;
    cluster.run("encryption rotate");
    std::fs::write(&file, new).unwrap();
    cluster.run("cluster down cluster");
    cluster.resume("");
    cluster.verify(&objects).await;

    cluster.run("encryption rotate --holder nodes");
    cluster.status_when("the flag is seen to be idle", says("--holder file")).await;
    std::fs::remove_file(&file).unwrap();
    cluster.run("cluster down cluster");
    cluster.resume("");
    cluster.verify(&objects).await;
    assert_eq!(files_with(&cluster.path(""), &[TEXT]), [] as [PathBuf; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_master_key_that_has_been_given_up_is_taken_back_when_it_turns_up() {
    let mut cluster = Cluster::prepare();
    let file = cluster.scratch("master.key");
    std::fs::write(&file, "01".repeat(32)).unwrap();
    cluster.env.insert("TAMARACK_MASTER_KEY_FILE".into(), file.display().to_string());
    let cluster = cluster.started(SMALL_PROFILE).await;
    let mut objects = cluster.fill("old", [100]).await;
    std::fs::write(&file, "02".repeat(32)).unwrap();
    restart_coordinators(&cluster);
    cluster.status_when("it is locked", says("lacks the key")).await;
    cluster.run("encryption rotate --abandon");
    objects.extend(cluster.fill("new", [100]).await);
    fails(&mut cluster.command(&format!("cat test/{}", objects[0].0)), "its key is not in the keyring");

    std::fs::write(&file, "02".repeat(32) + "\n" + &"01".repeat(32)).unwrap();
    cluster.run("encryption rotate");
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_are_rotated_under_load_and_no_data_is_rewritten() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    cluster.run("encryption key create payroll");
    let large = cluster.fill("large", [STRIPE]).await;
    let place = cluster.admin().locate(BUCKET, &large[0].0).await.unwrap();
    let named = |line: &str| {
        let request = cluster.s3(line).header("x-amz-server-side-encryption", "aws:kms");
        request.header("x-amz-server-side-encryption-aws-kms-key-id", "payroll")
    };
    let rotate = async {
        for _ in 0..3 {
            cluster.admin().rotate_master_key(None).await.unwrap();
            cluster.admin().rotate_named_key("payroll").await.unwrap();
        }
    };
    let mut written = 0;
    let load = async {
        loop {
            named(&format!("PUT /test/named{written}")).send(TEXT).await.is(200, "");
            cluster.impatient().put(BUCKET, &format!("plain{written}"), TEXT).await.unwrap();
            written += 1;
        }
    };
    tokio::select! { () = rotate => {}, () = load => {} }
    assert_eq!(cluster.json("encryption key ls")[0]["versions"], 4);
    assert_eq!(cluster.admin().locate(BUCKET, &large[0].0).await.unwrap(), place);

    restart_coordinators(&cluster);
    let keys = (0..written).flat_map(|it| [format!("named{it}"), format!("plain{it}")]);
    cluster.verify(&Vec::from_iter(keys.map(|key| (key, Bytes::from(TEXT))).chain(large))).await;
    let log = logged(&cluster).await;
    let count = |action: &str| log.iter().filter(|it| it.0 == action).count();
    assert_eq!([count("encryption.key-create"), count("encryption.key-rotate")], [1, 3]);
    assert!(written > 0 && count("encryption.rotate") >= 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_named_key_is_destroyed_only_when_that_is_confirmed_and_no_lock_needs_it() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    cluster.s3("PUT /vault").header("x-amz-bucket-object-lock-enabled", "true").send("").await.is(200, "");
    cluster.run("encryption key create payroll");
    fails(&mut cluster.command("encryption key create payroll"), "already");
    fails(&mut cluster.command("encryption key create a/b"), "cannot name a key");
    let put = |line: &str| {
        let request = cluster.s3(line).header("x-amz-server-side-encryption", "aws:kms");
        request.header("x-amz-server-side-encryption-aws-kms-key-id", "payroll")
    };
    let held = put("PUT /vault/held").header("x-amz-object-lock-legal-hold", "ON").send(TEXT).await;
    let version = held.header("x-amz-version-id").unwrap();
    cluster.s3_ok("PUT /vault/held", "a later version, under no named key").await;
    put("PUT /test/free").send(TEXT).await.is(200, "");

    fails(&mut cluster.command("encryption key destroy payroll"), "Add --confirm");
    fails(&mut cluster.command("encryption key destroy payroll --confirm payrol"), "confirm that with its name");
    fails(&mut cluster.command("encryption key destroy payroll --confirm payroll"), "legal hold");
    let writer = cluster.new_key("*", Access::Write).await;
    fails(
        cluster.command("encryption key destroy payroll --confirm payroll").env("TAMARACK_ACCESS_KEY", writer),
        "admin",
    );
    assert_eq!(cluster.client().get(BUCKET, "free").await.unwrap(), TEXT);

    let before = keys(&cluster).await;
    let late = put("PUT /test/late").begin(TEXT.len()).await;
    cluster
        .s3_ok(
            &format!("PUT /vault/held?legal-hold&versionId={version}"),
            "<LegalHold><Status>OFF</Status></LegalHold>",
        )
        .await;
    cluster.run("encryption key destroy payroll --confirm payroll");
    let mut late = late;
    drop(tokio::io::AsyncWriteExt::write_all(&mut late, TEXT).await);
    crate::harness::s3::S3Response::read(late).await.is(403, "destroyed");
    for coordinator in cluster.env["TAMARACK_ENDPOINT"].split(',') {
        fails(&mut cluster.command(&format!("cat test/free --endpoint {coordinator}")), "has been destroyed");
    }
    put("PUT /test/new").send(TEXT).await.is(403, "has been destroyed");
    fails(&mut cluster.command("encryption key create payroll"), "cannot be used again");
    assert_eq!(cluster.keys().await, ["free"]);
    cluster.client().delete(BUCKET, "free").await.unwrap();
    assert!(logged(&cluster).await.contains(&("encryption.key-destroy".into(), "payroll".into())));
    until("backups that have the key cannot be opened", async || {
        keys(&cluster).await.rotated_unix_ms > before.rotated_unix_ms
    })
    .await;
}
