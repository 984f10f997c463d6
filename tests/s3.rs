//! S3 requests as they arrive on the wire: each is carried out as meant, or refused with its cause.

use crate::harness::s3::{S3Request, S3Response};
use crate::harness::{Cluster, MIB, data, says, until};

/// The SHA-256 of `text`, and its MD5.
const SHA256: &str = "mC2ePrmW9VnmM/TRlN7zdh2Qn1o7ZH0ahR/q1nwyydE=";
const MD5: &str = "HLJR7A1WjeapKbUgxK7Y0Q==";
const LONG_AGO: &str = "Sat, 29 Oct 1994 19:43:31 GMT";

on_one_cluster! {
    requests_are_carried_out_as_meant_or_refused:
    an_unknown_request_is_not_taken_for_a_known_one,
    what_clients_add_to_a_request_is_accepted,
    errors_under_an_unknown_domain_name_the_flag,
    signed_parameters_act_as_headers,
    no_condition_or_digest_is_dropped,
    a_copy_onto_itself_undoes_no_acknowledged_write,
    a_resumed_download_never_mixes_versions,
    ordinary_headers_and_regions_are_accepted,
    partial_and_empty_answers_have_their_status_and_headers,
    a_refusal_does_not_look_like_a_fault,
    a_setting_that_is_absent_answers_as_in_aws,
    tags_and_storage_classes_are_kept_and_reported,
    health_routes_need_no_key_and_follow_the_cluster,
}

fn presigned(cluster: &Cluster, line: &str) -> S3Request {
    let mut request = cluster.s3(line);
    request.presigned = true;
    request
}

/// Returns the ETag.
async fn put(cluster: &Cluster, path: &str, body: impl AsRef<[u8]>) -> String {
    cluster.s3(&format!("PUT {path}")).send(body).await.is(200, "").header("etag").unwrap().to_owned()
}

async fn get(cluster: &Cluster, path: &str) -> S3Response {
    cluster.s3(&format!("GET {path}")).send("").await
}

/// Uploads parts, and returns the request line and the XML that complete them.
pub async fn upload_parts(cluster: &Cluster, path: &str, parts: &[&[u8]]) -> (String, String) {
    let id = cluster.s3(&format!("POST {path}?uploads")).send("").await.element("UploadId");
    let mut xml = String::new();
    for (part, number) in parts.iter().zip(1..) {
        let tag = put(cluster, &format!("{path}?uploadId={id}&partNumber={number}"), part).await;
        xml += &format!("<Part><PartNumber>{number}</PartNumber><ETag>{tag}</ETag></Part>");
    }
    (format!("POST {path}?uploadId={id}"), format!("<CompleteMultipartUpload>{xml}</CompleteMultipartUpload>"))
}

async fn an_unknown_request_is_not_taken_for_a_known_one(cluster: &Cluster) {
    put(cluster, "/test/kept", "kept").await;
    cluster.s3("PUT /vacant").send("").await.is(200, "");
    for (line, status, cause) in [
        ("PUT /test/kept?annotation", 501, "annotation"),
        ("DELETE /test/kept?annotation", 501, "annotation"),
        ("GET /test/kept?annotation", 501, "annotation"),
        ("PUT /test/kept?renameObject", 501, "renameObject"),
        ("PUT /test/kept?partNumber=1", 501, "partNumber"),
        ("PUT /test/kept?versionId=1", 501, "versionId"),
        ("PUT /test/kept?uploadId=1", 400, "partNumber"),
        ("DELETE /test/kept?uploadId", 400, "uploadId"),
        ("DELETE /test/kept?uploadid=1", 501, "uploadid"),
        ("DELETE /test/kept?acl", 501, "acl"),
        ("DELETE /test/kept?x-id=AbortMultipartUpload", 501, "x-id"),
        ("PUT /test/kept?x-id=CopyObject", 501, "x-id"),
        ("POST /test/kept?uploads&uploadId=1", 501, "uploadId"),
        ("GET /test?list-type=2&list-type=2", 400, "twice"),
        ("PUT /unmade?abac", 501, "abac"),
        ("DELETE /vacant?metadataConfiguration", 501, "metadataConfiguration"),
    ] {
        cluster.s3(line).send("").await.is(status, cause);
    }
    for (line, name, value) in [
        ("PUT /test/kept", "x-amz-copy-source-range", "bytes=0-1"),
        ("PUT /test/kept", "x-amz-checksum-md5", MD5),
        ("PUT /test/kept", "content-range", "bytes 0-1/4"),
        ("DELETE /test/kept", "x-amz-copy-source", "test/kept"),
        ("POST /test/kept?uploads", "x-amz-copy-source", "test/kept"),
    ] {
        cluster.s3(line).header(name, value).send("").await.is(501, name);
    }
    cluster.s3("PUT /test/kept").header("x-amz-rename-source", "test/other").send("").await.is(400, "renaming");
    assert_eq!(get(cluster, "/test/kept").await.text(), "kept");
    get(cluster, "/unmade").await.is(404, "NoSuchBucket");
    get(cluster, "/vacant").await.is(200, "");
}

