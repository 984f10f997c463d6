//! Reading objects, and what is known of them.

use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use futures::StreamExt;
use http::{HeaderMap, HeaderValue, header};
use s3s::dto::{self, *};
use s3s::{S3Error, S3Request, S3Response, s3_error};
use tamarack_objects::access::Action;
use tamarack_objects::{Object, Store};

use crate::admission::{admitted, permit, rights};
use crate::attributes::{content_headers, etag, modified, storage_class};
use crate::checksum::{self, with_checksum};
use crate::conditions::{check_read, range_applies};
use crate::error::{Result, with_headers};
use crate::headers::{CONTENT, text};
use crate::listing::page_size;
use crate::response::set;
use crate::{cors, versions};

const ATTRIBUTES: [&str; 5] = ["Checksum", "ETag", "ObjectParts", "ObjectSize", "StorageClass"];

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
    object.part_sizes().zip(&object.record.part_checksums).map(move |(size, value)| {
        end += size;
        (end - size..end, checksum::fields(&algorithm, value))
    })
}

/// As HTTP allows and S3 does, anything but one range of bytes gets the whole object.
fn range(headers: &HeaderMap, object: &Object) -> Option<dto::Range> {
    let asked = text(headers, header::RANGE).filter(|_| range_applies(headers, object))?;
    let asked = asked.to_ascii_lowercase().replace(' ', "");
    let (first, last) = asked.strip_prefix("bytes=")?.split_once('-')?;
    // Some clients ask up to the largest number that they have, or beyond.
    let number = |digits: &str| {
        let is_number = !digits.is_empty() && digits.bytes().all(|it| it.is_ascii_digit());
        is_number.then(|| digits.parse::<i64>().unwrap_or(i64::MAX) as u64)
    };
    match (first, last) {
        ("", length) => Some(dto::Range::Suffix { length: number(length)? }),
        (first, "") => Some(dto::Range::Int { first: number(first)?, last: None }),
        (first, last) => {
            let (first, last) = (number(first)?, number(last)?);
            (first <= last).then_some(dto::Range::Int { first, last: Some(last) })
        }
    }
}

/// From the length in this answer, a client that resumes learns that it already has everything.
fn outside(size: u64) -> S3Error {
    let mut headers = HeaderMap::new();
    set(&mut headers, "content-range", format!("bytes */{size}"));
    with_headers(s3_error!(InvalidRange, "The range is outside the object's {size} bytes."), headers)
}

/// The object's content headers, or what the request's `response-*` parameters put in their place.
fn response_headers<T>(request: &S3Request<T>, object: &Object) -> Result<HeaderMap> {
    let (mut headers, query) = (content_headers(&object.attributes().headers), &admitted(request)?.query);
    headers.entry(header::CONTENT_TYPE).or_insert(HeaderValue::from_static("binary/octet-stream"));
    for name in CONTENT {
        if let Some(value) = query.get(&format!("response-{name}")) {
            let malformed = |_| s3_error!(InvalidArgument, "The value of response-{name} has a control character.");
            headers.insert(name, HeaderValue::from_bytes(value.as_bytes()).map_err(malformed)?);
        }
    }
    cors::note_variance(&mut headers, &permit(request)?.settings);
    Ok(headers)
}

fn select(object: &Object, range: Option<dto::Range>, part: Option<i32>) -> Result<Selection> {
    let (count, whole) = (object.record.part_checksums.len() as i32, checksum::of_object(object));
    let (bytes, checksum, partial) = match (range, part) {
        (Some(_), Some(_)) => return Err(s3_error!(InvalidRequest, "Give a range or a part number, not both.").into()),
        (Some(range), None) => {
            let bytes = range.check(object.size).ok().filter(|it| !it.is_empty());
            (bytes.ok_or_else(|| outside(object.size))?, Checksum::default(), true)
        }
        (None, Some(number)) if (number, count) != (1, 0) => {
            let found = parts(object).zip(1..).find(|(_, it)| *it == number);
            let ((bytes, checksum), _) = found.ok_or_else(|| s3_error!(InvalidPart, "The object has no such part."))?;
            let checksum_type = checksum.checksum_type.clone().and(whole.checksum_type);
            (bytes.clone(), Checksum { checksum_type, ..checksum }, !bytes.is_empty())
        }
        (None, part) => (0..object.size, whole, part.is_some() && object.size > 0),
    };
    Ok(Selection { bytes, partial, checksum, parts_count: part.and(Some(count)).filter(|count| *count > 0) })
}

