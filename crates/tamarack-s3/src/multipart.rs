//! Uploads in parts.

use std::collections::BTreeMap;

use percent_encoding::utf8_percent_encode;
use s3s::crypto::{Checksum as _, Md5};
use s3s::dto::*;
use s3s::{S3ErrorCode, S3Request, S3Response, s3_error};
use tamarack_objects::{Assembly, Condition, Multipart, Object, Store};
use tamarack_rpc::store::Attributes;

use crate::admission::{admitted, permit};
use crate::attributes::{self, etag, modified, owner, storage_class, timestamp};
use crate::checksum::{self, Algorithm, only_value, with_checksum};
use crate::error::Result;
use crate::intake::{Intake, open_source};
use crate::listing::page_size;
use crate::query::ESCAPED_IN_PATH;
use crate::{conditions, versions};

const PART_NUMBERS: std::ops::RangeInclusive<i32> = 1..=10_000;
/// Of every part but the last.
const LEAST_PART_BYTES: u64 = 5 << 20;

fn algorithm_of(upload: &Multipart) -> Option<Algorithm> {
    Algorithm::named(&upload.record.attributes.as_ref()?.checksum_algorithm)
}

fn checksum_terms(upload: &Multipart) -> (Option<ChecksumAlgorithm>, Option<ChecksumType>) {
    let terms =
        |it: Algorithm| (ChecksumAlgorithm::from_static(it.name()), checksum::kind(upload.record.full_checksum));
    algorithm_of(upload).map(terms).unzip()
}

pub(crate) async fn create_multipart_upload(
    store: &Store,
    request: S3Request<CreateMultipartUploadInput>,
) -> Result<CreateMultipartUploadOutput> {
    let (input, algorithm) = (&request.input, Algorithm::of_request(&request.headers)?);
    let full = match (algorithm, input.checksum_type.as_ref().map(ChecksumType::as_str)) {
        (algorithm, None) => algorithm == Some(Algorithm::Crc64Nvme),
        (Some(algorithm), Some(ChecksumType::FULL_OBJECT)) if algorithm.crc().is_some() => true,
        (Some(algorithm), Some(ChecksumType::COMPOSITE)) if algorithm != Algorithm::Crc64Nvme => false,
        _ => return Err(s3_error!(InvalidRequest, "That checksum type does not go with that algorithm.").into()),
    };
    let mut attributes = attributes::from_request(&request.headers, input.metadata.as_ref())?;
    attributes.checksum_algorithm = algorithm.map_or("", Algorithm::name).to_owned();
    let condition = conditions::of_write(&request.headers)?;
    let upload = store.multiparts.create(&input.bucket, &input.key, attributes, full, &condition).await?;
    let (checksum_algorithm, checksum_type) = checksum_terms(&upload);
    let schedule = permit(&request)?.settings.schedule.as_ref();
    let abort = schedule.and_then(|it| it.abort(&input.key, upload.record.created_unix_ms));
    Ok(CreateMultipartUploadOutput {
        abort_date: abort.map(|(at, _)| timestamp(at.min(versions::LAST_SECOND * 1000))),
        abort_rule_id: abort.map(|(_, rule)| utf8_percent_encode(&rule.id, ESCAPED_IN_PATH).to_string()),
        bucket: Some(input.bucket.clone()),
        key: Some(input.key.clone()),
        upload_id: Some(upload.id),
        checksum_algorithm,
        checksum_type,
        ..Default::default()
    })
}

async fn store_part<T>(
    store: &Store,
    request: &S3Request<T>,
    [bucket, key, id]: [&str; 3],
    number: i32,
    intake: Intake,
    copied_version: Option<String>,
) -> Result<Object> {
    if !PART_NUMBERS.contains(&number) {
        return Err(s3_error!(InvalidArgument, "A part number must be from 1 to 10000.").into());
    }
    let multipart = store.multiparts.find(bucket, key, id).await?;
    let (agreed, sent) = (algorithm_of(&multipart), Algorithm::of_request(&request.headers)?);
    if agreed.zip(sent).is_some_and(|(agreed, sent)| agreed != sent) {
        return Err(s3_error!(InvalidRequest, "The part's checksum algorithm is not the upload's.").into());
    }
    let checksum_algorithm = agreed.map_or("", Algorithm::name).to_owned();
    let mut attributes = Attributes { checksum_algorithm, ..Attributes::default() };
    let upload = intake.store(store, request, (bucket, key), (&mut attributes, &Condition::Always)).await?;
    Ok(upload.commit_part(attributes, &multipart, number as u32, copied_version).await?)
}

