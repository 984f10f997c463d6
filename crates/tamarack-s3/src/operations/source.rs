//! The object that a copy reads.

use tamarack_objects::Download;
use tamarack_objects::access::Action;

use crate::operations::call::Call;
use crate::operations::versions;
use crate::protocol::error::{Code, Result, s3_error};
use crate::protocol::headers::set;
use crate::protocol::xml::Element;
use crate::request::conditions::check_copy_source;
use crate::request::copy_source::CopySource;
use crate::request::encryption;
use crate::response::{self, Response};

const VERSION_HEADER: &str = "x-amz-copy-source-version-id";

pub(super) struct Source {
    pub(super) named: CopySource,
    pub(super) download: Download,
    shown_version: Option<String>,
}

impl Source {
    /// Admission has judged only the copy's target, so this asks for the right to read the source.
    pub(super) async fn open(call: &Call<'_>, named: CopySource) -> Result<Self> {
        let customer = encryption::SOURCE.read(call.headers, call.ask.connection)?;
        let ask = call.rights.ask(named.name(), named.version.as_deref());
        let permit = call.rights.permit(Action::GetObject, &ask).await?;
        let object = versions::find(call.rights, &permit, &ask).await.map_err(|error| match error.code {
            Code::MethodNotAllowed => s3_error!(InvalidRequest, "The source of a copy cannot be a delete marker."),
            _ => error,
        })?;
        check_copy_source(call.headers, &object)?;
        let shown_version = versions::shown_id(&object, &ask);
        call.forecast.set(VERSION_HEADER, shown_version.as_ref());
        let download = call.store.downloads.open(&named.bucket, object, customer, call.id)?;
        Ok(Self { named, download, shown_version })
    }

    /// Whether the request names a version that a write to its key would leave in place. Such a copy is meant to take
    /// the place of whatever is current, so it does not depend on the source still being current.
    pub(super) fn is_restored(&self) -> bool {
        let object = &self.download.object;
        self.named.version.is_some() && (object.record.named || !object.is_latest())
    }

    /// The answer to a copy that has this `result`.
    pub(super) fn answer(&self, result: &Element) -> Response {
        let mut response = response::xml(result.to_plain_document());
        if let Some(id) = &self.shown_version {
            set(response.headers_mut(), VERSION_HEADER, id);
        }
        response
    }
}
