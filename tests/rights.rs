//! Every action, by every kind of caller, over S3 and over gRPC.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use tamarack_client::admin::Access::{self, Admin, Read, Write};
use tamarack_client::{Client, Error, ErrorKind, GetOptions, ListOptions};
use tamarack_objects::access::Action;

use crate::harness::Cluster;
use crate::versions::set_versioning;

/// A request, the access that a key needs for it, and its actions. The first is the one that it is there to test.
/// `V` stands for a version, and `L` for a new one in governance mode. None has any effect that matters to the next.
#[rustfmt::skip]
const TABLE: &[(&str, Access, &str)] = &[
    ("GET /k", Read, "GetObject"),
    ("HEAD /k", Read, "GetObject"),
    ("GET /k?versionId=V", Read, "GetObjectVersion"),
    ("GET /k?attributes x-amz-object-attributes:ETag", Read, "GetObjectAttributes GetObject"),
    ("GET /k?attributes&versionId=V x-amz-object-attributes:ETag", Read, "GetObjectVersionAttributes GetObjectVersion"),
    ("GET /k?tagging", Read, "GetObjectTagging"),
    ("GET /k?tagging&versionId=V", Read, "GetObjectVersionTagging"),
    ("GET /k?acl", Read, "GetObjectAcl"),
    ("GET /k?acl&versionId=V", Read, "GetObjectVersionAcl"),
    ("GET /k?retention", Read, "GetObjectRetention"),
    ("GET /k?legal-hold", Read, "GetObjectLegalHold"),
    ("GET /k?uploadId=00", Read, "ListMultipartUploadParts"),
    ("PUT /new", Write, "PutObject"),
    ("PUT /new x-amz-copy-source:guarded/k", Write, "PutObject GetObject"),
    ("PUT /new x-amz-copy-source:guarded/k", Write, "GetObject PutObject"),
    ("PUT /new x-amz-tagging:a=b", Write, "PutObjectTagging PutObject"),
    ("PUT /new x-amz-object-lock-legal-hold:ON", Admin, "PutObjectLegalHold PutObject"),
    ("POST /new?uploads", Write, "PutObject"),
    ("PUT /new?uploadId=00&partNumber=1", Write, "PutObject"),
    ("PUT /new?uploadId=00&partNumber=1 x-amz-copy-source:guarded/k", Write, "GetObject PutObject"),
    ("POST /new?uploadId=00", Write, "PutObject"),
    ("DELETE /new?uploadId=00", Write, "AbortMultipartUpload"),
    ("DELETE /new", Write, "DeleteObject"),
    ("DELETE /new?versionId=V", Write, "DeleteObjectVersion"),
    ("POST ?delete <Delete><Object><Key>new</Key></Object></Delete>", Write, "DeleteObject"),
    ("POST ?delete <Delete><Object><Key>new</Key><VersionId>V</VersionId></Object></Delete>", Write, "DeleteObjectVersion"),
    ("DELETE /locked?versionId=L x-amz-bypass-governance-retention:true", Admin, "BypassGovernanceRetention DeleteObjectVersion"),
    ("PUT /k?tagging <Tagging><TagSet/></Tagging>", Write, "PutObjectTagging"),
    ("PUT /k?tagging&versionId=V <Tagging><TagSet/></Tagging>", Write, "PutObjectVersionTagging"),
    ("DELETE /k?tagging", Write, "DeleteObjectTagging"),
    ("DELETE /k?tagging&versionId=V", Write, "DeleteObjectVersionTagging"),
    ("PUT /k?acl x-amz-acl:private", Write, "PutObjectAcl"),
    ("PUT /k?acl&versionId=V x-amz-acl:private", Write, "PutObjectVersionAcl"),
    ("PUT /k?retention <Retention/>", Write, "PutObjectRetention"),
    ("PUT /k?legal-hold <LegalHold><Status>OFF</Status></LegalHold>", Admin, "PutObjectLegalHold"),
    ("HEAD ?", Read, "ListBucket"),
    ("GET ?", Read, "ListBucket"),
    ("GET ?list-type=2", Read, "ListBucket"),
    ("GET ?versions", Read, "ListBucketVersions"),
    ("GET ?uploads", Read, "ListBucketMultipartUploads"),
    ("GET ?location", Read, "GetBucketLocation"),
    ("GET ?versioning", Read, "GetBucketVersioning"),
    ("GET ?object-lock", Read, "GetBucketObjectLockConfiguration"),
    ("GET ?lifecycle", Read, "GetLifecycleConfiguration"),
    ("GET ?cors", Read, "GetBucketCORS"),
    ("GET ?tagging", Read, "GetBucketTagging"),
    ("GET ?acl", Read, "GetBucketAcl"),
    ("GET ?policyStatus", Read, "GetBucketPolicyStatus"),
    ("GET ?publicAccessBlock", Read, "GetBucketPublicAccessBlock"),
    ("GET ?ownershipControls", Read, "GetBucketOwnershipControls"),
    ("GET ?encryption", Read, "GetEncryptionConfiguration"),
    ("GET ?website", Read, "GetBucketWebsite"),
    ("GET ?notification", Read, "GetBucketNotification"),
    ("GET ?replication", Read, "GetReplicationConfiguration"),
    ("GET ?logging", Read, "GetBucketLogging"),
    ("GET ?requestPayment", Read, "GetBucketRequestPayment"),
    ("GET ?accelerate", Read, "GetAccelerateConfiguration"),
    ("GET ?policy", Admin, "GetBucketPolicy"),
    ("grpc get", Read, "GetObject"),
    ("grpc stat", Read, "GetObject"),
    ("grpc get-version", Read, "GetObjectVersion"),
    ("grpc stat-version", Read, "GetObjectVersion"),
    ("grpc list", Read, "ListBucket"),
    ("grpc list-versions", Read, "ListBucketVersions"),
    ("grpc put", Write, "PutObject"),
    ("grpc delete", Write, "DeleteObject"),
    ("grpc delete-version", Write, "DeleteObjectVersion"),
    ("grpc delete-governed=L", Admin, "BypassGovernanceRetention DeleteObjectVersion"),
];

