//! S3's three kinds of encryption, as they arrive on the wire.

use std::path::PathBuf;

use base64::prelude::{BASE64_STANDARD, Engine};
use md5::{Digest, Md5};
use serde_json::json;
use tamarack_client::ErrorKind;
use tamarack_client::admin::Access;

use crate::encryption::files_with;
use crate::harness::s3::{S3Request, S3Response};
use crate::harness::{BUCKET, Cluster, MIB, data};

const KIND: &str = "x-amz-server-side-encryption";
const NAMED_KEY: &str = "x-amz-server-side-encryption-aws-kms-key-id";
const ONE: Kind = Kind::Customer(b"the first key that a client has!");
const OTHER: Kind = Kind::Customer(b"the other key that a client has!");
const KINDS: [Kind; 4] = [Kind::Cluster, Kind::Named, ONE, OTHER];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Cluster,
    Named,
    Customer(&'static [u8; 32]),
}

impl Kind {
    fn key_under(self, prefix: &str, request: S3Request) -> S3Request {
        let Self::Customer(key) = self else { return request };
        request
            .header(&format!("{prefix}-customer-algorithm"), "AES256")
            .header(&format!("{prefix}-customer-key"), &BASE64_STANDARD.encode(key))
            .header(&format!("{prefix}-customer-key-md5"), &BASE64_STANDARD.encode(Md5::digest(key)))
    }

    fn read(self, request: S3Request) -> S3Request {
        self.key_under(KIND, request)
    }

    fn copy_from(self, source: &str, request: S3Request) -> S3Request {
        self.key_under("x-amz-copy-source-server-side-encryption", request).header("x-amz-copy-source", source)
    }

    fn write(self, request: S3Request) -> S3Request {
        match self {
            Self::Cluster => request.header(KIND, "AES256"),
            Self::Named => request.header(KIND, "aws:kms").header(NAMED_KEY, "arn:aws:kms:us-east-1:1:key/payroll"),
            Self::Customer(_) => self.read(request),
        }
    }

    #[track_caller]
    fn is_reported_by(self, answer: S3Response) -> S3Response {
        let said = [KIND, NAMED_KEY, "x-amz-server-side-encryption-customer-algorithm"].map(|it| answer.header(it));
        let expected = match self {
            Self::Cluster => [Some("AES256"), None, None],
            Self::Named => [Some("aws:kms"), Some("payroll"), None],
            Self::Customer(_) => [None, None, Some("AES256")],
        };
        assert!(answer.status < 300 && said == expected, "{self:?}: {} {}", answer.head, answer.text());
        answer
    }
}

async fn with_named_key(cluster: &Cluster) -> &Cluster {
    if cluster.admin().named_keys().await.unwrap().is_empty() {
        cluster.run("encryption key create payroll");
    }
    cluster
}

async fn any_kind_is_copied_to_any_other_and_onto_itself(cluster: &Cluster) {
    let (cluster, bytes) = (with_named_key(cluster).await, data(1, 200_000));
    for (from, to) in KINDS.into_iter().flat_map(|from| KINDS.map(|to| (from, to))) {
        let put = from.is_reported_by(from.write(cluster.s3("PUT /test/source")).send(&bytes).await);
        let is_md5 = put.header("etag") == Some(&format!("{:?}", hex::encode(Md5::digest(&bytes))));
        assert_eq!(is_md5, from == Kind::Cluster);
        for target in ["/test/copy", "/test/source"] {
            to.is_reported_by(
                to.write(from.copy_from("test/source", cluster.s3(&format!("PUT {target}")))).send("").await,
            );
            let read = to.read(cluster.s3(&format!("GET {target}"))).header("range", "bytes=65530-131080");
            assert!(to.is_reported_by(read.send("").await).body == bytes[65_530..=131_080], "{from:?} to {to:?}");
        }
    }
}

