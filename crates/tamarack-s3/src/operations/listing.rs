//! Listings of objects, of versions and of unfinished uploads.

use tamarack_objects::{ListQuery, Listing, Multipart, Object, VersionId};
use tamarack_rpc::limits::PAGE_ENTRIES;

use crate::operations::call::Call;
use crate::operations::elements::{account, account_by_id, page_size, storage_class};
use crate::operations::versions;
use crate::protocol::error::{Result, s3_error};
use crate::protocol::escaping::escape_path;
use crate::protocol::etag;
use crate::protocol::time::{format_seconds, format_time};
use crate::protocol::xml::Element;
use crate::response::Response;

/// What all four listings take.
struct Page<'a> {
    query: ListQuery<'a>,
    /// `url`, if keys are to be percent-encoded.
    encoding: Option<&'a str>,
}

/// A place in the listing of uploads. With no id it is after all the uploads of its key.
#[derive(Clone)]
struct UploadMarker {
    key: String,
    id: Option<String>,
}

impl<'a> Page<'a> {
    fn new(call: &Call<'a>, after: Option<&'a str>, limit: Option<i32>) -> Result<Self> {
        let encoding = call.query.get("encoding-type");
        if encoding.is_some_and(|it| it != "url") {
            return Err(s3_error!(InvalidArgument, "The only encoding type is url."));
        }
        let query = ListQuery {
            prefix: call.query.get("prefix").unwrap_or_default(),
            delimiter: call.query.get("delimiter").unwrap_or_default(),
            after: after.unwrap_or_default(),
            limit: page_size(limit)?,
        };
        Ok(Self { query, encoding })
    }

    async fn list(&self, call: &Call<'_>) -> Result<Listing> {
        let mut listing = call.store.catalog.list(call.name.bucket, self.query).await?;
        // As in S3, a page of no keys is not truncated, or a client would ask for it again for ever.
        listing.next.take_if(|_| self.query.limit == 0);
        Ok(listing)
    }

    fn encode(&self, text: &str) -> String {
        if self.encoding.is_some() { escape_path(text).to_string() } else { text.to_owned() }
    }

    /// In ListObjects, the Java SDK decodes the prefix and pages on with the result, and botocore hands it on as it is. So
    /// only what decoding would change, or XML cannot carry, is escaped.
    fn prefix_for_any_client(&self) -> String {
        let must_escape = |it: char| "+%".contains(it) || (it.is_ascii_control() && !"\t\n".contains(it));
        let spell = |it: char| if must_escape(it) { self.encode(&it.to_string()) } else { it.to_string() };
        self.query.prefix.chars().map(spell).collect()
    }

    fn delimiter(&self) -> Option<String> {
        Some(self.encode(self.query.delimiter)).filter(|it| !it.is_empty())
    }

    fn common_prefix(&self, prefix: &str) -> Element {
        Element::new("CommonPrefixes").leaf("Prefix", self.encode(prefix))
    }

    fn object(&self, object: &Object, with_owner: bool) -> Element {
        Element::new("Contents")
            .quoted("ETag", object.etag())
            .leaf("Key", self.encode(&object.key))
            .leaf("LastModified", format_seconds(object.record.modified_unix_ms))
            .with(with_owner.then(|| account("Owner")))
            .leaf("Size", object.size)
            .leaf("StorageClass", storage_class(object.record.attributes.as_ref()))
    }

    fn version(&self, version: &Object) -> Element {
        let entry = Element::new(if version.record.marker { "DeleteMarker" } else { "Version" })
            .leaf("Key", self.encode(&version.key))
            .leaf("VersionId", versions::id(version))
            .leaf("IsLatest", version.is_latest())
            .leaf("LastModified", format_time(version.record.modified_unix_ms))
            .with([account_by_id("Owner")]);
        if version.record.marker {
            return entry;
        }
        entry
            .leaf("ETag", etag::quoted(&version.etag()))
            .leaf("Size", version.size)
            .leaf("StorageClass", storage_class(version.record.attributes.as_ref()))
    }

    fn upload(&self, upload: &Multipart) -> Element {
        Element::new("Upload")
            .leaf("Initiated", format_seconds(upload.record.created_unix_ms))
            .with([account("Initiator")])
            .leaf("Key", self.encode(&upload.key))
            .with([account("Owner")])
            .leaf("StorageClass", storage_class(upload.record.attributes.as_ref()))
            .leaf("UploadId", &upload.id)
    }
}

pub(super) async fn list_objects(call: &Call<'_>) -> Result<Response> {
    let page = Page::new(call, call.query.get("marker"), call.query.parsed("max-keys")?)?;
    let listing = page.list(call).await?;
    Ok(Element::new("ListBucketResult")
        .leaf("Name", call.name.bucket)
        .leaf("Prefix", page.prefix_for_any_client())
        .leaf("Marker", page.encode(page.query.after))
        .leaf("MaxKeys", page.query.limit)
        .leaf("IsTruncated", listing.next.is_some())
        .with(listing.objects.iter().map(|it| page.object(it, true)))
        .with(listing.prefixes.iter().map(|it| page.common_prefix(it)))
        .maybe("Delimiter", page.delimiter())
        .maybe("NextMarker", listing.next.map(|next| page.encode(&next)))
        .maybe("EncodingType", page.encoding)
        .into())
}

