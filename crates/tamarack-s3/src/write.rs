//! Putting, copying and deleting objects.

use futures::stream::{self, StreamExt};
use http::StatusCode;
use s3s::dto::*;
use s3s::{S3Error, S3ErrorCode, S3Request, S3Response, s3_error};
use tamarack_objects::access::Action;
use tamarack_objects::{Condition, Deleted, Store};
use tamarack_rpc::store::Attributes;

use crate::admission::{admitted, permit, rights};
use crate::attributes::{self, etag, modified};
use crate::checksum::{self, with_checksum};
use crate::error::{Result, coded};
use crate::headers::text;
use crate::intake::{Intake, Source, open_source};
use crate::rights::Rights;
use crate::{conditions, versions};

const DELETES_AT_ONCE: usize = 128;

pub(crate) async fn put_object(
    store: &Store,
    mut request: S3Request<PutObjectInput>,
) -> Result<S3Response<PutObjectOutput>> {
    let intake = Intake::of_body(request.input.body.take(), &request.headers)?;
    let (input, condition) = (&request.input, conditions::of_write(&request.headers)?);
    let mut attributes = attributes::from_request(&request.headers, input.metadata.as_ref())?;
    let upload = intake.store(store, &request, (&input.bucket, &input.key), (&mut attributes, &condition)).await?;
    let object = upload.commit(attributes, &condition).await?;
    let checksum = checksum::of_object(&object);
    let checksum_type = checksum.checksum_type.clone();
    let output =
        with_checksum!(checksum, PutObjectOutput { e_tag: etag(&object), checksum_type, ..Default::default() });
    Ok(S3Response::with_headers(output, versions::headers_of_write(&object, permit(&request)?)))
}

/// What a copy takes from its request, and what from its source. A lock and a storage class are never the source's.
async fn attributes_of_copy(
    store: &Store,
    request: &S3Request<CopyObjectInput>,
    source: &Source<'_>,
) -> Result<Attributes> {
    let (input, object) = (&request.input, &source.download.object);
    let Attributes { headers, metadata, tags, checksum_algorithm, .. } = object.attributes();
    let mut attributes =
        match input.metadata_directive.as_ref().map_or(MetadataDirective::COPY, MetadataDirective::as_str) {
            MetadataDirective::REPLACE => attributes::from_request(&request.headers, input.metadata.as_ref())?,
            MetadataDirective::COPY => Attributes { headers, metadata, ..attributes::requested(&request.headers)? },
            _ => return Err(s3_error!(InvalidArgument, "The metadata directive must be COPY or REPLACE.").into()),
        };
    if !text(&request.headers, "x-amz-tagging-directive").is_some_and(|it| it.eq_ignore_ascii_case("REPLACE")) {
        let (in_header, rights) = (std::mem::replace(&mut attributes.tags, tags), rights(store, request)?);
        if !attributes.tags.is_empty() {
            rights.permit(Action::GetObjectTagging, &rights.ask((source.bucket, &object.key), source.version)).await?;
        }
        // It was admitted with the tags in its header.
        if attributes.tags != in_header {
            rights.permit_put((&input.bucket, &input.key), &attributes).await?;
        }
    }
    Ok(Attributes { checksum_algorithm, ..attributes })
}

pub(crate) async fn copy_object(
    store: &Store,
    request: S3Request<CopyObjectInput>,
) -> Result<S3Response<CopyObjectOutput>> {
    let (input, condition) = (&request.input, conditions::of_write(&request.headers)?);
    let (source, target) = (open_source(store, &request, &input.copy_source).await?, (&*input.bucket, &*input.key));
    let (mut attributes, download) = (attributes_of_copy(store, &request, &source).await?, &source.download);
    let restores = source.is_restored();
    let replaces = input.metadata_directive.as_ref().is_some_and(|it| it.as_str() == MetadataDirective::REPLACE);
    let changes = replaces || input.checksum_algorithm.is_some() || input.storage_class.is_some();
    if download.is_of(target) && !restores && !changes && attributes.tags == download.object.attributes().tags {
        return Err(s3_error!(InvalidRequest, "A copy of an object onto itself must change its metadata.").into());
    }
    let needed = &if restores { condition.clone() } else { download.copy_condition(target, &condition)? };
    let intake = Intake::of_copy(download, 0..download.object.size).announcing(&admitted(&request)?.forecast);
    let copy = async {
        let upload = intake.store(store, &request, target, (&mut attributes, needed)).await?;
        Result::Ok(upload.commit(attributes, needed).await?)
    };
    let object = match copy.await {
        Err(error) if matches!(condition, Condition::Always) && *error.code() == S3ErrorCode::PreconditionFailed => {
            let reason = "The object was replaced or deleted during its copy onto itself, and is left that way.";
            return Err(s3_error!(OperationAborted, "{reason}").into());
        }
        outcome => outcome?,
    };
    let result = CopyObjectResult { e_tag: etag(&object), last_modified: modified(&object), ..Default::default() };
    let copy_object_result = Some(with_checksum!(checksum::of_object(&object), result));
    let output =
        CopyObjectOutput { copy_object_result, copy_source_version_id: source.shown_version, ..Default::default() };
    Ok(S3Response::with_headers(output, versions::headers_of_write(&object, permit(&request)?)))
}

