//! Several coordinators on PostgreSQL.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use crate::harness::database::Database;
use crate::harness::history::Load;
use crate::harness::{BUCKET, Cluster, SMALL_PROFILE, STRIPE, fails, succeeds, tamarack};

/// What a coordinator runs to raise the format.
const RAISE_FORMAT: &str = include_str!("../crates/tamarack-coordinator/src/metadata/schema_2.sql");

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
    let leader = async || cluster.status_when("one leads", |it| !it.leader.is_empty()).await.leader;

    let first = leader().await;
    cluster.kill(&first);
    heals_without(&first, "r1").await;
    cluster.start(&first);

    // It is frozen with a repair in hand, which it goes on with when it thaws.
    let second = leader().await;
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
fn a_standby_is_refused() {
    let database = Database::start();
    start_on(&database.url()).unwrap();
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
    is_refused(&database.url_with("sslmode=verify-ca&sslrootcert=/dev/null"), "holds no PEM certificate");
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
    database.hold_up_commits().await.finish(1, "").await;
    cluster.verify(&cluster.fill("", [10]).await).await;
    assert!(!database.log().contains("could not serialize"), "{}", database.log());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run tests/run-ignored"]
async fn raising_the_format_shuts_out_open_connections_of_format_1_and_disturbs_no_others() {
    let database = Database::start();
    let cluster = Cluster::up(&format!("{SMALL_PROFILE} --metadata {}", database.url())).await;
    let objects = cluster.fill("", [10; 4]).await;
    assert_eq!(database.sql("SELECT format FROM tamarack_state"), "1");

    // This session does what a coordinator does that knows only format 1.
    let mut old =
        database.session().stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let (mut input, mut output) = (old.stdin.take().unwrap(), BufReader::new(old.stdout.take().unwrap()).lines());
    let script = "PREPARE scan AS SELECT count(*) FROM tamarack_records;
        PREPARE put AS SELECT applied FROM tamarack_commit_v1('{put,end}', '{zz,zz}', '{1,1}', '{0,0}');
        PREPARE erase AS SELECT applied FROM tamarack_commit_v1('{delete,end}', '{zz,zz}', '{NULL,NULL}', '{0,0}');
        EXECUTE erase;";
    writeln!(input, "{script}").unwrap();
    assert_eq!(output.next().unwrap().unwrap(), "{t}");

    let logged = cluster.log("coordinator").len();
    let turn = database.hold_up_commits().await;
    // The first put is under way when the format changes, and so is one of the coordinator's beats.
    writeln!(input, "EXECUTE put; EXECUTE put; EXECUTE scan;").unwrap();
    drop(input);
    turn.finish(2, RAISE_FORMAT).await;
    assert!(output.next().is_none());
    assert_eq!(String::from_utf8_lossy(&old.wait_with_output().unwrap().stderr).matches("does not exist").count(), 3);

    database.sql(RAISE_FORMAT);
    assert_eq!(database.sql("SELECT format FROM tamarack_state"), "2");
    for (key, bytes) in &objects {
        assert_eq!(cluster.impatient().get(BUCKET, key).await.unwrap(), bytes);
    }
    cluster.verify(&cluster.fill("later/", [10]).await).await;
    assert!(!cluster.log("coordinator")[logged..].contains("does not exist"));
    start_on(&database.url()).unwrap();
    database.sql("UPDATE tamarack_state SET format = 3");
    is_refused(&database.url(), "upgrade Tamarack");
}
