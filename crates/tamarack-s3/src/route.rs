//! Which operation a request asks for, and whether that operation can carry out all of it.
//!
//! `s3s` takes a request that it does not know for the plain operation on the same path, so that
//! `PUT /bucket/key?annotation` would overwrite the object. Only what is listed here reaches it.
//!
//! A request that changes something is refused if any part of it would be passed over. A read passes over whatever
//! means nothing to it, as in S3, unless that asks for another operation.

use http::{HeaderMap, Method};
use s3s::path::S3Path;
use s3s::{S3Result, s3_error};
use tamarack_objects::access::Action;

use crate::error::bad_request;
use crate::features::{lists, unsupported};
use crate::headers::{is_binding, is_read, text};
use crate::query::Query;

/// What an operation's body is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Takes {
    Nothing,
    Bytes,
    /// The bytes of the object that `x-amz-copy-source` names.
    Source,
    Xml,
    /// XML, beside which checksum headers describe the finished object and not the body.
    PartList,
    /// For a `PUT`, a document that a person may have written. [`settings`](crate::settings) serves these, and not `s3s`.
    Setting,
}

/// Its lists of names are as [`lists`] reads them.
pub(crate) struct Route {
    pub(crate) name: &'static str,
    /// The method, the kind of path, and any query parameter that picks this operation.
    request: &'static str,
    pub(crate) action: Action,
    pub(crate) takes: Takes,
    parameters: &'static str,
    headers: &'static [&'static str],
}

const READ_PARAMETERS: &str = "partNumber versionId response-cache-control response-content-disposition \
    response-content-encoding response-content-language response-content-type response-expires";
const ETAGS: &str = "if-match if-none-match";
const DATES: &str = "if-modified-since if-unmodified-since";
const RANGES: &str = "range if-range";
const CHECKSUMS: &str =
    "x-amz-checksum-crc32 x-amz-checksum-crc32c x-amz-checksum-crc64nvme x-amz-checksum-sha1 x-amz-checksum-sha256";
const SOURCE: &str = "x-amz-copy-source x-amz-copy-source-if-match x-amz-copy-source-if-none-match \
    x-amz-copy-source-if-modified-since x-amz-copy-source-if-unmodified-since";
const LABELS: &str =
    "x-amz-tagging x-amz-object-lock-mode x-amz-object-lock-retain-until-date x-amz-object-lock-legal-hold";
const ATTRIBUTES: &str = "x-amz-object-attributes x-amz-max-parts x-amz-part-number-marker";

