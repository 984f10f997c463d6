//! Uploads in parts.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use http::StatusCode;
use md5::{Digest, Md5};
use tamarack_objects::{Assembly, Condition, Multipart, NewMultipart, Object, ObjectName};
use tamarack_rpc::store::Attributes;

use crate::operations::call::Call;
use crate::operations::elements::{account, page_size, storage_class};
use crate::operations::intake::Intake;
use crate::operations::source::Source;
use crate::operations::versions;
use crate::protocol::checksum::{self, Algorithm, Checksum, ChecksumType};
use crate::protocol::error::{Code, Result, s3_error};
use crate::protocol::escaping::escape_path;
use crate::protocol::etag;
use crate::protocol::headers::{self, VERSION_ID, given, set};
use crate::protocol::time::{format_seconds, http_date};
use crate::protocol::xml::{Element, List};
use crate::request::body::Body;
use crate::request::copy_source::CopySource;
use crate::request::{attributes, conditions, encryption, range};
use crate::response::{self, Response};

const PART_NUMBERS: RangeInclusive<i32> = 1..=10_000;
/// Of every part but the last.
const LEAST_PART_BYTES: u64 = 5 << 20;
const PART_LIST: List = List {
    roots: "CompleteMultipartUpload CompletedMultipartUpload MultipartUpload",
    what: "parts",
    most_items: 10_000,
};

/// What a request to complete an upload says of one part.
struct ListedPart<'a> {
    number: u32,
    etag: Option<&'a str>,
    checksum: Option<&'a str>,
}

/// What such a request says of the parts and of the finished object.
struct Completion<'a> {
    parts: Vec<ListedPart<'a>>,
    size: Option<i64>,
    checksum: Option<&'a str>,
    checksum_type: Option<&'a str>,
}

fn upload_id<'a>(call: &Call<'a>) -> &'a str {
    call.query.get("uploadId").unwrap_or_default()
}

fn part_number(call: &Call<'_>) -> Result<i32> {
    Ok(call.query.parsed("partNumber")?.unwrap_or_default())
}

async fn find_upload(call: &Call<'_>) -> Result<Multipart> {
    Ok(call.store.multiparts.find(call.name.bucket, call.name.key, upload_id(call)).await?)
}

fn algorithm_of(upload: &Multipart) -> Option<Algorithm> {
    Algorithm::named(&upload.record.attributes.as_ref()?.checksum_algorithm)
}

/// `None` if it has no algorithm.
fn checksum_type_of(upload: &Multipart) -> Option<ChecksumType> {
    let kind = if upload.record.full_checksum { ChecksumType::FullObject } else { ChecksumType::Composite };
    algorithm_of(upload).map(|_| kind)
}

pub(super) async fn create(call: &Call<'_>) -> Result<Response> {
    let ObjectName { bucket, key } = call.name;
    let metadata = attributes::user_metadata(call.headers)?;
    let algorithm = Algorithm::of_request(call.headers)?;
    let is_full_object = match (algorithm, given(call.headers, checksum::TYPE_HEADER)) {
        (algorithm, None) => algorithm == Some(Algorithm::Crc64Nvme),
        (Some(algorithm), Some("FULL_OBJECT")) if algorithm.crc().is_some() => true,
        (Some(algorithm), Some("COMPOSITE")) if algorithm != Algorithm::Crc64Nvme => false,
        _ => return Err(s3_error!(InvalidRequest, "That checksum type does not go with that algorithm.")),
    };
    let mut attributes = attributes::of_new_object(call.headers, metadata)?;
    attributes.checksum_algorithm = algorithm.map_or("", Algorithm::name).to_owned();
    let condition = conditions::of_write(call.headers)?;
    let protection = call.protection()?;
    let new = NewMultipart {
        name: call.name,
        attributes,
        full_checksum: is_full_object,
        condition: &condition,
        protection: protection.as_ref(),
    };
    let upload = call.store.multiparts.create(new).await?;

    let root = Element::new("InitiateMultipartUploadResult").leaf("Bucket", bucket).leaf("Key", key);
    let mut response = Response::from(root.leaf("UploadId", &upload.id));
    let headers = response.headers_mut();
    headers.extend(call.encryption_headers(Some(upload.encryption())));
    let schedule = call.permit()?.settings.schedule.as_ref();
    if let Some((unix_ms, rule)) = schedule.and_then(|it| it.abort(key, upload.record.created_unix_ms)) {
        set(headers, "x-amz-abort-date", http_date(unix_ms));
        set(headers, "x-amz-abort-rule-id", escape_path(&rule.id).to_string());
    }
    if let Some((algorithm, kind)) = algorithm.zip(checksum_type_of(&upload)) {
        set(headers, "x-amz-checksum-algorithm", algorithm.name());
        set(headers, checksum::TYPE_HEADER, kind.name());
    }
    Ok(response)
}

