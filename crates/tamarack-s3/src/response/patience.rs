//! Keeps a client waiting for a copy or a completion that takes long.
//!
//! As S3 does, it then answers 200 at once, sends a space now and again, and gives the result or the error as the body.
//! Clients know to look there. A call that ends in time has its own status.

use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{StreamExt, stream};
use http::{HeaderMap, HeaderValue};
use parking_lot::Mutex;
use tokio::time::timeout;

use crate::protocol::error::{Result, s3_error};
use crate::protocol::headers::{VERSION_ID, set};
use crate::protocol::xml::DECLARATION;
use crate::response::answer::{Response, error_element};
use crate::response::body::Body;

const FIRST_SILENCE: Duration = Duration::from_secs(2);
const LATER_SILENCE: Duration = Duration::from_secs(1);

/// The headers that an operation knows before it ends.
#[derive(Default)]
pub(crate) struct Forecast(Mutex<HeaderMap>);

impl Forecast {
    pub(crate) fn set(&self, name: &'static str, value: Option<impl AsRef<str>>) {
        if let Some(value) = value {
            set(&mut self.0.lock(), name, value);
        }
    }

    pub(crate) fn extend(&self, headers: HeaderMap) {
        self.0.lock().extend(headers);
    }
}

/// A call whose answer has begun.
struct Waiting {
    call: BoxFuture<'static, Result<Response>>,
    /// The version id in the headers that have been sent.
    promised_version: Option<HeaderValue>,
}

impl Waiting {
    /// What follows the spaces.
    fn ending(&self, outcome: Result<Response>) -> Bytes {
        let document = outcome.and_then(|response| self.document_of(response));
        let document = document.unwrap_or_else(|error| error_element(&error).to_plain_document().into());
        // The declaration has been sent already, since nothing may come before it.
        document.slice(if document.starts_with(DECLARATION.as_bytes()) { DECLARATION.len() } else { 0 }..)
    }

    fn document_of(&self, response: Response) -> Result<Bytes> {
        if self.promised_version.as_ref().is_some_and(|id| response.headers().get(VERSION_ID) != Some(id)) {
            let why = "Another write has taken the version id in this answer's headers";
            return Err(s3_error!(InternalError, "{why}; send the request again."));
        }
        match response.into_body() {
            Body::Whole(document) => Ok(document),
            Body::Stream(_) => Err(s3_error!(InternalError, "The call has failed.")),
        }
    }
}

/// A long call is driven by its answer's body, so a client that hangs up stops it.
pub(crate) async fn answer(mut call: BoxFuture<'static, Result<Response>>, forecast: &Forecast) -> Result<Response> {
    if let Ok(outcome) = timeout(FIRST_SILENCE, &mut call).await {
        return outcome;
    }
    let mut headers = forecast.0.lock().clone();
    let waiting = Waiting { call, promised_version: headers.get(VERSION_ID).cloned() };
    let rest = stream::unfold(Some(waiting), async |waiting| {
        let mut waiting = waiting?;
        Some(match timeout(LATER_SILENCE, &mut waiting.call).await {
            Ok(outcome) => (waiting.ending(outcome), None),
            Err(_) => (Bytes::from_static(b" "), Some(waiting)),
        })
    });
    let pieces = stream::iter([Bytes::from_static(DECLARATION.as_bytes())]).chain(rest);
    set(&mut headers, "content-type", "application/xml");
    // Otherwise nginx would hold the spaces back, and the client would give up.
    set(&mut headers, "x-accel-buffering", "no");
    let mut response = Response::new(Body::Stream(pieces.map(Ok).boxed()));
    *response.headers_mut() = headers;
    Ok(response)
}