async fn what_clients_add_to_a_request_is_accepted(cluster: &Cluster) {
    let request = cluster.s3("PUT /test/added?x-id=PutObject").header("x-amz-security-token", "token");
    let request = request.header("x-amz-acl", "private").header("x-amz-storage-class", "STANDARD");
    request.header("x-amz-user-agent", "sdk").send("text").await.is(200, "");
    let javascript = "X-Amz-Content-Sha256=UNSIGNED-PAYLOAD&x-amz-checksum-crc32=AAAAAA==\
        &x-amz-sdk-checksum-algorithm=CRC32&x-id=PutObject";
    presigned(cluster, &format!("PUT /test/added?{javascript}")).send("text").await.is(200, "");
    cluster.s3_ok("PUT /drop-box", "").await;
    cluster.set_policy("drop-box", &[("Allow", "*", &["PutObject"], "")]).await;
    for (crc32, status) in [("AAAAAA==", 400), ("O4unxw==", 200)] {
        let unsigned = cluster.s3("PUT /drop-box/k").by("").header("x-amz-trailer", "x-amz-checksum-crc32");
        let unsigned = unsigned.header("x-amz-content-sha256", "STREAMING-UNSIGNED-PAYLOAD-TRAILER");
        let chunks = format!("4\r\ntext\r\n0\r\nx-amz-checksum-crc32:{crc32}\r\n\r\n");
        unsigned.header("x-amz-decoded-content-length", "4").send(chunks).await.is(status, "");
    }
    assert_eq!(get(cluster, "/drop-box/k").await.text(), "text");
    for (line, text) in [
        ("GET /?x-id=ListBuckets", "<Name>test"),
        ("GET /test/?list-type=2&metadata=true&fetch-owner=true&encoding-type=url&delimiter=&prefix=add", "<Key>added"),
        ("GET /test?versions&metadata=true&key-marker=&version-id-marker=", "<Key>added"),
        ("GET /test?list-type=1&allow-unordered=true&continuation-token=", "<Key>added"),
        ("GET /test/added?x-id=GetObject&versionId=null&x-amz-checksum-mode=ENABLED&x-user=ann", "text"),
        ("GET /test/added?X-Amz-Security-Token=token", "text"),
    ] {
        cluster.s3(line).send("").await.is(200, text);
        presigned(cluster, line).send("").await.is(200, text);
    }
}

async fn errors_under_an_unknown_domain_name_the_flag(cluster: &Cluster) {
    for (line, body, status) in [
        ("GET /photos/cat.jpg", "", 404),
        ("PUT /Cat.jpg", "text", 400),
        ("PUT /cat.jpg", "text", 400),
        ("POST /?delete", "", 501),
    ] {
        cluster.s3(line).header("host", "unmade.example.test").send(body).await.is(status, "--s3-domain example.test");
    }
    for host in ["127.0.0.1:9", "localhost", "test.localhost:9"] {
        let missing = cluster.s3("GET /photos/cat.jpg").header("host", host).send("").await.is(404, "");
        assert!(!missing.text().contains("--s3-domain"), "{host}");
    }
    cluster.s3("PUT /hosted").header("host", "test.localhost:9").send("text").await.is(200, "");
    get(cluster, "/test/hosted").await.is(200, "text");
}

