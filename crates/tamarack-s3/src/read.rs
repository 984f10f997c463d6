//! Reading objects, and what is known of them.

use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

use futures::StreamExt;
use s3s::dto::{self, *};
use s3s::{S3Request, S3Response, s3_error};
use tamarack_coordinator::Coordinator;
use tamarack_coordinator::objects::Object;
use tamarack_rpc::store::Attributes;

use crate::attributes::{check_version, etag, modified};
use crate::auth::request_id;
use crate::checksum::{self, with_checksum};
use crate::conditions::check_read;
use crate::error::Result;
use crate::listing::page_size;

/// The bytes that a request means, and the checksum of just those bytes if one is known.
struct Selection {
    bytes: Range<u64>,
    partial: bool,
    checksum: Checksum,
    parts_count: Option<i32>,
}

/// The bytes and checksum of each part. An object that was put whole has none.
fn parts(object: &Object) -> impl Iterator<Item = (Range<u64>, Checksum)> {
    let (algorithm, mut end) = (object.attributes().checksum_algorithm, 0);
    object.record.blobs.iter().zip(&object.record.part_checksums).map(move |(blob, value)| {
        end += blob.size;
        (end - blob.size..end, checksum::fields(&algorithm, value))
    })
}

fn select(object: &Object, range: Option<dto::Range>, part: Option<i32>) -> Result<Selection> {
    let (count, whole) = (object.record.part_checksums.len() as i32, checksum::of_object(object));
    let (bytes, checksum, partial) = match (range, part) {
        (Some(_), Some(_)) => return Err(s3_error!(InvalidRequest, "Give a range or a part number, not both.").into()),
        (Some(range), None) => {
            let outside = || s3_error!(InvalidRange, "The range is outside the object's {} bytes.", object.size);
            (range.check(object.size).ok().filter(|it| !it.is_empty()).ok_or_else(outside)?, Checksum::default(), true)
        }
        (None, Some(number)) if (number, count) != (1, 0) => {
            let found = parts(object).zip(1..).find(|(_, it)| *it == number);
            let ((bytes, checksum), _) = found.ok_or_else(|| s3_error!(InvalidPart, "The object has no such part."))?;
            let checksum_type = checksum.checksum_type.clone().and(whole.checksum_type);
            (bytes.clone(), Checksum { checksum_type, ..checksum }, !bytes.is_empty())
        }
        (None, _) => (0..object.size, whole, false),
    };
    Ok(Selection { bytes, partial, checksum, parts_count: part.and(Some(count)).filter(|count| *count > 0) })
}

/// The bytes asked for, and the output that GetObject and HeadObject have in common.
macro_rules! describe {
    ($output:ident, $request:expr, $object:expr) => {{
        let (input, object, Attributes { mut headers, metadata, .. }) =
            (&$request.input, $object, $object.attributes());
        check_version(input.version_id.as_deref())?;
        check_read(&$request.headers, object)?;
        let Selection { bytes, partial, checksum, parts_count } = select(object, input.range, input.part_number)?;
        let checksum = if input.checksum_mode.is_some() { checksum } else { Checksum::default() };
        let output = $output {
            accept_ranges: Some("bytes".into()),
            cache_control: headers.remove("cache-control"),
            content_disposition: headers.remove("content-disposition"),
            content_encoding: headers.remove("content-encoding"),
            content_language: headers.remove("content-language"),
            content_type: headers.remove("content-type").or(Some("binary/octet-stream".into())),
            expires: headers.get("expires").and_then(|it| Timestamp::parse(TimestampFormat::HttpDate, it).ok()),
            content_length: Some((bytes.end - bytes.start) as i64),
            content_range: partial.then(|| format!("bytes {}-{}/{}", bytes.start, bytes.end - 1, object.size)),
            e_tag: etag(object),
            last_modified: modified(object),
            metadata: Some(metadata.into_iter().collect()),
            checksum_type: checksum.checksum_type.clone(),
            parts_count,
            ..Default::default()
        };
        (bytes, with_checksum!(checksum, output))
    }};
}

pub(crate) async fn get_object(
    store: &Arc<Coordinator>,
    request: S3Request<GetObjectInput>,
) -> Result<GetObjectOutput> {
    let download = store.download(&request.input.bucket, &request.input.key, request_id(&request)).await?;
    let (bytes, output) = describe!(GetObjectOutput, request, &download.object);
    // The lock is never contended. It makes the stream `Sync`, which `s3s` asks for.
    let body = Mutex::new(download.read(bytes).await?);
    let chunks = futures::stream::poll_fn(move |context| {
        body.lock().unwrap_or_else(PoisonError::into_inner).poll_next_unpin(context)
    });
    Ok(GetObjectOutput { body: Some(StreamingBlob::wrap(chunks)), ..output })
}

pub(crate) async fn head_object(
    store: &Coordinator,
    request: S3Request<HeadObjectInput>,
) -> Result<S3Response<HeadObjectOutput>> {
    let object = store.stat(&request.input.bucket, &request.input.key).await?;
    let (_, output) = describe!(HeadObjectOutput, request, &object);
    let status = output.content_range.as_ref().map(|_| http::StatusCode::PARTIAL_CONTENT);
    Ok(S3Response { status, ..S3Response::new(output) })
}

pub(crate) async fn get_object_attributes(
    store: &Coordinator,
    request: S3Request<GetObjectAttributesInput>,
) -> Result<GetObjectAttributesOutput> {
    let input = request.input;
    check_version(input.version_id.as_deref())?;
    let object = store.stat(&input.bucket, &input.key).await?;
    let wants =
        |name: &str| input.object_attributes.iter().any(|it| it.as_str().split(',').any(|it| it.trim() == name));
    let (after, limit) = (input.part_number_marker.unwrap_or(0), page_size(input.max_parts)?);
    let part = |((bytes, checksum), number): ((Range<u64>, Checksum), i32)| {
        let size = Some((bytes.end - bytes.start) as i64);
        with_checksum!(checksum, ObjectPart { part_number: Some(number), size, ..Default::default() })
    };
    let page: Vec<ObjectPart> = parts(&object).zip(1..).filter(|it| it.1 > after).take(limit).map(part).collect();
    let (count, last) = (object.record.part_checksums.len() as i32, after.saturating_add(page.len() as i32));
    let object_parts = GetObjectAttributesParts {
        is_truncated: Some(last < count),
        max_parts: Some(limit as i32),
        next_part_number_marker: Some(last),
        part_number_marker: Some(after),
        parts: Some(page),
        total_parts_count: Some(count),
    };
    Ok(GetObjectAttributesOutput {
        checksum: wants("Checksum").then(|| checksum::of_object(&object)),
        e_tag: etag(&object).filter(|_| wants("ETag")),
        last_modified: modified(&object),
        object_parts: (wants("ObjectParts") && count > 0).then_some(object_parts),
        object_size: wants("ObjectSize").then_some(object.size as i64),
        storage_class: wants("StorageClass").then(|| StorageClass::from_static(StorageClass::STANDARD)),
        ..Default::default()
    })
}

/// No object has tags, since none can be set. The AWS CLI asks before a multipart copy.
pub(crate) async fn get_object_tagging(
    store: &Coordinator,
    request: S3Request<GetObjectTaggingInput>,
) -> Result<GetObjectTaggingOutput> {
    store.stat(&request.input.bucket, &request.input.key).await?;
    Ok(GetObjectTaggingOutput::default())
}
