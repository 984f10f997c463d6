//! Buckets.

use http::StatusCode;
use s3s::dto::*;
use s3s::{HttpResponse, S3Request, s3_error};
use tamarack_objects::{BUCKET_TAGS, Configuration, Store};
use tamarack_rpc::api::{Access, Versioning};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::store::Locking;

use crate::REGION;
use crate::admission::{admitted, rights};
use crate::attributes::{owner, timestamp};
use crate::error::Result;
use crate::headers::text;
use crate::response::{self, set};
use crate::settings::{Call, tags};
use crate::xml::Element;

/// What a new bucket is to have. Any region will do.
fn first_configuration(call: &Call<'_>) -> Result<Configuration> {
    let (mut first, lock) = (Configuration::default(), "x-amz-bucket-object-lock-enabled");
    let asked = text(call.rights.headers, lock).filter(|it| !it.is_empty()).unwrap_or("false").to_ascii_lowercase();
    if asked.parse().map_err(|_| s3_error!(InvalidArgument, "{lock} must be true or false."))? {
        (first.versioning, first.locking) = (Versioning::Enabled, Some(Locking::default()));
    }
    if !call.body.is_empty() {
        let root = Element::parse(call.body, "CreateBucketConfiguration CreateBucketConstraint")?;
        if root.child("Bucket")?.or(root.child("Location")?).is_some() {
            return Err(s3_error!(NotImplemented, "Directory buckets are not supported.").into());
        } else if let Some(list) = root.only("LocationConstraint Tags")?.child("Tags")? {
            first.settings.tags = tags::collect(list.only("Tag")?.all("Tag"), BUCKET_TAGS)?;
        }
    }
    Ok(first)
}

/// As in S3's first region, making a bucket that one already has succeeds and changes nothing. But that bucket must
/// have the object lock and the tags that are asked for.
pub(crate) async fn create_bucket(call: &Call<'_>) -> Result<HttpResponse> {
    let (name, buckets, first) = (call.ask.bucket, &call.store.buckets, first_configuration(call)?);
    tamarack_objects::check_bucket_name(name).map_err(|failure| s3_error!(InvalidBucketName, "{failure}"))?;
    let will_do = |it: Configuration| {
        (first.locking.is_none() || it.locking.is_some())
            && first.settings.tags.iter().all(|(tag, value)| it.settings.tags.get(tag) == Some(value))
    };
    if let Err(failure) = buckets.create_with(name, None, first.clone(), &call.rights.author()).await
        && (failure.kind != ErrorKind::BucketExists || !will_do(buckets.configuration(name).await?))
    {
        return Err(failure.into());
    }
    let mut response = response::empty(StatusCode::OK);
    set(response.headers_mut(), "location", format!("/{name}"));
    Ok(response)
}

pub(crate) async fn delete_bucket(store: &Store, request: S3Request<DeleteBucketInput>) -> Result<DeleteBucketOutput> {
    store.buckets.delete(&request.input.bucket, &rights(store, &request)?.author()).await?;
    Ok(DeleteBucketOutput {})
}

pub(crate) async fn head_bucket(store: &Store, request: S3Request<HeadBucketInput>) -> Result<HeadBucketOutput> {
    store.buckets.get(&request.input.bucket).await?;
    Ok(HeadBucketOutput { bucket_region: Some(REGION.into()), ..Default::default() })
}

/// S3 gives its first region as no location.
pub(crate) async fn get_bucket_location(
    store: &Store,
    request: S3Request<GetBucketLocationInput>,
) -> Result<GetBucketLocationOutput> {
    store.buckets.get(&request.input.bucket).await?;
    Ok(GetBucketLocationOutput::default())
}

pub(crate) async fn list_buckets(store: &Store, request: S3Request<ListBucketsInput>) -> Result<ListBucketsOutput> {
    let (caller, input, mut buckets) =
        (&admitted(&request)?.sender.caller, &request.input, store.buckets.list().await?);
    let [prefix, after] = [&input.prefix, &input.continuation_token].map(|it| it.as_deref().unwrap_or_default());
    buckets.retain(|it| caller.may(Access::Read, &it.name) && it.name.starts_with(prefix) && *it.name > *after);
    buckets.retain(|_| input.bucket_region.as_deref().is_none_or(|region| region.is_empty() || region == REGION));
    if input.max_buckets.is_some_and(|limit| limit < 1) {
        return Err(s3_error!(InvalidArgument, "max-buckets must be at least 1.").into());
    }
    let limit = input.max_buckets.map_or(usize::MAX, |limit| limit as usize);
    let continuation_token = (buckets.len() > limit).then(|| buckets[limit - 1].name.clone());
    let buckets = buckets.into_iter().take(limit).map(|it| Bucket {
        bucket_region: Some(REGION.into()),
        creation_date: Some(timestamp(it.created_unix_ms)),
        name: Some(it.name),
    });
    let (buckets, prefix) = (Some(buckets.collect()), input.prefix.clone());
    Ok(ListBucketsOutput { buckets, continuation_token, owner: Some(owner()), prefix })
}
