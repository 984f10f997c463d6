//! Reading objects, and what is known of them.

use std::ops::Range;

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use tamarack_objects::Object;
use tamarack_objects::access::Action;

use crate::operations::call::Call;
use crate::operations::elements::{page_size, storage_class};
use crate::operations::versions;
use crate::protocol::checksum::{self, Algorithm, Checksum};
use crate::protocol::error::{Result, s3_error};
use crate::protocol::headers::{self, CONTENT, METADATA_PREFIX, given, set, text};
use crate::protocol::time::http_date;
use crate::protocol::xml::Element;
use crate::protocol::{encoded_words, etag};
use crate::request::conditions::{is_not_modified, range_applies};
use crate::request::range::ByteRange;
use crate::response::{self, Body, Response, cors};

const ATTRIBUTES_HEADER: &str = "x-amz-object-attributes";
const ATTRIBUTES: [&str; 5] = ["Checksum", "ETag", "ObjectParts", "ObjectSize", "StorageClass"];

struct Part {
    number: i32,
    /// Its place in the object.
    bytes: Range<u64>,
    checksum: Option<Checksum>,
}

/// What a request reads of its object.
enum Selection {
    Whole,
    Range(Range<u64>),
    Part(Part),
}

/// An object that was put whole has none.
fn parts(object: &Object) -> impl Iterator<Item = Part> {
    let algorithm = object.record.attributes.as_ref().and_then(|it| Algorithm::named(&it.checksum_algorithm));
    let mut end = 0;
    object.record.parts.iter().zip(1..).map(move |(part, number)| {
        end += part.size;
        let checksum = algorithm.map(|algorithm| Checksum { algorithm, value: part.checksum.clone() });
        Part { number, bytes: end - part.size..end, checksum }
    })
}

fn count_parts(object: &Object) -> usize {
    object.record.parts.len()
}

impl Selection {
    fn of(headers: &HeaderMap, part_number: Option<i32>, object: &Object) -> Result<Self> {
        let range = text(headers, header::RANGE).filter(|_| range_applies(headers, object)).and_then(ByteRange::parse);
        match (range, part_number) {
            (Some(_), Some(_)) => Err(s3_error!(InvalidRequest, "Give a range or a part number, not both.")),
            (Some(range), None) => range.within(object.size).map(Self::Range),
            (None, None) => Ok(Self::Whole),
            // As in S3, an object that was put whole is its own first part.
            (None, Some(1)) if count_parts(object) == 0 => {
                Ok(Self::Part(Part { number: 1, bytes: 0..object.size, checksum: Some(Checksum::of_object(object)) }))
            }
            (None, Some(number)) => match parts(object).find(|it| it.number == number) {
                Some(part) => Ok(Self::Part(part)),
                None => Err(s3_error!(InvalidPart, "The object has no such part.")),
            },
        }
    }

    fn bytes(&self, object: &Object) -> Range<u64> {
        match self {
            Self::Whole => 0..object.size,
            Self::Range(bytes) | Self::Part(Part { bytes, .. }) => bytes.clone(),
        }
    }

    /// Gives the checksum of exactly these bytes, if one is known.
    fn set_checksum(&self, headers: &mut HeaderMap, object: &Object) {
        let of_object = Checksum::of_object(object);
        match self {
            Self::Whole => of_object.set_header(headers),
            Self::Part(Part { checksum: Some(of_part), .. }) => of_part.set_header(headers),
            Self::Part(_) | Self::Range(_) => return,
        }
        set(headers, checksum::TYPE_HEADER, of_object.kind().name());
    }
}

