//! Which operation a request asks for, and whether that operation can carry out all of it.
//!
//! `s3s` takes a request that it does not know for the plain operation on the same path, so that
//! `PUT /bucket/key?annotation` would overwrite the object. Only what is listed here reaches it.

use http::{HeaderMap, Method};
use s3s::path::S3Path;
use s3s::{S3Result, s3_error};
use tamarack_rpc::api::Access;

use crate::headers::{is_binding, text};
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
}

/// Lists of names are separated by spaces, and a name that ends in `*` stands for all that begin so.
pub(crate) struct Route {
    pub(crate) name: &'static str,
    /// The method, the kind of path, and any query parameter that picks this operation.
    request: &'static str,
    pub(crate) access: Access,
    pub(crate) takes: Takes,
    parameters: &'static str,
    headers: &'static [&'static str],
}

const READ_PARAMETERS: &str = "partNumber versionId response-cache-control response-content-disposition \
    response-content-encoding response-content-language response-content-type response-expires";
const TAGS: &str = "if-match if-none-match";
const DATES: &str = "if-modified-since if-unmodified-since";
const RANGES: &str = "range if-range";
const CHECKSUMS: &str =
    "x-amz-checksum-crc32 x-amz-checksum-crc32c x-amz-checksum-crc64nvme x-amz-checksum-sha1 x-amz-checksum-sha256";
const SOURCE: &str = "x-amz-copy-source x-amz-copy-source-if-match x-amz-copy-source-if-none-match \
    x-amz-copy-source-if-modified-since x-amz-copy-source-if-unmodified-since";
const ATTRIBUTES: &str = "x-amz-object-attributes x-amz-max-parts x-amz-part-number-marker";

