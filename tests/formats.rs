//! Data that a release stored opens in every later one.
//!
//! No fixture is ever made again. A new format gets one beside the others, and `fixtures/README.md` says what each holds.

use std::io::{BufRead, BufReader};
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use futures::TryStreamExt;
use rustix::process::Signal;
use tamarack_client::admin::ClusterStatus;
use tamarack_rpc::record;
use tamarack_rpc::store::{FormerObjectRecord, StripeRecord};

use crate::encryption::files_with;
use crate::harness::database::Database;
use crate::harness::{BUCKET, Cluster, PATIENCE, binary, data, repository, succeeds, until};

const CURRENT_FORMAT: u32 = 3;
const FIXTURE_PROFILE: &str = "racks=4,width=3,locality=2,data-racks=2,helpers=3";

/// The stopped cluster of format 1.
pub fn unpack() -> Cluster {
    unpack_archives(&["format-1"])
}

fn unpack_archives(names: &[&str]) -> Cluster {
    let mut cluster = Cluster::prepare();
    // The fixtures grow older than the 400 days for which an audit log is kept by default.
    cluster.env.insert("TAMARACK_AUDIT_RETENTION".into(), "50years".into());
    for name in names {
        let archive = repository().join(format!("tests/fixtures/{name}.tar.gz"));
        succeeds(cluster.program(Command::new("tar"), "-xzf").arg(archive));
    }
    cluster
}

/// The bytes of `seq COUNT`.
fn sequence(count: usize) -> Bytes {
    (1..=count).map(|number| format!("{number}\n")).collect::<String>().into()
}

/// What every fixture has in [`BUCKET`].
fn common_objects() -> [(String, Bytes); 5] {
    let objects = [
        ("empty", sequence(0)),
        ("in-sled", sequence(2000)),
        ("multipart", [vec![0; 5 << 20], sequence(100).to_vec()].concat().into()),
        ("owed", sequence(500)),
        ("spilled/é", sequence(2000).repeat(30).into()),
    ];
    objects.map(|(key, bytes)| (key.to_owned(), bytes))
}

async fn has_what_every_fixture_holds(cluster: &Cluster) {
    cluster.healthy().await;
    cluster.status_when("the format is raised", |it| it.format == CURRENT_FORMAT).await;
    assert_eq!(cluster.keys().await, common_objects().map(|(key, _)| key));
    assert_eq!(cluster.client().stat(BUCKET, "in-sled").await.unwrap().metadata["colour"], "green");
    assert!(cluster.admin().keys().await.unwrap().iter().any(|key| key.name == "reader"));
    assert_eq!(cluster.json("limit")["scrub_bytes_per_s"], 8 << 20);
    cluster.verify(&common_objects()).await;
}

/// What every fixture holds is there, and can be scrubbed, merged, added to and repaired.
pub async fn check(cluster: &Cluster) {
    has_what_every_fixture_holds(cluster).await;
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
    cluster.verify(&common_objects()).await;
}

async fn has_what_format_2_added(cluster: &Cluster) {
    let client = cluster.client();
    let live_members = [0, 2, 3, 4, 6, 7];
    let listed: Vec<_> = client.list("packed", "").map_ok(|object| object.key).try_collect().await.unwrap();
    assert_eq!(listed, live_members.map(|member| member.to_string()));
    for member in live_members {
        assert_eq!(client.get("packed", &member.to_string()).await.unwrap(), sequence(300 + member));
    }

    let hundred = sequence(100);
    for (key, bytes) in
        [("small", sequence(700).to_vec()), ("large", hundred.repeat(1000)), ("after", hundred.repeat(900))]
    {
        assert!(client.get("recoded", key).await.unwrap() == bytes, "{key} came back with other bytes");
        assert!(cluster.admin().locate("recoded", key).await.unwrap().profile.contains("coupled"));
    }

    // A key's delete markers come first here, with no bytes, and then its versions from the newest.
    let histories = [
        ("twice", vec![Some(sequence(20)), Some(sequence(10))]),
        ("hidden", vec![None, Some(sequence(30))]),
        ("locked", vec![Some(sequence(40))]),
    ];
    for (key, expected) in histories {
        let mut found = Vec::new();
        for version in version_ids(cluster, key).await {
            let answer = cluster.s3(&format!("GET /history/{key}?versionId={version}")).send("").await;
            let is_marker = answer.header("x-amz-delete-marker") == Some("true");
            found.push((!is_marker).then(|| Bytes::from(answer.body)));
        }
        found.sort_by_key(Option::is_some);
        assert_eq!(found, expected, "the versions of {key}");
    }
    cluster.s3("GET /history/hidden").send("").await.is(404, "NoSuchKey");
    let locked = version_ids(cluster, "locked").await.remove(0);
    cluster.s3(&format!("DELETE /history/locked?versionId={locked}")).send("").await.is(403, "AccessDenied");
    cluster.s3("GET /history/locked?retention").send("").await.is(200, "2120-01-01");
    cluster.s3("GET /history/twice?tagging").send("").await.is(200, "<Value>list</Value>");
    cluster.s3("GET /history?tagging").send("").await.is(200, "<Value>archive</Value>");
    cluster.s3("GET /history?lifecycle").send("").await.is(200, "<ID>patient</ID>");
    assert_eq!(cluster.s3("GET /history/twice").by("").send("").await.body, sequence(20));
    cluster.s3("GET /history/locked").by("").send("").await.is(403, "AccessDenied");
    assert_eq!(cluster.s3_ok("GET /history?uploads", "").await.element("Key"), "open");

    let events: Vec<_> = cluster.admin().audit_log(UNIX_EPOCH).try_collect().await.unwrap();
    assert!(events.iter().any(|event| event.action == "object.lock" && event.target == "history/locked"));
}