async fn signed_parameters_act_as_headers(cluster: &Cluster) {
    let line = format!("PUT /test/signed?X-Amz-Meta-Album=coast&Content-Type=text/x&x-amz-checksum-sha256={SHA256}");
    presigned(cluster, &line).send("text").await.is(200, "");
    presigned(cluster, &line).header("x-amz-meta-album", "coast").send("text").await.is(200, "");
    presigned(cluster, &line).header("x-amz-meta-album", "hills").send("text").await.is(400, "disagree");
    presigned(cluster, &line).send("other").await.is(400, "BadDigest");
    presigned(cluster, "PUT /test/signed?If-None-Match=*").send("other").await.is(412, "");
    presigned(cluster, "PUT /test/signed?x-amz-acl=public-read").send("other").await.is(400, "policy");

    let copy = "PUT /test/copied?x-amz-copy-source=test/signed";
    presigned(cluster, &format!("{copy}&x-amz-copy-source-if-match=other")).send("").await.is(412, "");
    presigned(cluster, copy).send("").await.is(200, "CopyObjectResult");
    let copied = get(cluster, "/test/copied").await.is(200, "text");
    assert_eq!([copied.header("x-amz-meta-album"), copied.header("content-type")], [Some("coast"), Some("text/x")]);
}

async fn no_condition_or_digest_is_dropped(cluster: &Cluster) {
    let tag = put(cluster, "/test/guarded", "text").await;
    let batch = "<Delete><Object><Key>guarded</Key></Object></Delete>";
    let (complete, parts) = upload_parts(cluster, "/test/guarded", &[b"other"]).await;
    for (line, name, value, body, status) in [
        ("POST /test?delete", "content-md5", MD5, batch, 400),
        ("POST /test?delete", "x-amz-checksum-sha256", SHA256, batch, 400),
        ("POST /test?delete", "if-match", "\"other\"", batch, 501),
        (&complete, "content-md5", MD5, &parts, 400),
        (&complete, "x-amz-mp-object-size", "5 or 6", &parts, 400),
        ("PUT /test/guarded", "if-unmodified-since", LONG_AGO, "other", 501),
        ("DELETE /test/guarded", "if-unmodified-since", LONG_AGO, "", 501),
        ("PUT /test/guarded", "if-none-match", &format!("\"other\", {tag}"), "other", 400),
        ("PUT /test/guarded", "if-none-match", "\"*\"", "other", 412),
        ("POST /test/guarded?uploads", "if-none-match", "*", "", 412),
        ("PUT /test/elsewhere", "x-amz-copy-source", "test/guarded", "a body", 400),
        ("GET /test/guarded?tagging&versionId=1", "accept", "*/*", "", 400),
        ("GET /test/guarded?attributes", "x-amz-object-attributes", "Colour", "", 400),
    ] {
        assert_eq!(cluster.s3(line).header(name, value).send(body).await.status, status, "{line} with {name}");
    }
    let copy = cluster.s3("PUT /test/elsewhere").header("x-amz-copy-source", "test/guarded");
    copy.header("x-amz-copy-source-range", "bytes=0-1").send("").await.is(501, "x-amz-copy-source-range");
    get(cluster, "/test/guarded").await.is(200, "text");
    assert!(!get(cluster, "/?bucket-region=eu-west-1").await.is(200, "").text().contains("<Name>"));
}