/// A token is a key in hex, since XML cannot carry every key.
fn key_of_token(token: &str) -> Result<String> {
    let key = hex::decode(token).ok().and_then(|key| String::from_utf8(key).ok());
    key.ok_or_else(|| s3_error!(InvalidArgument, "The continuation token is not one that a listing gave."))
}

pub(super) async fn list_objects_v2(call: &Call<'_>) -> Result<Response> {
    let with_owner = call.query.parsed("fetch-owner")?.unwrap_or(false);
    let limit = call.query.parsed("max-keys")?;
    let token = call.query.get("continuation-token");
    let start_after = call.query.get("start-after");
    let last_listed = token.map(key_of_token).transpose()?;
    let page = Page::new(call, last_listed.as_deref().max(start_after), limit)?;
    let listing = page.list(call).await?;
    Ok(Element::new("ListBucketResult")
        .leaf("Name", call.name.bucket)
        .leaf("Prefix", page.encode(page.query.prefix))
        .leaf("MaxKeys", page.query.limit)
        .leaf("KeyCount", listing.objects.len() + listing.prefixes.len())
        .maybe("ContinuationToken", token)
        .leaf("IsTruncated", listing.next.is_some())
        .maybe("NextContinuationToken", listing.next.map(hex::encode))
        .with(listing.objects.iter().map(|it| page.object(it, with_owner)))
        .with(listing.prefixes.iter().map(|it| page.common_prefix(it)))
        .maybe("Delimiter", page.delimiter())
        .maybe("EncodingType", page.encoding)
        .maybe("StartAfter", start_after.map(|key| page.encode(key)))
        .into())
}

/// Versions and delete markers stay in one sequence, since clients go by their order.
pub(super) async fn list_versions(call: &Call<'_>) -> Result<Response> {
    let limit = call.query.parsed("max-keys");
    let limit = limit.map_err(|_| s3_error!(InvalidArgument, "max-keys must be a whole number."))?;
    let page = Page::new(call, call.query.get("key-marker"), limit)?;
    let id_marker = call.query.get("version-id-marker").filter(|it| !it.is_empty());
    let after = versions::parse(id_marker)?;
    if after.is_some() && page.query.after.is_empty() {
        return Err(s3_error!(InvalidArgument, "A version-id-marker needs a key-marker."));
    }
    let listing = call.store.catalog.list_versions(call.name.bucket, page.query, after.as_ref()).await?;
    let (next_key, next_id) = listing.next.unzip();
    Ok(Element::new("ListVersionsResult")
        .leaf("Name", call.name.bucket)
        .leaf("Prefix", page.encode(page.query.prefix))
        .leaf("KeyMarker", page.encode(page.query.after))
        .leaf("VersionIdMarker", id_marker.unwrap_or_default())
        .leaf("IsTruncated", next_key.is_some())
        .maybe("NextKeyMarker", next_key.map(|it| page.encode(&it)))
        .maybe("NextVersionIdMarker", next_id.map(|it| it.unwrap_or(VersionId::NULL.into())))
        .leaf("MaxKeys", page.query.limit)
        .maybe("Delimiter", page.delimiter())
        .maybe("EncodingType", page.encoding)
        .with(listing.versions.iter().map(|it| page.version(it)))
        .with(listing.prefixes.iter().map(|it| page.common_prefix(it)))
        .into())
}

pub(super) async fn list_uploads(call: &Call<'_>) -> Result<Response> {
    let page = Page::new(call, call.query.get("key-marker"), call.query.parsed("max-uploads")?)?;
    let query = page.query;
    let id_marker = call.query.get("upload-id-marker");
    let mut last_listed =
        UploadMarker { key: query.after.to_owned(), id: id_marker.filter(|id| !id.is_empty()).map(str::to_owned) };
    let mut last_read = last_listed.clone();
    let mut uploads = Vec::new();
    let mut prefixes = Vec::new();
    let is_truncated = 'pages: loop {
        let after = tamarack_objects::UploadMarker { key: &last_read.key, id: last_read.id.as_deref() };
        let found = call.store.multiparts.list(call.name.bucket, query.prefix, after, PAGE_ENTRIES).await?;
        let Some(end) = found.last() else { break false };
        last_read = UploadMarker { key: end.key.clone(), id: Some(end.id.clone()) };
        for upload in found {
            let prefix = query.roll_up(&upload.key);
            // Its common prefix has been listed, on this page or an earlier one.
            if prefix.is_some_and(|prefix| *prefix <= *last_listed.key) {
                continue;
            }
            if uploads.len() + prefixes.len() == query.limit {
                break 'pages true;
            }
            last_listed = if let Some(prefix) = prefix {
                prefixes.push(page.common_prefix(prefix));
                UploadMarker { key: prefix.to_owned(), id: None }
            } else {
                uploads.push(page.upload(&upload));
                UploadMarker { key: upload.key, id: Some(upload.id) }
            };
        }
    };
    Ok(Element::new("ListMultipartUploadsResult")
        .leaf("Bucket", call.name.bucket)
        .with(prefixes)
        .maybe("Delimiter", page.delimiter())
        .maybe("EncodingType", page.encoding)
        .leaf("IsTruncated", is_truncated)
        .leaf("KeyMarker", page.encode(query.after))
        .leaf("MaxUploads", query.limit)
        .leaf("NextKeyMarker", page.encode(&last_listed.key))
        .maybe("NextUploadIdMarker", last_listed.id)
        .leaf("Prefix", page.encode(query.prefix))
        .maybe("UploadIdMarker", id_marker)
        .with(uploads)
        .into())
}
