//! Who a policy takes the caller for, behind a proxy and otherwise.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use tamarack_client::ErrorKind;

use crate::harness::{Cluster, SMALL_PROFILE, Server, fails, repository, succeeds};

on_one_cluster!(no_rule_fails_open:
    a_request_that_a_stranger_has_forwarded_has_no_address,
    a_denial_on_a_tag_ignores_the_case_of_its_name,
    restricting_public_buckets_shuts_out_a_network_too,
    a_denial_of_a_source_binds_every_kind_of_copy,
);

/// Makes `bucket`, with the object `k` and a policy of one statement for anyone.
async fn bucket_with(cluster: &Cluster, bucket: &str, effect: &str, action: &str, condition: Value) {
    cluster.run(&format!("mb {bucket}"));
    cluster
        .s3(&format!("PUT /{bucket}/k"))
        .header("x-amz-tagging", "classification=secret")
        .send("bytes")
        .await
        .is(200, "");
    let resource = format!("arn:aws:s3:::{bucket}/*");
    let statement =
        json!({ "Effect": effect, "Principal": "*", "Action": action, "Resource": resource, "Condition": condition });
    cluster.s3_ok(&format!("PUT /{bucket}?policy"), json!({ "Statement": [statement] }).to_string()).await;
}

async fn a_request_that_a_stranger_has_forwarded_has_no_address(cluster: &Cluster) {
    bucket_with(cluster, "office", "Allow", "s3:GetObject", json!({ "IpAddress": { "aws:SourceIp": "127.0.0.1" } }))
        .await;
    bucket_with(cluster, "barred", "Deny", "s3:GetObject", json!({ "IpAddress": { "aws:SourceIp": "192.0.2.0/24" } }))
        .await;
    for request in [cluster.s3("GET /office/k").by(""), cluster.s3("GET /barred/k")] {
        request.clone().send("").await.is(200, "bytes");
        for (name, value) in
            [("x-forwarded-for", "127.0.0.1"), ("forwarded", "for=192.0.2.7"), ("x-real-ip", "192.0.2.7")]
        {
            request.clone().header(name, value).send("").await.is(403, "AccessDenied");
        }
    }
}

async fn a_denial_on_a_tag_ignores_the_case_of_its_name(cluster: &Cluster) {
    let condition = json!({ "StringEquals": { "s3:ExistingObjectTag/Classification": "secret" } });
    bucket_with(cluster, "tagged", "Deny", "s3:GetObject", condition).await;
    cluster.s3("GET /tagged/k").send("").await.is(403, "AccessDenied");
}

async fn restricting_public_buckets_shuts_out_a_network_too(cluster: &Cluster) {
    bucket_with(
        cluster,
        "blocked",
        "Allow",
        "s3:GetObject",
        json!({ "IpAddress": { "aws:SourceIp": "127.0.0.0/24" } }),
    )
    .await;
    let mut policy: Value = serde_json::from_slice(&cluster.s3_ok("GET /blocked?policy", "").await.body).unwrap();
    let public = json!({ "Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::blocked/open/*" });
    policy["Statement"].as_array_mut().unwrap().push(public);
    cluster.s3_ok("PUT /blocked?policy", policy.to_string()).await;
    cluster.s3("GET /blocked/k").by("").send("").await.is(200, "bytes");
    let block = "<PublicAccessBlockConfiguration><RestrictPublicBuckets>true</RestrictPublicBuckets></PublicAccessBlockConfiguration>";
    cluster.s3_ok("PUT /blocked?publicAccessBlock", block).await;
    cluster.s3("GET /blocked/k").by("").send("").await.is(403, "AccessDenied");
}

async fn a_denial_of_a_source_binds_every_kind_of_copy(cluster: &Cluster) {
    bucket_with(
        cluster,
        "copies",
        "Deny",
        "s3:PutObject",
        json!({ "StringLike": { "s3:x-amz-copy-source": "copies/k" } }),
    )
    .await;
    assert_eq!(cluster.client().copy(("copies", "k"), ("copies", "new")).await.unwrap_err().kind(), ErrorKind::Denied);
    fails(&mut cluster.command("cp s3://copies/k s3://copies/new"), "denie");
    for source in ["copies/k", "/copies/k", "copies%2F%6B", "copies/k?versionId=null"] {
        cluster.s3("PUT /copies/new").header("x-amz-copy-source", source).send("").await.is(403, "AccessDenied");
    }
}