/// If the part is copied from the upload's own key, the completion fails unless `copied_version` is still current.
async fn store_part(
    call: &Call<'_>,
    number: i32,
    intake: Intake<'_>,
    copied_version: Option<String>,
) -> Result<Object> {
    if !PART_NUMBERS.contains(&number) {
        return Err(s3_error!(InvalidArgument, "A part number must be from 1 to 10000."));
    }
    let multipart = find_upload(call).await?;
    let agreed = algorithm_of(&multipart);
    if agreed.zip(Algorithm::of_request(call.headers)?).is_some_and(|(agreed, sent)| agreed != sent) {
        return Err(s3_error!(InvalidRequest, "The part's checksum algorithm is not the upload's."));
    }
    let checksum_algorithm = agreed.map_or("", Algorithm::name).to_owned();
    let mut attributes = Attributes { checksum_algorithm, ..Attributes::default() };
    encryption::check_repeated(call.headers, multipart.encryption())?;
    let protection = multipart.protection(encryption::OWN.read(call.headers, call.ask.connection)?)?;
    call.forecast.extend(call.encryption_headers(Some(multipart.encryption())));
    let upload = intake.store(call.destination(&Condition::Always, Some(&protection)), &mut attributes).await?;
    Ok(upload.commit_part(attributes, &multipart, number as u32, copied_version).await?)
}

/// An element called `name`, with the part's checksum, ETag and time.
fn describe_part(name: &'static str, part: &Object) -> Element {
    Element::new(name)
        .with(Checksum::of_part(part).as_ref().map(Checksum::element))
        .quoted("ETag", part.etag())
        .leaf("LastModified", format_seconds(part.record.modified_unix_ms))
}

pub(super) async fn upload_part(call: &Call<'_>, body: Body) -> Result<Response> {
    let intake = Intake::of_body(body, call.headers).await?;
    let part = store_part(call, part_number(call)?, intake, None).await?;
    let mut response = response::empty(StatusCode::OK);
    if let Some(checksum) = Checksum::of_part(&part) {
        checksum.set_header(response.headers_mut());
    }
    set(response.headers_mut(), "etag", etag::quoted(&part.etag()));
    response.headers_mut().extend(call.encryption_headers(part.encryption()));
    Ok(response)
}

pub(super) async fn copy_part(call: &Call<'_>) -> Result<Response> {
    let named = CopySource::of(call.headers)?;
    let number = part_number(call)?;
    let source = Source::open(call, named).await?;
    let download = &source.download;
    let bytes = match given(call.headers, "x-amz-copy-source-range") {
        Some(header) => range::of_copy(header, download.object.size)?,
        None => 0..download.object.size,
    };
    let is_rewritten = download.is_of(call.name) && !source.is_restored();
    let copied_version = is_rewritten.then(|| download.object.version());
    let part = store_part(call, number, Intake::of_copy(download, bytes, call.headers)?, copied_version).await?;
    let mut response = source.answer(&describe_part("CopyPartResult", &part));
    response.headers_mut().extend(call.encryption_headers(part.encryption()));
    Ok(response)
}