async fn parts_have_the_kind_of_their_upload_and_may_be_sent_again(cluster: &Cluster) {
    let (cluster, first, last) = (with_named_key(cluster).await, data(2, 5 * MIB + 7), data(3, 70_000));
    OTHER.write(cluster.s3("PUT /test/tail")).send(&last).await.is(200, "");
    for kind in [Kind::Cluster, Kind::Named, ONE] {
        let upload =
            kind.is_reported_by(kind.write(cluster.s3("POST /test/parts?uploads")).send("").await).element("UploadId");
        let part = |number: u32| cluster.s3(&format!("PUT /test/parts?uploadId={upload}&partNumber={number}"));
        OTHER.read(part(1)).send("x").await.is(400, "InvalidArgument");
        kind.read(part(1)).send(data(4, 1000)).await.is(200, "");
        let sent = kind.is_reported_by(kind.read(part(1)).send(&first).await);
        assert_eq!(kind.read(part(1)).send(&first).await.header("etag"), sent.header("etag"));
        let copied = kind.is_reported_by(kind.read(OTHER.copy_from("test/tail", part(2))).send("").await);
        let etags = [sent.header("etag").unwrap().to_owned(), copied.element("ETag")];
        let parts = String::from_iter(
            etags
                .iter()
                .zip(1..)
                .map(|(etag, number)| format!("<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>")),
        );
        let document = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>");
        cluster.s3_ok(&format!("POST /test/parts?uploadId={upload}"), document).await;

        let whole = [&first[..], &last].concat();
        assert!(kind.is_reported_by(kind.read(cluster.s3("GET /test/parts")).send("").await).body == whole);
        let across = kind.read(cluster.s3("GET /test/parts")).header("range", "bytes=5242000-5243000");
        assert!(across.send("").await.body == whole[5_242_000..=5_243_000]);
        assert!(kind.read(cluster.s3("GET /test/parts?partNumber=2")).send("").await.body == last);
    }
}

async fn a_clients_key_is_needed_for_every_read_and_is_kept_nowhere(cluster: &Cluster) {
    ONE.write(cluster.s3("PUT /test/theirs")).send("secret").await.is(200, "");
    cluster.s3_ok("PUT /test/ours", "open").await;
    for kind in [Kind::Cluster, OTHER] {
        kind.read(cluster.s3("GET /test/theirs")).send("").await.is(400, "InvalidArgument");
        assert_eq!(kind.read(cluster.s3("HEAD /test/theirs")).send("").await.status, 400);
        let attributes = cluster.s3("GET /test/theirs?attributes").header("x-amz-object-attributes", "Checksum");
        kind.read(attributes).send("").await.is(400, "InvalidArgument");
        kind.copy_from("test/theirs", cluster.s3("PUT /test/stolen")).send("").await.is(400, "InvalidArgument");
    }
    ONE.read(cluster.s3("GET /test/ours")).send("").await.is(400, "send none");
    assert_eq!(cluster.client().get(BUCKET, "theirs").await.unwrap_err().kind(), ErrorKind::Invalid);
    let described = cluster.client().stat(BUCKET, "theirs").await.unwrap();
    assert_eq!((&*described.encryption, described.crc64), ("SSE-C", 0));

    let mut presigned = ONE.read(cluster.s3("GET /test/theirs"));
    presigned.presigned = true;
    presigned.send("").await.is(200, "secret");
    // It has come through a proxy that nobody has named, so it may have crossed any network in clear.
    ONE.read(cluster.s3("GET /test/theirs")).header("via", "1.1 proxy").send("").await.is(400, "--trusted-proxy");
    let Kind::Customer(key) = ONE else { unreachable!() };
    let spellings = [key.to_vec(), BASE64_STANDARD.encode(key).into(), Md5::digest(key).to_vec()];
    assert_eq!(files_with(&cluster.path(""), &spellings.each_ref().map(Vec::as_slice)), [] as [PathBuf; 0]);
}

async fn headers_that_contradict_each_other_store_nothing(cluster: &Cluster) {
    let cluster = with_named_key(cluster).await;
    let put = || cluster.s3("PUT /test/refused");
    let customer = |name: &str, value: &str| ONE.write(put()).header(&format!("{KIND}-customer-{name}"), value);
    for (request, complaint) in [
        (put().header(KIND, "aes:kms"), "AES256 or aws:kms"),
        (put().header(KIND, "aws:kms"), "needs the name of a key"),
        (put().header(NAMED_KEY, "payroll"), "need x-amz-server-side-encryption: aws:kms"),
        (Kind::Named.write(put()).header(KIND, "AES256"), "need x-amz-server-side-encryption: aws:kms"),
        (Kind::Named.write(put()).header(NAMED_KEY, "nobody"), "there is no named key"),
        (ONE.write(put()).header(KIND, "AES256"), "not both"),
        (customer("algorithm", "DES"), "InvalidEncryptionAlgorithmError"),
        (customer("key", "c2hvcnQ="), "32 bytes"),
        (customer("key-md5", "AAAAAAAAAAAAAAAAAAAAAA=="), "is not the MD5"),
        (customer("key-md5", ""), "takes all of"),
    ] {
        request.send("x").await.is(400, complaint);
    }
    cluster.s3("GET /test/refused").send("").await.is(404, "NoSuchKey");
    cluster.s3("GET /test/refused").header(KIND, "AES256").send("").await.is(400, "A read takes no");
}

