//! `If-Match` and its kin, for reads, copies and writes.

use http::{HeaderMap, header};
use tamarack_objects::{Condition, Object};

use crate::protocol::error::{Result, s3_error};
use crate::protocol::etag;
use crate::protocol::headers::{given, text};
use crate::protocol::time::{parse_date, whole_seconds};

/// The names of the four headers that set conditions on one object.
struct Conditions {
    if_match: &'static str,
    if_none_match: &'static str,
    if_modified_since: &'static str,
    if_unmodified_since: &'static str,
    /// HTTP has a read pass over what is not a date, and scripts send `0` to get past caches.
    passes_over_bad_dates: bool,
}

const OF_READ: Conditions = Conditions {
    if_match: "if-match",
    if_none_match: "if-none-match",
    if_modified_since: "if-modified-since",
    if_unmodified_since: "if-unmodified-since",
    passes_over_bad_dates: true,
};
const OF_COPY_SOURCE: Conditions = Conditions {
    if_match: "x-amz-copy-source-if-match",
    if_none_match: "x-amz-copy-source-if-none-match",
    if_modified_since: "x-amz-copy-source-if-modified-since",
    if_unmodified_since: "x-amz-copy-source-if-unmodified-since",
    passes_over_bad_dates: false,
};

impl Conditions {
    /// Whether the client's copy is current. It fails if a precondition does. As in HTTP, a tag overrules a date.
    fn is_unchanged(&self, headers: &HeaderMap, object: &Object) -> Result<bool> {
        let changed_since = |name: &str| match given(headers, name).map(parse_date) {
            Some(None) if !self.passes_over_bad_dates => {
                Err(s3_error!(InvalidArgument, "The header {name} is not an HTTP date."))
            }
            since => Ok(since.flatten().map(|since| whole_seconds(object.record.modified_unix_ms) > since)),
        };
        let differs = |name: &str| text(headers, name).map(|tags| !matches(tags, object));
        if differs(self.if_match).or(changed_since(self.if_unmodified_since)?) == Some(true) {
            return Err(s3_error!(PreconditionFailed, "The object is not the one that the request expects."));
        }
        Ok(differs(self.if_none_match).or(changed_since(self.if_modified_since)?) == Some(false))
    }
}

fn matches(tags: &str, object: &Object) -> bool {
    let mut tags = tags.split(',').map(|tag| tag.trim().trim_start_matches("W/").trim_matches('"'));
    tags.any(|tag| tag == "*" || tag == object.etag())
}

/// Whether a read is to be answered with 304. It fails if a precondition does.
pub(crate) fn is_not_modified(headers: &HeaderMap, object: &Object) -> Result<bool> {
    OF_READ.is_unchanged(headers, object)
}

/// Whether a range may be served. Unless `If-Range` names exactly this version, the client holds the
/// rest of another one. A weak tag promises nothing about bytes, so it names none.
pub(crate) fn range_applies(headers: &HeaderMap, object: &Object) -> bool {
    text(headers, header::IF_RANGE).is_none_or(|validator| match parse_date(validator) {
        Some(date) => whole_seconds(object.record.modified_unix_ms) == date,
        None => validator.trim_matches('"') == object.etag(),
    })
}

pub(crate) fn check_copy_source(headers: &HeaderMap, source: &Object) -> Result<()> {
    match OF_COPY_SOURCE.is_unchanged(headers, source)? {
        true => Err(s3_error!(PreconditionFailed, "The source has not changed.")),
        false => Ok(()),
    }
}

/// The object must exist, and have this ETag unless that is `*`.
pub(crate) fn if_match(tag: &str) -> Condition {
    Condition::Etag((tag != "*").then(|| tag.to_owned()))
}

/// What the commit of a write or a delete must find.
pub(crate) fn of_write(headers: &HeaderMap) -> Result<Condition> {
    let malformed = || s3_error!(InvalidArgument, "A conditional write takes one ETag, or *.");
    let tag = |name| text(headers, name).map(|it| etag::of_header(it).ok_or_else(malformed)).transpose();
    match (tag(header::IF_MATCH)?, tag(header::IF_NONE_MATCH)?) {
        (None, None) => Ok(Condition::Always),
        (Some(tag), None) => Ok(if_match(tag)),
        (None, Some("*")) => Ok(Condition::Absent),
        (None, Some(tag)) => Ok(Condition::OtherEtag(tag.to_owned())),
        (Some(_), Some(_)) => Err(s3_error!(NotImplemented, "A write takes If-Match or If-None-Match, and not both.")),
    }
}