/// For a request that has been permitted.
async fn delete(
    rights: &Rights<'_>,
    name: (&str, &str),
    version: Option<&str>,
    condition: &Condition,
) -> Result<Deleted> {
    let catalog = &rights.store.catalog;
    // Of two clients that delete one version by its ETag, only one may be told that it has done so.
    let has_missed = |deleted: &Deleted| matches!(condition, Condition::Etag(_)) && !deleted.existed;
    if let Some(id) = versions::parse(version)? {
        let bypass = rights.bypasses_governance(&rights.ask(name, version)).await?;
        let deleted = catalog.delete_version(name, &id, (condition, bypass), &rights.author()).await?;
        let gone = || coded(StatusCode::NOT_FOUND, "NoSuchVersion", "There is no such version to match.");
        return if has_missed(&deleted) { Err(gone().into()) } else { Ok(deleted) };
    }
    let deleted = catalog.delete(name.0, name.1, condition).await?;
    if !has_missed(&deleted) {
        Ok(deleted)
    } else if catalog.look_up(name, None).await?.is_some_and(|it| it.record.marker) {
        Err(s3_error!(PreconditionFailed, "The key's current version is a delete marker.").into())
    } else {
        Err(s3_error!(NoSuchKey, "There is no key {:?} to match.", name.1).into())
    }
}

pub(crate) async fn delete_object(store: &Store, request: S3Request<DeleteObjectInput>) -> Result<DeleteObjectOutput> {
    let (DeleteObjectInput { bucket, key, version_id, .. }, condition) =
        (&request.input, conditions::of_write(&request.headers)?);
    let Deleted { marker, .. } =
        delete(&rights(store, &request)?, (bucket, key), version_id.as_deref(), &condition).await?;
    let version_id = marker.as_ref().map(versions::id).or(version_id.clone());
    Ok(DeleteObjectOutput { delete_marker: marker.map(|_| true), version_id, ..Default::default() })
}

pub(crate) async fn delete_objects(
    store: &Store,
    mut request: S3Request<DeleteObjectsInput>,
) -> Result<DeleteObjectsOutput> {
    let (objects, quiet) = (std::mem::take(&mut request.input.delete.objects), request.input.delete.quiet);
    let (bucket, rights) = (&request.input.bucket, &rights(store, &request)?);
    store.buckets.get(bucket).await?;
    let deletes = objects.into_iter().map(|object| async move { (delete_one(rights, bucket, &object).await, object) });
    let (mut deletes, mut deleted, mut errors) =
        (stream::iter(deletes).buffered(DELETES_AT_ONCE), Vec::new(), Vec::new());
    while let Some((outcome, ObjectIdentifier { key, version_id, .. })) = deletes.next().await {
        match outcome.map_err(S3Error::from) {
            Ok(_) if quiet == Some(true) => {}
            Ok(Deleted { marker, .. }) => deleted.push(DeletedObject {
                delete_marker_version_id: marker.as_ref().map(versions::id),
                delete_marker: marker.map(|_| true),
                key: Some(key),
                version_id,
            }),
            Err(error) => {
                let (code, message) = (Some(error.code().as_str().to_owned()), error.message().map(str::to_owned));
                errors.push(Error { code, key: Some(key), message, version_id });
            }
        }
    }
    Ok(DeleteObjectsOutput { deleted: Some(deleted), errors: Some(errors), ..Default::default() })
}

async fn delete_one(rights: &Rights<'_>, bucket: &str, object: &ObjectIdentifier) -> Result<Deleted> {
    let (name, version) = ((bucket, &*object.key), object.version_id.as_deref());
    rights.permit(Action::DeleteObject, &rights.ask(name, version)).await?;
    if object.size.is_some() || object.last_modified_time.is_some() {
        return Err(s3_error!(NotImplemented, "A delete can depend only on an ETag.").into());
    }
    let on_tag = |tag: &ETag| Condition::Etag(Some(tag.value().to_owned()).filter(|tag| tag != "*"));
    delete(rights, name, version, &object.e_tag.as_ref().map(on_tag).unwrap_or_default()).await
}
