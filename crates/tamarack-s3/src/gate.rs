//! Checks that `s3s` leaves out. They need no key, so they come before it buffers anything.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::request::Parts;
use http::{HeaderMap, Method, header};
use percent_encoding::percent_decode_str;

use s3s::{S3Result, s3_error};

const LONGEST_EXPIRY: Duration = Duration::from_secs(7 * 24 * 3600);
const CLOCK_SKEW: Duration = Duration::from_secs(15 * 60);

/// Headers that ask for what Tamarack does not do, by prefix, each with the values that ask for nothing.
const UNSUPPORTED: [(&str, &[&str]); 15] = [
    ("x-amz-acl", &["private", "bucket-owner-full-control"]),
    ("x-amz-grant-", &[]),
    ("x-amz-object-ownership", &["BucketOwnerEnforced"]),
    ("x-amz-server-side-encryption", &[]),
    ("x-amz-copy-source-server-side-encryption", &[]),
    ("x-amz-object-lock-", &[]),
    ("x-amz-bucket-object-lock-enabled", &["false"]),
    ("x-amz-tagging", &["", "COPY", "REPLACE"]),
    ("x-amz-storage-class", &["STANDARD"]),
    ("x-amz-website-redirect-location", &[]),
    ("x-amz-write-offset-bytes", &[]),
    ("x-amz-if-match-", &[]),
    ("x-amz-expected-bucket-owner", &[]),
    ("x-amz-checksum-xxhash", &[]),
    ("x-amz-checksum-sha512", &[]),
];

/// A header's value, if it is text.
pub(crate) fn text(headers: &HeaderMap, name: impl header::AsHeaderName) -> Option<&str> {
    std::str::from_utf8(headers.get(name)?.as_bytes()).ok()
}

pub(crate) fn check(request: &Parts) -> S3Result<()> {
    let headers = &request.headers;
    let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let pairs = request.uri.query().unwrap_or_default().split('&').map(|it| it.split_once('=').unwrap_or((it, "")));
    let query: Vec<(String, String)> = pairs.map(|(name, value)| (decode(name), decode(value))).collect();
    let parameter = |name: &str| query.iter().find(|it| it.0 == name).map(|it| &*it.1);

    let kind = text(headers, header::CONTENT_TYPE).unwrap_or_default().to_ascii_lowercase();
    if request.method == Method::POST && kind.trim_start().starts_with("multipart/form-data") {
        return Err(s3_error!(NotImplemented, "Uploads from browser forms are not supported; use a presigned PUT."));
    }
    let sent = headers.iter().map(|(name, value)| (name.to_string(), value.to_str().unwrap_or("?")));
    let mut options = sent.chain(query.iter().map(|(name, value)| (name.to_ascii_lowercase(), &**value)));
    if let Some((name, _)) = options.find(|(name, value)| is_unsupported(name, value)) {
        return Err(s3_error!(NotImplemented, "The header {name:?} asks for a feature that is not supported."));
    }

    let authorization = text(headers, header::AUTHORIZATION).unwrap_or_default();
    let field = |name: &str| authorization.split([' ', ',']).find_map(|field| field.strip_prefix(name));
    if parameter("Signature").is_some() {
        let expiry = parameter("Expires").and_then(|it| it.parse().ok()).map_or(Duration::MAX, Duration::from_secs);
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        check_expiry(expiry.saturating_sub(now + CLOCK_SKEW))
    } else if authorization.starts_with("AWS ") {
        // `s3s` checks no date for these, so one could be replayed for ever.
        Err(s3_error!(NotImplemented, "Signature version 2 is accepted only in presigned URLs; use version 4."))
    } else if parameter("X-Amz-Signature").is_some() {
        let expiry = parameter("X-Amz-Expires").and_then(|it| it.parse().ok());
        check_expiry(expiry.map_or(Duration::MAX, Duration::from_secs))?;
        check_coverage(headers, parameter("X-Amz-Credential"), parameter("X-Amz-SignedHeaders"))
    } else if authorization.starts_with("AWS4") {
        check_coverage(headers, field("Credential="), field("SignedHeaders="))
    } else {
        Ok(())
    }
}

fn is_unsupported(name: &str, value: &str) -> bool {
    let harmless = |values: &[&str]| values.iter().any(|it| it.eq_ignore_ascii_case(value));
    UNSUPPORTED.iter().any(|(prefix, values)| name.starts_with(prefix) && !harmless(values))
}

fn check_expiry(lifetime: Duration) -> S3Result<()> {
    if lifetime > LONGEST_EXPIRY {
        return Err(s3_error!(AccessDenied, "A presigned URL must expire within 7 days."));
    }
    Ok(())
}

/// An unsigned `x-amz-copy-source` would turn a URL for one upload into a way to read any object.
fn check_coverage(headers: &HeaderMap, credential: Option<&str>, signed: Option<&str>) -> S3Result<()> {
    if !credential.is_some_and(|credential| credential.ends_with("/s3/aws4_request")) {
        return Err(s3_error!(AuthorizationHeaderMalformed, "The credential must be scoped to the service s3."));
    }
    let is_signed = |name: &str| signed.unwrap_or_default().split(';').any(|it| it.eq_ignore_ascii_case(name));
    // The payload's hash is part of the signature whether or not it is listed.
    let must_be = |name: &&str| *name == "host" || (name.starts_with("x-amz-") && *name != "x-amz-content-sha256");
    match headers.keys().map(|name| name.as_str()).filter(must_be).find(|name| !is_signed(name)) {
        Some(name) => Err(s3_error!(AccessDenied, "The header {name:?} is present and not signed.")),
        None => Ok(()),
    }
}