/// The first that fits is the one. `metadata` and `allow-unordered` are hints that MinIO's and Ceph's
/// clients add, and a plain listing is a right answer to both.
#[rustfmt::skip]
const ROUTES: [Route; 24] = {
    use Access::{Admin, Read, Write};
    use Takes::{Bytes, Nothing, PartList, Source, Xml};
    const fn route(
        name: &'static str, request: &'static str, access: Access, takes: Takes,
        parameters: &'static str, headers: &'static [&'static str],
    ) -> Route {
        Route { name, request, access, takes, parameters, headers }
    }
    [
        route("ListBuckets", "GET /", Read, Nothing, "bucket-region continuation-token max-buckets prefix", &[]),
        route("CreateBucket", "PUT /bucket", Admin, Xml, "", &[CHECKSUMS]),
        route("DeleteBucket", "DELETE /bucket", Admin, Nothing, "", &[]),
        route("HeadBucket", "HEAD /bucket", Read, Nothing, "", &[]),
        route("GetBucketLocation", "GET /bucket?location", Read, Nothing, "", &[]),
        route("GetBucketVersioning", "GET /bucket?versioning", Read, Nothing, "", &[]),
        route("ListMultipartUploads", "GET /bucket?uploads", Read, Nothing,
            "delimiter encoding-type prefix key-marker max-uploads upload-id-marker", &[]),
        route("ListObjectVersions", "GET /bucket?versions", Read, Nothing,
            "delimiter encoding-type prefix max-keys metadata allow-unordered key-marker version-id-marker", &[]),
        route("ListObjectsV2", "GET /bucket?list-type", Read, Nothing,
            "delimiter encoding-type prefix max-keys metadata allow-unordered fetch-owner continuation-token \
             start-after", &[]),
        route("ListObjects", "GET /bucket", Read, Nothing,
            "delimiter encoding-type prefix max-keys metadata allow-unordered fetch-owner marker", &[]),
        route("DeleteObjects", "POST /bucket?delete", Write, Xml, "", &[CHECKSUMS]),
        route("GetObjectAttributes", "GET /bucket/key?attributes", Read, Nothing, "versionId",
            &[ATTRIBUTES, TAGS, DATES]),
        route("GetObjectTagging", "GET /bucket/key?tagging", Read, Nothing, "versionId", &[]),
        route("ListParts", "GET /bucket/key?uploadId", Read, Nothing,
            "encoding-type max-parts part-number-marker", &[]),
        route("GetObject", "GET /bucket/key", Read, Nothing, READ_PARAMETERS, &[TAGS, DATES, RANGES]),
        route("HeadObject", "HEAD /bucket/key", Read, Nothing, READ_PARAMETERS, &[TAGS, DATES, RANGES]),
        route("UploadPartCopy", "PUT /bucket/key?uploadId", Write, Source, "partNumber",
            &[SOURCE, "x-amz-copy-source-range", CHECKSUMS]),
        route("UploadPart", "PUT /bucket/key?uploadId", Write, Bytes, "partNumber", &[CHECKSUMS]),
        route("CopyObject", "PUT /bucket/key", Write, Source, "", &[SOURCE, TAGS, CHECKSUMS]),
        route("PutObject", "PUT /bucket/key", Write, Bytes, "", &[TAGS, CHECKSUMS]),
        route("CreateMultipartUpload", "POST /bucket/key?uploads", Write, Nothing, "", &[TAGS]),
        route("CompleteMultipartUpload", "POST /bucket/key?uploadId", Write, PartList, "",
            &[TAGS, CHECKSUMS, "x-amz-mp-object-size"]),
        route("AbortMultipartUpload", "DELETE /bucket/key?uploadId", Write, Nothing, "", &[]),
        route("DeleteObject", "DELETE /bucket/key", Write, Nothing, "versionId", &[TAGS]),
    ]
};

/// Headers that any request may have. Each describes the request or its sender, or is one that clients
/// repeat on every step of an upload, or concerns a feature that no object here can have.
const COMMON_HEADERS: &str = "x-amz-date x-amz-content-sha256 x-amz-decoded-content-length x-amz-trailer \
    x-amz-security-token x-amz-user-agent x-amz-api-version x-amz-sdk-* x-amz-te x-amz-cf-id x-amz-request-id \
    x-amz-id-2 x-amz-meta-* x-amz-metadata-directive x-amz-checksum-algorithm x-amz-checksum-type \
    x-amz-checksum-mode x-amz-request-payer x-amz-optional-object-attributes x-amz-bypass-governance-retention \
    x-amz-mfa";
/// Headers for features that are not supported, each with the values that ask for nothing.
const DEFAULTS: [(&str, &[&str]); 8] = [
    ("x-amz-acl", &["", "private", "bucket-owner-full-control"]),
    ("x-amz-bucket-namespace", &["global"]),
    ("x-amz-bucket-object-lock-enabled", &["false"]),
    ("x-amz-object-annotation-directive", &["COPY", "EXCLUDE"]),
    ("x-amz-object-ownership", &["BucketOwnerEnforced"]),
    ("x-amz-storage-class", &["", "STANDARD"]),
    ("x-amz-tagging", &[""]),
    ("x-amz-tagging-directive", &["", "COPY", "REPLACE"]),
];
/// Clients send these empty for the first page, whichever kind of listing they belong to.
const MARKERS: &str = "marker continuation-token start-after key-marker version-id-marker upload-id-marker";

fn lists(names: &str, name: &str) -> bool {
    names.split_whitespace().any(|it| it.strip_suffix('*').map_or(it == name, |start| name.starts_with(start)))
}

impl Route {
    /// The operation that a request asks for, unless any part of it would be passed over.
    pub(crate) fn of(method: &Method, target: &S3Path, query: &Query, headers: &HeaderMap) -> S3Result<&'static Self> {
        let path = match target {
            S3Path::Root => "/",
            S3Path::Bucket { .. } => "/bucket",
            S3Path::Object { .. } => "/bucket/key",
        };
        let request = format!("{method} {path}");
        let picks = |name| query.get(name).is_some_and(|value| name != "list-type" || value == "2");
        let fits = |route: &&Self| {
            route.request.split('?').next() == Some(&request)
                && route.selector().is_none_or(picks)
                && (route.takes != Takes::Source || headers.contains_key("x-amz-copy-source"))
        };
        let unknown = || s3_error!(NotImplemented, "No operation of the form {request} with that query is supported.");
        let route = ROUTES.iter().find(fits).ok_or_else(unknown)?;
        route.check_query(query)?;
        route.check_headers(headers)?;
        Ok(route)
    }

    fn selector(&self) -> Option<&'static str> {
        Some(self.request.split_once('?')?.1)
    }

    /// Whether this operation reads the query parameter `name`.
    pub(crate) fn reads(&self, name: &str) -> bool {
        self.selector() == Some(name) || lists(self.parameters, name)
    }

    fn check_query(&self, query: &Query) -> S3Result<()> {
        let asks_nothing = |name: &str, value: &str| match name {
            "x-id" => value == self.name,
            "list-type" => self.name == "ListObjects" && matches!(value, "" | "1"),
            // S3 leaves names that begin so to its users, who mark their requests for the logs with them.
            _ if name.starts_with("x-") => true,
            _ => self.name.starts_with("List") && value.is_empty() && lists(MARKERS, name),
        };
        let operation = self.name;
        match query.iter().find(|(name, value)| !self.reads(name) && !asks_nothing(name, value)) {
            Some(("x-id", other)) => {
                Err(s3_error!(NotImplemented, "x-id names {other:?}, but the request has the form of {operation}."))
            }
            Some((name, _)) => {
                Err(s3_error!(NotImplemented, "The query parameter {name:?} is not supported with {operation}."))
            }
            None if query.get("uploadId") == Some("") => Err(s3_error!(InvalidArgument, "The uploadId is empty.")),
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
            // HTTP lets a server answer a read in full, and browsers and caches count on that.
            let optional = self.access == Access::Read && lists("range if-range if-none-match if-modified-since", name);
            optional
                || self.headers.iter().chain([&COMMON_HEADERS]).any(|names| lists(names, name))
                || DEFAULTS.iter().any(|(it, values)| *it == name && is_default(values))
        };
        match headers.keys().map(|name| name.as_str()).find(|name| is_binding(name) && !is_known(name)) {
            Some(name) => {
                Err(s3_error!(NotImplemented, "The header {name:?} asks for what is not supported with {}.", self.name))
            }
            None => Ok(()),
        }
    }
}
