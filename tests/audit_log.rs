//! Who changed what, and keys that expire.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use futures::TryStreamExt;
use tamarack_client::ErrorKind;
use tamarack_client::admin::{Access, AuditEvent};

use crate::harness::{BUCKET, Cluster, fails, until};

on_one_cluster!(keys_expire_and_changes_are_logged:
    a_key_stops_working_at_its_time_and_can_still_be_removed,
    each_change_is_logged_with_its_author_and_a_refused_or_idle_one_is_not,
    the_log_has_pages_outlives_the_coordinators_disks_and_is_trimmed,
);

async fn log(cluster: &Cluster, since: SystemTime) -> Vec<AuditEvent> {
    cluster.admin().audit_log(since).try_collect().await.unwrap()
}

async fn a_key_stops_working_at_its_time_and_can_still_be_removed(cluster: &Cluster) {
    let make = |when: &str| {
        let made = cluster.json(&format!("key create temporary --read test --expires {when}"));
        ["id", "secret"].map(|it| made[it].as_str().unwrap().to_owned())
    };
    let (short, long) = (make("2s"), make("2099-01-31"));
    let list = async |key: &[String; 2]| cluster.builder().access_key(key.join(":")).build().unwrap().buckets().await;
    until("it expires", async || list(&short).await.is_err()).await;
    let refusal = list(&short).await.unwrap_err();
    assert!(refusal.kind() == ErrorKind::Unauthenticated && refusal.to_string().contains("expired at"), "{refusal}");
    cluster.s3("GET /test").by(&short.join(":")).send("").await.is(403, "expired at");
    list(&long).await.unwrap();
    let listed = cluster.run("key ls");
    assert!(listed.contains("(expired)") && listed.contains("2099-01-31T00:00:00Z"), "{listed}");
    cluster.run(&format!("key rm {}", short[0]));
    fails(&mut cluster.command("key create --read test --expires 2001-01-31"), "in the past");
    fails(&mut cluster.command("key create --read test --expires 90"), "not a duration or a date");
}

async fn each_change_is_logged_with_its_author_and_a_refused_or_idle_one_is_not(cluster: &Cluster) {
    let since = SystemTime::now();
    let made = cluster.admin().create_key("ops\n\u{1b}[2J", &[("*", Access::Admin)]).await.unwrap();
    let id = made.key.unwrap().id;
    let key = format!("{id}:{}", made.secret);
    let s3 = |line: &str| cluster.s3(line).by(&key);
    s3("PUT /vault").header("x-amz-bucket-object-lock-enabled", "true").send("").await.is(200, "");
    let policy =
        r#"{"Statement":{"Effect":"Allow","Principal":"*","Action":"s3:GetObject","Resource":"arn:aws:s3:::vault/*"}}"#;
    for (body, status) in [(policy, 204), (policy, 204), ("{", 400)] {
        s3("PUT /vault?policy").send(body).await.is(status, "");
    }
    s3("DELETE /vault?policy").send("").await.is(204, "");
    let version = cluster.client().put("vault", "k", "x").await.unwrap().version;
    let retention =
        "<Retention><Mode>GOVERNANCE</Mode><RetainUntilDate>2099-01-01T00:00:00Z</RetainUntilDate></Retention>";
    s3("PUT /vault/k?retention").send(retention).await.is(200, "");
    let client = cluster.builder().access_key(&key).build().unwrap();
    client.delete_version("vault", "k", &version).await.unwrap_err();
    client.delete_governed_version("vault", "k", &version).await.unwrap();
    client.delete_bucket("vault").await.unwrap();
    client.admin().recode(BUCKET, Some("racks=2,width=2,locality=1,data-racks=1,helpers=1")).await.unwrap();
    client.admin().delete_key(&id).await.unwrap();

    let events = log(cluster, since).await;
    let mut theirs =
        Vec::from_iter(events.iter().filter(|it| it.key_id == id).map(|it| format!("{} {}", it.action, it.target)));
    // These three are of one commit, and so in no order.
    theirs[..3].sort();
    let expected = [
        "bucket.create vault",
        "bucket.lock vault",
        "bucket.versioning vault",
        "bucket.policy vault",
        "bucket.policy vault",
        "object.lock vault/k",
        "object.bypass-governance vault/k",
        "bucket.delete vault",
        "placement.recode test",
        &format!("key.delete {id}"),
    ];
    assert_eq!(theirs, expected);
    assert_eq!([&events[0].action, &events[0].key_name, &events[0].target], ["key.create", "root", &id]);
    assert!(events.iter().all(|it| it.address == "127.0.0.1") && events.iter().any(|it| it.detail == policy));
    let text = cluster.run("audit --since 1h");
    assert!(
        text.contains("governance until 2099-01-01") && !text.contains('\u{1b}') && !text.contains(&made.secret),
        "{text}"
    );
    fails(
        cluster.command("audit").env("TAMARACK_ACCESS_KEY", cluster.new_key("*", Access::Read).await),
        "no admin access",
    );
}

async fn the_log_has_pages_outlives_the_coordinators_disks_and_is_trimmed(cluster: &Cluster) {
    let (known, admin) = (log(cluster, UNIX_EPOCH).await.len(), cluster.admin());
    futures::future::try_join_all((0..250).map(|_| admin.create_key("", &[(BUCKET, Access::Read)]))).await.unwrap();
    let before = log(cluster, UNIX_EPOCH).await;
    assert!(before.len() == known + 250 && before.is_sorted_by_key(|it| it.unix_ms));
    assert_eq!(log(cluster, SystemTime::now() + Duration::from_secs(1)).await, []);
    cluster.lose_the_metadata().await;
    cluster.run("recover");
    let after = log(cluster, UNIX_EPOCH).await;
    assert!(after.starts_with(&before) && after[before.len()].action == "cluster.recover");
    cluster.reconfigure_coordinators("audit-retention = \"1s\"");
    until("it is trimmed", async || log(cluster, UNIX_EPOCH).await.is_empty()).await;
}
