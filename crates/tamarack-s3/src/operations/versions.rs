//! Finding the version that a request names, and the headers that describe one.

use http::HeaderMap;
use tamarack_objects::access::{Action, Ask, Permit};
use tamarack_objects::{Object, ObjectName, VersionId};

use crate::access::rights::Rights;
use crate::protocol::error::{Result, s3_error};
use crate::protocol::escaping::escape_path;
use crate::protocol::headers::{VERSION_ID, set};
use crate::protocol::time::{format_time, http_date};
use crate::protocol::xml::word_for;
use crate::request::lock::{HOLDS, MODES};

pub(crate) fn parse(version: Option<&str>) -> Result<Option<VersionId>> {
    Ok(version.map(str::parse).transpose()?)
}

pub(crate) fn id(object: &Object) -> String {
    if object.record.named { object.version() } else { VersionId::NULL.into() }
}

/// Its id, unless it is from a bucket that had no versioning, and the request has not named it.
pub(crate) fn shown_id(object: &Object, ask: &Ask<'_>) -> Option<String> {
    (object.record.order > 0 || ask.version.is_some()).then(|| id(object))
}

/// Sets that id as the header `x-amz-version-id`.
pub(crate) fn show_id(headers: &mut HeaderMap, object: &Object, ask: &Ask<'_>) {
    if let Some(id) = shown_id(object, ask) {
        set(headers, VERSION_ID, id);
    }
}

/// The object that `ask` is about, for a request with this `permit`. A delete marker is an error that says so.
pub(crate) async fn find(rights: &Rights<'_>, permit: &Permit, ask: &Ask<'_>) -> Result<Object> {
    let found =
        rights.store.catalog.look_up(ObjectName::new(ask.bucket, ask.key), parse(ask.version)?.as_ref()).await?;
    let marker = match found {
        Some(object) if !object.record.marker => return Ok(permit.covers(&object).map(|()| object)?),
        marker => marker,
    };
    rights.store.gate.reveal_absence(rights.caller(), ask).await?;
    let Ask { bucket, key, .. } = ask;
    let error = match (ask.version, &marker) {
        (None, _) => s3_error!(NoSuchKey, "There is no key {key:?} in bucket {bucket:?}."),
        (Some(_), None) => {
            s3_error!(NoSuchVersion, "There is no such version of {key:?}.")
        }
        (Some(_), Some(_)) => {
            s3_error!(MethodNotAllowed, "That version is a delete marker, which can only be deleted.")
        }
    };
    let mut headers = HeaderMap::new();
    if let Some(marker) = marker {
        set(&mut headers, "x-amz-delete-marker", "true");
        set(&mut headers, VERSION_ID, id(&marker));
        set(&mut headers, "last-modified", http_date(marker.record.modified_unix_ms));
    }
    Err(error.with_headers(headers))
}

/// For the answer to a request that has written or changed `object`.
pub(crate) fn headers_of_write(object: &Object, permit: &Permit) -> HeaderMap {
    let mut headers = HeaderMap::new();
    if object.record.named {
        set(&mut headers, VERSION_ID, id(object));
    }
    let schedule = permit.settings.schedule.as_ref().filter(|_| object.is_latest());
    if let Some((at, rule)) = schedule.and_then(|it| it.expiry(&object.key, &object.record)) {
        let date = http_date(at);
        let id = escape_path(&rule.id);
        set(&mut headers, "x-amz-expiration", format!("expiry-date=\"{date}\", rule-id=\"{id}\""));
    }
    headers
}

/// For the answer to a request that reads `object`. Its tags and its lock are mentioned only to a caller who may read those.
pub(crate) async fn headers_of_read(
    rights: &Rights<'_>,
    permit: &Permit,
    ask: &Ask<'_>,
    object: &Object,
) -> Result<HeaderMap> {
    let mut headers = headers_of_write(object, permit);
    show_id(&mut headers, object, ask);
    let Some(attributes) = &object.record.attributes else { return Ok(headers) };
    if !attributes.storage_class.is_empty() {
        set(&mut headers, "x-amz-storage-class", &attributes.storage_class);
    }
    if !attributes.tags.is_empty() && rights.allows(Action::GetObjectTagging, ask).await? {
        set(&mut headers, "x-amz-tagging-count", attributes.tags.len().to_string());
    }
    let lock = object.lock();
    if let Some(mode) = word_for(lock.mode(), &MODES)
        && rights.allows(Action::GetObjectRetention, ask).await?
    {
        set(&mut headers, "x-amz-object-lock-mode", mode);
        set(&mut headers, "x-amz-object-lock-retain-until-date", format_time(lock.until_unix_ms));
    }
    if let Some(hold) = lock.legal_hold.and_then(|it| word_for(it, &HOLDS))
        && rights.allows(Action::GetObjectLegalHold, ask).await?
    {
        set(&mut headers, "x-amz-object-lock-legal-hold", hold);
    }
    Ok(headers)
}
