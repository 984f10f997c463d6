//! Listings of objects, of versions and of unfinished uploads.

use percent_encoding::utf8_percent_encode;
use s3s::dto::*;
use s3s::{S3Request, s3_error};
use tamarack_objects::{ListQuery, Listing, Store, VersionId};
use tamarack_rpc::limits::PAGE_ENTRIES;

use crate::attributes::{etag, format_time, modified, owner, owner_as, storage_class, timestamp};
use crate::error::Result;
use crate::query::{ESCAPED_IN_PATH, Query};
use crate::versions;
use crate::xml::Element;

pub(crate) fn page_size(asked: Option<i32>) -> Result<usize> {
    let size = usize::try_from(asked.unwrap_or(i32::MAX));
    Ok(size.map_err(|_| s3_error!(InvalidArgument, "The size of a page cannot be negative."))?.min(PAGE_ENTRIES))
}

/// What all four listings take.
struct Page<'a> {
    query: ListQuery<'a>,
    url_encoded: bool,
}

impl<'a> Page<'a> {
    fn new(texts: [&'a Option<String>; 3], limit: Option<i32>, encoding: &Option<EncodingType>) -> Result<Self> {
        if encoding.as_ref().is_some_and(|it| it.as_str() != EncodingType::URL) {
            return Err(s3_error!(InvalidArgument, "The only encoding type is url.").into());
        }
        let [prefix, delimiter, after] = texts.map(|text| text.as_deref().unwrap_or_default());
        Ok(Self {
            query: ListQuery { prefix, delimiter, after, limit: page_size(limit)? },
            url_encoded: encoding.is_some(),
        })
    }

    async fn list(&self, store: &Store, bucket: &str) -> Result<Listing> {
        let mut listing = store.catalog.list(bucket, self.query).await?;
        listing.next.take_if(|_| self.query.limit == 0);
        Ok(listing)
    }

    fn encode(&self, text: &str) -> Option<String> {
        Some(if self.url_encoded { utf8_percent_encode(text, ESCAPED_IN_PATH).to_string() } else { text.to_owned() })
    }

    /// In ListObjects, the Java SDK decodes the prefix and pages on with the result, and botocore hands it on as it is. So
    /// only what decoding would change, or XML cannot carry, is escaped.
    fn prefix_for_any_client(&self) -> String {
        let must_escape = |it: char| "+%".contains(it) || (it.is_ascii_control() && !"\t\n".contains(it));
        let spell = |it: char| match self.url_encoded && must_escape(it) {
            true => format!("%{:02X}", u32::from(it)),
            false => it.to_string(),
        };
        self.query.prefix.chars().map(spell).collect()
    }

    fn delimiter(&self) -> Option<String> {
        self.encode(self.query.delimiter).filter(|it| !it.is_empty())
    }

    fn prefixes(&self, prefixes: &[String]) -> Option<Vec<CommonPrefix>> {
        Some(prefixes.iter().map(|it| CommonPrefix { prefix: self.encode(it) }).collect())
    }

    fn contents(&self, listing: &Listing, with_owner: bool) -> Option<Vec<Object>> {
        let objects = listing.objects.iter().map(|object| Object {
            key: self.encode(&object.key),
            e_tag: etag(object),
            last_modified: modified(object),
            owner: with_owner.then(owner),
            size: Some(object.size as i64),
            storage_class: Some(storage_class(object.record.attributes.as_ref()).into()),
            ..Default::default()
        });
        Some(objects.collect())
    }
}

pub(crate) async fn list_objects(store: &Store, request: S3Request<ListObjectsInput>) -> Result<ListObjectsOutput> {
    let input = request.input;
    let page = Page::new([&input.prefix, &input.delimiter, &input.marker], input.max_keys, &input.encoding_type)?;
    let listing = page.list(store, &input.bucket).await?;
    Ok(ListObjectsOutput {
        prefix: Some(page.prefix_for_any_client()),
        marker: page.encode(page.query.after),
        max_keys: Some(page.query.limit as i32),
        is_truncated: Some(listing.next.is_some()),
        contents: page.contents(&listing, true),
        common_prefixes: page.prefixes(&listing.prefixes),
        delimiter: page.delimiter(),
        next_marker: listing.next.and_then(|next| page.encode(&next)),
        name: Some(input.bucket),
        encoding_type: input.encoding_type,
        ..Default::default()
    })
}

pub(crate) async fn list_objects_v2(
    store: &Store,
    request: S3Request<ListObjectsV2Input>,
) -> Result<ListObjectsV2Output> {
    let input = request.input;
    // A token is a key in hex, since XML cannot carry every key.
    let read_token = |token: &String| {
        let key = hex::decode(token).ok().and_then(|key| String::from_utf8(key).ok());
        key.ok_or_else(|| s3_error!(InvalidArgument, "The continuation token is not one that a listing gave."))
    };
    let after = input.continuation_token.as_ref().map(read_token).transpose()?.max(input.start_after.clone());
    let page = Page::new([&input.prefix, &input.delimiter, &after], input.max_keys, &input.encoding_type)?;
    let listing = page.list(store, &input.bucket).await?;
    Ok(ListObjectsV2Output {
        prefix: page.encode(page.query.prefix),
        max_keys: Some(page.query.limit as i32),
        key_count: Some((listing.objects.len() + listing.prefixes.len()) as i32),
        is_truncated: Some(listing.next.is_some()),
        contents: page.contents(&listing, input.fetch_owner == Some(true)),
        common_prefixes: page.prefixes(&listing.prefixes),
        delimiter: page.delimiter(),
        start_after: input.start_after.and_then(|key| page.encode(&key)),
        next_continuation_token: listing.next.map(hex::encode),
        continuation_token: input.continuation_token,
        name: Some(input.bucket),
        encoding_type: input.encoding_type,
        ..Default::default()
    })
}

/// `s3s` would put all delete markers before all versions, and clients go by the order.
pub(crate) async fn list_object_versions(store: &Store, bucket: &str, query: &Query) -> Result<Element> {
    let [prefix, delimiter, key_marker, encoding, id_marker, limit] =
        ["prefix", "delimiter", "key-marker", "encoding-type", "version-id-marker", "max-keys"]
            .map(|it| query.get(it).map(str::to_owned));
    let limit = limit
        .map(|it| it.parse().map_err(|_| s3_error!(InvalidArgument, "max-keys must be a whole number.")))
        .transpose()?;
    let page = Page::new([&prefix, &delimiter, &key_marker], limit, &encoding.clone().map(Into::into))?;
    let after = versions::parse(id_marker.as_deref().filter(|it| !it.is_empty()))?;
    if after.is_some() && page.query.after.is_empty() {
        return Err(s3_error!(InvalidArgument, "A version-id-marker needs a key-marker.").into());
    }
    let listing = store.catalog.list_versions(bucket, page.query, after.as_ref()).await?;
    let entry = |it: &tamarack_objects::Object| {
        let entry =
            Element::new(if it.record.marker { "DeleteMarker" } else { "Version" }).maybe("Key", page.encode(&it.key));
        let entry = entry.leaf("VersionId", versions::id(it)).leaf("IsLatest", it.is_latest());
        let entry = entry.leaf("LastModified", format_time(it.record.modified_unix_ms)).with([owner_as("Owner")]);
        if it.record.marker {
            return entry;
        }
        let class = storage_class(it.record.attributes.as_ref());
        entry.leaf("ETag", format!("\"{}\"", it.etag())).leaf("Size", it.size).leaf("StorageClass", class)
    };
    let (next_key, next_id) = listing.next.unzip();
    Ok(Element::new("ListVersionsResult")
        .leaf("Name", bucket)
        .maybe("Prefix", page.encode(page.query.prefix))
        .maybe("KeyMarker", page.encode(page.query.after))
        .leaf("VersionIdMarker", id_marker.unwrap_or_default())
        .leaf("IsTruncated", next_key.is_some())
        .maybe("NextKeyMarker", next_key.and_then(|it| page.encode(&it)))
        .maybe("NextVersionIdMarker", next_id.map(|it| it.unwrap_or(VersionId::NULL.into())))
        .leaf("MaxKeys", page.query.limit)
        .maybe("Delimiter", page.delimiter())
        .maybe("EncodingType", encoding)
        .with(listing.versions.iter().map(entry))
        .with(listing.prefixes.iter().map(|it| Element::new("CommonPrefixes").maybe("Prefix", page.encode(it)))))
}

pub(crate) async fn list_multipart_uploads(
    store: &Store,
    request: S3Request<ListMultipartUploadsInput>,
) -> Result<ListMultipartUploadsOutput> {
    let input = request.input;
    let page =
        Page::new([&input.prefix, &input.delimiter, &input.key_marker], input.max_uploads, &input.encoding_type)?;
    let (query, mut uploads, mut prefixes, mut truncated) = (page.query, Vec::new(), Vec::new(), false);
    let mut last = (query.after.to_owned(), input.upload_id_marker.clone().filter(|id| !id.is_empty()));
    let mut cursor = last.clone();
    'pages: loop {
        let found =
            store.multiparts.list(&input.bucket, query.prefix, (&cursor.0, cursor.1.as_deref()), PAGE_ENTRIES).await?;
        let Some(end) = found.last() else { break };
        cursor = (end.key.clone(), Some(end.id.clone()));
        for upload in found {
            let prefix = query.roll_up(&upload.key);
            if prefix.is_some_and(|prefix| *prefix <= *last.0) {
                continue;
            }
            if uploads.len() + prefixes.len() == query.limit {
                truncated = true;
                break 'pages;
            }
            last = prefix.map_or((upload.key.clone(), Some(upload.id.clone())), |prefix| (prefix.to_owned(), None));
            match prefix {
                Some(prefix) => prefixes.push(prefix.to_owned()),
                None => uploads.push(MultipartUpload {
                    key: page.encode(&upload.key),
                    upload_id: Some(upload.id),
                    initiated: Some(timestamp(upload.record.created_unix_ms)),
                    initiator: Some(Initiator { display_name: owner().display_name, id: owner().id }),
                    owner: Some(owner()),
                    storage_class: Some(storage_class(upload.record.attributes.as_ref()).into()),
                    ..Default::default()
                }),
            }
        }
    }
    Ok(ListMultipartUploadsOutput {
        uploads: Some(uploads),
        common_prefixes: page.prefixes(&prefixes),
        delimiter: page.delimiter(),
        is_truncated: Some(truncated),
        key_marker: page.encode(query.after),
        max_uploads: Some(query.limit as i32),
        prefix: page.encode(query.prefix),
        next_key_marker: page.encode(&last.0),
        next_upload_id_marker: last.1,
        upload_id_marker: input.upload_id_marker,
        bucket: Some(input.bucket),
        encoding_type: input.encoding_type,
        ..Default::default()
    })
}
