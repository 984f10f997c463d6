//! Versions, locks and expiry, over S3, the SDK and the command line, with both metadata stores.

use std::time::{Duration, SystemTime};

use futures::TryStreamExt;
use tamarack_client::{ErrorKind, GetOptions, ListOptions, PutOptions, Version};

use crate::harness::database::Database;
use crate::harness::{Cluster, SMALL_PROFILE, STRIPE, data, fails, until};

const SHORT_DAY: &str = "lifecycle-day = '1s'";

async fn all(cluster: &Cluster) {
    every_write_and_delete_is_a_version_that_can_be_read_and_undone(cluster).await;
    suspension_replaces_only_the_null_version(cluster).await;
    versions_are_listed_in_order_whatever_the_page_size(cluster).await;
    racing_writers_and_deleters_lose_no_version(cluster).await;
    nothing_removes_a_locked_version(cluster).await;
    rules_expire_what_they_cover_and_nothing_else(cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn every_promise_holds_without_a_database_and_after_recovery() {
    let cluster = Cluster::up(SMALL_PROFILE).await;
    cluster.reconfigure_coordinators(SHORT_DAY);
    cluster.healthy().await;
    all(&cluster).await;
    recovery_keeps_versions_locks_policies_and_what_is_due(&cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run tests/run-ignored"]
async fn every_promise_holds_with_postgres_and_a_policy_binds_every_coordinator_at_once() {
    let database = Database::start();
    let mut cluster = Cluster::up(&format!("{SMALL_PROFILE} --coordinators 2 --metadata {}", database.url())).await;
    ["coordinator", "coordinator2"].iter().for_each(|it| cluster.reconfigure(it, SHORT_DAY));
    cluster.healthy().await;
    all(&cluster).await;

    let read = cluster.s3("GET /test").by("");
    cluster.env.insert("AWS_ENDPOINT_URL".into(), format!("http://{}", cluster.config("coordinator2", "s3-listen")));
    for (effect, status) in [("Allow", 200), ("Deny", 403)].repeat(3) {
        // The first coordinator is asked all the while, so that what it remembers is as fresh as can be.
        let asking = async {
            loop {
                read.clone().send("").await;
            }
        };
        let statements = [(effect, "*", &["ListBucket"][..], "")];
        tokio::select! { () = cluster.set_policy("test", &statements) => {}, () = asking => {} }
        read.clone().send("").await.is(status, "");
    }
}

pub async fn set_versioning(cluster: &Cluster, bucket: &str, status: &str) {
    cluster.s3_ok(&format!("PUT /{bucket}"), "").await;
    cluster.s3_ok(&format!("PUT /{bucket}?versioning"), versioning(status)).await;
}

fn versioning(status: &str) -> String {
    format!("<VersioningConfiguration><Status>{status}</Status></VersioningConfiguration>")
}

async fn versions(cluster: &Cluster, bucket: &str) -> Vec<Version> {
    cluster.client().list_versions(bucket, "").try_collect().await.unwrap()
}

/// Each version as `KEY=BYTES`, or `KEY!` for a delete marker.
async fn contents(cluster: &Cluster, bucket: &str) -> Vec<String> {
    let (client, mut lines) = (cluster.client(), Vec::new());
    for Version { object, delete_marker, .. } in versions(cluster, bucket).await {
        lines.push(
            match client.get_stream(bucket, &object.key, &GetOptions::default().version(&object.version)).await {
                Ok(download) => format!("{}={}", object.key, String::from_utf8_lossy(&download.bytes().await.unwrap())),
                Err(error) if error.kind() == ErrorKind::NoSuchKey => {
                    format!("{}{}", object.key, if delete_marker { '!' } else { '?' })
                }
                Err(error) => panic!("{error}"),
            },
        );
    }
    lines
}

async fn every_write_and_delete_is_a_version_that_can_be_read_and_undone(cluster: &Cluster) {
    let client = cluster.client();
    client.create_bucket("history").await.unwrap();
    let first = client.put("history", "k", "first").await.unwrap();
    set_versioning(cluster, "history", "Enabled").await;
    let (large, if_first) = (data(1, STRIPE + 1), PutOptions::default().if_version(&first.version));
    let second = client.put_with("history", "k", large.clone(), &if_first).await.unwrap();
    assert_eq!(
        client.put_with("history", "k", "stale", &if_first).await.unwrap_err().kind(),
        ErrorKind::ConditionFailed
    );
    let third = cluster.s3_ok("PUT /history/k", "third").await.header("x-amz-version-id").unwrap().to_owned();
    assert_eq!(client.stat("history", "k").await.unwrap().version, third);

    assert_eq!(
        [client.delete("history", "k").await.unwrap(), client.delete("history", "k").await.unwrap()],
        [true, false]
    );
    let gone = cluster.s3("GET /history/k").send("").await.is(404, "NoSuchKey");
    let marker = gone.header("x-amz-version-id").unwrap();
    assert_eq!((gone.header("x-amz-delete-marker"), cluster.json("ls history")), (Some("true"), serde_json::json!([])));
    cluster.s3(&format!("GET /history/k?versionId={marker}")).send("").await.is(405, "delete marker");
    cluster.s3("DELETE /history/k").header("if-match", "*").send("").await.is(412, "delete marker");
    fails(&mut cluster.command("rb history"), "ls --versions");
    let listed = cluster.json("ls --versions history");
    let listed = listed
        .as_array()
        .unwrap()
        .iter()
        .map(|it| (it["version"].as_str().unwrap(), it["latest"] == true, it["null_version"] == true));
    assert!(listed.eq([
        (marker, true, false),
        (&third, false, false),
        (&second.version, false, false),
        (&first.version, false, true)
    ]));

    // Old versions outlast a compaction, which merges their packs.
    cluster.run("compact");
    assert_eq!(cluster.run("get history/k - --version null"), "first");
    assert!(cluster.s3_ok(&format!("GET /history/k?versionId={}", second.version), "").await.body == large);
    assert_eq!(cluster.json(&format!("stat history/k --version {third}"))["size"], 5);
    fails(&mut cluster.command("get history/k - --version 12"), "not the id of a version");
    fails(&mut cluster.command(&format!("rm history/other --version {third}")), "there is no version");

    cluster.run(&format!("rm history/k --version {marker}"));
    assert_eq!(client.get("history", "k").await.unwrap(), "third");
    cluster.s3("PUT /history/k").header("x-amz-copy-source", "history/k?versionId=null").send("").await.is(200, "");
    assert_eq!(client.get("history", "k").await.unwrap(), "first");
    for version in versions(cluster, "history").await {
        assert_eq!(client.stat("history", "k").await.unwrap().version, version.object.version);
        assert!(client.delete_version("history", "k", &version.object.version).await.unwrap());
    }
    client.delete_bucket("history").await.unwrap();
}

async fn suspension_replaces_only_the_null_version(cluster: &Cluster) {
    for (status, line, body, expected) in [
        ("Suspended", "PUT", "a", "k=a"),
        ("Enabled", "PUT", "b", "k=b k=a"),
        ("Suspended", "PUT", "c", "k=c k=b"),
        ("Suspended", "DELETE", "", "k! k=b"),
        ("Enabled", "PUT", "d", "k=d k! k=b"),
        ("Suspended", "PUT", "e", "k=e k=d k=b"),
    ] {
        set_versioning(cluster, "paused", status).await;
        cluster.s3_ok(&format!("{line} /paused/k"), body).await;
        assert_eq!(contents(cluster, "paused").await.join(" "), expected);
    }
    cluster.s3_ok("DELETE /paused/k?versionId=null", "").await;
    cluster.s3("GET /paused/k").send("").await.is(200, "d");
    cluster.s3("GET /paused/k?versionId=null").send("").await.is(404, "NoSuchVersion");
}

async fn versions_are_listed_in_order_whatever_the_page_size(cluster: &Cluster) {
    let (client, keys) = (cluster.client(), ["a", "a\0", "a/1", "a/2", "b", "c/1", "d"]);
    client.create_bucket("listed").await.unwrap();
    client.put("listed", "b", "").await.unwrap();
    set_versioning(cluster, "listed", "Enabled").await;
    for key in keys.iter().chain(&keys[..4]) {
        client.put("listed", key, "").await.unwrap();
    }
    for key in ["a\0", "c/1"] {
        client.delete("listed", key).await.unwrap();
    }
    for (prefix, delimiter, expected) in [
        ("", "", "a= a= a\0! a\0= a\0= a/1= a/1= a/2= a/2= b= b= c/1! c/1= d="),
        ("", "/", "a/ a= a= a\0! a\0= a\0= b= b= c/ d="),
        ("a\0", "/", "a\0! a\0= a\0="),
    ] {
        for limit in [1, 2, 3, 1000] {
            let options = ListOptions::default().prefix(prefix).delimiter(delimiter).limit(limit);
            let (mut found, mut prefixes, mut next) = (Vec::new(), Vec::new(), Some(None));
            while let Some(after) = next {
                let page = client.list_versions_page("listed", &options, after).await.unwrap();
                assert!(page.versions.len() + page.prefixes.len() <= limit as usize);
                found.extend(
                    page.versions
                        .iter()
                        .map(|it| format!("{}{}", it.object.key, if it.delete_marker { '!' } else { '=' })),
                );
                prefixes.extend(page.prefixes);
                next = page.next.map(Some);
            }
            let (expected_prefixes, expected): (Vec<_>, Vec<_>) = expected.split(' ').partition(|it| it.ends_with('/'));
            assert_eq!(found, expected, "in pages of {limit}");
            assert_eq!(prefixes, expected_prefixes, "in pages of {limit}");
        }
    }
    let xml = cluster.s3_ok("GET /listed?versions&prefix=c", "").await.text();
    assert!(xml.find("<DeleteMarker>").unwrap() < xml.find("<Version>").unwrap(), "{xml}");
}

async fn racing_writers_and_deleters_lose_no_version(cluster: &Cluster) {
    let client = &cluster.client();
    set_versioning(cluster, "raced", "Enabled").await;
    let puts = (0..24).map(|seed| client.put("raced", "k", data(seed, if seed % 6 == 0 { 300_000 } else { 10 })));
    let mut written: Vec<_> =
        futures::future::try_join_all(puts).await.unwrap().into_iter().map(|it| it.version).collect();
    written.sort_by(|one, other| other.cmp(one));
    assert!(versions(cluster, "raced").await.iter().map(|it| &it.object.version).eq(&written));
    let batch: String =
        written[..23].iter().map(|it| format!("<Object><Key>k</Key><VersionId>{it}</VersionId></Object>")).collect();
    assert!(!cluster.s3_ok("POST /raced?delete", format!("<Delete>{batch}</Delete>")).await.text().contains("<Error>"));
    assert_eq!(
        (versions(cluster, "raced").await.len(), &client.stat("raced", "k").await.unwrap().version),
        (1, &written[23])
    );
}

fn retention(mode: &str, seconds: u64) -> String {
    let date = humantime::format_rfc3339_millis(SystemTime::now() + Duration::from_secs(seconds));
    format!("<Retention><Mode>{mode}</Mode><RetainUntilDate>{date}</RetainUntilDate></Retention>")
}

fn hold(status: &str) -> String {
    format!("<LegalHold><Status>{status}</Status></LegalHold>")
}

async fn set_rules(cluster: &Cluster, bucket: &str, rules: &[(&str, &str)]) {
    let rule = |(filter, action): &(&str, &str)| {
        format!("<Rule><Status>Enabled</Status><Filter>{filter}</Filter>{action}</Rule>")
    };
    let rules: String = rules.iter().map(rule).collect();
    cluster
        .s3_ok(&format!("PUT /{bucket}?lifecycle"), format!("<LifecycleConfiguration>{rules}</LifecycleConfiguration>"))
        .await;
}

const EXPIRE: &str = "<Expiration><Days>1</Days></Expiration>";
const EXPIRE_OLD: &str =
    "<NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays></NoncurrentVersionExpiration>";

async fn comes_to(cluster: &Cluster, bucket: &str, expected: &str) {
    until(&format!("{bucket} has {expected}"), async || contents(cluster, bucket).await.join(" ") == expected).await;
}

async fn nothing_removes_a_locked_version(cluster: &Cluster) {
    let client = cluster.client();
    cluster.s3("PUT /vault").header("x-amz-bucket-object-lock-enabled", "true").send("").await.is(200, "");
    let mut ids = Vec::new();
    for key in ["complied", "free", "held", "lapsing"] {
        ids.push(client.put("vault", key, "x").await.unwrap().version);
    }
    let default = "<Rule><DefaultRetention><Mode>GOVERNANCE</Mode><Days>1</Days></DefaultRetention></Rule>";
    let configuration = format!(
        "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled>{default}</ObjectLockConfiguration>"
    );
    cluster.s3_ok("PUT /vault?object-lock", &configuration).await;
    cluster.s3("PUT /test?object-lock").send(&configuration).await.is(409, "needs versioning");
    let governed = client.put("vault", "governed", "x").await.unwrap().version;
    cluster.s3_ok("PUT /vault/complied?retention", retention("COMPLIANCE", 3600)).await;
    cluster.s3_ok("PUT /vault/held?legal-hold", hold("ON")).await;

    for (key, version) in [("complied", &ids[0]), ("held", &ids[2]), ("governed", &governed)] {
        assert_eq!(client.delete_version("vault", key, version).await.unwrap_err().kind(), ErrorKind::Locked);
        cluster.s3(&format!("DELETE /vault/{key}?versionId={version}")).send("").await.is(403, "AccessDenied");
    }
    fails(
        &mut cluster.command(&format!("rm vault/complied --version {} --bypass-governance", ids[0])),
        "compliance mode",
    );
    fails(&mut cluster.command(&format!("rm vault/held --version {} --bypass-governance", ids[2])), "legal hold");
    for weaker in [retention("COMPLIANCE", 60), retention("GOVERNANCE", 7200), "<Retention/>".into()] {
        let request = cluster.s3("PUT /vault/complied?retention").header("x-amz-bypass-governance-retention", "true");
        request.send(weaker).await.is(403, "compliance mode");
    }
    cluster.s3("PUT /vault?versioning").send(versioning("Suspended")).await.is(409, "InvalidBucketState");

    cluster.s3_ok("PUT /vault/lapsing?retention", retention("COMPLIANCE", 5)).await;
    set_rules(cluster, "vault", &[("", EXPIRE), ("", EXPIRE_OLD)]).await;
    let locked = "complied! complied=x governed! governed=x held! held=x";
    comes_to(cluster, "vault", locked).await;
    cluster.run("recode vault --profile racks=3,width=2,locality=1,data-racks=1,helpers=2 --wait --timeout 5m");
    cluster.run("compact");
    fails(&mut cluster.command("rb vault"), "old versions");
    assert_eq!(contents(cluster, "vault").await.join(" "), locked);
    assert_eq!(client.delete_version("vault", "complied", &ids[0]).await.unwrap_err().kind(), ErrorKind::Locked);

    cluster.run(&format!("rm vault/governed --version {governed} --bypass-governance"));
    cluster.s3_ok(&format!("PUT /vault/held?legal-hold&versionId={}", ids[2]), hold("OFF")).await;
    comes_to(cluster, "vault", "complied! complied=x").await;
}

async fn rules_expire_what_they_cover_and_nothing_else(cluster: &Cluster) {
    let client = cluster.client();
    client.create_bucket("plain").await.unwrap();
    let fill = async |when: &str| {
        for (key, body, tags) in [
            ("age/", "", ""),
            ("date/", "", ""),
            ("later/", "", ""),
            ("size/", "12", ""),
            ("size/big-", "123", ""),
            ("tag/", "", "t=1"),
            ("tag/other-", "", "t=2"),
        ] {
            cluster.s3(&format!("PUT /plain/{key}{when}")).header("x-amz-tagging", tags).send(body).await.is(200, "");
        }
        for key in ["age", "later"] {
            cluster.s3_ok(&format!("POST /plain/{key}/{when}?uploads"), "").await;
        }
    };
    fill("before").await;
    let abort =
        "<AbortIncompleteMultipartUpload><DaysAfterInitiation>1</DaysAfterInitiation></AbortIncompleteMultipartUpload>";
    let rules = [
        ("<Prefix>age/</Prefix>", &*format!("{EXPIRE}{abort}")),
        ("<Prefix>date/</Prefix>", "<Expiration><Date>2020-01-01T00:00:00Z</Date></Expiration>"),
        ("<Prefix>later/</Prefix>", "<Expiration><Date>2099-01-01T00:00:00Z</Date></Expiration>"),
        ("<And><Prefix>size/</Prefix><ObjectSizeGreaterThan>2</ObjectSizeGreaterThan></And>", EXPIRE),
        ("<Tag><Key>t</Key><Value>1</Value></Tag>", EXPIRE),
    ];
    set_rules(cluster, "plain", &rules).await;
    fill("after").await;
    let left = "later/after= later/before= size/after=12 size/before=12 tag/other-after=";
    comes_to(cluster, "plain", &format!("{left} tag/other-before=")).await;
    let announced = cluster.s3_ok("HEAD /plain/later/after", "").await;
    assert!(announced.header("x-amz-expiration").unwrap().contains("01 Jan 2099"));
    cluster
        .s3_ok(
            "PUT /plain/tag/other-before?tagging",
            "<Tagging><TagSet><Tag><Key>t</Key><Value>1</Value></Tag></TagSet></Tagging>",
        )
        .await;
    comes_to(cluster, "plain", left).await;
    let uploads = async |prefix| {
        cluster.s3_ok(&format!("GET /plain?uploads&prefix={prefix}"), "").await.text().matches("<Upload>").count()
    };
    until("the uploads are aborted", async || uploads("age").await == 0).await;
    assert_eq!(uploads("later").await, 2);

    set_versioning(cluster, "pruned", "Enabled").await;
    let keep_two = EXPIRE_OLD
        .replace("</NoncurrentDays>", "</NoncurrentDays><NewerNoncurrentVersions>2</NewerNoncurrentVersions>");
    let markers =
        format!("{EXPIRE_OLD}<Expiration><ExpiredObjectDeleteMarker>true</ExpiredObjectDeleteMarker></Expiration>");
    set_rules(cluster, "pruned", &[("<Prefix>k</Prefix>", &keep_two), ("<Prefix>m</Prefix>", &markers)]).await;
    for (bodies, expected) in [("1234", "k=4 k=3 k=2"), ("5", "k=5 k=4 k=3")] {
        for body in bodies.chars() {
            client.put("pruned", "k", body.to_string()).await.unwrap();
        }
        client.put("pruned", "m", "").await.unwrap();
        client.delete("pruned", "m").await.unwrap();
        comes_to(cluster, "pruned", expected).await;
    }
}

async fn recovery_keeps_versions_locks_policies_and_what_is_due(cluster: &Cluster) {
    cluster.set_policy("paused", &[("Allow", "*", &["GetObject"], "")]).await;
    let state = async || (contents(cluster, "paused").await, contents(cluster, "vault").await, cluster.json("ls"));
    let before = state().await;
    cluster.lose_the_metadata().await;
    cluster.s3("GET /_health/ready").by("").send("").await.is(503, "");
    cluster.run("recover");
    cluster.healthy().await;
    cluster.run("purge");
    // This moves the old versions out of their packs, which needs the index of members.
    cluster.run("compact");
    assert_eq!(state().await, before);
    cluster.s3("GET /paused/k").by("").send("").await.is(200, "d");
    let locked = versions(cluster, "vault").await.pop().unwrap().object.version;
    assert_eq!(
        cluster.client().delete_version("vault", "complied", &locked).await.unwrap_err().kind(),
        ErrorKind::Locked
    );
    // Only the schedule, which was lost, knew that this one was waiting.
    cluster.client().put("pruned", "k", "6").await.unwrap();
    comes_to(cluster, "pruned", "k=6 k=5 k=4").await;
}
