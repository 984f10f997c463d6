//! Deleting objects, one at a time or from a list.

use futures::stream::{self, StreamExt};
use http::{HeaderMap, StatusCode};
use tamarack_objects::access::{Action, Ask};
use tamarack_objects::{Condition, Deleted, ObjectName, VersionRemoval};

use crate::access::rights::{BYPASS_HEADER, Rights};
use crate::operations::call::Call;
use crate::operations::versions;
use crate::protocol::error::{Result, s3_error};
use crate::protocol::headers::{VERSION_ID, given, invalid, set};
use crate::protocol::xml::{Element, List, malformed};
use crate::request::conditions;
use crate::response::{self, Response};

const DELETES_AT_ONCE: usize = 128;
const KEY_LIST: List = List { roots: "Delete", what: "keys", most_items: 1000 };

/// One entry of a list of keys.
struct Listed<'a> {
    key: &'a str,
    version: Option<&'a str>,
    condition: Condition,
    depends_on_size_or_time: bool,
}

impl<'a> Listed<'a> {
    fn read(entry: &'a Element) -> Result<Self> {
        entry.only_elements("Key VersionId ETag Size LastModifiedTime")?;
        let time = entry.exact_text_of("LastModifiedTime")?.map(httpdate::parse_http_date).transpose();
        let time = time.map_err(|_| malformed("<LastModifiedTime> must be an HTTP date"))?;
        Ok(Self {
            key: entry.exact_text_of("Key")?.ok_or_else(|| entry.lacks("Key"))?,
            version: entry.exact_text_of("VersionId")?,
            condition: entry.etag()?.map(conditions::if_match).unwrap_or_default(),
            depends_on_size_or_time: entry.number::<i64>("Size")?.is_some() || time.is_some(),
        })
    }

    async fn delete(&self, call: &Call<'_>) -> Result<Deleted> {
        let ask = call.rights.ask(ObjectName { key: self.key, ..call.name }, self.version);
        call.rights.permit(Action::DeleteObject, &ask).await?;
        if self.depends_on_size_or_time {
            return Err(s3_error!(NotImplemented, "A delete can depend only on an ETag."));
        }
        delete(call.rights, &ask, &self.condition).await
    }
}

fn check_bypass_header(headers: &HeaderMap) -> Result<()> {
    match given(headers, BYPASS_HEADER) {
        None | Some("true" | "True" | "false" | "False") => Ok(()),
        Some(_) => Err(invalid(headers, BYPASS_HEADER)),
    }
}

/// Deletes what `ask` is about. The caller has checked the right to.
async fn delete(rights: &Rights<'_>, ask: &Ask<'_>, condition: &Condition) -> Result<Deleted> {
    let catalog = &rights.store.catalog;
    let Ask { bucket, key, .. } = *ask;
    // Of two clients that delete one version by its ETag, only one may be told that it has done so.
    let has_missed = |deleted: &Deleted| matches!(condition, Condition::Etag(_)) && !deleted.existed;
    if let Some(id) = versions::parse(ask.version)? {
        let terms =
            VersionRemoval { condition, bypass_governance: rights.bypasses_governance(ask).await?, write: None };
        let deleted = catalog.delete_version(ObjectName::new(bucket, key), &id, terms, &rights.author()).await?;
        return match has_missed(&deleted) {
            true => Err(s3_error!(NoSuchVersion, "There is no such version to match.")),
            false => Ok(deleted),
        };
    }
    let deleted = catalog.delete(bucket, key, condition).await?;
    if !has_missed(&deleted) {
        Ok(deleted)
    } else if catalog.look_up(ObjectName::new(bucket, key), None).await?.is_some_and(|it| it.record.marker) {
        Err(s3_error!(PreconditionFailed, "The key's current version is a delete marker."))
    } else {
        Err(s3_error!(NoSuchKey, "There is no key {key:?} to match."))
    }
}

pub(super) async fn delete_object(call: &Call<'_>) -> Result<Response> {
    check_bypass_header(call.headers)?;
    let Deleted { marker, .. } = delete(call.rights, &call.ask, &conditions::of_write(call.headers)?).await?;
    let mut response = response::empty(StatusCode::NO_CONTENT);
    if let Some(marker) = marker {
        set(response.headers_mut(), "x-amz-delete-marker", "true");
        set(response.headers_mut(), VERSION_ID, versions::id(&marker));
    } else if let Some(id) = call.ask.version {
        set(response.headers_mut(), VERSION_ID, id);
    }
    Ok(response)
}

/// The whole list is read before anything is deleted. Each key is then judged, and succeeds or fails, by itself.
pub(super) async fn delete_objects(call: &Call<'_>) -> Result<Response> {
    let root = KEY_LIST.parse(call.document)?;
    check_bypass_header(call.headers)?;
    let list = root.all("Object").map(Listed::read).collect::<Result<Vec<_>>>()?;
    let is_quiet = root.flag("Quiet")?;
    if list.is_empty() {
        return Err(root.lacks("Object"));
    }
    call.store.buckets.get(call.name.bucket).await?;

    let deletes = Vec::from_iter(list.iter().map(|listed| listed.delete(call)));
    let outcomes: Vec<_> = stream::iter(deletes).buffered(DELETES_AT_ONCE).collect().await;
    let mut deleted = Vec::new();
    let mut errors = Vec::new();
    for (listed, outcome) in list.iter().zip(outcomes) {
        match outcome {
            Ok(_) if is_quiet => {}
            Ok(Deleted { marker, .. }) => deleted.push(
                Element::new("Deleted")
                    .maybe("DeleteMarker", marker.as_ref().map(|_| true))
                    .maybe("DeleteMarkerVersionId", marker.as_ref().map(versions::id))
                    .leaf("Key", listed.key)
                    .maybe("VersionId", listed.version),
            ),
            Err(error) => errors.push(
                Element::new("Error")
                    .leaf("Code", error.code.name())
                    .leaf("Key", listed.key)
                    .leaf("Message", error.message)
                    .maybe("VersionId", listed.version),
            ),
        }
    }
    Ok(Element::new("DeleteResult").with(deleted).with(errors).into())
}
