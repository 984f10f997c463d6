//! The settings that no bucket can be given. Tools read them all, so each gets S3's answer for a bucket without it.

use crate::operations::call::Call;
use crate::protocol::error::{Result, s3_error};
use crate::protocol::xml::Element;
use crate::response::Response;

/// A bucket that does not exist is reported first.
async fn answer(call: &Call<'_>, setting: Result<Element>) -> Result<Response> {
    call.configuration().await?;
    Ok(setting?.into())
}

pub(crate) async fn get_website(call: &Call<'_>) -> Result<Response> {
    answer(call, Err(s3_error!(NoSuchWebsiteConfiguration, "The bucket has no website."))).await
}

pub(crate) async fn get_replication(call: &Call<'_>) -> Result<Response> {
    answer(call, Err(s3_error!(ReplicationConfigurationNotFoundError, "The bucket has no replication."))).await
}

pub(crate) async fn get_notification(call: &Call<'_>) -> Result<Response> {
    answer(call, Ok(Element::new("NotificationConfiguration"))).await
}

pub(crate) async fn get_logging(call: &Call<'_>) -> Result<Response> {
    answer(call, Ok(Element::new("BucketLoggingStatus"))).await
}

pub(crate) async fn get_acceleration(call: &Call<'_>) -> Result<Response> {
    answer(call, Ok(Element::new("AccelerateConfiguration"))).await
}

pub(crate) async fn get_payment(call: &Call<'_>) -> Result<Response> {
    answer(call, Ok(Element::new("RequestPaymentConfiguration").leaf("Payer", "BucketOwner"))).await
}
