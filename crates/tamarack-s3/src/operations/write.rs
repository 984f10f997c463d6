//! Putting and copying objects.

use http::StatusCode;
use tamarack_objects::access::Action;
use tamarack_objects::{Condition, Encrypted};
use tamarack_rpc::store::Attributes;

use crate::operations::call::Call;
use crate::operations::intake::Intake;
use crate::operations::source::Source;
use crate::operations::versions;
use crate::protocol::checksum::{self, Checksum};
use crate::protocol::error::{Code, Result, s3_error};
use crate::protocol::etag;
use crate::protocol::headers::{given, set};
use crate::protocol::time::format_seconds;
use crate::protocol::xml::Element;
use crate::request::attributes::{self, UserMetadata};
use crate::request::body::Body;
use crate::request::conditions;
use crate::request::copy_source::CopySource;
use crate::response::{self, Response};

const METADATA_DIRECTIVE: &str = "x-amz-metadata-directive";

pub(super) async fn put_object(call: &Call<'_>, body: Body) -> Result<Response> {
    let intake = Intake::of_body(body, call.headers).await?;
    let metadata = attributes::user_metadata(call.headers)?;
    let condition = conditions::of_write(call.headers)?;
    let mut attributes = attributes::of_new_object(call.headers, metadata)?;
    let protection = call.protection()?;
    let upload = intake.store(call.destination(&condition, protection.as_ref()), &mut attributes).await?;
    let object = upload.commit(attributes, &condition).await?;

    let mut response = response::empty(StatusCode::OK);
    let headers = response.headers_mut();
    let checksum = Checksum::of_object(&object);
    checksum.set_header(headers);
    set(headers, checksum::TYPE_HEADER, checksum.kind().name());
    set(headers, "etag", etag::quoted(&object.etag()));
    headers.extend(versions::headers_of_write(&object, call.permit()?));
    headers.extend(call.encryption_headers(object.encryption()));
    Ok(response)
}

/// What a copy takes from its request, and what from its source. A lock and a storage class are never the source's.
async fn attributes_of_copy(call: &Call<'_>, source: &Source, new_metadata: UserMetadata) -> Result<Attributes> {
    let Attributes { headers, metadata, tags, checksum_algorithm, .. } = source.download.object.attributes();
    let mut attributes = match given(call.headers, METADATA_DIRECTIVE) {
        Some("REPLACE") => attributes::of_new_object(call.headers, new_metadata)?,
        Some("COPY") | None => Attributes { headers, metadata, ..attributes::requested(call.headers)? },
        Some(_) => return Err(s3_error!(InvalidArgument, "The metadata directive must be COPY or REPLACE.")),
    };
    if !given(call.headers, "x-amz-tagging-directive").is_some_and(|it| it.eq_ignore_ascii_case("REPLACE")) {
        let tags_in_header = std::mem::replace(&mut attributes.tags, tags);
        if !attributes.tags.is_empty() {
            let ask = call.rights.ask(source.named.name(), source.named.version.as_deref());
            call.rights.permit(Action::GetObjectTagging, &ask).await?;
        }
        // Admission judged the request by the tags in its header, and a policy may refuse the ones that it really sets.
        if attributes.tags != tags_in_header {
            call.rights.permit_put(call.name, &attributes).await?;
        }
    }
    Ok(Attributes { checksum_algorithm, ..attributes })
}

fn changes_nothing(call: &Call<'_>, source: &Source, attributes: &Attributes) -> bool {
    source.download.is_of(call.name)
        && !source.is_restored()
        && given(call.headers, METADATA_DIRECTIVE) != Some("REPLACE")
        && given(call.headers, "x-amz-checksum-algorithm").is_none()
        && given(call.headers, "x-amz-storage-class").is_none()
        && source.download.object.encryption() != Some(Encrypted::Customer)
        && attributes.tags == source.download.object.attributes().tags
}

pub(super) async fn copy_object(call: &Call<'_>) -> Result<Response> {
    let named = CopySource::of(call.headers)?;
    let metadata = attributes::user_metadata(call.headers)?;
    let asked = conditions::of_write(call.headers)?;
    let protection = call.protection()?;
    let source = Source::open(call, named).await?;
    let mut attributes = attributes_of_copy(call, &source, metadata).await?;
    if protection.is_none() && changes_nothing(call, &source, &attributes) {
        return Err(s3_error!(
            InvalidRequest,
            "A copy of an object onto itself must change its metadata or its encryption."
        ));
    }

    // A copy onto itself must not undo a write that lands while it runs, so it gets a condition of its own.
    let download = &source.download;
    let condition = if source.is_restored() { asked.clone() } else { download.copy_condition(call.name, &asked)? };
    let intake = Intake::of_copy(download, 0..download.object.size, call.headers)?.announcing(call.forecast);
    let copy = async {
        let upload = intake.store(call.destination(&condition, protection.as_ref()), &mut attributes).await?;
        Result::<_>::Ok(upload.commit(attributes, &condition).await?)
    };
    let object = match copy.await {
        Err(error) if matches!(asked, Condition::Always) && error.code == Code::PreconditionFailed => {
            let reason = "The object was replaced or deleted during its copy onto itself, and is left that way.";
            return Err(s3_error!(OperationAborted, "{reason}"));
        }
        outcome => outcome?,
    };

    let result = Element::new("CopyObjectResult")
        .with([Checksum::of_object(&object).element()])
        .quoted("ETag", object.etag())
        .leaf("LastModified", format_seconds(object.record.modified_unix_ms));
    let mut response = source.answer(&result);
    response.headers_mut().extend(versions::headers_of_write(&object, call.permit()?));
    response.headers_mut().extend(call.encryption_headers(object.encryption()));
    Ok(response)
}