/// These need admin access, whatever a policy allows.
const SETTINGS: &[(&str, &str)] = &[
    ("PUT ?", "CreateBucket"),
    ("DELETE ?", "DeleteBucket"),
    ("PUT ?policy", "PutBucketPolicy"),
    ("DELETE ?policy", "DeleteBucketPolicy"),
    ("PUT ?versioning", "PutBucketVersioning"),
    ("PUT ?object-lock", "PutBucketObjectLockConfiguration"),
    ("PUT ?lifecycle", "PutLifecycleConfiguration"),
    ("DELETE ?lifecycle", "PutLifecycleConfiguration"),
    ("PUT ?cors", "PutBucketCORS"),
    ("DELETE ?cors", "PutBucketCORS"),
    ("PUT ?encryption", "PutEncryptionConfiguration"),
    ("DELETE ?encryption", "PutEncryptionConfiguration"),
    ("PUT ?tagging", "PutBucketTagging"),
    ("DELETE ?tagging", "PutBucketTagging"),
    ("PUT ?acl", "PutBucketAcl"),
    ("PUT ?publicAccessBlock", "PutBucketPublicAccessBlock"),
    ("DELETE ?publicAccessBlock", "PutBucketPublicAccessBlock"),
    ("PUT ?ownershipControls", "PutBucketOwnershipControls"),
    ("grpc create-bucket", "CreateBucket"),
    ("grpc delete-bucket", "DeleteBucket"),
];
const GUARDED: &str = "guarded";

struct Caller {
    name: &'static str,
    access: Option<Access>,
    key: String,
    client: Client,
}

