//! A bucket's policy, and the switches that keep it from being public.

use http::StatusCode;
use tamarack_rpc::store::PublicAccessBlock;

use crate::operations::call::Call;
use crate::operations::settings::change::configure;
use crate::protocol::error::{Code, Result, invalid_as, s3_error};
use crate::protocol::xml::{self, Element};
use crate::response::{self, Response};

const BLOCK: &str = "PublicAccessBlockConfiguration";
const SWITCHES: [&str; 4] = ["BlockPublicAcls", "IgnorePublicAcls", "BlockPublicPolicy", "RestrictPublicBuckets"];

pub(crate) async fn get(call: &Call<'_>) -> Result<Response> {
    let policy = Some(call.configuration().await?.settings.policy).filter(|it| !it.is_empty());
    policy
        .map(|it| response::with_body("application/json", it))
        .ok_or_else(|| s3_error!(NoSuchBucketPolicy, "The bucket has no policy."))
}

pub(crate) async fn put(call: &Call<'_>) -> Result<Response> {
    let text = xml::decode(call.document)?;
    call.configuration().await?;
    call.store.keys.check_policy(&text, call.name.bucket).await.map_err(invalid_as(Code::MalformedPolicy))?;
    configure(call, StatusCode::NO_CONTENT, &|it| it.settings.policy.clone_from(&text)).await
}

pub(crate) async fn delete(call: &Call<'_>) -> Result<Response> {
    configure(call, StatusCode::NO_CONTENT, &|it| it.settings.policy.clear()).await
}

pub(crate) async fn get_status(call: &Call<'_>) -> Result<Response> {
    call.configuration().await?;
    let is_public = call.store.buckets.settings(call.name.bucket).await?.is_public();
    Ok(Element::new("PolicyStatus").leaf("IsPublic", is_public).into())
}

pub(crate) async fn get_block(call: &Call<'_>) -> Result<Response> {
    let block = call.configuration().await?.settings.public_access_block;
    let it = block
        .ok_or_else(|| s3_error!(NoSuchPublicAccessBlockConfiguration, "The bucket has no public access block."))?;
    let values = [it.block_public_acls, it.ignore_public_acls, it.block_public_policy, it.restrict_public_buckets];
    Ok(SWITCHES.iter().zip(values).fold(Element::new(BLOCK), |root, (name, value)| root.leaf(name, value)).into())
}

pub(crate) async fn put_block(call: &Call<'_>) -> Result<Response> {
    let block = parse_block(call.document)?;
    configure(call, StatusCode::OK, &|it| it.settings.public_access_block = Some(block)).await
}

pub(crate) async fn delete_block(call: &Call<'_>) -> Result<Response> {
    configure(call, StatusCode::NO_CONTENT, &|it| it.settings.public_access_block = None).await
}

fn parse_block(body: &[u8]) -> Result<PublicAccessBlock> {
    let root = Element::parse(body, BLOCK)?;
    root.only(&SWITCHES.join(" "))?;
    let [block_acls, ignore_acls, block_policy, restrict] = SWITCHES.map(|name| root.flag(name));
    Ok(PublicAccessBlock {
        block_public_acls: block_acls?,
        ignore_public_acls: ignore_acls?,
        block_public_policy: block_policy?,
        restrict_public_buckets: restrict?,
    })
}