async fn a_buckets_default_covers_every_writer_who_does_not_say(cluster: &Cluster) {
    let cluster = with_named_key(cluster).await;
    cluster.s3_ok("PUT /salaries", "").await;
    let set = |key: &str, more: &str| {
        let default = format!("<SSEAlgorithm>aws:kms</SSEAlgorithm><KMSMasterKeyID>{key}</KMSMasterKeyID>");
        let rule = format!(
            "<Rule><ApplyServerSideEncryptionByDefault>{default}</ApplyServerSideEncryptionByDefault>{more}</Rule>"
        );
        cluster
            .s3("PUT /salaries?encryption")
            .send(format!("<ServerSideEncryptionConfiguration>{rule}</ServerSideEncryptionConfiguration>"))
    };
    set("nobody", "").await.is(400, "there is no named key");
    set("alias/payroll", "").await.is(200, "");
    cluster.s3("GET /salaries?encryption").send("").await.is(200, "<KMSMasterKeyID>alias/payroll<");
    Kind::Named.is_reported_by(cluster.s3_ok("PUT /salaries/a", "x").await);
    Kind::Named.is_reported_by(cluster.s3_ok("POST /salaries/a?uploads", "").await);
    assert_eq!(cluster.client().put("salaries", "b", "x").await.unwrap().key_name, "payroll");
    for kind in [Kind::Cluster, ONE] {
        kind.is_reported_by(kind.write(cluster.s3("PUT /salaries/c")).send("x").await);
    }
    set("payroll", "<BlockedEncryptionTypes><EncryptionType>SSE-C</EncryptionType></BlockedEncryptionTypes>")
        .await
        .is(200, "");
    ONE.write(cluster.s3("PUT /salaries/c")).send("x").await.is(403, "blocks keys");
    cluster.s3_ok("DELETE /salaries?encryption", "").await;
    Kind::Cluster.is_reported_by(cluster.s3_ok("PUT /salaries/a", "x").await);
}

async fn a_policy_can_demand_a_kind_and_a_key_of_puts_uploads_and_forms(cluster: &Cluster) {
    let cluster = with_named_key(cluster).await;
    cluster.s3_ok("PUT /strict", "").await;
    let statement = |effect: &str| json!({ "Effect": effect, "Principal": "*", "Action": "s3:PutObject", "Resource": "arn:aws:s3:::strict/*" });
    let mut denial = statement("Deny");
    denial["Condition"] = json!({ "StringNotEquals": { format!("s3:{NAMED_KEY}"): "alias/payroll" } });
    cluster.s3_ok("PUT /strict?policy", json!({ "Statement": [statement("Allow"), denial] }).to_string()).await;
    let writer = cluster.new_key("strict", Access::Write).await;
    for kind in KINDS {
        let status = if kind == Kind::Named { 200 } else { 403 };
        for line in ["PUT /strict/k", "POST /strict/k?uploads"] {
            kind.write(cluster.s3(line).by(&writer)).send("").await.is(status, "");
        }
    }
    let upload = Kind::Named.write(cluster.s3("POST /strict/k?uploads")).send("").await.element("UploadId");
    cluster.s3(&format!("PUT /strict/k?uploadId={upload}&partNumber=1")).by(&writer).send("x").await.is(200, "");

    let form = |fields: &[(&str, &str)]| {
        let field = |(name, value): &(&str, &str)| {
            format!("--b\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n")
        };
        let body = String::from_iter([("key", "form")].iter().chain(fields).chain(&[("file", "x")]).map(field));
        cluster
            .s3("POST /strict")
            .by("")
            .header("content-type", "multipart/form-data; boundary=b")
            .send(body + "--b--\r\n")
    };
    form(&[]).await.is(403, "AccessDenied");
    Kind::Named.is_reported_by(form(&[(KIND, "aws:kms"), (NAMED_KEY, "payroll")]).await);
}

on_one_cluster!(s3s_three_kinds_of_encryption_work_as_in_aws:
    any_kind_is_copied_to_any_other_and_onto_itself,
    parts_have_the_kind_of_their_upload_and_may_be_sent_again,
    a_clients_key_is_needed_for_every_read_and_is_kept_nowhere,
    headers_that_contradict_each_other_store_nothing,
    a_buckets_default_covers_every_writer_who_does_not_say,
    a_policy_can_demand_a_kind_and_a_key_of_puts_uploads_and_forms,
);
