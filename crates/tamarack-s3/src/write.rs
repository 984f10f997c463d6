//! Putting, copying and deleting objects.

use futures::stream::{self, StreamExt};
use s3s::dto::*;
use s3s::{S3Error, S3ErrorCode, S3Request, s3_error};
use tamarack_objects::{Condition, Store};

use crate::attributes::{self, check_version, etag, modified};
use crate::checksum::{self, with_checksum};
use crate::conditions;
use crate::error::Result;
use crate::intake::{Intake, open_source};

const BATCH_KEYS: usize = 1000;
const DELETES_AT_ONCE: usize = 128;

pub(crate) async fn put_object(store: &Store, mut request: S3Request<PutObjectInput>) -> Result<PutObjectOutput> {
    let intake = Intake::of_body(request.input.body.take(), &request.headers)?;
    let (input, condition) = (&request.input, conditions::of_write(&request.headers)?);
    let mut attributes = attributes::from_request(&request.headers, input.metadata.as_ref())?;
    let upload = intake.store(store, &request, (&input.bucket, &input.key), (&mut attributes, &condition)).await?;
    let object = upload.commit(attributes, &condition).await?;
    let checksum = checksum::of_object(&object);
    let checksum_type = checksum.checksum_type.clone();
    Ok(with_checksum!(checksum, PutObjectOutput { e_tag: etag(&object), checksum_type, ..Default::default() }))
}

pub(crate) async fn copy_object(store: &Store, request: S3Request<CopyObjectInput>) -> Result<CopyObjectOutput> {
    let (input, condition) = (&request.input, conditions::of_write(&request.headers)?);
    let source = open_source(store, &request, &input.copy_source).await?;
    let mut attributes = source.object.attributes();
    let target = (&*input.bucket, &*input.key);
    match input.metadata_directive.as_ref().map_or(MetadataDirective::COPY, MetadataDirective::as_str) {
        MetadataDirective::REPLACE => {
            let new = attributes::from_request(&request.headers, input.metadata.as_ref())?;
            (attributes.headers, attributes.metadata) = (new.headers, new.metadata);
        }
        MetadataDirective::COPY if source.is_of(target) && input.checksum_algorithm.is_none() => {
            return Err(s3_error!(InvalidRequest, "A copy of an object onto itself must change its metadata.").into());
        }
        MetadataDirective::COPY => {}
        _ => return Err(s3_error!(InvalidArgument, "The metadata directive must be COPY or REPLACE.").into()),
    }
    let (needed, intake) =
        (&source.copy_condition(target, &condition)?, Intake::of_copy(&source, 0..source.object.size));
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
    Ok(CopyObjectOutput { copy_object_result, ..Default::default() })
}

pub(crate) async fn delete_object(store: &Store, request: S3Request<DeleteObjectInput>) -> Result<DeleteObjectOutput> {
    check_version(request.input.version_id.as_deref())?;
    store.catalog.delete(&request.input.bucket, &request.input.key, &conditions::of_write(&request.headers)?).await?;
    Ok(DeleteObjectOutput::default())
}

pub(crate) async fn delete_objects(
    store: &Store,
    request: S3Request<DeleteObjectsInput>,
) -> Result<DeleteObjectsOutput> {
    let (bucket, Delete { objects, quiet }) = (&request.input.bucket, request.input.delete);
    if objects.len() > BATCH_KEYS {
        return Err(s3_error!(MalformedXML, "A batch can delete at most {BATCH_KEYS} keys.").into());
    }
    store.buckets.get(bucket).await?;
    let deletes = objects.into_iter().map(|object| async move { (delete_one(store, bucket, &object).await, object) });
    let (mut deletes, mut deleted, mut errors) =
        (stream::iter(deletes).buffered(DELETES_AT_ONCE), Vec::new(), Vec::new());
    while let Some((outcome, ObjectIdentifier { key, version_id, .. })) = deletes.next().await {
        match outcome.map_err(S3Error::from) {
            Ok(()) if quiet == Some(true) => {}
            Ok(()) => deleted.push(DeletedObject { key: Some(key), version_id, ..Default::default() }),
            Err(error) => {
                let (code, message) = (Some(error.code().as_str().to_owned()), error.message().map(str::to_owned));
                errors.push(Error { code, key: Some(key), message, version_id });
            }
        }
    }
    Ok(DeleteObjectsOutput { deleted: Some(deleted), errors: Some(errors), ..Default::default() })
}

async fn delete_one(store: &Store, bucket: &str, object: &ObjectIdentifier) -> Result<()> {
    check_version(object.version_id.as_deref())?;
    if object.size.is_some() || object.last_modified_time.is_some() {
        return Err(s3_error!(NotImplemented, "A delete can depend only on an ETag.").into());
    }
    let on_tag = |tag: &ETag| Condition::Etag(Some(tag.value().to_owned()).filter(|tag| tag != "*"));
    store.catalog.delete(bucket, &object.key, &object.e_tag.as_ref().map(on_tag).unwrap_or_default()).await?;
    Ok(())
}
