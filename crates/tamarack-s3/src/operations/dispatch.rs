//! From an admitted request to the function that carries it out.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use tamarack_objects::Store;
use tracing::Instrument;

use crate::access::admission::Admitted;
use crate::access::rights::Rights;
use crate::operations::call::Call;
use crate::operations::settings::{acl, cors, encryption, fixed, lifecycle, lock, policy, tags};
use crate::operations::{buckets, delete, listing, multipart, read, write};
use crate::protocol::error::Result;
use crate::request::body::Body;
use crate::request::operation::Operation;
use crate::response::Response;
use crate::response::patience::{self, Forecast};

pub(crate) async fn answer(store: &Arc<Store>, admitted: Admitted, body: Body) -> Result<Response> {
    if !admitted.operation.may_take_long() {
        return run(store, &admitted, body, &Forecast::default()).await;
    }
    let forecast = Arc::new(Forecast::default());
    let call = {
        let store = Arc::clone(store);
        let forecast = Arc::clone(&forecast);
        async move { run(&store, &admitted, body, &forecast).await }
    };
    // The call may go on in its answer's body, which is outside the request's read point and its span.
    patience::answer(tamarack_objects::with_one_read_point(call).in_current_span().boxed(), &forecast).await
}

async fn run(store: &Store, admitted: &Admitted, body: Body, forecast: &Forecast) -> Result<Response> {
    let rights = Rights::new(store, &admitted.sender, &admitted.query, &admitted.request.headers);
    dispatch(&Call::new(admitted, &rights, forecast), body).await
}

/// Each future is boxed by itself, so that a small request does not carry the state of the largest operation.
fn dispatch<'a>(call: &'a Call<'a>, body: Body) -> BoxFuture<'a, Result<Response>> {
    match call.operation {
        Operation::ListBuckets => buckets::list(call).boxed(),
        Operation::CreateBucket => buckets::create(call).boxed(),
        Operation::DeleteBucket => buckets::delete(call).boxed(),
        Operation::HeadBucket => buckets::head(call).boxed(),
        Operation::GetBucketLocation => buckets::get_location(call).boxed(),

        Operation::ListObjects => listing::list_objects(call).boxed(),
        Operation::ListObjectsV2 => listing::list_objects_v2(call).boxed(),
        Operation::ListObjectVersions => listing::list_versions(call).boxed(),
        Operation::ListMultipartUploads => listing::list_uploads(call).boxed(),

        Operation::GetObject => read::get_object(call).boxed(),
        Operation::HeadObject => read::head_object(call).boxed(),
        Operation::GetObjectAttributes => read::get_attributes(call).boxed(),
        Operation::PutObject => write::put_object(call, body).boxed(),
        Operation::CopyObject => write::copy_object(call).boxed(),
        Operation::DeleteObject => delete::delete_object(call).boxed(),
        Operation::DeleteObjects => delete::delete_objects(call).boxed(),

        Operation::CreateMultipartUpload => multipart::create(call).boxed(),
        Operation::UploadPart => multipart::upload_part(call, body).boxed(),
        Operation::UploadPartCopy => multipart::copy_part(call).boxed(),
        Operation::CompleteMultipartUpload => multipart::complete(call).boxed(),
        Operation::AbortMultipartUpload => multipart::abort(call).boxed(),
        Operation::ListParts => multipart::list_parts(call).boxed(),

        Operation::GetBucketVersioning => lock::get_versioning(call).boxed(),
        Operation::PutBucketVersioning => lock::put_versioning(call).boxed(),
        Operation::GetObjectLockConfiguration => lock::get_configuration(call).boxed(),
        Operation::PutObjectLockConfiguration => lock::put_configuration(call).boxed(),
        Operation::GetObjectRetention => lock::get_retention(call).boxed(),
        Operation::PutObjectRetention => lock::put_retention(call).boxed(),
        Operation::GetObjectLegalHold => lock::get_legal_hold(call).boxed(),
        Operation::PutObjectLegalHold => lock::put_legal_hold(call).boxed(),

        Operation::GetBucketLifecycleConfiguration => lifecycle::get(call).boxed(),
        Operation::PutBucketLifecycleConfiguration => lifecycle::put(call).boxed(),
        Operation::DeleteBucketLifecycle => lifecycle::delete(call).boxed(),

        Operation::GetBucketCors => cors::get(call).boxed(),
        Operation::PutBucketCors => cors::put(call).boxed(),
        Operation::DeleteBucketCors => cors::delete(call).boxed(),

        Operation::GetBucketPolicy => policy::get(call).boxed(),
        Operation::PutBucketPolicy => policy::put(call).boxed(),
        Operation::DeleteBucketPolicy => policy::delete(call).boxed(),
        Operation::GetBucketPolicyStatus => policy::get_status(call).boxed(),
        Operation::GetPublicAccessBlock => policy::get_block(call).boxed(),
        Operation::PutPublicAccessBlock => policy::put_block(call).boxed(),
        Operation::DeletePublicAccessBlock => policy::delete_block(call).boxed(),

        Operation::GetBucketTagging => tags::get_of_bucket(call).boxed(),
        Operation::PutBucketTagging => tags::put_on_bucket(call).boxed(),
        Operation::DeleteBucketTagging => tags::delete_from_bucket(call).boxed(),
        Operation::GetObjectTagging => tags::get_of_object(call).boxed(),
        Operation::PutObjectTagging => tags::put_on_object(call).boxed(),
        Operation::DeleteObjectTagging => tags::delete_from_object(call).boxed(),

        Operation::GetBucketAcl | Operation::GetObjectAcl => acl::get(call).boxed(),
        Operation::PutBucketAcl | Operation::PutObjectAcl => acl::put(call).boxed(),
        Operation::GetBucketOwnershipControls => acl::get_ownership(call).boxed(),
        Operation::PutBucketOwnershipControls => acl::put_ownership(call).boxed(),

        Operation::GetBucketEncryption => encryption::get(call).boxed(),
        Operation::PutBucketEncryption => encryption::put(call).boxed(),
        Operation::DeleteBucketEncryption => encryption::delete(call).boxed(),

        Operation::GetBucketWebsite => fixed::get_website(call).boxed(),
        Operation::GetBucketReplication => fixed::get_replication(call).boxed(),
        Operation::GetBucketNotificationConfiguration => fixed::get_notification(call).boxed(),
        Operation::GetBucketLogging => fixed::get_logging(call).boxed(),
        Operation::GetBucketAccelerateConfiguration => fixed::get_acceleration(call).boxed(),
        Operation::GetBucketRequestPayment => fixed::get_payment(call).boxed(),
    }
}
