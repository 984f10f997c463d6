//! What a request asks to have stored about an object, besides its bytes.

use std::collections::BTreeMap;

use http::HeaderMap;
use tamarack_rpc::limits::METADATA_BYTES;
use tamarack_rpc::store::Attributes;

use crate::protocol::encoded_words;
use crate::protocol::error::{Result, s3_error};
use crate::protocol::headers::{CONTENT, METADATA_PREFIX, given, invalid, text};
use crate::request::{lock, tags};

pub(crate) const STANDARD: &str = "STANDARD";
const STORAGE_CLASSES: &str = "STANDARD REDUCED_REDUNDANCY STANDARD_IA ONEZONE_IA INTELLIGENT_TIERING GLACIER \
    GLACIER_IR DEEP_ARCHIVE EXPRESS_ONEZONE OUTPOSTS SNOW";

pub(crate) type UserMetadata = BTreeMap<String, String>;

/// As it is stored, which for the standard class is empty.
pub(crate) fn storage_class(headers: &HeaderMap) -> Result<String> {
    let Some(class) = given(headers, "x-amz-storage-class").map(str::to_ascii_uppercase) else {
        return Ok(String::new());
    };
    if !STORAGE_CLASSES.split(' ').any(|it| it == class) {
        let classes = STORAGE_CLASSES.replace(' ', ", ");
        return Err(s3_error!(InvalidStorageClass, "{class:?} is not a storage class; they are {classes}."));
    }
    Ok(if class == STANDARD { String::new() } else { class })
}

/// The storage class, the tags and the lock, which are what a policy can go by.
pub(crate) fn requested(headers: &HeaderMap) -> Result<Attributes> {
    Ok(Attributes {
        storage_class: storage_class(headers)?,
        tags: tags::of_header(headers)?,
        lock: lock::of_headers(headers)?,
        ..Attributes::default()
    })
}

pub(crate) fn user_metadata(headers: &HeaderMap) -> Result<UserMetadata> {
    let mut metadata = UserMetadata::new();
    for header in headers.keys().map(|it| it.as_str()) {
        if let Some(name) = header.strip_prefix(METADATA_PREFIX) {
            let value = text(headers, header).and_then(encoded_words::decode);
            metadata.insert(name.to_owned(), value.ok_or_else(|| invalid(headers, header))?);
        }
    }
    Ok(metadata)
}

/// Those that are [`requested`], with the content headers and `metadata`.
pub(crate) fn of_new_object(headers: &HeaderMap, metadata: UserMetadata) -> Result<Attributes> {
    let mut attributes = Attributes { metadata, ..requested(headers)? };
    if attributes.metadata.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>() > METADATA_BYTES {
        return Err(s3_error!(MetadataTooLarge, "User metadata can be at most {METADATA_BYTES} bytes."));
    }
    for name in CONTENT {
        let mut value = text(headers, name).unwrap_or_default().to_owned();
        // `aws-chunked` is the framing of this request's body, and says nothing about the object.
        if name == "content-encoding" && value.contains("aws-chunked") {
            value = value.split(',').map(str::trim).filter(|it| *it != "aws-chunked").collect::<Vec<_>>().join(", ");
        }
        attributes.headers.extend((!value.is_empty()).then(|| (name.to_owned(), value)));
    }
    Ok(attributes)
}
