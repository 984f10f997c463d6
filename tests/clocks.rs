//! Daemons whose clock is wrong, through libfaketime. The simulation has the clocks of several machines.

use std::time::{Duration, SystemTime};

use crate::harness::{BUCKET, Cluster, SMALL_PROFILE, says, until};

const RULE: &str = "<LifecycleConfiguration><Rule><Status>Enabled</Status><Filter/><Expiration><Days>30</Days></Expiration>\
    <NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays></NoncurrentVersionExpiration></Rule></LifecycleConfiguration>";
/// Expiry and the collector have each had several turns by then.
const SEVERAL_TURNS: Duration = Duration::from_secs(7);

fn set_clock(cluster: &Cluster, offset: &str) {
    std::fs::write(cluster.scratch("clock.new"), offset).unwrap();
    std::fs::rename(cluster.scratch("clock.new"), cluster.scratch("clock")).unwrap();
}

/// A store in one process, whose bucket has [`RULE`].
async fn cluster() -> Cluster {
    let mut cluster = Cluster::prepare();
    set_clock(&cluster, "+0");
    let faking = [
        ("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1".to_owned()),
        ("FAKETIME_TIMESTAMP_FILE", cluster.scratch("clock").display().to_string()),
        ("FAKETIME_CACHE_DURATION", "1".to_owned()),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1".to_owned()),
    ];
    cluster.env.extend(faking.map(|(name, value)| (name.to_owned(), value)));
    let mut cluster = cluster.started(&format!("{SMALL_PROFILE} --processes one")).await;
    cluster.env.remove("LD_PRELOAD");
    cluster.s3_ok("PUT /test?lifecycle", RULE).await;
    cluster
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs libfaketime; run tests/run-ignored"]
async fn a_clock_that_jumps_ahead_destroys_nothing_until_it_is_confirmed() {
    let cluster = cluster().await;
    cluster.s3("PUT /vault").header("x-amz-bucket-object-lock-enabled", "true").send("").await.is(200, "");
    cluster.s3_ok("PUT /vault?lifecycle", RULE).await;
    let end = humantime::format_rfc3339_seconds(SystemTime::now() + Duration::from_hours(180 * 24)).to_string();
    let put = cluster.s3("PUT /vault/k").header("x-amz-object-lock-mode", "COMPLIANCE");
    let locked = put.header("x-amz-object-lock-retain-until-date", &end).send("locked").await.is(200, "");
    let version = locked.header("x-amz-version-id").unwrap();
    cluster.s3_ok("PUT /vault/k", "newer").await;
    let objects = cluster.fill("", [100]).await;
    let upload = cluster.s3_ok("POST /test/open?uploads", "").await.element("UploadId");

    set_clock(&cluster, "+365d");
    tokio::time::sleep(SEVERAL_TURNS).await;
    let refused = cluster.client().delete_version("vault", "k", version).await;
    cluster.verify(&objects).await;
    assert!(refused.is_err());
    cluster.status_when("it says so", says("tamarack confirm-date")).await;
    set_clock(&cluster, "+0");
    cluster.status_when("all is well again", |it| !says("clock")(it)).await;
    cluster.s3_ok(&format!("GET /vault/k?versionId={version}"), "").await.is(200, "locked");
    cluster.s3_ok(&format!("GET /test/open?uploadId={upload}"), "").await;

    set_clock(&cluster, "+365d");
    cluster.status_when("it says so", says("tamarack confirm-date")).await;
    cluster.run("confirm-date");
    until("what is due expires", async || cluster.keys().await.is_empty()).await;
    assert!(cluster.run("audit").contains("cluster.date"));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs libfaketime; run tests/run-ignored"]
async fn a_put_under_a_clock_that_has_gone_back_does_not_expire_early() {
    let cluster = cluster().await;
    set_clock(&cluster, "-40d");
    tokio::time::sleep(SEVERAL_TURNS).await;
    let stored = cluster.client().put(BUCKET, "new", "new").await.unwrap();
    assert!(stored.modified + Duration::from_mins(10) > SystemTime::now());
    cluster.status_when("it says so", says("have gone back")).await;
    set_clock(&cluster, "+0");
    tokio::time::sleep(SEVERAL_TURNS).await;
    assert_eq!(cluster.keys().await, ["new"]);
}