async fn a_copy_onto_itself_undoes_no_acknowledged_write(cluster: &Cluster) {
    let copy = cluster.s3("PUT /test/raced").header("x-amz-copy-source", "test/raced");
    let copy = copy.header("x-amz-metadata-directive", "REPLACE").header("x-amz-meta-by", "copy");
    for (line, body) in [("PUT /test/raced", "new"), ("DELETE /test/raced", "")] {
        // The write must stay in whichever order the two end. Rounds go on until it lands inside the copy.
        until("a write overtakes a copy", async || {
            put(cluster, "/test/raced", data(1, 12 * MIB)).await;
            let copying = copy.clone().begin(0).await;
            cluster.s3("HEAD /test/raced").send("").await.is(200, "");
            assert!(cluster.s3(line).header("x-amz-meta-by", "write").send(body).await.status < 300);
            let (copied, now) = (S3Response::read(copying).await, get(cluster, "/test/raced").await);
            assert!(if body.is_empty() { now.status == 404 } else { now.body == b"new" }, "{line} was undone");
            assert!(copied.status == 200 || body.is_empty() || now.header("x-amz-meta-by") == Some("write"));
            copied.status == 409
        })
        .await;
    }
    let tag = put(cluster, "/test/raced", "text").await;
    copy.clone().header("if-match", "\"other\"").send("").await.is(412, "");
    copy.clone().header("if-none-match", "*").send("").await.is(412, "");
    copy.header("if-match", &tag).send("").await.is(200, "");
    assert_eq!(get(cluster, "/test/raced").await.is(200, "text").header("x-amz-meta-by"), Some("copy"));
}

async fn a_resumed_download_never_mixes_versions(cluster: &Cluster) {
    let (old, new) =
        (put(cluster, "/test/resumed", "old bytes").await, put(cluster, "/test/resumed", "new text").await);
    let modified = get(cluster, "/test/resumed").await.header("last-modified").unwrap().to_owned();
    for (validator, range, status, body) in [
        (&*old, "bytes=4-", 200, "new text"),
        (&old, "bytes=8-", 200, "new text"),
        (&format!("W/{new}"), "bytes=4-", 200, "new text"),
        (LONG_AGO, "bytes=4-", 200, "new text"),
        ("Fri, 01 Jan 2100 00:00:00 GMT", "bytes=4-", 200, "new text"),
        (&new, "bytes=4-", 206, "text"),
        (&modified, "bytes=4-", 206, "text"),
    ] {
        for (line, sent) in [("GET /test/resumed", body), ("HEAD /test/resumed", "")] {
            let answer = cluster.s3(line).header("range", range).header("if-range", validator).send("").await;
            assert_eq!((answer.status, &*answer.text()), (status, sent), "{line} if {validator}");
            assert_eq!(answer.header("content-length"), Some(&*body.len().to_string()));
        }
    }
}

async fn ordinary_headers_and_regions_are_accepted(cluster: &Cluster) {
    for (name, value) in [
        ("expires", "0"),
        ("expires", "-1"),
        ("expires", "2030-01-01T00:00:00Z"),
        ("content-disposition", "attachment; filename=\"menü.pdf\""),
        ("content-type", "not a type"),
    ] {
        cluster.s3("PUT /test/ordinary").header(name, value).send("text").await.is(200, "");
        cluster.s3("POST /test/ordinary?uploads").header(name, value).send("").await.is(200, "");
        put(cluster, "/test/plain", "text").await;
        for method in ["GET", "HEAD"] {
            for target in ["ordinary".to_owned(), format!("plain?response-{name}={value}")] {
                let answer = presigned(cluster, &format!("{method} /test/{target}")).send("").await.is(200, "");
                assert_eq!(answer.header(name), Some(value), "{method} {target}");
            }
        }
    }
    let refusal = get(cluster, "/test/plain?response-content-type=a\nb").await.is(400, "response-content-type");
    assert!(!refusal.text().contains("Some("));

    for region in ["US", "EU", "us_east_1", "auto", "my.region", ""] {
        let mut request = cluster.s3("PUT /test/plain");
        request.region = region;
        request.clone().send("text").await.is(200, "");
        request.presigned = true;
        request.send("text").await.is(200, "");
    }
    let tag = put(cluster, "/test/plain", "text").await;
    for (name, value, status) in [
        ("if-modified-since", "0", 200),
        ("if-unmodified-since", "Sunday, 06-Nov-94 08:49:37 GMT", 412),
        ("if-none-match", &format!("\"other\", {tag}"), 304),
        ("range", "bytes=0-0,2-3", 200),
    ] {
        cluster.s3("GET /test/plain").header(name, value).send("").await.is(status, "");
    }
}

