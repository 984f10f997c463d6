//! `If-Match` and its kin, for reads, copies and writes.

use http::{HeaderMap, header};
use s3s::dto::{ETagCondition, Timestamp};
use s3s::s3_error;
use tamarack_objects::{Condition, Object};

use crate::attributes::{content_headers, modified, parse_date};
use crate::error::Result;
use crate::headers::text;

fn matches(tags: &str, object: &Object) -> bool {
    let mut tags = tags.split(',').map(|tag| tag.trim().trim_start_matches("W/").trim_matches('"'));
    tags.any(|tag| tag == "*" || tag == object.etag())
}

/// Whether the client's copy is current. It fails if a precondition does. As in HTTP, a tag
/// overrules a date. `prefix` goes before each header's name.
fn is_unchanged(headers: &HeaderMap, prefix: &str, object: &Object) -> Result<bool> {
    let header = |name: &str| text(headers, format!("{prefix}{name}"));
    let changed_since = |name: &str| match header(name).filter(|date| !date.is_empty()).map(parse_date) {
        // HTTP has a read pass over what is not a date, and scripts send `0` to get past caches.
        Some(None) if prefix.is_empty() => Ok(None),
        Some(None) => Err(s3_error!(InvalidArgument, "The header {prefix}{name} is not an HTTP date.")),
        since => Ok(since.flatten().map(|since| modified(object) > Some(Timestamp::from(since)))),
    };
    let differs = |name: &str| header(name).map(|tags| !matches(tags, object));
    if differs("if-match").or(changed_since("if-unmodified-since")?) == Some(true) {
        return Err(s3_error!(PreconditionFailed, "The object is not the one that the request expects.").into());
    }
    Ok(differs("if-none-match").or(changed_since("if-modified-since")?) == Some(false))
}

pub(crate) fn check_read(headers: &HeaderMap, object: &Object) -> Result<()> {
    if !is_unchanged(headers, "", object)? {
        return Ok(());
    }
    // A cache takes its copy's new lifetime from this answer.
    let mut stored = object.attributes().headers;
    stored.retain(|name, _| name == "cache-control" || name == "expires");
    let (mut answer, mut headers) = (s3_error!(NotModified), content_headers(&stored));
    headers.extend(format!("\"{}\"", object.etag()).parse().ok().map(|tag| (header::ETAG, tag)));
    answer.set_headers(headers);
    Err(answer.into())
}

/// Whether a range may be served. Unless `If-Range` names exactly this version, the client holds the
/// rest of another one. A weak tag promises nothing about bytes, so it names none.
pub(crate) fn range_applies(headers: &HeaderMap, object: &Object) -> bool {
    text(headers, header::IF_RANGE).is_none_or(|validator| match parse_date(validator) {
        Some(date) => modified(object) == Some(date.into()),
        None => validator.trim_matches('"') == object.etag(),
    })
}

pub(crate) fn check_copy_source(headers: &HeaderMap, source: &Object) -> Result<()> {
    match is_unchanged(headers, "x-amz-copy-source-", source)? {
        true => Err(s3_error!(PreconditionFailed, "The source has not changed.").into()),
        false => Ok(()),
    }
}

/// What the commit of a write or a delete must find.
pub(crate) fn of_write(headers: &HeaderMap) -> Result<Condition> {
    let parse = |name| {
        // `s3s` would read a list as one odd tag, which no object has.
        let one = |tag: &str| ETagCondition::parse_http_header(tag.as_bytes()).ok().filter(|_| !tag.contains(','));
        let malformed = || s3_error!(InvalidArgument, "A conditional write takes one ETag, or *.");
        text(headers, name).map(|tag| one(tag).ok_or_else(malformed)).transpose()
    };
    // Some clients quote the star, as they would a tag.
    let tag = |condition: ETagCondition| condition.into_etag().map(|tag| tag.into_value()).filter(|tag| tag != "*");
    match (parse(header::IF_MATCH)?.map(tag), parse(header::IF_NONE_MATCH)?.map(tag)) {
        (None, None) => Ok(Condition::Always),
        (Some(tag), None) => Ok(Condition::Etag(tag)),
        (None, Some(None)) => Ok(Condition::Absent),
        (None, Some(Some(tag))) => Ok(Condition::OtherEtag(tag)),
        _ => Err(s3_error!(NotImplemented, "A write takes If-Match or If-None-Match, and not both.").into()),
    }
}