/// The bytes asked for, and the output that GetObject and HeadObject have in common.
macro_rules! describe {
    ($output:ident, $request:expr, $object:expr) => {{
        let (input, object) = (&$request.input, $object);
        check_read(&$request.headers, object)?;
        let range = range(&$request.headers, object);
        let Selection { bytes, partial, checksum, parts_count } = select(object, range, input.part_number)?;
        let checksum = if input.checksum_mode.is_some() { checksum } else { Checksum::default() };
        let output = $output {
            accept_ranges: Some("bytes".into()),
            content_length: Some((bytes.end - bytes.start) as i64),
            content_range: partial.then(|| format!("bytes {}-{}/{}", bytes.start, bytes.end - 1, object.size)),
            e_tag: etag(object),
            last_modified: modified(object),
            metadata: Some(object.attributes().metadata.into_iter().collect()),
            checksum_type: checksum.checksum_type.clone(),
            parts_count,
            ..Default::default()
        };
        (bytes, with_checksum!(checksum, output))
    }};
}

pub(crate) async fn get_object(
    store: &Store,
    request: S3Request<GetObjectInput>,
) -> Result<S3Response<GetObjectOutput>> {
    let (input, rights, permit) = (&request.input, rights(store, &request)?, permit(&request)?);
    let ask = rights.ask((&input.bucket, &input.key), input.version_id.as_deref());
    let object = versions::find(&rights, permit, &ask).await?;
    let download = store.downloads.open(&input.bucket, object, admitted(&request)?.id)?;
    let (bytes, output) = describe!(GetObjectOutput, request, &download.object);
    let mut headers = response_headers(&request, &download.object)?;
    headers.extend(versions::headers_of_read(&rights, permit, &ask, &download.object).await?);
    // The lock is never contended. It makes the stream `Sync`, which `s3s` asks for.
    let body = Mutex::new(download.read(bytes).await?);
    let chunks = futures::stream::poll_fn(move |context| {
        body.lock().unwrap_or_else(PoisonError::into_inner).poll_next_unpin(context)
    });
    Ok(S3Response::with_headers(GetObjectOutput { body: Some(StreamingBlob::wrap(chunks)), ..output }, headers))
}

pub(crate) async fn head_object(
    store: &Store,
    request: S3Request<HeadObjectInput>,
) -> Result<S3Response<HeadObjectOutput>> {
    let (input, rights, permit) = (&request.input, rights(store, &request)?, permit(&request)?);
    let ask = rights.ask((&input.bucket, &input.key), input.version_id.as_deref());
    let object = versions::find(&rights, permit, &ask).await?;
    let ((_, output), mut headers) =
        (describe!(HeadObjectOutput, request, &object), response_headers(&request, &object)?);
    headers.extend(versions::headers_of_read(&rights, permit, &ask, &object).await?);
    Ok(S3Response::with_headers(output, headers))
}

pub(crate) async fn get_object_attributes(
    store: &Store,
    request: S3Request<GetObjectAttributesInput>,
) -> Result<GetObjectAttributesOutput> {
    let (input, rights) = (&request.input, rights(store, &request)?);
    let ask = rights.ask((&input.bucket, &input.key), input.version_id.as_deref());
    let object = versions::find(&rights, &rights.permit(Action::GetObject, &ask).await?, &ask).await?;
    permit(&request)?.covers(&object)?;
    check_read(&request.headers, &object)?;
    let wanted: Vec<&str> =
        input.object_attributes.iter().flat_map(|it| it.as_str().split(',')).map(str::trim).collect();
    if let Some(name) = wanted.iter().find(|name| !ATTRIBUTES.contains(name)) {
        return Err(s3_error!(InvalidArgument, "An object has no attribute {name:?}.").into());
    }
    let wants = |name: &str| wanted.contains(&name);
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
        storage_class: wants("StorageClass").then(|| storage_class(object.record.attributes.as_ref()).into()),
        version_id: versions::shown_id(&object, &ask),
        ..Default::default()
    })
}
