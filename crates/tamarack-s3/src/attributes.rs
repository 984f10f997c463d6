//! What is stored about an object besides its bytes, to and from S3's terms.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::{HeaderMap, HeaderName, HeaderValue};
use s3s::dto::{ETag, Metadata, Owner, Timestamp};
use s3s::s3_error;
use tamarack_objects::Object;
use tamarack_rpc::limits::METADATA_BYTES;
use tamarack_rpc::store::Attributes;
use time::OffsetDateTime;
use time::format_description::well_known::{Rfc2822, Rfc3339};

use crate::error::Result;
use crate::headers::{CONTENT, text};
use crate::settings::{lock, tags};
use crate::xml::Element;

const STANDARD: &str = "STANDARD";
const STORAGE_CLASSES: &str = "STANDARD REDUCED_REDUNDANCY STANDARD_IA ONEZONE_IA INTELLIGENT_TIERING GLACIER \
    GLACIER_IR DEEP_ARCHIVE EXPRESS_ONEZONE OUTPOSTS SNOW";

/// The storage class, the tags and the lock that a request's headers ask for.
pub(crate) fn requested(headers: &HeaderMap) -> Result<Attributes> {
    let class =
        text(headers, "x-amz-storage-class").filter(|it| !it.is_empty()).unwrap_or(STANDARD).to_ascii_uppercase();
    if !STORAGE_CLASSES.split(' ').any(|it| it == class) {
        let classes = STORAGE_CLASSES.replace(' ', ", ");
        return Err(s3_error!(InvalidStorageClass, "{class:?} is not a storage class; they are {classes}.").into());
    }
    Ok(Attributes {
        storage_class: if class == STANDARD { String::new() } else { class },
        tags: tags::of_header(headers)?,
        lock: lock::of_headers(headers)?,
        ..Attributes::default()
    })
}

pub(crate) fn storage_class(attributes: Option<&Attributes>) -> String {
    attributes.map(|it| &*it.storage_class).filter(|it| !it.is_empty()).unwrap_or(STANDARD).to_owned()
}

/// Those, with its content headers and `metadata`.
pub(crate) fn from_request(headers: &HeaderMap, metadata: Option<&Metadata>) -> Result<Attributes> {
    let metadata = metadata.into_iter().flatten().map(|(name, value)| (name.clone(), value.clone()));
    let mut attributes = Attributes { metadata: metadata.collect(), ..requested(headers)? };
    if attributes.metadata.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>() > METADATA_BYTES {
        return Err(s3_error!(MetadataTooLarge, "User metadata can be at most {METADATA_BYTES} bytes.").into());
    }
    for name in CONTENT {
        let mut value = text(headers, name).unwrap_or_default().to_owned();
        // That coding is the request's, not the object's.
        if name == "content-encoding" && value.contains("aws-chunked") {
            value = value.split(',').map(str::trim).filter(|it| *it != "aws-chunked").collect::<Vec<_>>().join(", ");
        }
        attributes.headers.extend((!value.is_empty()).then(|| (name.to_owned(), value)));
    }
    Ok(attributes)
}

/// Stored content headers, byte for byte as they were given.
pub(crate) fn content_headers(stored: &BTreeMap<String, String>) -> HeaderMap {
    let header =
        |name| Some((HeaderName::from_static(name), HeaderValue::from_bytes(stored.get(name)?.as_bytes()).ok()?));
    CONTENT.into_iter().filter_map(header).collect()
}

/// S3 keeps whole seconds, and `If-Modified-Since` compares them.
pub(crate) fn timestamp(unix_ms: u64) -> Timestamp {
    (UNIX_EPOCH + Duration::from_secs(unix_ms / 1000)).into()
}

pub(crate) fn modified(object: &Object) -> Option<Timestamp> {
    Some(timestamp(object.record.modified_unix_ms))
}

pub(crate) fn etag(object: &Object) -> Option<ETag> {
    Some(ETag::Strong(object.etag()))
}

/// Unix milliseconds in ISO 8601.
pub(crate) fn format_time(unix_ms: u64) -> String {
    humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(unix_ms)).to_string()
}

pub(crate) fn parse_time(text: &str) -> Option<u64> {
    let nanoseconds = u128::try_from(OffsetDateTime::parse(text, &Rfc3339).ok()?.unix_timestamp_nanos()).ok()?;
    nanoseconds.div_ceil(1_000_000).try_into().ok()
}

/// A date in a header: any of HTTP's three forms, mail's looser one that Java and .NET write, or ISO 8601.
pub(crate) fn parse_date(text: &str) -> Option<SystemTime> {
    let text = text.strip_suffix(" UTC").map_or(text.to_owned(), |local| format!("{local} GMT"));
    let loose = OffsetDateTime::parse(&text, &Rfc2822).or_else(|_| OffsetDateTime::parse(&text, &Rfc3339));
    loose.map(SystemTime::from).ok().or_else(|| httpdate::parse_http_date(&text).ok())
}

/// A cluster is one account, which all its keys share.
pub(crate) const OWNER: &str = "tamarack";

pub(crate) fn owner() -> Owner {
    Owner { display_name: Some(OWNER.into()), id: Some(OWNER.into()) }
}

pub(crate) fn owner_as(name: &str) -> Element {
    Element::new(name).leaf("ID", OWNER).leaf("DisplayName", OWNER)
}