impl Caller {
    fn new(cluster: &Cluster, name: &'static str, access: Option<Access>, key: String) -> Self {
        let builder = if key.is_empty() { cluster.keyless_builder() } else { cluster.builder().access_key(&key) };
        Self { name, access, client: builder.build().unwrap(), key }
    }

    fn id(&self) -> &str {
        self.key.split(':').next().unwrap()
    }

    async fn call(&self, call: &str, version: &str) -> Result<(), Error> {
        let (client, options) = (&self.client, ListOptions::default());
        match call.split_once('=').unwrap_or((call, "")) {
            ("get", _) => client.get(GUARDED, "k").await.map(drop),
            ("stat", _) => client.stat(GUARDED, "k").await.map(drop),
            ("get-version", _) => {
                client.get_stream(GUARDED, "k", &GetOptions::default().version(version)).await?.bytes().await.map(drop)
            }
            ("stat-version", _) => client.stat_version(GUARDED, "k", version).await.map(drop),
            ("list", _) => client.list_page(GUARDED, &options).await.map(drop),
            ("list-versions", _) => client.list_versions_page(GUARDED, &options, None).await.map(drop),
            ("put", _) => client.put(GUARDED, "new", "").await.map(drop),
            ("delete", _) => client.delete(GUARDED, "new").await.map(drop),
            ("delete-version", _) => client.delete_version(GUARDED, "new", version).await.map(drop),
            ("delete-governed", locked) => client.delete_governed_version(GUARDED, "locked", locked).await.map(drop),
            ("create-bucket", _) => client.create_bucket(GUARDED).await.map(drop),
            ("delete-bucket", _) => client.delete_bucket(GUARDED).await,
            _ => panic!("there is no call {call}"),
        }
    }

    /// Whether the request gets past the check of rights, whatever then comes of it.
    async fn may(&self, cluster: &Cluster, request: &str, version: &str, locked: &str) -> bool {
        let request = request
            .replace("=V", &format!("={version}"))
            .replace(">V<", &format!(">{version}<"))
            .replace("=L", &format!("={locked}"));
        let [method, target, rest] = [0, 1, 2].map(|it| request.split(' ').nth(it).unwrap_or_default());
        if method == "grpc" {
            return match self.call(target, version).await.map_err(|it| it.kind()) {
                Err(ErrorKind::Denied | ErrorKind::Unauthenticated) => false,
                Ok(()) | Err(ErrorKind::BucketExists | ErrorKind::BucketNotEmpty) => true,
                Err(other) => panic!("{request} by {}: {other:?}", self.name),
            };
        }
        let s3 = cluster.s3(&format!("{method} /{GUARDED}{target}")).by(&self.key);
        let answer = match rest.split_once(':') {
            Some((name, value)) => s3.header(name, value).send("").await,
            None => s3.send(rest).await,
        };
        assert!(answer.status < 500, "{request} by {}: {}", self.name, answer.text());
        answer.status != 403 && !answer.text().contains("AccessDenied")
    }
}

on_one_cluster! {
    rights_go_by_action:
    every_action_is_allowed_to_just_those_who_may,
    a_policy_reaches_only_its_keys_and_tells_no_more_than_it_allows,
    conditions_see_the_real_request_on_both_front_ends,
    a_version_is_judged_alike_under_each_of_its_names,
    a_new_object_is_judged_by_the_tags_that_it_will_have,
}

