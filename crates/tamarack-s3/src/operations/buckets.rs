//! Making, deleting and listing buckets.

use http::StatusCode;
use tamarack_objects::{BUCKET_TAGS, Configuration};
use tamarack_rpc::api::{Access, Versioning};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::store::Locking;

use crate::operations::call::Call;
use crate::operations::elements::account;
use crate::protocol::error::{Result, s3_error};
use crate::protocol::headers::{given, set};
use crate::protocol::names::REGION;
use crate::protocol::time::format_seconds;
use crate::protocol::xml::Element;
use crate::request::tags;
use crate::response::{self, Response};

const LOCK_HEADER: &str = "x-amz-bucket-object-lock-enabled";

/// What a new bucket is to have. Any region will do.
fn first_configuration(call: &Call<'_>) -> Result<Configuration> {
    let mut first = Configuration::default();
    let asks_for_lock = given(call.headers, LOCK_HEADER).unwrap_or("false").to_ascii_lowercase();
    if asks_for_lock.parse().map_err(|_| s3_error!(InvalidArgument, "{LOCK_HEADER} must be true or false."))? {
        first.versioning = Versioning::Enabled;
        first.locking = Some(Locking::default());
    }
    if !call.document.is_empty() {
        let root = Element::parse(call.document, "CreateBucketConfiguration CreateBucketConstraint")?;
        if root.child("Bucket")?.or(root.child("Location")?).is_some() {
            return Err(s3_error!(NotImplemented, "Directory buckets are not supported."));
        } else if let Some(list) = root.only("LocationConstraint Tags")?.child("Tags")? {
            first.settings.tags = tags::collect(list.only("Tag")?.all("Tag"), BUCKET_TAGS)?;
        }
    }
    Ok(first)
}

/// As in S3's first region, making a bucket that one already has succeeds and changes nothing. But that bucket must
/// have the object lock and the tags that are asked for.
pub(super) async fn create(call: &Call<'_>) -> Result<Response> {
    let name = call.name.bucket;
    let first = first_configuration(call)?;
    tamarack_objects::check_bucket_name(name).map_err(|failure| s3_error!(InvalidBucketName, "{failure}"))?;
    let will_do = |it: Configuration| {
        (first.locking.is_none() || it.locking.is_some())
            && first.settings.tags.iter().all(|(tag, value)| it.settings.tags.get(tag) == Some(value))
    };
    if let Err(failure) = call.store.buckets.create_with(name, None, first.clone(), &call.rights.author()).await
        && (failure.kind != ErrorKind::BucketExists || !will_do(call.configuration().await?))
    {
        return Err(failure.into());
    }
    let mut response = response::empty(StatusCode::OK);
    set(response.headers_mut(), "location", format!("/{name}"));
    Ok(response)
}

pub(super) async fn delete(call: &Call<'_>) -> Result<Response> {
    call.store.buckets.delete(call.name.bucket, &call.rights.author()).await?;
    Ok(response::empty(StatusCode::NO_CONTENT))
}

pub(super) async fn head(call: &Call<'_>) -> Result<Response> {
    call.store.buckets.get(call.name.bucket).await?;
    let mut response = response::empty(StatusCode::OK);
    set(response.headers_mut(), "x-amz-bucket-region", REGION);
    Ok(response)
}

/// S3 gives its first region as no location.
pub(super) async fn get_location(call: &Call<'_>) -> Result<Response> {
    call.store.buckets.get(call.name.bucket).await?;
    Ok(Element::new("LocationConstraint").into())
}

pub(super) async fn list(call: &Call<'_>) -> Result<Response> {
    let limit = match call.query.parsed::<i32>("max-buckets")? {
        Some(..1) => return Err(s3_error!(InvalidArgument, "max-buckets must be at least 1.")),
        Some(limit) => limit as usize,
        None => usize::MAX,
    };
    let prefix = call.query.get("prefix");
    let after = call.query.get("continuation-token").unwrap_or_default();
    let is_our_region = call.query.get("bucket-region").is_none_or(|region| region.is_empty() || region == REGION);

    let mut buckets = call.store.buckets.list().await?;
    buckets.retain(|it| is_our_region && it.name.starts_with(prefix.unwrap_or_default()) && *it.name > *after);
    buckets.retain(|it| call.rights.caller().may(Access::Read, &it.name));
    let entries = buckets.iter().take(limit).map(|it| {
        Element::new("Bucket")
            .leaf("BucketRegion", REGION)
            .leaf("CreationDate", format_seconds(it.created_unix_ms))
            .leaf("Name", &it.name)
    });
    Ok(Element::new("ListAllMyBucketsResult")
        .with([Element::new("Buckets").with(entries)])
        .maybe("ContinuationToken", (buckets.len() > limit).then(|| &buckets[limit - 1].name))
        .with([account("Owner")])
        .maybe("Prefix", prefix)
        .into())
}
