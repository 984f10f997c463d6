//! The tags of objects and buckets.

use http::StatusCode;
use tamarack_rpc::store::Attributes;

use crate::operations::call::Call;
use crate::operations::settings::change::{amend, configure};
use crate::operations::versions;
use crate::protocol::error::{Result, s3_error};
use crate::protocol::xml::Element;
use crate::request::tags::{self, Tags};
use crate::response::Response;

fn document(tags: &Tags) -> Response {
    let tags = tags.iter().map(|(name, value)| Element::new("Tag").leaf("Key", name).leaf("Value", value));
    Element::new("Tagging").with([Element::new("TagSet").with(tags)]).into()
}

pub(crate) async fn get_of_bucket(call: &Call<'_>) -> Result<Response> {
    let tags = call.configuration().await?.settings.tags;
    if tags.is_empty() { Err(s3_error!(NoSuchTagSet, "The bucket has no tags.")) } else { Ok(document(&tags)) }
}

pub(crate) async fn put_on_bucket(call: &Call<'_>) -> Result<Response> {
    let tags = tags::of_bucket_document(call.document)?;
    configure(call, StatusCode::NO_CONTENT, &|it| it.settings.tags.clone_from(&tags)).await
}

pub(crate) async fn delete_from_bucket(call: &Call<'_>) -> Result<Response> {
    configure(call, StatusCode::NO_CONTENT, &|it| it.settings.tags.clear()).await
}

pub(crate) async fn get_of_object(call: &Call<'_>) -> Result<Response> {
    let object = call.object().await?;
    let mut response = document(&object.attributes().tags);
    versions::show_id(response.headers_mut(), &object, &call.ask);
    Ok(response)
}

pub(crate) async fn put_on_object(call: &Call<'_>) -> Result<Response> {
    set_on_object(call, StatusCode::OK, tags::of_object_document(call.document)?).await
}

pub(crate) async fn delete_from_object(call: &Call<'_>) -> Result<Response> {
    set_on_object(call, StatusCode::NO_CONTENT, Tags::new()).await
}

async fn set_on_object(call: &Call<'_>, status: StatusCode, tags: Tags) -> Result<Response> {
    let requested = Attributes { tags, ..Attributes::default() };
    amend(call, status, &requested, &|it| it.tags.clone_from(&requested.tags)).await
}