async fn every_action_is_allowed_to_just_those_who_may(cluster: &Cluster) {
    let rows = TABLE.iter().map(|&(request, access, actions)| (request, access, actions, true));
    let rows: Vec<_> = rows.chain(SETTINGS.iter().map(|&(request, action)| (request, Admin, action, false))).collect();
    let tested: BTreeSet<_> = rows.iter().map(|row| format!("s3:{}", row.2.split(' ').next().unwrap())).collect();
    assert_eq!(tested, Action::ALL.iter().map(ToString::to_string).collect());

    cluster.s3("PUT /guarded").header("x-amz-bucket-object-lock-enabled", "true").send("").await.is(200, "");
    let version = cluster.client().put(GUARDED, "k", "text").await.unwrap().version;
    let mut callers = vec![Caller::new(cluster, "anyone", None, String::new())];
    for (name, bucket, access) in
        [("stranger", "other", Admin), ("reader", GUARDED, Read), ("writer", GUARDED, Write), ("admin", GUARDED, Admin)]
    {
        callers.push(Caller::new(
            cluster,
            name,
            (bucket == GUARDED).then_some(access),
            cluster.new_key(bucket, access).await,
        ));
    }
    callers.push(Caller::new(cluster, "root", Some(Admin), cluster.env["TAMARACK_ACCESS_KEY"].clone()));
    let (stranger, admin, mut wrong) = (callers[1].id(), callers[4].id(), Vec::new());

    for (request, needed, actions, can_be_allowed) in rows {
        let actions: Vec<&str> = actions.split(' ').collect();
        let (allowed, own) = (if can_be_allowed { &actions[..] } else { &["*"] }, &actions[..1]);
        for (policy, statements) in [
            ("no policy", vec![]),
            (
                "allowed to the stranger, denied to the admin",
                vec![("Allow", stranger, allowed, ""), ("Deny", admin, own, "")],
            ),
            ("allowed to anyone", vec![("Allow", "*", allowed, "")]),
            ("allowed and denied to anyone", vec![("Allow", "*", allowed, ""), ("Deny", "*", own, "")]),
        ] {
            for (index, caller) in callers.iter().enumerate() {
                if index == 0 || request == "DELETE ?policy" {
                    match statements.is_empty() {
                        true => drop(cluster.s3_ok("DELETE /guarded?policy", "").await),
                        false => cluster.set_policy(GUARDED, &statements).await,
                    }
                }
                let has = |effect| statements.iter().any(|it| it.0 == effect && ["*", caller.id()].contains(&it.1));
                let is_exempt = caller.name == "root" && own[0].ends_with("BucketPolicy");
                let expected =
                    is_exempt || (!has("Deny") && (caller.access >= Some(needed) || (has("Allow") && can_be_allowed)));
                let locked = if request.contains("=L") { locked_version(cluster).await } else { String::new() };
                if caller.may(cluster, request, &version, &locked).await != expected {
                    wrong.push(format!("{request} by {} with {policy}: expected {expected}", caller.name));
                }
            }
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

async fn locked_version(cluster: &Cluster) -> String {
    let put = cluster.s3("PUT /guarded/locked").header("x-amz-object-lock-mode", "GOVERNANCE");
    let answer = put.header("x-amz-object-lock-retain-until-date", "2099-01-01T00:00:00Z").send("").await;
    answer.is(200, "").header("x-amz-version-id").unwrap().to_owned()
}

async fn a_policy_reaches_only_its_keys_and_tells_no_more_than_it_allows(cluster: &Cluster) {
    let anyone = async |line: &str| cluster.s3(line).by("").send("").await;
    let shown = || {
        cluster.json("ls").as_array().unwrap().iter().find(|it| it["name"] == "test").unwrap()["public_actions"].clone()
    };
    for key in ["pub/a", "private", "kept/a"] {
        cluster.s3_ok(&format!("PUT /test/{key}"), "text").await;
    }
    anyone("GET /test/pub/a").await.is(403, "AccessDenied");
    assert_eq!(shown(), json!([]));
    cluster
        .set_policy("test", &[("Allow", "*", &["GetObject"], "pub/"), ("Deny", "*", &["DeleteObject"], "kept/")])
        .await;
    assert_eq!(shown(), json!(["s3:GetObject"]));
    assert!(cluster.run("ls").contains("public: read"));
    anyone("GET /test/pub/a").await.is(200, "text");
    for line in [
        "GET /test/private",
        "GET /test/pub/missing",
        "GET /test",
        "GET /",
        "GET /unmade/k",
        "GET /test/pub/a?versionId=null",
    ] {
        anyone(line).await.is(403, "AccessDenied");
    }
    anyone("GET /test/pub/a?response-content-type=text/html").await.is(400, "signed");
    anyone("GET /test/pub/a?X-Amz-Credential=x").await.is(403, "signature");
    let keyless = cluster.keyless_builder().build().unwrap();
    assert_eq!(keyless.stat("test", "pub/missing").await.unwrap_err().kind(), ErrorKind::Unauthenticated);

    for (key, status) in [("pub/b", 200), ("b", 400)] {
        cluster.s3(&format!("PUT /test/{key}")).header("x-amz-acl", "public-read").send("").await.is(status, "");
    }
    // Naming the one version of an object is no way round the denial, and a batch is judged key by key.
    let version = cluster.client().stat("test", "kept/a").await.unwrap().version;
    for version in ["null", &version] {
        cluster.s3(&format!("DELETE /test/kept/a?versionId={version}")).send("").await.is(403, "denies");
    }
    let batch = "<Delete><Object><Key>kept/a</Key></Object><Object><Key>private</Key></Object></Delete>";
    cluster.s3("POST /test?delete").send(batch).await.is(200, "AccessDenied");
    assert_eq!(cluster.keys().await, ["kept/a", "pub/a", "pub/b"]);

    let unknown =
        r#"{"Statement": {"Effect": "Deny", "Principal": {"AWS": "backups"}, "Action": "s3:*", "Resource": "*"}}"#;
    cluster.s3("PUT /test?policy").send(unknown).await.is(400, "tamarack key ls");
    let block = "<PublicAccessBlockConfiguration><RestrictPublicBuckets>true</RestrictPublicBuckets></PublicAccessBlockConfiguration>";
    cluster.s3_ok("PUT /test?publicAccessBlock", block).await;
    anyone("GET /test/pub/a").await.is(403, "AccessDenied");
    assert_eq!(shown(), json!([]));
    let nearby = statement("Allow", "ListBucket", json!({ "IpAddress": { "aws:SourceIp": "127.0.0.0/8" } }));
    set_statements(cluster, "test", [statement("Allow", "GetObject", json!({})), nearby.clone()]).await;
    anyone("GET /test").await.is(403, "AccessDenied");
    assert_eq!(shown(), json!([]));
    set_statements(cluster, "test", [nearby]).await;
    anyone("GET /test").await.is(200, "pub/a");
    assert_eq!(shown(), json!(["s3:ListBucket"]));
    cluster.set_policy("test", &[("Deny", "*", &["ListBucket"], "")]).await;
    cluster.s3("GET /test/missing").send("").await.is(403, "denies s3:ListBucket");

    // A bucket's settings go with it.
    cluster.s3_ok("PUT /brief", "").await;
    cluster.set_policy("brief", &[("Allow", "*", &["ListBucket"], "")]).await;
    for line in ["DELETE /brief", "PUT /brief"] {
        cluster.s3_ok(line, "").await;
    }
    anyone("GET /brief").await.is(403, "AccessDenied");
}

async fn conditions_see_the_real_request_on_both_front_ends(cluster: &Cluster) {
    let keyless = cluster.keyless_builder().build().unwrap();
    cluster.s3_ok("PUT /conditional", "").await;
    cluster.s3("PUT /conditional/d/k").header("x-amz-tagging", "kind=open").send("text").await.is(200, "");
    // gRPC has TLS here, and S3 has none.
    for (action, condition, expected) in [
        ("GetObject", json!({ "IpAddress": { "aws:SourceIp": "127.0.0.0/8" } }), [true, true]),
        ("GetObject", json!({ "IpAddress": { "aws:SourceIp": "10.0.0.0/8" } }), [false, false]),
        ("GetObject", json!({ "Bool": { "aws:SecureTransport": "true" } }), [false, true]),
        ("GetObject", json!({ "StringEquals": { "s3:ExistingObjectTag/kind": "open" } }), [true, true]),
        ("GetObject", json!({ "StringEquals": { "s3:ExistingObjectTag/kind": "closed" } }), [false, false]),
        ("ListBucket", json!({ "StringLike": { "s3:prefix": "d/*" } }), [true, true]),
        ("ListBucket", json!({ "StringLike": { "s3:prefix": "e/*" } }), [false, false]),
        ("ListBucket", json!({ "NumericLessThan": { "s3:max-keys": 10 } }), [false, false]),
        ("ListBucket", json!({ "NumericLessThanIfExists": { "s3:max-keys": 10 } }), [true, true]),
    ] {
        set_statements(cluster, "conditional", [statement("Allow", action, condition.clone())]).await;
        let (line, by_grpc) = match action {
            "GetObject" => ("GET /conditional/d/k", keyless.get("conditional", "d/k").await.is_ok()),
            _ => (
                "GET /conditional?prefix=d/",
                keyless.list_page("conditional", &ListOptions::default().prefix("d/")).await.is_ok(),
            ),
        };
        assert_eq!([cluster.s3(line).by("").send("").await.status == 200, by_grpc], expected, "{condition}");
    }
}

async fn a_version_is_judged_alike_under_each_of_its_names(cluster: &Cluster) {
    let put = async |status: &str| {
        set_versioning(cluster, "named", status).await;
        cluster.client().put("named", "k", "text").await.unwrap().version
    };
    let (exact, null) = (put("Enabled").await, put("Suspended").await);
    let on = |id: &str| statement("Deny", "GetObjectVersion", json!({ "StringEquals": { "s3:VersionId": id } }));
    for (denial, expected) in [
        (on(&exact), [403, 403, 200, 200]),
        (on("null"), [200, 200, 403, 403]),
        (on(&null), [200, 200, 403, 403]),
        (statement("Deny", "GetObject", json!({})), [200, 200, 403, 403]),
    ] {
        set_statements(cluster, "named", [denial.clone()]).await;
        for (id, status) in [&exact, &exact.to_uppercase(), &null, "null"].into_iter().zip(expected) {
            let answer = cluster.s3(&format!("GET /named/k?versionId={id}")).send("").await;
            assert_eq!(answer.status, status, "{id} under {denial}");
        }
    }
}

async fn a_new_object_is_judged_by_the_tags_that_it_will_have(cluster: &Cluster) {
    let put = |tags: &str| cluster.s3("PUT /tagged/k").header("x-amz-tagging", tags);
    for line in ["PUT /tagged", "PUT /tagged/bare"] {
        cluster.s3_ok(line, "").await;
    }
    let needs_tag = statement("Deny", "PutObject", json!({ "Null": { "s3:RequestObjectTag/kind": true } }));
    let shows = statement("Allow", "GetObject", json!({ "StringEquals": { "s3:ExistingObjectTag/kind": "open" } }));
    set_statements(cluster, "tagged", [needs_tag, shows]).await;
    for (directive, status) in [("COPY", 403), ("REPLACE", 200)] {
        let copy = put("kind=closed").header("x-amz-copy-source", "tagged/bare");
        copy.header("x-amz-tagging-directive", directive).send("").await.is(status, "");
    }
    for (tags, status) in [("kind=open", 200), ("kind=closed", 400)] {
        put(tags).header("x-amz-acl", "public-read").send("").await.is(status, "");
    }
}

/// For anyone, on the whole bucket.
fn statement(effect: &str, action: &str, condition: Value) -> Value {
    json!({ "Effect": effect, "Principal": "*", "Action": format!("s3:{action}"), "Resource": "*", "Condition": condition })
}

async fn set_statements<const N: usize>(cluster: &Cluster, bucket: &str, statements: [Value; N]) {
    cluster.s3_ok(&format!("PUT /{bucket}?policy"), json!({ "Statement": statements[..] }).to_string()).await;
}