impl<'a> ListedPart<'a> {
    fn read(entry: &'a Element) -> Result<Self> {
        entry.only_elements(
            "PartNumber ETag ChecksumCRC32 ChecksumCRC32C ChecksumCRC64NVME ChecksumSHA1 ChecksumSHA256",
        )?;
        let mut checksum = None;
        for algorithm in Algorithm::ALL {
            checksum = checksum.or(entry.exact_text_of(algorithm.element())?);
        }
        Ok(Self { number: entry.number::<i32>("PartNumber")?.unwrap_or(0) as u32, etag: entry.etag()?, checksum })
    }

    fn find<'p>(&self, stored: &'p BTreeMap<u32, Object>) -> Result<&'p Object> {
        let is_as_listed = |part: &&Object| {
            self.etag.is_some_and(|tag| tag == part.etag())
                && self.checksum.is_none_or(|checksum| checksum == part.attributes().checksum)
        };
        let number = self.number;
        let part = stored.get(&number).filter(is_as_listed);
        part.ok_or_else(|| s3_error!(InvalidPart, "Part {number} is missing, or has another ETag or checksum."))
    }
}

impl<'a> Completion<'a> {
    fn read(call: &Call<'a>, root: &'a Element) -> Result<Self> {
        Ok(Self {
            size: headers::parsed(call.headers, "x-amz-mp-object-size")?,
            parts: root.all("Part").map(ListedPart::read).collect::<Result<_>>()?,
            checksum: Algorithm::ALL.into_iter().find_map(|it| given(call.headers, it.header())),
            checksum_type: given(call.headers, checksum::TYPE_HEADER),
        })
    }

    /// Checks the request against the `stored` parts, and works out the object's ETag and checksum.
    fn assemble(&self, upload: &Multipart, stored: &BTreeMap<u32, Object>) -> Result<Assembly> {
        // A client that sent a part twice may list it twice, and means the later one.
        let listed = Vec::from_iter(self.parts.chunk_by(|a, b| a.number == b.number).filter_map(<[_]>::last));
        let numbers = Vec::from_iter(listed.iter().map(|part| part.number));
        if numbers.is_empty() {
            return Err(s3_error!(MalformedXML, "The request lists no parts."));
        }
        if !numbers.is_sorted_by(|a, b| a < b) {
            return Err(s3_error!(InvalidPartOrder, "The parts must be in ascending order."));
        }
        let parts = listed.iter().map(|it| it.find(stored)).collect::<Result<Vec<_>>>()?;
        if parts.iter().rev().skip(1).any(|part| part.size < LEAST_PART_BYTES) {
            return Err(s3_error!(EntityTooSmall, "Every part but the last must have at least 5 MiB."));
        }
        if self.size.is_some_and(|size| size as u64 != parts.iter().map(|part| part.size).sum::<u64>()) {
            return Err(s3_error!(InvalidRequest, "The parts do not add up to the size given."));
        }

        let kind = checksum_type_of(upload);
        if self.checksum_type.zip(kind).is_some_and(|(given, agreed)| given != agreed.name()) {
            return Err(s3_error!(BadDigest, "The checksum type is not the one that the upload began with."));
        }
        let joined = algorithm_of(upload).zip(kind).map(|(algorithm, kind)| algorithm.join(&parts, kind));
        if let Some(expected) = self.checksum {
            let actual = joined.clone().unwrap_or_else(|| Checksum::crc64_of_parts(&parts).value);
            // A client may leave the number of parts off a composite checksum.
            if expected != actual && Some(expected) != actual.split('-').next() {
                return Err(s3_error!(BadDigest, "The parts do not match the object's checksum."));
            }
        }
        let md5s = Vec::from_iter(parts.iter().flat_map(|part| hex::decode(part.etag()).unwrap_or_default()));
        let attributes = Attributes {
            etag: format!("{}-{}", hex::encode(Md5::digest(&md5s)), parts.len()),
            checksum: joined.unwrap_or_default(),
            ..upload.record.attributes.clone().unwrap_or_default()
        };
        Ok(Assembly { numbers, attributes })
    }
}