async fn partial_and_empty_answers_have_their_status_and_headers(cluster: &Cluster) {
    let (complete, parts) = upload_parts(cluster, "/test/parts", &[&data(2, 5 * MIB), b"text"]).await;
    cluster.s3(&complete).send(parts).await.is(200, "");
    for request in
        [cluster.s3("HEAD /test/parts?partNumber=2"), cluster.s3("HEAD /test/parts").header("range", "bytes=-4")]
    {
        assert_eq!(request.send("").await.is(206, "").header("content-range"), Some("bytes 5242880-5242883/5242884"));
    }
    let outside = cluster.s3("GET /test/parts").header("range", "bytes=5242884-").send("").await;
    assert_eq!(outside.is(416, "InvalidRange").header("content-range"), Some("bytes */5242884"));

    cluster.s3("PUT /test/cached").header("cache-control", "max-age=9").send("").await.is(200, "");
    let unchanged = cluster.s3("GET /test/cached").header("if-none-match", "*").send("").await;
    assert_eq!(unchanged.is(304, "").header("cache-control"), Some("max-age=9"));
}

async fn a_refusal_does_not_look_like_a_fault(cluster: &Cluster) {
    let (complete, _) = upload_parts(cluster, "/test/refused", &[]).await;
    for (line, limit) in [("POST /test?delete", "4 MiB"), ("PUT /refused", "128 KiB"), (&complete, "4 MiB")] {
        cluster.s3(line).send(vec![b' '; 5 * MIB]).await.is(400, limit);
        let mut cut = cluster.s3(line).begin(100).await;
        tokio::io::AsyncWriteExt::shutdown(&mut cut).await.unwrap();
        S3Response::read(cut).await.is(400, "IncompleteBody");
        let hash =
            format!("{line}{}X-Amz-Content-Sha256={}", if line.contains('?') { '&' } else { '?' }, "0".repeat(64));
        presigned(cluster, &hash).send("<a/>").await.is(400, "XAmzContentSHA256Mismatch");
    }
    cluster.s3("PUT /test/refused?tagging").send(vec![b' '; MIB]).await.is(400, "128 KiB");
    cluster.s3("PUT /test?lifecycle").send(vec![b' '; MIB]).await.is(400, "512 KiB");
    for (name, value, accepted) in [
        ("x-amz-storage-class", "COLD", "STANDARD_IA"),
        ("x-amz-acl", "authenticated-read", "private"),
        ("x-amz-acl", "public-read", "mc anonymous set download"),
        ("x-amz-grant-read", "id=x", "bucket policy"),
        ("x-amz-object-lock-mode", "strict", "GOVERNANCE or COMPLIANCE"),
        ("x-amz-object-ownership", "ObjectWriter", "BucketOwnerEnforced"),
        ("x-amz-server-side-encryption", "aws:kms:dsse", "AES256 or aws:kms"),
        ("x-amz-checksum-algorithm", "MD4", "CRC32C"),
    ] {
        cluster.s3("PUT /test/refused").header(name, value).send("text").await.is(400, accepted);
    }
    for setting in ["website", "notification", "replication"] {
        cluster.s3(&format!("PUT /test?{setting}")).send("<a/>").await.is(501, setting);
    }
    get(cluster, "/test/refused").await.is(404, "NoSuchKey");
}

async fn a_setting_that_is_absent_answers_as_in_aws(cluster: &Cluster) {
    for (setting, status, text) in [
        ("policy", 404, "NoSuchBucketPolicy"),
        ("lifecycle", 404, "NoSuchLifecycleConfiguration"),
        ("cors", 404, "NoSuchCORSConfiguration"),
        ("tagging", 404, "NoSuchTagSet"),
        ("object-lock", 404, "ObjectLockConfigurationNotFoundError"),
        ("publicAccessBlock", 404, "NoSuchPublicAccessBlockConfiguration"),
        ("encryption", 404, "ServerSideEncryptionConfigurationNotFoundError"),
        ("website", 404, "NoSuchWebsiteConfiguration"),
        ("replication", 404, "ReplicationConfigurationNotFoundError"),
        ("notification", 200, "NotificationConfiguration"),
        ("versioning", 200, "\"></VersioningConfiguration>"),
        ("policyStatus", 200, "<IsPublic>false"),
        ("acl", 200, "FULL_CONTROL"),
    ] {
        get(cluster, &format!("/test?{setting}")).await.is(status, text);
        get(cluster, &format!("/unmade?{setting}")).await.is(404, "NoSuchBucket<");
    }
}