/// The ids of the versions and delete markers of a key of the bucket `history`.
async fn version_ids(cluster: &Cluster, key: &str) -> Vec<String> {
    let listing = cluster.s3_ok(&format!("GET /history?versions&prefix={key}"), "").await.text();
    listing.split("<VersionId>").skip(1).map(|rest| rest.split('<').next().unwrap().to_owned()).collect()
}

/// The additions of format 2 are read after the merge and the repair, which thus must have kept them.
async fn check_format_2(cluster: &Cluster) {
    check(cluster).await;
    has_what_format_2_added(cluster).await;
    let upload = cluster.s3_ok("GET /history?uploads", "").await.element("UploadId");
    let etag = cluster.s3_ok(&format!("GET /history/open?uploadId={upload}"), "").await.element("ETag");
    let part = format!("<Part><PartNumber>1</PartNumber><ETag>{etag}</ETag></Part>");
    let parts = format!("<CompleteMultipartUpload>{part}</CompleteMultipartUpload>");
    cluster.s3_ok(&format!("POST /history/open?uploadId={upload}"), parts).await;
    assert_eq!(cluster.client().get("history", "open").await.unwrap(), sequence(50));
}

/// The coordinators that began empty have the records, so the one that migrated them can be lost.
async fn outlives_its_first_coordinator(cluster: &Cluster) {
    assert!(!cluster.path("coordinator/sled").exists() && cluster.path("coordinator/records.redb").exists());
    until("three coordinators vote", async || {
        let report = cluster.command("status --json").output().unwrap().stdout;
        let status: serde_json::Value = serde_json::from_slice(&report).unwrap_or_default();
        let votes =
            |copy: &&serde_json::Value| copy["up"] == true && (copy["role"] == "leader" || copy["role"] == "voter");
        status["metadata"]["copies"].as_array().is_some_and(|copies| copies.iter().filter(votes).count() == 3)
    })
    .await;
    cluster.kill("coordinator");
    cluster.verify(&common_objects()).await;
    cluster.client().put(BUCKET, "later", data(2, 100)).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_of_format_1_opens_whole() {
    let mut cluster = unpack();
    cluster.resume("--coordinators 3");
    check(&cluster).await;
    outlives_its_first_coordinator(&cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_of_format_2_opens_whole() {
    let mut cluster = unpack_archives(&["format-2"]);
    cluster.resume("--coordinators 3");
    check_format_2(&cluster).await;
    outlives_its_first_coordinator(&cluster).await;
}

/// Every object of the fixtures has this, but for the empty one.
const OLD_TEXT: &[u8] = b"1\n2\n3\n4\n5\n6\n7\n8\n9\n10\n";

#[tokio::test(flavor = "multi_thread")]
async fn objects_of_format_2_are_counted_and_encrypted_and_compaction_leaves_no_text() {
    let mut cluster = unpack_archives(&["format-2"]);
    assert!(!files_with(&cluster.path(""), &[OLD_TEXT]).is_empty());
    // Without the key file, they can be counted and read, and not encrypted.
    let key_file = cluster.scratch("master.key");
    cluster.env.insert("TAMARACK_MASTER_KEY_FILE".into(), key_file.display().to_string());
    cluster.resume("");
    let left = |status: &ClusterStatus| status.encryption.and_then(|it| it.unencrypted_objects);
    assert_eq!(left(&cluster.status_when("they are counted", |it| left(it).is_some()).await), Some(18));
    assert_eq!(cluster.s3_ok("HEAD /test/multipart", "").await.header("x-amz-server-side-encryption"), None);
    let described = async || {
        let listing = cluster.s3_ok("GET /history?versions", "").await.text();
        listing + &cluster.s3_ok("GET /test", "").await.text()
    };
    let before = described().await;

    std::fs::write(key_file, "07".repeat(32)).unwrap();
    cluster.status_when("none is left", |it| left(it) == Some(0)).await;
    assert_eq!(cluster.s3_ok("HEAD /test/multipart", "").await.header("x-amz-server-side-encryption"), Some("AES256"));
    assert_eq!(described().await, before);
    cluster.healthy().await;
    assert_eq!(cluster.json("compact")["unmerged"], "");
    assert_eq!(files_with(&cluster.path(""), &[OLD_TEXT]), [] as [PathBuf; 0]);
    check_format_2(&cluster).await;
}

/// The dump has neither the keys nor the places of the objects as they are by then.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run tests/run-ignored"]
async fn a_dump_from_before_the_objects_were_encrypted_still_finds_them() {
    let database = Database::start();
    let mut cluster = on_stored_database(&database, &["format-2-postgres"]);
    cluster.healthy().await;
    assert_eq!(cluster.json("compact")["unmerged"], "");
    cluster.run("encryption rotate");
    cluster.run("recode packed --profile racks=4,width=3,locality=2,data-racks=3,helpers=3 --wait");
    cluster.run("compact");
    assert_eq!(files_with(&cluster.path(""), &[OLD_TEXT]), [] as [PathBuf; 0]);

    cluster.run("cluster down cluster");
    database.sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public");
    database.sql(&std::fs::read_to_string(cluster.scratch("database.sql")).unwrap());
    cluster.resume("");
    cluster.status_when("the dump is seen to be old", |it| it.needs_recovery).await;
    cluster.run("recover --force");
    until("the objects are rescued", async || cluster.admin().purge().await.is_ok()).await;
    cluster.verify(&common_objects()).await;
    has_what_format_2_added(&cluster).await;
}

/// Starts the fixture's coordinator alone. `launcher` ends with the binary.
fn start_migration(cluster: &Cluster, launcher: Command) -> Child {
    let words = format!("coordinator --data cluster/coordinator --listen 127.0.0.1:0 --profile {FIXTURE_PROFILE}");
    let mut command = cluster.program(launcher, &words);
    command.env("TAMARACK_EXIT_WITH_PID", std::process::id().to_string()).env("TAMARACK_LOG", "error");
    command.stdout(Stdio::piped()).spawn().unwrap()
}

/// Waits until a coordinator says that it listens, or ends, and tells whether it was killed before it could say so.
fn was_cut_short(mut coordinator: Child) -> bool {
    let listened = BufReader::new(coordinator.stdout.take().unwrap()).lines().next().is_some();
    coordinator.kill().unwrap();
    let status = coordinator.wait().unwrap();
    assert_eq!(status.signal(), Some(Signal::KILL.as_raw()), "the coordinator ended by itself, with {status}");
    !listened
}

/// Each start takes up what the one before left, and is given a little longer, until one gets through.
#[tokio::test(flavor = "multi_thread")]
async fn a_migration_that_is_killed_again_and_again_ends_whole() {
    let mut cluster = unpack_archives(&["format-2"]);
    let mut lifetime = Duration::ZERO;
    loop {
        let mut coordinator = start_migration(&cluster, crate::harness::tamarack());
        tokio::time::sleep(lifetime).await;
        coordinator.kill().unwrap();
        if !was_cut_short(coordinator) {
            break;
        }
        lifetime += lifetime / 16 + Duration::from_micros(500);
        assert!(lifetime < PATIENCE / 16, "the coordinator never came to listen");
    }
    cluster.resume("--coordinators 3 --processes per-rack");
    check_format_2(&cluster).await;
    outlives_its_first_coordinator(&cluster).await;
}

/// strace counts each system call apart, and within each thread.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs strace; run tests/run-ignored"]
async fn a_migration_that_is_killed_at_any_sync_rename_or_removal_ends_whole() {
    let mut kills_of_half_done_work = 0;
    for call in ["fsync", "fdatasync", "rename", "renameat", "renameat2", "unlink", "unlinkat", "rmdir"] {
        for occurrence in 1.. {
            let mut cluster = unpack_archives(&["format-2"]);
            // With -D the coordinator is the child itself, and `?` allows for a call that this architecture lacks.
            let mut strace = Command::new("strace");
            strace.args(["-D", "-f", "-o", "trace", "-e", &format!("trace=?{call}")]);
            strace.args(["-e", &format!("inject=?{call}:signal=KILL:when={occurrence}"), &binary()]);
            if !was_cut_short(start_migration(&cluster, strace)) {
                break;
            }
            eprintln!("killed at {call} number {occurrence}");
            let entries = crate::harness::files(&cluster.path("coordinator"));
            let has_new_files = entries.iter().any(|path| path.to_string_lossy().contains(".redb"));
            kills_of_half_done_work += usize::from(has_new_files && cluster.path("coordinator/sled").exists());
            cluster.resume("--coordinators 1 --processes one");
            has_what_every_fixture_holds(&cluster).await;
            has_what_format_2_added(&cluster).await;
            assert!(!cluster.path("coordinator/sled").exists());
        }
    }
    assert!(kills_of_half_done_work >= 3, "only {kills_of_half_done_work} kills fell within the migration");
}

/// Two coordinators on a database that is restored from the dump among these archives.
fn on_stored_database(database: &Database, archives: &[&str]) -> Cluster {
    let mut cluster = unpack_archives(archives);
    database.sql(&std::fs::read_to_string(cluster.scratch("database.sql")).unwrap());
    cluster.resume(&format!("--coordinators 2 --metadata {}", database.url()));
    cluster
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run tests/run-ignored"]
async fn a_database_of_format_1_opens_whole() {
    let database = Database::start();
    check(&on_stored_database(&database, &["format-1", "format-1-postgres"])).await;
    assert_eq!(database.sql("SELECT format FROM tamarack_state"), CURRENT_FORMAT.to_string());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run tests/run-ignored"]
async fn a_database_of_format_2_opens_whole() {
    let database = Database::start();
    check_format_2(&on_stored_database(&database, &["format-2-postgres"])).await;
    assert_eq!(database.sql("SELECT format FROM tamarack_state"), CURRENT_FORMAT.to_string());
}

/// No connection is lost meanwhile, so nothing but a commit can tell the coordinators that the format has gone back.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run tests/run-ignored"]
async fn a_dump_of_format_2_is_converted_when_it_is_restored_under_running_coordinators() {
    let database = Database::start();
    let mut cluster = unpack_archives(&["format-2-postgres"]);
    database.sql(&std::fs::read_to_string(cluster.scratch("database.sql")).unwrap());
    database.sql("CREATE TABLE older AS TABLE tamarack_records; CREATE TABLE older_state AS TABLE tamarack_state");
    cluster.resume(&format!("--coordinators 2 --metadata {}", database.url()));
    cluster.healthy().await;
    // The objects have now been encrypted, so none is where the dump says.
    cluster.run("compact");
    database.sql(
        "BEGIN; DELETE FROM tamarack_state; INSERT INTO tamarack_state TABLE older_state;
         DELETE FROM tamarack_records; INSERT INTO tamarack_records TABLE older; COMMIT",
    );
    let is_converted =
        "SELECT format = 3 AND NOT EXISTS (SELECT FROM tamarack_records WHERE key = 'Cmigrating') FROM tamarack_state";
    until("it is converted", async || database.sql(is_converted) == "t").await;
    cluster.status_when("the dump is seen to be old", |it| it.needs_recovery).await;
    cluster.run("recover --force");
    until("the objects are rescued", async || cluster.admin().purge().await.is_ok()).await;
    cluster.verify(&common_objects()).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run tests/run-ignored"]
async fn a_directory_of_format_2_migrates_into_postgres() {
    let database = Database::start();
    let mut cluster = unpack_archives(&["format-2"]);
    cluster.run(&format!("migrate cluster/coordinator --metadata {}", database.url()));
    cluster.resume(&format!("--coordinators 2 --metadata {}", database.url()));
    check_format_2(&cluster).await;
}

/// The fixture has no digest, so its records can be made to disagree with the bytes, as a fault in decoding would.
#[tokio::test(flavor = "multi_thread")]
async fn gets_copies_and_decoded_ranges_are_checked_against_the_checksums_of_the_put() {
    let mut cluster = unpack();
    cluster.edit_metadata(|tree| {
        let mut object: FormerObjectRecord = record::decode(&tree.get("Otest\0in-sled").unwrap().unwrap()).unwrap();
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