pub(super) async fn complete(call: &Call<'_>) -> Result<Response> {
    let ObjectName { bucket, key } = call.name;
    let root = PART_LIST.parse(call.document)?;
    let completion = Completion::read(call, &root)?;
    let condition = conditions::of_write(call.headers)?;
    // Only one checksum is compared, so a request that gives two is refused.
    Algorithm::of_request(call.headers)?;
    let complete = async {
        let upload = find_upload(call).await?;
        encryption::check_repeated(call.headers, upload.encryption())?;
        // Joining the parts takes no key, but one that is sent must be right.
        if let Some(key) = encryption::OWN.read(call.headers, call.ask.connection)? {
            upload.protection(Some(key))?;
        }
        call.forecast.extend(call.encryption_headers(Some(upload.encryption())));
        let announce = |id| call.forecast.set(VERSION_ID, Some(id));
        let assemble = |stored: &_| completion.assemble(&upload, stored);
        call.store.multiparts.complete(bucket, &upload, &condition, announce, assemble).await
    };
    let object = match complete.await {
        // A client that missed the answer asks again, and gets the object that its first request made.
        Err(error) if error.code == Code::NoSuchUpload => {
            call.store.multiparts.completed(bucket, key, upload_id(call)).await?.ok_or(error)?
        }
        // The request has been read whole, so the bytes that are lacking are a part's.
        Err(error) if error.code == Code::IncompleteBody => {
            let why = "The nodes have lost some parts since they were stored";
            return Err(s3_error!(InvalidPart, "{why}; upload them again."));
        }
        outcome => outcome?,
    };

    let checksum = Checksum::of_object(&object);
    let result = Element::new("CompleteMultipartUploadResult")
        .leaf("Bucket", bucket)
        .with([checksum.element()])
        .leaf("ChecksumType", checksum.kind().name())
        .quoted("ETag", object.etag())
        .leaf("Key", key)
        .leaf("Location", call.url());
    let mut response = Response::from(result);
    response.headers_mut().extend(versions::headers_of_write(&object, call.permit()?));
    response.headers_mut().extend(call.encryption_headers(object.encryption()));
    Ok(response)
}

pub(super) async fn abort(call: &Call<'_>) -> Result<Response> {
    call.store.multiparts.abort(&find_upload(call).await?).await?;
    Ok(response::empty(StatusCode::NO_CONTENT))
}

pub(super) async fn list_parts(call: &Call<'_>) -> Result<Response> {
    let limit = call.query.parsed("max-parts")?;
    let after: i32 = call.query.parsed("part-number-marker")?.unwrap_or(0);
    let upload = find_upload(call).await?;
    let limit = page_size(limit)?;
    let mut parts = call.store.multiparts.parts(&upload).await?;
    parts.retain(|(number, _)| *number as i32 > after);
    let is_truncated = parts.len() > limit;
    parts.truncate(limit);

    let entries = parts
        .iter()
        .map(|(number, part)| describe_part("Part", part).leaf("PartNumber", number).leaf("Size", part.size));
    Ok(Element::new("ListPartsResult")
        .leaf("Bucket", call.name.bucket)
        .maybe("ChecksumAlgorithm", algorithm_of(&upload).map(Algorithm::name))
        .maybe("ChecksumType", checksum_type_of(&upload).map(ChecksumType::name))
        .leaf("IsTruncated", is_truncated)
        .leaf("Key", call.name.key)
        .leaf("MaxParts", limit)
        .maybe("NextPartNumberMarker", parts.last().map(|(number, _)| number))
        .with([account("Owner")])
        .leaf("PartNumberMarker", after)
        .with(entries)
        .leaf("StorageClass", storage_class(upload.record.attributes.as_ref()))
        .leaf("UploadId", upload_id(call))
        .into())
}
