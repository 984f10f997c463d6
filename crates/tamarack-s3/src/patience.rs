//! Keeps a client waiting for a copy or a completion that takes long.
//!
//! As S3 does, it then answers 200 at once, sends a space now and again, and gives the result or the error as the body.
//! Clients know to look there. A call that ends in time has its own status.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use http::HeaderMap;
use parking_lot::Mutex;
use s3s::dto::StreamingBlob;
use s3s::{HttpError, HttpResponse};
use tokio::time::timeout;

use crate::response::set;
use crate::versions::VERSION_ID;
use crate::xml::{DECLARATION, Element};

const FIRST_SILENCE: Duration = Duration::from_secs(2);
const LATER_SILENCE: Duration = Duration::from_secs(1);

/// The headers that an operation knows before it ends.
#[derive(Clone, Default)]
pub(crate) struct Forecast(Arc<Mutex<HeaderMap>>);

impl Forecast {
    pub(crate) fn set(&self, name: &'static str, value: Option<impl AsRef<str>>) {
        value.into_iter().for_each(|value| set(&mut self.0.lock(), name, value));
    }
}

fn error_document(message: &str) -> Bytes {
    Element::new("Error").leaf("Code", "InternalError").leaf("Message", message).to_plain_document().into()
}

/// What follows the spaces, in an answer that has begun with the headers `sent`.
fn ending(outcome: Result<HttpResponse, HttpError>, sent: &HeaderMap) -> Bytes {
    let is_as_sent = |it: &HttpResponse| sent.get(VERSION_ID).is_none_or(|id| it.headers().get(VERSION_ID) == Some(id));
    let document = match outcome {
        Ok(it) if it.status().is_success() && !is_as_sent(&it) => {
            error_document("Another write has taken the version id in this answer's headers; send the request again.")
        }
        outcome => {
            outcome.ok().and_then(|it| it.body().bytes()).unwrap_or_else(|| error_document("The call has failed."))
        }
    };
    document.slice(if document.starts_with(DECLARATION.as_bytes()) { DECLARATION.len() } else { 0 }..)
}

/// The call ends with its answer's body, so a client that hangs up stops it.
pub(crate) async fn answer(
    call: impl Future<Output = Result<HttpResponse, HttpError>> + Send + 'static,
    forecast: Forecast,
) -> Result<HttpResponse, HttpError> {
    let mut call = Box::pin(call);
    if let Ok(outcome) = timeout(FIRST_SILENCE, &mut call).await {
        return outcome;
    }
    let mut headers = forecast.0.lock().clone();
    let rest = stream::unfold(Some((call, headers.clone())), async |state| {
        let (mut call, sent) = state?;
        Some(match timeout(LATER_SILENCE, &mut call).await {
            Ok(outcome) => (ending(outcome, &sent), None),
            Err(_) => (Bytes::from_static(b" "), Some((call, sent))),
        })
    });
    let pieces = stream::iter([Bytes::from_static(DECLARATION.as_bytes())]).chain(rest).map(Ok::<_, Infallible>);
    // The lock is never contended. It makes the stream `Sync`, which `s3s` asks for.
    let pieces = Mutex::new(pieces.boxed());
    let body = StreamingBlob::wrap(stream::poll_fn(move |context| pieces.lock().poll_next_unpin(context)));
    set(&mut headers, "content-type", "application/xml");
    // Otherwise nginx would keep the spaces to itself.
    set(&mut headers, "x-accel-buffering", "no");
    let mut response = HttpResponse::new(body.into());
    *response.headers_mut() = headers;
    Ok(response)
}