/// `deploy/nginx.conf`, on loopback.
async fn nginx(cluster: &Cluster, port: u16) -> Server {
    let secrets = cluster.path("secrets/coordinator/coordinator").display().to_string();
    let site = fs::read_to_string(repository().join("deploy/nginx.conf")).unwrap();
    let site = site
        .replace("    server 10.0.0.2:7421;\n    server 10.0.0.3:7421;\n", "")
        .replace("10.0.0.1:7421", cluster.env["AWS_ENDPOINT_URL"].trim_start_matches("http://"))
        .replace("listen 443", &format!("listen 127.0.0.1:{port}"))
        .replace("/etc/nginx/s3", &secrets);
    assert!(!site.contains("10.0.0."), "deploy/nginx.conf has other servers now");
    let main = "daemon off; master_process off; pid nginx.pid; events {}";
    fs::write(cluster.scratch("nginx.conf"), format!("{main} http {{ access_log off;\n{site} }}")).unwrap();
    Server::start(Command::new("nginx").args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(cluster.scratch("")), port)
        .await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nginx, curl and the AWS CLI; run tests/run-ignored"]
async fn through_nginx_policies_forms_presigned_urls_and_the_audit_log_see_the_true_client() {
    const OFFICE: &str = "127.0.0.9";
    const OUTSIDER: &str = "127.0.0.66";
    let (cluster, front) = (Cluster::up(&format!("{SMALL_PROFILE} --processes one")).await, Cluster::prepare());
    let (_nginx, url) = (nginx(&cluster, front.port()).await, format!("https://127.0.0.1:{}", front.port()));
    let curl = |from: &str, words: &str| {
        let authority = &cluster.env["TAMARACK_CA"];
        let claim = format!("-H x-forwarded-for:{OFFICE} -H x-real-ip:{OFFICE} -H forwarded:for={OFFICE}");
        succeeds(
            &mut cluster
                .program(Command::new("curl"), &format!("-si --cacert {authority} --interface {from} {claim} {words}")),
        )
    };
    let is_allowed = |from: &str, words: &str| !curl(from, words).contains("<Code>AccessDenied");
    // nginx is in the office too.
    let office = json!({ "aws:SourceIp": "127.0.0.0/28" });
    bucket_with(
        &cluster,
        "office",
        "Allow",
        "s3:*Object",
        json!({ "IpAddress": office, "Bool": { "aws:SecureTransport": true } }),
    )
    .await;
    bucket_with(&cluster, "signed", "Deny", "s3:GetObject", json!({ "NotIpAddress": office })).await;
    fs::write(cluster.scratch("file"), vec![b'x'; 2 << 20]).unwrap();
    let requests = [
        format!("{url}/office/k"),
        format!("-F key=posted -F file=@file {url}/office"),
        cluster.run(&format!("presign signed/k --s3-endpoint {url}")),
    ];
    for request in &requests {
        assert!(
            !is_allowed(OFFICE, request) && !is_allowed(OUTSIDER, request),
            "while nginx is not trusted: {request}"
        );
    }

    cluster.reconfigure("coordinator", "trusted-proxy = '127.0.0.1'");
    cluster.healthy().await;
    for request in &requests {
        assert!(curl(OFFICE, request).contains("HTTP/1.1 20") && !is_allowed(OUTSIDER, request), "{request}");
    }
    assert!(curl(OFFICE, &requests[1]).contains(&format!("location: {url}/office/posted")));
    let key = &cluster.env["TAMARACK_ACCESS_KEY"];
    let signed = format!("--aws-sigv4 aws:amz:us-east-1:s3 -u {key} -H x-amz-content-sha256:UNSIGNED-PAYLOAD");
    let mut make =
        cluster.program(Command::new("curl"), &format!("-sf --interface {OUTSIDER} {signed} -X PUT {url}/audited"));
    succeeds(make.args(["--cacert", &cluster.env["TAMARACK_CA"]]));
    let log = cluster.json("audit");
    let entry = log.as_array().unwrap().iter().find(|it| it["target"] == "audited").unwrap();
    assert_eq!([&entry["address"], &entry["proxy"]], [OUTSIDER, "127.0.0.1"]);
    let upload = format!("s3 cp file s3://test/file --endpoint-url {url} --ca-bundle {}", cluster.env["TAMARACK_CA"]);
    succeeds(&mut cluster.program(Command::new("aws"), &upload));
    assert_eq!(cluster.json("stat test/file")["size"], 2 << 20);
}