/// Sets those of the object's content headers that are among `names`, byte for byte as they were given.
fn set_stored_headers(headers: &mut HeaderMap, object: &Object, names: &[&'static str]) {
    let Some(attributes) = &object.record.attributes else { return };
    for &name in names {
        if let Some(value) = attributes.headers.get(name) {
            set(headers, name, value);
        }
    }
}

/// The object's content headers, or what the request's `response-*` parameters put in their place.
fn set_content_headers(headers: &mut HeaderMap, call: &Call<'_>, object: &Object) -> Result<()> {
    set_stored_headers(headers, object, &CONTENT);
    headers.entry(header::CONTENT_TYPE).or_insert(HeaderValue::from_static("binary/octet-stream"));
    for (parameter, value) in call.query.iter() {
        if let Some(name) = CONTENT.into_iter().find(|name| parameter.strip_prefix("response-") == Some(name)) {
            let malformed = |_| s3_error!(InvalidArgument, "The value of {parameter} has a control character.");
            headers.insert(name, HeaderValue::from_bytes(value.as_bytes()).map_err(malformed)?);
        }
    }
    Ok(())
}

fn set_user_metadata(headers: &mut HeaderMap, object: &Object) -> Result<()> {
    for (name, value) in object.record.attributes.iter().flat_map(|it| &it.metadata) {
        let header = HeaderName::try_from(format!("{METADATA_PREFIX}{name}")).ok();
        let Some((header, value)) = header.zip(HeaderValue::from_str(&encoded_words::encode(value)).ok()) else {
            return Err(s3_error!(InternalError, "The object has user metadata {name:?}, which no header can carry."));
        };
        headers.insert(header, value);
    }
    Ok(())
}

fn not_modified(object: &Object) -> Response {
    let mut response = response::empty(StatusCode::NOT_MODIFIED);
    // A cache takes its copy's new lifetime from this answer.
    set_stored_headers(response.headers_mut(), object, &["cache-control", "expires"]);
    set(response.headers_mut(), "etag", etag::quoted(&object.etag()));
    response
}

/// The answer to GetObject or HeadObject, without a body.
async fn describe(call: &Call<'_>, object: &Object, selection: &Selection) -> Result<Response> {
    let bytes = selection.bytes(object);
    // `Content-Range` has no way to say that there are no bytes.
    let is_partial = !matches!(selection, Selection::Whole) && !bytes.is_empty();
    let mut response = response::empty(if is_partial { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK });
    let headers = response.headers_mut();
    headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    headers.insert(header::CONTENT_LENGTH, (bytes.end - bytes.start).into());
    if is_partial {
        set(headers, "content-range", format!("bytes {}-{}/{}", bytes.start, bytes.end - 1, object.size));
    }
    if matches!(selection, Selection::Part(_)) && count_parts(object) > 0 {
        headers.insert("x-amz-mp-parts-count", count_parts(object).into());
    }
    if given(call.headers, "x-amz-checksum-mode").is_some() {
        selection.set_checksum(headers, object);
    }
    set(headers, "etag", etag::quoted(&object.etag()));
    set(headers, "last-modified", http_date(object.record.modified_unix_ms));
    set_content_headers(headers, call, object)?;
    set_user_metadata(headers, object)?;
    headers.extend(call.encryption_headers(object.encryption()));
    let permit = call.permit()?;
    cors::note_variance(headers, &permit.settings);
    headers.extend(versions::headers_of_read(call.rights, permit, &call.ask, object).await?);
    Ok(response)
}

pub(super) async fn get_object(call: &Call<'_>) -> Result<Response> {
    let part_number = call.query.parsed("partNumber")?;
    let customer = call.customer_key()?;
    let download = call.store.downloads.open(call.name.bucket, call.object().await?, customer, call.id)?;
    let object = &download.object;
    if is_not_modified(call.headers, object)? {
        return Ok(not_modified(object));
    }
    let selection = Selection::of(call.headers, part_number, object)?;
    let mut response = describe(call, object, &selection).await?;
    *response.body_mut() = Body::Stream(download.read(selection.bytes(object)).await?);
    Ok(response)
}

pub(super) async fn head_object(call: &Call<'_>) -> Result<Response> {
    let part_number = call.query.parsed("partNumber")?;
    let customer = call.customer_key()?;
    let object = call.object().await?;
    call.store.downloads.check_keys(&object, customer.as_ref())?;
    if is_not_modified(call.headers, &object)? {
        return Ok(not_modified(&object));
    }
    describe(call, &object, &Selection::of(call.headers, part_number, &object)?).await
}

/// A page of at most `limit` parts, which follow the part numbered `after`.
fn parts_element(object: &Object, after: i32, limit: usize) -> Element {
    let entry = |part: Part| {
        Element::new("Part")
            .with(part.checksum.as_ref().map(Checksum::element))
            .leaf("PartNumber", part.number)
            .leaf("Size", part.bytes.end - part.bytes.start)
    };
    let page = Vec::from_iter(parts(object).filter(|it| it.number > after).take(limit).map(entry));
    let last = after.saturating_add(page.len() as i32);
    Element::new("ObjectParts")
        .leaf("IsTruncated", last < count_parts(object) as i32)
        .leaf("MaxParts", limit)
        .leaf("NextPartNumberMarker", last)
        .leaf("PartNumberMarker", after)
        .with(page)
        .leaf("PartsCount", count_parts(object))
}

pub(super) async fn get_attributes(call: &Call<'_>) -> Result<Response> {
    let limit = headers::parsed(call.headers, "x-amz-max-parts")?;
    let wanted = text(call.headers, ATTRIBUTES_HEADER).ok_or_else(|| headers::missing(ATTRIBUTES_HEADER))?;
    let after = headers::parsed(call.headers, "x-amz-part-number-marker")?.unwrap_or(0);

    // As in S3, it takes the right to read the object as well as its own.
    let permit_to_read = call.rights.permit(Action::GetObject, &call.ask).await?;
    let object = versions::find(call.rights, &permit_to_read, &call.ask).await?;
    call.permit()?.covers(&object)?;
    call.store.downloads.check_keys(&object, call.customer_key()?.as_ref())?;
    if is_not_modified(call.headers, &object)? {
        return Ok(not_modified(&object));
    }
    let wanted = Vec::from_iter(wanted.split(',').map(str::trim));
    if let Some(name) = wanted.iter().find(|name| !ATTRIBUTES.contains(name)) {
        return Err(s3_error!(InvalidArgument, "An object has no attribute {name:?}."));
    }
    let limit = page_size(limit)?;

    let wants = |name: &str| wanted.contains(&name);
    let checksum = wants("Checksum").then(|| {
        let checksum = Checksum::of_object(&object);
        Element::new("Checksum").with([checksum.element()]).leaf("ChecksumType", checksum.kind().name())
    });
    let root = Element::new("GetObjectAttributesResponse")
        .with(checksum)
        // This one operation gives an ETag without quotes.
        .maybe("ETag", wants("ETag").then(|| object.etag()))
        .with((wants("ObjectParts") && count_parts(&object) > 0).then(|| parts_element(&object, after, limit)))
        .maybe("ObjectSize", wants("ObjectSize").then_some(object.size))
        .maybe("StorageClass", wants("StorageClass").then(|| storage_class(object.record.attributes.as_ref())));
    let mut response = Response::from(root);
    set(response.headers_mut(), "last-modified", http_date(object.record.modified_unix_ms));
    versions::show_id(response.headers_mut(), &object, &call.ask);
    Ok(response)
}