pub(crate) async fn upload_part(store: &Store, mut request: S3Request<UploadPartInput>) -> Result<UploadPartOutput> {
    let (intake, input) = (Intake::of_body(request.input.body.take(), &request.headers)?, &request.input);
    let part =
        store_part(store, &request, [&input.bucket, &input.key, &input.upload_id], input.part_number, intake, None)
            .await?;
    Ok(with_checksum!(checksum::of_part(&part), UploadPartOutput { e_tag: etag(&part), ..Default::default() }))
}

pub(crate) async fn upload_part_copy(
    store: &Store,
    request: S3Request<UploadPartCopyInput>,
) -> Result<UploadPartCopyOutput> {
    let input = &request.input;
    let source = open_source(store, &request, &input.copy_source).await?;
    let size = source.download.object.size;
    let bytes = match input.copy_source_range.as_deref().map(Range::parse) {
        None => 0..size,
        Some(Ok(Range::Int { first, last: Some(last) })) if last < size => first..last + 1,
        Some(Ok(Range::Int { last: Some(_), .. })) => {
            return Err(s3_error!(InvalidRange, "The range is outside the source's {size} bytes.").into());
        }
        Some(_) => return Err(s3_error!(InvalidArgument, "The source range must be bytes=FIRST-LAST.").into()),
    };
    let intake = Intake::of_copy(&source.download, bytes);
    let is_rewritten = source.download.is_of((&input.bucket, &input.key)) && !source.is_restored();
    let copied_version = is_rewritten.then(|| source.download.object.version());
    let part = store_part(
        store,
        &request,
        [&input.bucket, &input.key, &input.upload_id],
        input.part_number,
        intake,
        copied_version,
    )
    .await?;
    let result = CopyPartResult { e_tag: etag(&part), last_modified: modified(&part), ..Default::default() };
    let copy_part_result = Some(with_checksum!(checksum::of_part(&part), result));
    Ok(UploadPartCopyOutput { copy_part_result, copy_source_version_id: source.shown_version, ..Default::default() })
}

/// Checks the request against the `stored` parts, and works out the object's ETag and checksum.
fn assemble(
    upload: &Multipart,
    input: &CompleteMultipartUploadInput,
    stored: &BTreeMap<u32, Object>,
) -> Result<Assembly> {
    let listed = input.multipart_upload.as_ref().and_then(|it| it.parts.as_deref()).unwrap_or_default();
    // A client that sent a part twice may list it twice, and means the later one.
    let listed: Vec<&CompletedPart> =
        listed.chunk_by(|a, b| a.part_number == b.part_number).filter_map(<[_]>::last).collect();
    let numbers: Vec<u32> = listed.iter().map(|part| part.part_number.unwrap_or(0) as u32).collect();
    if numbers.is_empty() {
        return Err(s3_error!(MalformedXML, "The request lists no parts.").into());
    }
    if !numbers.is_sorted_by(|a, b| a < b) {
        return Err(s3_error!(InvalidPartOrder, "The parts must be in ascending order.").into());
    }
    let find = |(listed, number): (&CompletedPart, &u32)| {
        let sum = only_value(with_checksum!(listed, Checksum::default()));
        let same_tag = |part: &&Object| listed.e_tag.as_ref().is_some_and(|tag| tag.value() == part.etag());
        let part =
            stored.get(number).filter(same_tag).filter(|it| sum.is_none_or(|sum| sum == it.attributes().checksum));
        part.ok_or_else(|| s3_error!(InvalidPart, "Part {number} is missing, or has another ETag or checksum."))
    };
    let parts = listed.into_iter().zip(&numbers).map(find).collect::<std::result::Result<Vec<&Object>, _>>()?;
    if parts.iter().rev().skip(1).any(|part| part.size < LEAST_PART_BYTES) {
        return Err(s3_error!(EntityTooSmall, "Every part but the last must have at least 5 MiB.").into());
    }
    if input.mpu_object_size.is_some_and(|size| size as u64 != parts.iter().map(|part| part.size).sum::<u64>()) {
        return Err(s3_error!(InvalidRequest, "The parts do not add up to the size given.").into());
    }

    let mut attributes = upload.record.attributes.clone().unwrap_or_default();
    let md5s: Vec<u8> = parts.iter().flat_map(|part| hex::decode(part.etag()).unwrap_or_default()).collect();
    attributes.etag = format!("{}-{}", hex::encode(Md5::checksum(&md5s)), parts.len());
    attributes.checksum =
        algorithm_of(upload).map(|it| it.join(&parts, upload.record.full_checksum)).unwrap_or_default();
    if input.checksum_type.as_ref().zip(checksum_terms(upload).1).is_some_and(|(given, agreed)| *given != agreed) {
        return Err(s3_error!(BadDigest, "The checksum type is not the one that the upload began with.").into());
    }
    let expected = only_value(with_checksum!(input, Checksum::default()));
    let known = match algorithm_of(upload) {
        Some(_) => attributes.checksum.clone(),
        None => checksum::crc64_of_parts(&parts),
    };
    if expected.is_some_and(|expected| expected != known && Some(&*expected) != known.split('-').next()) {
        return Err(s3_error!(BadDigest, "The parts do not match the object's checksum.").into());
    }
    Ok(Assembly { numbers, attributes })
}