async fn tags_and_storage_classes_are_kept_and_reported(cluster: &Cluster) {
    let labelled =
        |line| cluster.s3(line).header("x-amz-tagging", "a=%3C%26%C3%BC&b").header("x-amz-storage-class", "GLACIER");
    labelled("PUT /test/labelled").send("text").await.is(200, "");
    let id = labelled("POST /test/labelled-parts?uploads").send("").await.element("UploadId");
    let tag = put(cluster, &format!("/test/labelled-parts?uploadId={id}&partNumber=1"), "text").await;
    let parts = format!(
        "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>{tag}</ETag></Part></CompleteMultipartUpload>"
    );
    cluster.s3_ok(&format!("POST /test/labelled-parts?uploadId={id}"), parts).await;
    cluster.s3("PUT /test/labelled-copy").header("x-amz-copy-source", "test/labelled").send("").await.is(200, "");
    for (key, class) in [("labelled", Some("GLACIER")), ("labelled-parts", Some("GLACIER")), ("labelled-copy", None)] {
        let read = get(cluster, &format!("/test/{key}")).await.is(200, "text");
        assert_eq!([read.header("x-amz-storage-class"), read.header("x-amz-tagging-count")], [class, Some("2")]);
        assert_eq!(get(cluster, &format!("/test/{key}?tagging")).await.element("Value"), "&lt;&amp;ü");
        assert_eq!(
            get(cluster, &format!("/test?prefix={key}")).await.element("StorageClass"),
            class.unwrap_or("STANDARD")
        );
    }
    let before = cluster.client().stat("test", "labelled").await.unwrap();
    cluster.s3_ok("DELETE /test/labelled?tagging", "").await;
    assert_eq!(get(cluster, "/test/labelled").await.header("x-amz-tagging-count"), None);
    assert_eq!(cluster.client().stat("test", "labelled").await.unwrap(), before);

    for (inside, status, cause) in [
        ("<Tagz/>", 400, "Tagz"),
        ("<Tags><Tag><Key>team</Key><Value>a</Value></Tag></Tags>", 200, ""),
        ("<Tags><Tag><Key>team</Key><Value>a</Value></Tag></Tags>", 200, ""),
        ("<Tags><Tag><Key>team</Key><Value>b</Value></Tag></Tags>", 409, "already exists"),
        ("<LocationConstraint>anywhere</LocationConstraint>", 200, ""),
    ] {
        let document = format!("<CreateBucketConfiguration>{inside}</CreateBucketConfiguration>");
        cluster.s3("PUT /labelled").send(document).await.is(status, cause);
    }
    assert_eq!(get(cluster, "/labelled?tagging").await.element("Value"), "a");
}

/// It comes last, since it leaves racks down.
async fn health_routes_need_no_key_and_follow_the_cluster(cluster: &Cluster) {
    let answers = async |root: &str| {
        let mut statuses = Vec::new();
        for route in ["live", "ready", "cluster/read", "cluster"] {
            statuses.push(cluster.s3(&format!("GET {root}/{route}")).by("").send("").await.status);
        }
        statuses
    };
    assert_eq!([answers("/_health").await, answers("/minio/health").await], [[200; 4]; 2]);
    cluster.s3_ok("PUT /minio", "").await;
    put(cluster, "/minio/health/live", "an object").await;
    get(cluster, "/minio/health/live").await.is(200, "an object");
    // Two racks still take puts, in a stand-in pool.
    for (rack, expected) in [("r1", [200; 4]), ("r2", [200, 200, 503, 503])] {
        cluster.kill(rack);
        cluster.status_when("it is missed", says(&format!("node {rack}n2 is away"))).await;
        until("the routes say so", async || answers("/_health").await == expected).await;
    }
}
