//! The tags of objects and buckets.

use std::collections::BTreeMap;

use http::{HeaderMap, StatusCode};
use s3s::HttpResponse;
use tamarack_objects::{BUCKET_TAGS, OBJECT_TAGS, check_tags};
use tamarack_rpc::store::Attributes;

use super::{Call, absent};
use crate::error::{Result, bad_request, invalid_as};
use crate::headers::text;
use crate::query::Query;
use crate::xml::Element;

type Tags = BTreeMap<String, String>;

fn checked(tags: Tags, limit: usize) -> Result<Tags> {
    check_tags(&tags, limit).map(|()| tags).map_err(invalid_as("InvalidTag"))
}

/// From `<Tag>` elements.
pub(crate) fn collect<'a>(elements: impl Iterator<Item = &'a Element>, limit: usize) -> Result<Tags> {
    let mut tags = Tags::new();
    for tag in elements {
        let name = tag.only("Key Value")?.text_of("Key")?.ok_or_else(|| tag.lacks("Key"))?;
        if tags.insert(name.to_owned(), tag.text_of("Value")?.unwrap_or_default().to_owned()).is_some() {
            return Err(bad_request("InvalidTag", format!("The tag {name:?} is given twice.")).into());
        }
    }
    checked(tags, limit)
}

fn of_document(body: &[u8], limit: usize) -> Result<Tags> {
    let root = Element::parse(body, "Tagging")?;
    collect(root.only("TagSet")?.child("TagSet")?.ok_or_else(|| root.lacks("TagSet"))?.only("Tag")?.all("Tag"), limit)
}

pub(crate) fn of_object_document(body: &[u8]) -> Result<Tags> {
    of_document(body, OBJECT_TAGS)
}

pub(super) fn of_bucket_document(body: &[u8]) -> Result<Tags> {
    of_document(body, BUCKET_TAGS)
}

pub(crate) fn of_header(headers: &HeaderMap) -> Result<Tags> {
    let Some(header) = text(headers, "x-amz-tagging") else { return Ok(Tags::new()) };
    let malformed = |_| bad_request("InvalidTag", "x-amz-tagging must be like a=1&b=2, in UTF-8, with no name twice.");
    let pairs = Query::parse(header);
    pairs.check(|_| true).map_err(malformed)?;
    checked(pairs.iter().map(|(name, value)| (name.to_owned(), value.to_owned())).collect(), OBJECT_TAGS)
}

fn document(tags: &Tags) -> HttpResponse {
    let tags = tags.iter().map(|(name, value)| Element::new("Tag").leaf("Key", name).leaf("Value", value));
    Element::new("Tagging").with([Element::new("TagSet").with(tags)]).into()
}

pub(super) async fn get_of_bucket(call: &Call<'_>) -> Result<HttpResponse> {
    let tags = call.configuration().await?.settings.tags;
    if tags.is_empty() { Err(absent("NoSuchTagSet", "tags")) } else { Ok(document(&tags)) }
}

pub(super) async fn get_of_object(call: &Call<'_>) -> Result<HttpResponse> {
    call.object().await.map(|object| call.about(&object, document(&object.attributes().tags)))
}

pub(super) async fn set_on_object(call: &Call<'_>, status: StatusCode, tags: Tags) -> Result<HttpResponse> {
    let requested = Attributes { tags, ..Attributes::default() };
    call.amend(status, &requested, &|it| it.tags.clone_from(&requested.tags)).await
}