pub(crate) async fn complete_multipart_upload(
    store: &Store,
    request: S3Request<CompleteMultipartUploadInput>,
) -> Result<S3Response<CompleteMultipartUploadOutput>> {
    let (input, condition) = (&request.input, conditions::of_write(&request.headers)?);
    // Of two checksums only one could be compared, and this refuses the pair.
    Algorithm::of_request(&request.headers)?;
    let complete = async {
        let upload = store.multiparts.find(&input.bucket, &input.key, &input.upload_id).await?;
        let forecast = &admitted(&request)?.forecast;
        let announce = |id| forecast.set(versions::VERSION_ID, Some(id));
        let assemble = |parts: &_| assemble(&upload, input, parts);
        store.multiparts.complete(&input.bucket, &upload, &condition, announce, assemble).await
    };
    let object = match complete.await {
        // A client that missed the answer asks again.
        Err(error) if *error.code() == S3ErrorCode::NoSuchUpload => {
            store.multiparts.completed(&input.bucket, &input.key, &input.upload_id).await?.ok_or(error)?
        }
        // The request has been read whole, so the bytes that are lacking are a part's.
        Err(error) if *error.code() == S3ErrorCode::IncompleteBody => {
            return Err(s3_error!(
                InvalidPart,
                "The nodes have lost some parts since they were stored; upload them again."
            )
            .into());
        }
        outcome => outcome?,
    };
    let checksum = checksum::of_object(&object);
    let output = CompleteMultipartUploadOutput {
        bucket: Some(input.bucket.clone()),
        key: Some(input.key.clone()),
        location: Some(admitted(&request)?.url.clone()),
        e_tag: etag(&object),
        checksum_type: checksum.checksum_type.clone(),
        ..Default::default()
    };
    Ok(S3Response::with_headers(
        with_checksum!(checksum, output),
        versions::headers_of_write(&object, permit(&request)?),
    ))
}

pub(crate) async fn abort_multipart_upload(
    store: &Store,
    request: S3Request<AbortMultipartUploadInput>,
) -> Result<AbortMultipartUploadOutput> {
    let input = request.input;
    store.multiparts.abort(&store.multiparts.find(&input.bucket, &input.key, &input.upload_id).await?).await?;
    Ok(AbortMultipartUploadOutput::default())
}

pub(crate) async fn list_parts(store: &Store, request: S3Request<ListPartsInput>) -> Result<ListPartsOutput> {
    let input = request.input;
    let upload = store.multiparts.find(&input.bucket, &input.key, &input.upload_id).await?;
    let (after, limit, mut parts) =
        (input.part_number_marker.unwrap_or(0), page_size(input.max_parts)?, store.multiparts.parts(&upload).await?);
    parts.retain(|(number, _)| *number as i32 > after);
    let page = parts.iter().take(limit).map(|(number, it)| {
        let (part_number, size) = (Some(*number as i32), Some(it.size as i64));
        let part = Part { part_number, size, e_tag: etag(it), last_modified: modified(it), ..Default::default() };
        with_checksum!(checksum::of_part(it), part)
    });
    let (page, (checksum_algorithm, checksum_type)): (Vec<Part>, _) = (page.collect(), checksum_terms(&upload));
    Ok(ListPartsOutput {
        is_truncated: Some(parts.len() > limit),
        max_parts: Some(limit as i32),
        part_number_marker: Some(after),
        next_part_number_marker: page.last().and_then(|part| part.part_number),
        parts: Some(page),
        owner: Some(owner()),
        storage_class: Some(storage_class(upload.record.attributes.as_ref()).into()),
        bucket: Some(input.bucket),
        key: Some(input.key),
        upload_id: Some(input.upload_id),
        checksum_algorithm,
        checksum_type,
        ..Default::default()
    })
}
