//! The tags in a request's header or document.

use std::collections::BTreeMap;

use http::HeaderMap;
use tamarack_objects::{BUCKET_TAGS, OBJECT_TAGS, check_tags};

use crate::protocol::error::{Code, Result, invalid_as, s3_error};
use crate::protocol::headers::text;
use crate::protocol::xml::Element;
use crate::request::query::Query;

pub(crate) type Tags = BTreeMap<String, String>;

fn checked(tags: Tags, limit: usize) -> Result<Tags> {
    check_tags(&tags, limit).map(|()| tags).map_err(invalid_as(Code::InvalidTag))
}

/// From `<Tag>` elements.
pub(crate) fn collect<'a>(elements: impl Iterator<Item = &'a Element>, limit: usize) -> Result<Tags> {
    let mut tags = Tags::new();
    for tag in elements {
        let name = tag.only("Key Value")?.text_of("Key")?.ok_or_else(|| tag.lacks("Key"))?;
        if tags.insert(name.to_owned(), tag.text_of("Value")?.unwrap_or_default().to_owned()).is_some() {
            return Err(s3_error!(InvalidTag, "The tag {name:?} is given twice."));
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

pub(crate) fn of_bucket_document(body: &[u8]) -> Result<Tags> {
    of_document(body, BUCKET_TAGS)
}

pub(crate) fn of_header(headers: &HeaderMap) -> Result<Tags> {
    let Some(header) = text(headers, "x-amz-tagging") else { return Ok(Tags::new()) };
    let malformed = |_| s3_error!(InvalidTag, "x-amz-tagging must be like a=1&b=2, in UTF-8, with no name twice.");
    let pairs = Query::parse(header);
    pairs.check(|_| true).map_err(malformed)?;
    checked(pairs.iter().map(|(name, value)| (name.to_owned(), value.to_owned())).collect(), OBJECT_TAGS)
}
