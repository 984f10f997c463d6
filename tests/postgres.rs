//! Several coordinators on PostgreSQL.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use tamarack_client::ErrorKind;
use tamarack_client::admin::NodeState;

use crate::harness::database::Database;
use crate::harness::history::Load;
use crate::harness::{
    BUCKET, COORDINATORS, Cluster, MIB, SMALL_PROFILE, STRIPE, data, fails, says, succeeds, tamarack, until,
};

pub async fn two_coordinators(database: &Database) -> Cluster {
    Cluster::up(&format!("--coordinators 2 --metadata {}", database.url())).await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run tests/run-ignored"]
async fn every_promise_about_objects_holds() {
    let database = Database::start();
    crate::objects::all(&two_coordinators(&database).await).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run tests/run-ignored"]
async fn repair_and_history_survive_a_killed_leader_a_frozen_one_and_a_database_restart() {
    let database = Database::start();
    let cluster = two_coordinators(&database).await;
    let (objects, load) = (cluster.fill("", [STRIPE; 4]).await, Load::start(&cluster, 1));
    let heals_without = async |old: &str, lost: &str| {
        let before = cluster.status_when("another leads", |it| !it.leader.is_empty() && it.leader != old).await;
        cluster.wipe(lost);
        let repaired = before.repair.unwrap().repaired_stripes + 4;
        cluster
            .status_when("repair ends", |it| {
                it.repair
                    .is_some_and(|it| it.repaired_stripes >= repaired && it.pending_stripes + it.unchecked_slots == 0)
            })
            .await;
        load.puts(5).await;
    };

    let first = cluster.leader().await;
    cluster.kill(&first);
    heals_without(&first, "r1").await;
    cluster.start(&first);

    // It is frozen with a repair in hand, which it goes on with when it thaws.
    let second = cluster.leader().await;
    cluster.admin().set_repair_rate(1 << 20).await.unwrap();
    cluster.wipe("r2");
    cluster.status_when("repair is due", |it| it.repair.unwrap().pending_stripes > 0).await;
    cluster.freeze(&second);
    cluster.status_when("another leads", |it| it.leader == first).await;
    cluster.admin().set_repair_rate(0).await.unwrap();
    cluster.status_when("repair ends", |it| it.repair.unwrap().pending_stripes == 0).await;
    cluster.thaw(&second);
    load.puts(5).await;

    database.restart();
    heals_without("", "r3").await;
    load.check(&cluster).await;
    cluster.kill("r4 r5");
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run tests/run-ignored"]
async fn a_coordinator_that_does_not_lead_shows_the_leaders_workers() {
    let database = Database::start();
    let cluster = two_coordinators(&database).await;
    // Clients ask the first coordinator, so the second is made to lead.
    let first = cluster.healthy().await.coordinator;
    cluster.kill(&first);
    let second = cluster.status_when("the other leads", |it| it.leader == it.coordinator).await.leader;
    cluster.start(&first);
    until("the first reports its own workers and the second's", async || {
        let Ok(status) = cluster.admin().status().await else { return false };
        let has = |name: &str, on: &str| status.workers.iter().any(|it| it.name == name && it.coordinator == on);
        status.coordinator == first && has("keeping the session", &first) && has("repairing", &second)
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run tests/run-ignored"]
async fn the_stored_fixture_migrates_into_postgres() {
    let (database, mut cluster) = (Database::start(), crate::formats::unpack());
    let migrate = format!("migrate cluster/coordinator --metadata {}", database.url());
    cluster.run(&migrate);
    fails(&mut cluster.command(&migrate), "already holds");
    cluster.resume(&format!("--coordinators 2 --metadata {}", database.url()));
    crate::formats::check(&cluster).await;
}

/// Whether a lone coordinator starts on `url`, or what it says if not.
fn start_on(url: &str) -> Result<(), String> {
    let mut command = tamarack();
    command.args(["coordinator", "--listen", "127.0.0.1:0"]).env("TAMARACK_METADATA", url);
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let ready = BufReader::new(child.stdout.take().unwrap()).lines().next().is_some();
    child.kill().unwrap();
    let log = child.wait_with_output().unwrap().stderr;
    if ready { Ok(()) } else { Err(String::from_utf8_lossy(&log).into_owned()) }
}

#[track_caller]
fn is_refused(url: &str, reason: &str) {
    let outcome = start_on(url);
    assert!(outcome.as_ref().is_err_and(|log| log.contains(reason)), "{url} gave {outcome:?}, not {reason:?}");
}

#[test]
#[ignore = "needs PostgreSQL; run tests/run-ignored"]
fn a_newer_format_and_a_standby_are_refused() {
    let database = Database::start();
    start_on(&database.url()).unwrap();
    database.sql("UPDATE tamarack_state SET format = 4");
    is_refused(&database.url(), "upgrade Tamarack");
    database.become_standby();
    is_refused(&database.url(), "does not allow writes");
}

#[test]
#[ignore = "needs PostgreSQL; run tests/run-ignored"]
fn each_sslmode_checks_what_it_checks_in_psql() {
    let (database, strangers) = (Database::start(), tempfile::tempdir().unwrap());
    succeeds(tamarack().args(["certs", "tls"]).current_dir(&strangers));
    let (ours, theirs) = (database.authority(), strangers.path().join("tls/coordinator/ca.crt").display().to_string());
    // The connection goes to `hostaddr`, and the host is only the name to look for in the certificate.
    let misnamed = |query: String| database.url_with(&query).replace("127.0.0.1", "other.test") + "&hostaddr=127.0.0.1";
    for mode in ["verify-ca", "require", "prefer", "allow"] {
        start_on(&misnamed(format!("sslmode={mode}&sslrootcert={ours}"))).unwrap();
        is_refused(&database.url_with(&format!("sslmode={mode}&sslrootcert={theirs}")), "invalid peer certificate");
    }
    is_refused(&misnamed(format!("sslmode=verify-full&sslrootcert={ours}")), "not valid for name");
    is_refused(&misnamed(format!("sslrootcert={ours}")), "not valid for name");
    is_refused(&database.url_with("sslmode=verify-ca"), "needs sslrootcert");
    is_refused(&database.url_with("sslmode=verify-ca&sslrootcert=/dev/null"), "has no PEM certificate");
    start_on(&misnamed("sslmode=require".into())).unwrap();

    database.admit_only_plain_text();
    for query in ["", "sslmode=allow", "sslmode=prefer", "sslmode=disable&sslrootcert=missing.crt"] {
        start_on(&database.url_with(query)).unwrap();
    }
    is_refused(&database.url_with("sslmode=require"), "pg_hba.conf");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run tests/run-ignored"]
async fn commits_take_turns_whatever_the_default_isolation_level() {
    let database = Database::start();
    database.sql("ALTER DATABASE postgres SET default_transaction_isolation = 'serializable'");
    let cluster = Cluster::up(&format!("{SMALL_PROFILE} --metadata {}", database.url())).await;
    database.hold_up_commits().await.finish().await;
    cluster.verify(&cluster.fill("", [10]).await).await;
    assert!(!database.log().contains("could not serialize"), "{}", database.log());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run tests/run-ignored"]
async fn objects_that_a_database_has_lost_keep_their_shards_until_an_operator_confirms() {
    let database = Database::start();
    let cluster = Cluster::up(&format!("{SMALL_PROFILE} --metadata {}", database.url())).await;
    let after_compact = async || {
        cluster.healthy().await;
        cluster.run("compact");
        (cluster.healthy().await.held_stripes, cluster.nodes().await["r1n1"].shards)
    };
    // Too large for packs, so that each is a stripe.
    let mut objects = cluster.fill("early", [200_000; 12]).await;
    back_up(&database, "older");
    objects.extend(cluster.fill("late", [200_000; 2]).await);
    back_up(&database, "newer");
    restore(&cluster, &database, "older").await;
    assert_eq!(after_compact().await, (2, 14));
    restore(&cluster, &database, "newer").await;
    assert_eq!(after_compact().await, (0, 14));
    cluster.verify(&objects).await;
    cluster.run("purge");

    // With no recovery, a few orphans are what a crash leaves, and many are a loss.
    let lose = |count| {
        database.sql(&format!("DELETE FROM tamarack_records WHERE key IN (SELECT key FROM tamarack_records WHERE key BETWEEN 'S' AND 'T' LIMIT {count})"))
    };
    lose(2);
    assert_eq!(after_compact().await, (0, 12));
    lose(10);
    assert_eq!(after_compact().await, (10, 12));
    assert!(cluster.run("status").contains("a mass deletion is held back"));
    assert_eq!(cluster.json("purge")["stripes"], 10);
    assert_eq!(after_compact().await, (0, 2));
}

fn back_up(database: &Database, name: &str) {
    database.sql(&format!("CREATE TABLE {name} AS TABLE tamarack_records"));
}

async fn restore(cluster: &Cluster, database: &Database, name: &str) {
    cluster.kill(&COORDINATORS.join(" "));
    // The nodes learn the position a moment late, so only one this far back is sure to be seen as old.
    database.sql(&format!(
        "TRUNCATE tamarack_records; INSERT INTO tamarack_records TABLE {name}; UPDATE tamarack_state SET position = 0"
    ));
    cluster.start(&COORDINATORS.join(" "));
    cluster.status_when("the coordinator halts", |it| it.needs_recovery).await;
    cluster.run("recover --force");
    for name in COORDINATORS {
        let serves = async || cluster.admin_of(name).status().await.is_ok_and(|it| says("has been recovered")(&it));
        until(&format!("{name} serves"), serves).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run tests/run-ignored"]
async fn a_backup_from_before_a_merge_still_has_every_small_object_that_nobody_changed() {
    let database = Database::start();
    let cluster = Cluster::up(&format!("{SMALL_PROFILE} --metadata {}", database.url())).await;
    let (client, mut objects) = (cluster.client(), cluster.fill("", (1..=60).map(|it| it * 500)).await);
    back_up(&database, "older");
    cluster.run("compact");
    let ((deleted, _), (replaced, old)) = (objects.remove(7), objects.remove(30));
    client.delete(BUCKET, &deleted).await.unwrap();
    client.put(BUCKET, &replaced, data(1, old.len())).await.unwrap();
    cluster.run("compact");
    restore(&cluster, &database, "older").await;
    let mut lost = [&deleted, &replaced].map(|key| format!("{BUCKET}/{key}"));
    lost.sort();
    cluster.status_when("the others are found", |it| it.unrecoverable_objects == lost).await;
    cluster.verify(&objects).await;
    for key in [deleted, replaced] {
        assert_eq!(cluster.impatient().get(BUCKET, &key).await.unwrap_err().kind(), ErrorKind::Unavailable);
        client.delete(BUCKET, &key).await.unwrap();
    }
    cluster.kill("r1 r2");
    cluster.admin().status().await.unwrap();
    fails(&mut cluster.command("purge"), "may hold small objects cannot be read yet");
    cluster.start("r1 r2");
    cluster
        .status_when("they are back", |it| {
            it.racks.iter().flat_map(|it| &it.nodes).all(|it| it.state() == NodeState::Up)
        })
        .await;
    cluster.run("purge");
    cluster.run("compact");
    assert_eq!(cluster.healthy().await.stripes.unwrap().total, 1);
    cluster.verify(&objects).await;
}

/// The backup knows neither the stripes that hold the objects now, nor the pools that those are in.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run tests/run-ignored"]
async fn a_backup_from_before_two_recodes_still_has_every_object_that_nobody_changed() {
    let database = Database::start();
    let cluster = Cluster::up(&format!("--metadata {}", database.url())).await;
    let client = cluster.client();
    let mut objects = cluster.fill("", [200_000, 1, 5000, 200_001, STRIPE, 3 * STRIPE + 7]).await;
    let parts = [data(1, 5 * MIB), data(2, 7)];
    let (complete, list) = crate::s3::upload_parts(&cluster, "/test/parts", &[&parts[0], &parts[1]]).await;
    assert_eq!(cluster.s3(&complete).send(list).await.status, 200);
    objects.push(("parts".into(), parts.concat().into()));
    back_up(&database, "older");

    let (replaced, old) = objects.remove(0);
    client.put(BUCKET, &replaced, data(3, old.len())).await.unwrap();
    for profile in ["racks=4,width=3,locality=2,data-racks=2,helpers=3", "laptop-coupled"] {
        assert_eq!(cluster.json(&format!("recode test --profile {profile} --wait"))["moved_objects"], 7);
    }
    cluster.run("compact");
    // Nor does any node of this rack know of the pools, or hold its shards.
    cluster.kill(&COORDINATORS.join(" "));
    cluster.wipe("r5");
    restore(&cluster, &database, "older").await;
    let lost = [format!("{BUCKET}/{replaced}")];
    cluster.status_when("the others are found", |it| it.unrecoverable_objects == lost).await;
    cluster.verify(&objects).await;
    assert_eq!(cluster.s3("HEAD /test/parts?partNumber=2").send("").await.header("content-length"), Some("7"));

    client.delete(BUCKET, &replaced).await.unwrap();
    cluster.run("purge");
    cluster.run("compact");
    cluster.healthy().await;
    let live_bytes: usize = objects.iter().map(|(_, bytes)| bytes.len()).sum();
    until("only one copy is left", async || {
        cluster.nodes().await.values().map(|node| node.shard_bytes as usize).sum::<usize>() < live_bytes * 251 / 100
    })
    .await;
    cluster.verify(&objects).await;
}

/// The backup has the copy's first stripes, as garbage.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run tests/run-ignored"]
async fn a_backup_from_the_middle_of_a_large_move_still_has_the_object() {
    let database = Database::start();
    let cluster = Cluster::up(&format!("--no-tls --metadata {}", database.url())).await;
    let objects = cluster.fill("", [150 * MIB]).await;
    let admin = cluster.admin();
    // Its stripes have 1 MiB, and the first 128 are recorded together.
    let profile = SMALL_PROFILE.trim_start_matches("--profile ");
    admin.set_repair_rate(16 << 20).await.unwrap();
    admin.recode(BUCKET, Some(profile)).await.unwrap();
    let unfinished = "SELECT count(*) FROM tamarack_records WHERE key BETWEEN 'D' AND 'E'";
    until("the copy has records", async || database.sql(unfinished) == "1").await;
    back_up(&database, "older");
    let stripes = database.sql("SELECT count(*) FROM older WHERE key BETWEEN 'S' AND 'T'");
    assert_eq!(stripes, (50 + 128).to_string(), "the backup was not taken during the move");
    admin.set_repair_rate(0).await.unwrap();
    cluster.run(&format!("recode test --profile {profile} --wait"));
    cluster.run("compact");

    restore(&cluster, &database, "older").await;
    admin.set_repair_rate(0).await.unwrap();
    cluster.run("purge");
    cluster.run("compact");
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run tests/run-ignored"]
async fn a_purge_waits_for_the_racks_that_were_added_and_recoded_to_after_the_backup() {
    let database = Database::start();
    let mut cluster = Cluster::up(&format!("{SMALL_PROFILE} --metadata {}", database.url())).await;
    let objects = cluster.fill("", [100, 200_000]).await;
    back_up(&database, "older");
    cluster.resume("--racks 6");
    cluster.status_when("the racks have joined", |it| it.racks.len() == 6).await;
    cluster.run("recode test --profile racks=6,width=2,locality=1,data-racks=4,helpers=4 --wait");
    cluster.run("compact");

    cluster.kill("r4 r5 r6");
    restore(&cluster, &database, "older").await;
    fails(&mut cluster.command("purge"), "cannot be read yet");
    cluster.start("r4 r5 r6");
    until("the purge goes ahead", async || cluster.command("purge").output().unwrap().status.success()).await;
    cluster.run("compact");
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and openssl; run tests/run-ignored"]
async fn certificates_that_psql_accepts_are_accepted() {
    let own_authority = "openssl req -new -x509 -days 365 -nodes -out server.crt -keyout server.key -subj /CN=localhost; cp server.crt root.crt";
    let version_1 = "openssl req -new -x509 -days 365 -nodes -out root.crt -keyout root.key -subj /CN=root
        openssl req -new -nodes -out server.csr -keyout server.key -subj /CN=localhost
        openssl x509 -req -in server.csr -days 365 -CA root.crt -CAkey root.key -CAcreateserial -out server.crt";
    let database = Database::start();
    let stranger = database.authority();
    for recipe in [own_authority, version_1] {
        let root = database.certify(recipe).join("root.crt").display().to_string();
        let by_address = database.url_with(&format!("sslmode=verify-full&sslrootcert={root}"));
        let by_name = by_address.replace("127.0.0.1", "localhost");
        for url in [&database.url_with("sslmode=require"), &by_name] {
            database.sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public");
            let cluster = Cluster::up(&format!("{SMALL_PROFILE} --processes one --metadata {url}")).await;
            cluster.verify(&cluster.fill("", [100]).await).await;
        }
        for url in [by_address, by_name.replace(&root, &stranger)] {
            fails(tamarack().args(["coordinator", "--listen", "127.0.0.1:0", "--metadata", &url]), "certificate");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and PgBouncer; run tests/run-ignored"]
async fn a_pool_of_sessions_works_and_one_of_transactions_is_refused_with_the_cause() {
    let (database, front) = (Database::start(), Cluster::prepare());
    let flags =
        format!("{SMALL_PROFILE} --processes one --metadata postgres://tamarack@127.0.0.1:{}/postgres", front.port());
    let pool = database.pool("transaction", front.port()).await;
    let refused = Cluster::prepare();
    fails(
        &mut refused.command(&format!("cluster up cluster --detach --port {} {flags}", refused.port())),
        "pool_mode = session",
    );
    drop(pool);
    let _pool = database.pool("session", front.port()).await;
    let cluster = Cluster::up(&flags).await;
    cluster.verify(&cluster.fill("", [100]).await).await;
}
