//! Which operation a request asks for, and whether that operation can carry out all of it.
//!
//! A request that changes something is refused if any part of it would be passed over. Otherwise
//! `PUT /bucket/key?annotation` would overwrite the object. A read passes over whatever means nothing to it, as in S3,
//! unless that asks for another operation.

use http::{HeaderMap, Method, StatusCode};

use crate::protocol::error::{Code, Error, Result, s3_error};
use crate::protocol::headers::{is_binding, is_read, text};
use crate::protocol::names::lists;
use crate::request::address::Target;
use crate::request::features::unsupported;
use crate::request::operation::{Operation, Takes};
use crate::request::query::Query;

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
/// The parameters that make a GET on a bucket or on the root another operation, which is not supported.
const OTHER_BUCKET_READS: &str = "abac analytics events intelligent-tiering inventory metadataConfiguration \
    metadataTable metrics replication-* session";
/// The same for an object.
const OTHER_OBJECT_READS: &str = "annotation torrent";

/// The operation that a request asks for. It takes out of `headers` those that a read passes over, so that no policy
/// goes by them.
pub(crate) fn find(method: &Method, target: Target, query: &Query, headers: &mut HeaderMap) -> Result<Operation> {
    let selects = |name| query.get(name).is_some_and(|value| name != "list-type" || value == "2");
    let fits = |operation: &Operation| {
        let route = operation.route();
        route.target == target
            && route.method == method.as_str()
            && route.selector.is_none_or(selects)
            && (route.takes != Takes::Source || headers.contains_key("x-amz-copy-source"))
    };
    let operation = Operation::ALL.iter().copied().find(fits).ok_or_else(|| unknown(method, target, query))?;
    if is_read(method) {
        check_query_of_read(operation, query)?;
        drop_unused_headers(operation, headers);
    } else {
        check_query_of_write(operation, query)?;
    }
    if query.get("uploadId") == Some("") && operation.reads_parameter("uploadId") {
        return Err(s3_error!(InvalidArgument, "The uploadId is empty."));
    }
    check_headers(operation, headers)?;
    Ok(operation)
}

fn unknown(method: &Method, target: Target, query: &Query) -> Error {
    let path = match target {
        Target::Root => "/",
        Target::Bucket => "/bucket",
        Target::Object => "/bucket/key",
    };
    match query.iter().find_map(|(name, _)| unsupported(name)) {
        Some(why) => Error::new(Code::NotImplemented, why),
        None => s3_error!(NotImplemented, "No operation of the form {method} {path} with that query is supported."),
    }
}

fn check_query_of_read(operation: Operation, query: &Query) -> Result<()> {
    let other_reads = if operation.route().target == Target::Object { OTHER_OBJECT_READS } else { OTHER_BUCKET_READS };
    let other = query.iter().find(|(name, _)| lists(other_reads, name));
    if let Some(why) = other.and_then(|(name, _)| unsupported(name)) {
        return Err(Error::new(Code::NotImplemented, why));
    }
    query.check(|name| operation.reads_parameter(name))
}

fn drop_unused_headers(operation: Operation, headers: &mut HeaderMap) {
    let is_used = |name: &str| operation.reads_header(name) || lists(READ_HEADERS, name);
    let unused = Vec::from_iter(headers.keys().filter(|it| is_binding(it.as_str()) && !is_used(it.as_str())).cloned());
    for name in unused {
        headers.remove(name);
    }
}

fn check_query_of_write(operation: Operation, query: &Query) -> Result<()> {
    let called = operation.name();
    let asks_nothing = |name: &str, value: &str| match name {
        "x-id" => value == called,
        // S3 leaves names that begin so to its users, who mark their requests for the logs with them.
        _ => name.starts_with("x-"),
    };
    query.check(|name| operation.reads_parameter(name))?;
    match query.iter().find(|(name, value)| !operation.reads_parameter(name) && !asks_nothing(name, value)) {
        Some(("x-id", other)) => {
            Err(s3_error!(NotImplemented, "x-id names {other:?}, but the request has the form of {called}."))
        }
        Some((name, _)) if let Some(why) = unsupported(name) => Err(Error::new(Code::NotImplemented, why)),
        Some((name, _)) => {
            Err(s3_error!(NotImplemented, "The query parameter {name:?} is not supported with {called}."))
        }
        None if operation.reads_parameter("partNumber") && query.get("partNumber").is_none() => {
            Err(s3_error!(InvalidArgument, "A part needs a partNumber beside its uploadId."))
        }
        None => Ok(()),
    }
}

fn check_headers(operation: Operation, headers: &HeaderMap) -> Result<()> {
    let has_default = |name: &str| {
        let value = text(headers, name).unwrap_or_default();
        DEFAULTS.iter().any(|(it, values)| *it == name && values.iter().any(|it| it.eq_ignore_ascii_case(value)))
    };
    let is_known = |name: &str| lists(COMMON_HEADERS, name) || operation.reads_header(name) || has_default(name);
    let Some(name) = headers.keys().map(|name| name.as_str()).find(|name| is_binding(name) && !is_known(name)) else {
        return Ok(());
    };
    let called = operation.name();
    if let Some(why) = unsupported(name) {
        // s3cmd sends an upload again after any status of 500 or more, so what people do ask for is refused with 400.
        Err(Error { status: StatusCode::BAD_REQUEST, ..Error::new(Code::NotImplemented, why) })
    } else if let Some((_, values)) = DEFAULTS.iter().find(|(it, _)| *it == name) {
        Err(s3_error!(InvalidArgument, "With {called}, the header {name} takes only {values:?}."))
    } else {
        Err(s3_error!(NotImplemented, "The header {name:?} asks for what is not supported with {called}."))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_operation_is_hidden_by_an_earlier_one() {
        for &operation in Operation::ALL {
            let route = operation.route();
            let selector = route.selector.map(|name| format!("{name}=2")).unwrap_or_default();
            let part = if operation.reads_parameter("partNumber") { "partNumber=1" } else { "" };
            let mut headers = HeaderMap::new();
            if route.takes == Takes::Source {
                headers.insert("x-amz-copy-source", "bucket/key".parse().unwrap());
            }
            let query = Query::parse(&format!("{selector}&{part}"));
            assert_eq!(find(&route.method.parse().unwrap(), route.target, &query, &mut headers).unwrap(), operation);
        }
    }
}
