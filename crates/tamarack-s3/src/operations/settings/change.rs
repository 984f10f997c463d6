//! Storing a setting of a bucket or of a version.

use http::StatusCode;
use tamarack_objects::access::Ask;
use tamarack_objects::{Amendment, Configuration, Object};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::store::Attributes;

use crate::access::rights::require_locking;
use crate::operations::call::Call;
use crate::operations::versions;
use crate::protocol::error::{Code, Error, Result};
use crate::response::{self, Response};

/// Applies `change` to the bucket's configuration, and answers with `status`.
pub(super) async fn configure(
    call: &Call<'_>,
    status: StatusCode,
    change: &(dyn Fn(&mut Configuration) + Sync),
) -> Result<Response> {
    match call.store.buckets.configure(call.name.bucket, &call.rights.author(), change).await {
        Ok(()) => Ok(response::empty(status)),
        Err(it) if it.kind == ErrorKind::ConditionFailed => Err(Error::new(Code::InvalidBucketState, it.message)),
        Err(it) => Err(it.into()),
    }
}

/// Applies `change` to the version's attributes, if a request that sets those in `requested` is allowed.
pub(super) async fn amend(
    call: &Call<'_>,
    status: StatusCode,
    requested: &Attributes,
    change: &(dyn Fn(&mut Attributes) + Sync),
) -> Result<Response> {
    let ask = Ask { attributes: Some(requested), ..call.ask };
    let permit = call.rights.permit(call.operation.route().action, &ask).await?;
    if requested.lock.is_some() {
        require_locking(call.store, ask.bucket).await?;
    }
    // This look-up is only for the errors that S3 has for a version that is missing, or is a delete marker.
    versions::find(call.rights, &permit, &ask).await?;
    let version = versions::parse(ask.version)?;
    let bypass = call.rights.bypasses_governance(&ask).await?;
    let amended = |object: &Object| {
        let mut attributes = object.attributes();
        change(&mut attributes);
        permit.covers(object).map(|()| attributes)
    };
    let author = call.rights.author();
    let terms = Amendment { version: version.as_ref(), bypass_governance: bypass };
    let object = call.store.catalog.amend(call.name, terms, &author, amended).await?;
    let mut response = response::empty(status);
    versions::show_id(response.headers_mut(), &object, &ask);
    Ok(response)
}