/// The first that fits is the one.
#[rustfmt::skip]
static ROUTES: &[Route] = {
    use Action::*;
    use Takes::{Bytes, Nothing, PartList, Setting, Source, Xml};
    const fn route(
        name: &'static str, request: &'static str, action: Action, takes: Takes,
        parameters: &'static str, headers: &'static [&'static str],
    ) -> Route {
        Route { name, request, action, takes, parameters, headers }
    }
    const fn on_bucket(name: &'static str, request: &'static str, action: Action) -> Route {
        route(name, request, action, Setting, "", &[CHECKSUMS])
    }
    const fn on_object(name: &'static str, request: &'static str, action: Action) -> Route {
        route(name, request, action, Setting, "versionId", &[CHECKSUMS])
    }
    &[
        on_bucket("GetBucketVersioning", "GET /bucket?versioning", GetBucketVersioning),
        on_bucket("PutBucketVersioning", "PUT /bucket?versioning", PutBucketVersioning),
        on_bucket("GetObjectLockConfiguration", "GET /bucket?object-lock", GetBucketObjectLockConfiguration),
        route("PutObjectLockConfiguration", "PUT /bucket?object-lock", PutBucketObjectLockConfiguration, Setting, "",
            &[CHECKSUMS, "x-amz-bucket-object-lock-token"]),
        on_bucket("GetBucketLifecycleConfiguration", "GET /bucket?lifecycle", GetLifecycleConfiguration),
        route("PutBucketLifecycleConfiguration", "PUT /bucket?lifecycle", PutLifecycleConfiguration, Setting, "",
            &[CHECKSUMS, "x-amz-transition-default-minimum-object-size"]),
        on_bucket("DeleteBucketLifecycle", "DELETE /bucket?lifecycle", PutLifecycleConfiguration),
        on_bucket("GetBucketPolicy", "GET /bucket?policy", GetBucketPolicy),
        on_bucket("PutBucketPolicy", "PUT /bucket?policy", PutBucketPolicy),
        on_bucket("DeleteBucketPolicy", "DELETE /bucket?policy", DeleteBucketPolicy),
        on_bucket("GetBucketPolicyStatus", "GET /bucket?policyStatus", GetBucketPolicyStatus),
        on_bucket("GetPublicAccessBlock", "GET /bucket?publicAccessBlock", GetBucketPublicAccessBlock),
        on_bucket("PutPublicAccessBlock", "PUT /bucket?publicAccessBlock", PutBucketPublicAccessBlock),
        on_bucket("DeletePublicAccessBlock", "DELETE /bucket?publicAccessBlock", PutBucketPublicAccessBlock),
        on_bucket("GetBucketCors", "GET /bucket?cors", GetBucketCORS),
        on_bucket("PutBucketCors", "PUT /bucket?cors", PutBucketCORS),
        on_bucket("DeleteBucketCors", "DELETE /bucket?cors", PutBucketCORS),
        on_bucket("GetBucketTagging", "GET /bucket?tagging", GetBucketTagging),
        on_bucket("PutBucketTagging", "PUT /bucket?tagging", PutBucketTagging),
        on_bucket("DeleteBucketTagging", "DELETE /bucket?tagging", PutBucketTagging),
        on_bucket("GetBucketAcl", "GET /bucket?acl", GetBucketAcl),
        on_bucket("PutBucketAcl", "PUT /bucket?acl", PutBucketAcl),
        on_bucket("GetBucketOwnershipControls", "GET /bucket?ownershipControls", GetBucketOwnershipControls),
        on_bucket("PutBucketOwnershipControls", "PUT /bucket?ownershipControls", PutBucketOwnershipControls),
        on_bucket("GetBucketEncryption", "GET /bucket?encryption", GetEncryptionConfiguration),
        on_bucket("GetBucketWebsite", "GET /bucket?website", GetBucketWebsite),
        on_bucket("GetBucketReplication", "GET /bucket?replication", GetReplicationConfiguration),
        on_bucket("GetBucketNotificationConfiguration", "GET /bucket?notification", GetBucketNotification),
        on_bucket("GetBucketLogging", "GET /bucket?logging", GetBucketLogging),
        on_bucket("GetBucketRequestPayment", "GET /bucket?requestPayment", GetBucketRequestPayment),
        on_bucket("GetBucketAccelerateConfiguration", "GET /bucket?accelerate", GetAccelerateConfiguration),
        on_object("GetObjectTagging", "GET /bucket/key?tagging", GetObjectTagging),
        on_object("PutObjectTagging", "PUT /bucket/key?tagging", PutObjectTagging),
        on_object("DeleteObjectTagging", "DELETE /bucket/key?tagging", DeleteObjectTagging),
        on_object("GetObjectRetention", "GET /bucket/key?retention", GetObjectRetention),
        on_object("PutObjectRetention", "PUT /bucket/key?retention", PutObjectRetention),
        on_object("GetObjectLegalHold", "GET /bucket/key?legal-hold", GetObjectLegalHold),
        on_object("PutObjectLegalHold", "PUT /bucket/key?legal-hold", PutObjectLegalHold),
        on_object("GetObjectAcl", "GET /bucket/key?acl", GetObjectAcl),
        on_object("PutObjectAcl", "PUT /bucket/key?acl", PutObjectAcl),

        route("ListBuckets", "GET /", ListBucket, Nothing, "bucket-region continuation-token max-buckets prefix", &[]),
        route("CreateBucket", "PUT /bucket", CreateBucket, Setting, "", &[CHECKSUMS, "x-amz-bucket-object-lock-enabled"]),
        route("DeleteBucket", "DELETE /bucket", DeleteBucket, Nothing, "", &[]),
        route("HeadBucket", "HEAD /bucket", ListBucket, Nothing, "", &[]),
        route("GetBucketLocation", "GET /bucket?location", GetBucketLocation, Nothing, "", &[]),
        route("ListMultipartUploads", "GET /bucket?uploads", ListBucketMultipartUploads, Nothing,
            "delimiter encoding-type prefix key-marker max-uploads upload-id-marker", &[]),
        route("ListObjectVersions", "GET /bucket?versions", ListBucketVersions, Nothing,
            "delimiter encoding-type prefix max-keys key-marker version-id-marker", &[]),
        route("ListObjectsV2", "GET /bucket?list-type", ListBucket, Nothing,
            "delimiter encoding-type prefix max-keys fetch-owner continuation-token start-after", &[]),
        route("ListObjects", "GET /bucket", ListBucket, Nothing,
            "delimiter encoding-type prefix max-keys marker", &[]),
        route("DeleteObjects", "POST /bucket?delete", DeleteObject, Xml, "", &[CHECKSUMS]),
        route("GetObjectAttributes", "GET /bucket/key?attributes", GetObjectAttributes, Nothing, "versionId",
            &[ATTRIBUTES, ETAGS, DATES]),
        route("ListParts", "GET /bucket/key?uploadId", ListMultipartUploadParts, Nothing,
            "encoding-type max-parts part-number-marker", &[]),
        route("GetObject", "GET /bucket/key", GetObject, Nothing, READ_PARAMETERS, &[ETAGS, DATES, RANGES]),
        route("HeadObject", "HEAD /bucket/key", GetObject, Nothing, READ_PARAMETERS, &[ETAGS, DATES, RANGES]),
        route("UploadPartCopy", "PUT /bucket/key?uploadId", PutObject, Source, "partNumber",
            &[SOURCE, "x-amz-copy-source-range", CHECKSUMS]),
        route("UploadPart", "PUT /bucket/key?uploadId", PutObject, Bytes, "partNumber", &[CHECKSUMS]),
        route("CopyObject", "PUT /bucket/key", PutObject, Source, "", &[SOURCE, ETAGS, CHECKSUMS, LABELS]),
        route("PutObject", "PUT /bucket/key", PutObject, Bytes, "", &[ETAGS, CHECKSUMS, LABELS]),
        route("CreateMultipartUpload", "POST /bucket/key?uploads", PutObject, Nothing, "", &[ETAGS, LABELS]),
        route("CompleteMultipartUpload", "POST /bucket/key?uploadId", PutObject, PartList, "",
            &[ETAGS, CHECKSUMS, "x-amz-mp-object-size"]),
        route("AbortMultipartUpload", "DELETE /bucket/key?uploadId", AbortMultipartUpload, Nothing, "", &[]),
        route("DeleteObject", "DELETE /bucket/key", DeleteObject, Nothing, "versionId", &[ETAGS]),
    ]
};

/// Headers that any request may have. Each describes the request or its sender, or is one that clients
/// repeat on every step of an upload, or is checked wherever it appears.
const COMMON_HEADERS: &str = "x-amz-date x-amz-content-sha256 x-amz-decoded-content-length x-amz-trailer \
    x-amz-security-token x-amz-user-agent x-amz-api-version x-amz-sdk-* x-amz-te x-amz-cf-id x-amz-request-id \
    x-amz-id-2 x-amz-meta-* x-amz-metadata-directive x-amz-checksum-algorithm x-amz-checksum-type \
    x-amz-checksum-mode x-amz-request-payer x-amz-optional-object-attributes x-amz-bypass-governance-retention \
    x-amz-mfa x-amz-acl x-amz-grant-* x-amz-storage-class x-amz-expected-bucket-owner \
    x-amz-source-expected-bucket-owner";
/// Those of them that a read has a use for.
const READ_HEADERS: &str = "x-amz-content-sha256 x-amz-decoded-content-length x-amz-checksum-mode";
/// Headers that are taken anywhere, but only with these values.
const DEFAULTS: [(&str, &[&str]); 7] = [
    ("x-amz-bucket-namespace", &["global"]),
    ("x-amz-bucket-object-lock-enabled", &["false"]),
    ("x-amz-confirm-remove-self-bucket-access", &["false"]),
    ("x-amz-object-annotation-directive", &["COPY", "EXCLUDE"]),
    ("x-amz-object-ownership", &["BucketOwnerEnforced"]),
    ("x-amz-tagging", &[""]),
    ("x-amz-tagging-directive", &["", "COPY", "REPLACE"]),
];
/// The parameters that make a GET another operation, which is not supported: on a bucket or the root, and on an object.
const OTHER_READS: [&str; 2] = [
    "abac analytics events intelligent-tiering inventory metadataConfiguration metadataTable metrics replication-* session",
    "annotation torrent",
];

impl Route {
    /// The operation that a request asks for. It takes out of `headers` those that a read passes over, so that no policy and
    /// no parser goes by them.
    pub(crate) fn of(
        method: &Method,
        target: &S3Path,
        query: &Query,
        headers: &mut HeaderMap,
    ) -> S3Result<&'static Self> {
        let path = match target {
            S3Path::Root => "/",
            S3Path::Bucket { .. } => "/bucket",
            S3Path::Object { .. } => "/bucket/key",
        };
        let request = format!("{method} {path}");
        let picks = |name| query.get(name).is_some_and(|value| name != "list-type" || value == "2");
        let fits = |route: &&Self| {
            route.request.strip_prefix(&request).is_some_and(|rest| rest.is_empty() || rest.starts_with('?'))
                && route.selector().is_none_or(picks)
                && (route.takes != Takes::Source || headers.contains_key("x-amz-copy-source"))
        };
        let unknown = || match query.iter().find_map(|(name, _)| unsupported(name)) {
            Some(why) => s3_error!(NotImplemented, "{why}"),
            None => s3_error!(NotImplemented, "No operation of the form {request} with that query is supported."),
        };
        let route = ROUTES.iter().find(fits).ok_or_else(unknown)?;
        if is_read(method) {
            route.check_read(query, OTHER_READS[usize::from(path == "/bucket/key")])?;
            route.drop_idle_headers(headers);
        } else {
            route.check_query(query)?;
        }
        if route.reads("uploadId") && query.get("uploadId") == Some("") {
            return Err(s3_error!(InvalidArgument, "The uploadId is empty."));
        }
        route.check_headers(headers).map(|()| route)
    }

    fn selector(&self) -> Option<&'static str> {
        Some(self.request.split_once('?')?.1)
    }

    /// Whether it sets an object's attributes, by which it is then judged too.
    pub(crate) fn begins_object(&self) -> bool {
        self.headers.contains(&LABELS)
    }

    /// Whether a policy may go by its body.
    pub(crate) fn is_judged_by_body(&self) -> bool {
        matches!(self.name, "DeleteObjects" | "PutObjectTagging" | "PutObjectRetention" | "PutObjectLegalHold")
    }

    /// Whether this operation reads the query parameter `name`.
    pub(crate) fn reads(&self, name: &str) -> bool {
        self.selector() == Some(name) || lists(self.parameters, name)
    }

    fn check_read(&self, query: &Query, other_reads: &str) -> S3Result<()> {
        let other = query.iter().find(|(name, _)| lists(other_reads, name));
        if let Some(why) = other.and_then(|(name, _)| unsupported(name)) {
            return Err(s3_error!(NotImplemented, "{why}"));
        }
        query.check(|name| self.reads(name))
    }

    /// A key for decrypting stays, to be refused: its sender counts on the object being encrypted.
    fn drop_idle_headers(&self, headers: &mut HeaderMap) {
        let is_used = |name: &str| {
            self.headers.iter().chain([&READ_HEADERS]).any(|names| lists(names, name))
                || name.starts_with("x-amz-server-side-encryption")
        };
        let idle =
            Vec::from_iter(headers.keys().filter(|it| is_binding(it.as_str()) && !is_used(it.as_str())).cloned());
        idle.into_iter().for_each(|name| drop(headers.remove(name)));
    }

    fn check_query(&self, query: &Query) -> S3Result<()> {
        let asks_nothing = |name: &str, value: &str| match name {
            "x-id" => value == self.name,
            // S3 leaves names that begin so to its users, who mark their requests for the logs with them.
            _ => name.starts_with("x-"),
        };
        query.check(|name| self.reads(name))?;
        let operation = self.name;
        match query.iter().find(|(name, value)| !self.reads(name) && !asks_nothing(name, value)) {
            Some(("x-id", other)) => {
                Err(s3_error!(NotImplemented, "x-id names {other:?}, but the request has the form of {operation}."))
            }
            Some((name, _)) if let Some(why) = unsupported(name) => Err(s3_error!(NotImplemented, "{why}")),
            Some((name, _)) => {
                Err(s3_error!(NotImplemented, "The query parameter {name:?} is not supported with {operation}."))
            }
            None if operation.starts_with("UploadPart") && query.get("partNumber").is_none() => {
                Err(s3_error!(InvalidArgument, "A part needs a partNumber beside its uploadId."))
            }
            None => Ok(()),
        }
    }

    fn check_headers(&self, headers: &HeaderMap) -> S3Result<()> {
        let is_known = |name: &str| {
            let value = text(headers, name).unwrap_or_default();
            let is_default = |values: &[&str]| values.iter().any(|it| it.eq_ignore_ascii_case(value));
            self.headers.iter().chain([&COMMON_HEADERS]).any(|names| lists(names, name))
                || DEFAULTS.iter().any(|(it, values)| *it == name && is_default(values))
        };
        let unknown = headers.keys().map(|name| name.as_str()).find(|name| is_binding(name) && !is_known(name));
        let (Some(name), operation) = (unknown, self.name) else { return Ok(()) };
        // s3cmd sends an upload again after any status of 500 or more, so what people do ask for is refused with 400.
        if let Some(why) = unsupported(name) {
            Err(bad_request("NotImplemented", why))
        } else if let Some((_, values)) = DEFAULTS.iter().find(|(it, _)| *it == name) {
            Err(s3_error!(InvalidArgument, "With {operation}, the header {name} takes only {values:?}."))
        } else {
            Err(s3_error!(NotImplemented, "The header {name:?} asks for what is not supported with {operation}."))
        }
    }
}
