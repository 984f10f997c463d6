//! The S3 front end. It runs in the coordinator's process, over the same buckets, objects and keys
//! as gRPC. `s3s` parses requests and checks signatures.
//!
//! This crate's Rust API serves the workspace, and is not stable.
//!
//! | Module | Job |
//! |---|---|
//! | `gate`, `body` | what `s3s` lets through and should not; deadlines and bounded chunks |
//! | `auth`, `error`, `response` | keys, rights and host names; failures as S3's codes; last touches |
//! | `operations` | the list of supported operations |
//! | `buckets`, `listing`, `read`, `write`, `multipart` | those operations |
//! | `intake` | a body or a copy into an upload, with its digests checked |
//! | `attributes`, `checksum`, `conditions` | content headers; `x-amz-checksum-*`; `If-Match` and its kin |

mod attributes;
mod auth;
mod body;
mod buckets;
mod checksum;
mod conditions;
mod error;
mod gate;
mod intake;
mod listing;
mod multipart;
mod operations;
mod read;
mod response;
mod write;

use std::sync::Arc;

use bytes::Bytes;
use s3s::config::{S3Config, StaticConfigProvider};
use s3s::service::S3ServiceBuilder;
use s3s::{HttpError, HttpResponse};
use tamarack_coordinator::Coordinator;
use tamarack_rpc::guard::RequestId;
use tower::util::BoxCloneService;
use tracing::Instrument;

/// The region that buckets report. Requests may be signed for any.
pub const REGION: &str = "us-east-1";
/// Enough for the 10,000 parts of an upload, or the 1,000 keys of a batch delete.
const XML_BYTES: usize = 4 << 20;

#[derive(Clone)]
struct Front(Arc<Coordinator>);

/// The HTTP service. A host name under one of `domains` names a bucket.
pub fn service<B>(
    coordinator: Arc<Coordinator>,
    domains: Vec<String>,
) -> BoxCloneService<http::Request<B>, HttpResponse, HttpError>
where
    B: http_body::Body<Data = Bytes, Error: std::error::Error + Send + Sync> + Send + Sync + Unpin + 'static,
{
    let (front, mut config) = (Front(coordinator), S3Config::default());
    config.xml_max_body_size = XML_BYTES;
    let mut builder = S3ServiceBuilder::new(front.clone());
    builder.set_auth(front.clone());
    builder.set_access(front);
    builder.set_host(auth::Domains(domains));
    builder.set_config(Arc::new(StaticConfigProvider::new(Arc::new(config))));
    let s3 = builder.build();
    BoxCloneService::new(tower::service_fn(move |request: http::Request<B>| {
        let (s3, id, (mut parts, body)) = (s3.clone(), RequestId(rand::random()), request.into_parts());
        let respond = async move {
            tracing::debug!(method = %parts.method, path = parts.uri.path(), "S3 request");
            let (expects, empty) = (parts.headers.contains_key(http::header::EXPECT), body.is_end_stream());
            let body = match gate::check(&parts) {
                Ok(()) => body::guard(&parts.headers, body).await,
                Err(refusal) => Err(refusal),
            };
            parts.extensions.insert(id);
            let mut response = match body {
                Ok(body) => s3.call(http::Request::from_parts(parts, body)).await?,
                Err(refusal) => refusal.to_http_response().map_err(|error| HttpError::new(error.into()))?,
            };
            if expects && (empty || !response.status().is_success()) {
                response::close_after(&mut response);
            }
            Ok(response::finish(response, id))
        };
        respond.instrument(tracing::info_span!("call", request = %id))
    }))
}
