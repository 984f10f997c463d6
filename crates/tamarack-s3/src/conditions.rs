//! `If-Match` and its kin, for reads, copies and writes.

use http::{HeaderMap, header};
use s3s::dto::{ETagCondition, Timestamp, TimestampFormat};
use s3s::s3_error;
use tamarack_coordinator::objects::{Condition, Object};

use crate::attributes::modified;
use crate::error::Result;
use crate::gate::text;

fn matches(tags: &str, object: &Object) -> bool {
    let mut tags = tags.split(',').map(|tag| tag.trim().trim_start_matches("W/").trim_matches('"'));
    tags.any(|tag| tag == "*" || tag == object.etag())
}

/// Whether the client's copy is current. It fails if a precondition does. As in HTTP, a tag
/// overrules a date. `prefix` goes before each header's name.
fn is_unchanged(headers: &HeaderMap, prefix: &str, object: &Object) -> Result<bool> {
    let header = |name: &str| text(headers, format!("{prefix}{name}"));
    let changed_since = |name: &str| {
        let since = Timestamp::parse(TimestampFormat::HttpDate, header(name)?).ok()?;
        Some(modified(object)? > since)
    };
    if header("if-match").map(|tags| !matches(tags, object)).or(changed_since("if-unmodified-since")) == Some(true) {
        return Err(s3_error!(PreconditionFailed, "The object is not the one that the request expects.").into());
    }
    Ok(header("if-none-match").map(|tags| !matches(tags, object)).or(changed_since("if-modified-since")) == Some(false))
}

pub(crate) fn check_read(headers: &HeaderMap, object: &Object) -> Result<()> {
    if !is_unchanged(headers, "", object)? {
        return Ok(());
    }
    let (mut answer, tag) = (s3_error!(NotModified), format!("\"{}\"", object.etag()).parse().ok());
    answer.set_headers(tag.map(|tag| (header::ETAG, tag)).into_iter().collect());
    Err(answer.into())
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
        let tag = headers.get(name).map(|value| ETagCondition::parse_http_header(value.as_bytes()));
        tag.transpose().map_err(|_| s3_error!(InvalidArgument, "A conditional write takes one ETag, or *."))
    };
    match (parse(header::IF_MATCH)?, parse(header::IF_NONE_MATCH)?) {
        (None, None) => Ok(Condition::Always),
        (Some(tag), None) => Ok(Condition::Etag(tag.into_etag().map(|tag| tag.into_value()))),
        (None, Some(ETagCondition::Any)) => Ok(Condition::Absent),
        (None, Some(ETagCondition::ETag(tag))) => Ok(Condition::OtherEtag(tag.into_value())),
        _ => Err(s3_error!(NotImplemented, "A write takes If-Match or If-None-Match, and not both.").into()),
    }
}
