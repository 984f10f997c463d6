//! What is stored about an object besides its bytes, to and from S3's terms.

use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};

use http::{HeaderMap, HeaderName, HeaderValue};
use s3s::dto::{ETag, Metadata, Owner, Timestamp};
use s3s::s3_error;
use tamarack_objects::Object;
use tamarack_rpc::limits::METADATA_BYTES;
use tamarack_rpc::store::Attributes;

use crate::error::Result;
use crate::headers::{CONTENT, text};

/// What S3 calls the one version of an object in a bucket without versioning.
pub(crate) const NULL_VERSION: &str = "null";

pub(crate) fn from_request(headers: &HeaderMap, metadata: Option<&Metadata>) -> Result<Attributes> {
    let metadata = metadata.into_iter().flatten().map(|(name, value)| (name.clone(), value.clone()));
    let mut attributes = Attributes { metadata: metadata.collect(), ..Attributes::default() };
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

/// A cluster is one account, which all its keys share.
pub(crate) fn owner() -> Owner {
    Owner { display_name: Some("tamarack".into()), id: Some("tamarack".into()) }
}

pub(crate) fn check_version(version: Option<&str>) -> Result<()> {
    match version {
        None | Some(NULL_VERSION) => Ok(()),
        Some(_) => Err(s3_error!(InvalidArgument, "Buckets are not versioned, so the only version is null.").into()),
    }
}
