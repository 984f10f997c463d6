//! The S3 front end. It runs in the coordinator's process, over the same buckets, objects and keys
//! as gRPC. `s3s` parses the requests that are admitted, and writes the responses.
//!
//! This crate's Rust API serves the workspace, and is not stable.
//!
//! | Module | Job |
//! |---|---|
//! | `admission` | a request's way in, through the next three rows |
//! | `address`, `query`, `headers` | its bucket and key; its parameters; one value for each header |
//! | `signature`, `route` | who sent it; which operation it is, and what that operation takes |
//! | `body`, `chunks`, `digests` | its body, with deadlines and limits; `aws-chunked`; MD5s and checksums |
//! | `error`, `response` | failures as S3's codes; last touches |
//! | `operations` | the function for each operation |
//! | `buckets`, `listing`, `read`, `write`, `multipart` | those operations |
//! | `intake` | a body or a copy into an upload, with its digests checked |
//! | `attributes`, `checksum`, `conditions` | content headers; `x-amz-checksum-*`; `If-Match` and its kin |

mod address;
mod admission;
mod attributes;
mod body;
mod buckets;
mod checksum;
mod chunks;
mod conditions;
mod digests;
mod error;
mod headers;
mod intake;
mod listing;
mod multipart;
mod operations;
mod query;
mod read;
mod response;
mod route;
mod signature;
mod write;

use std::sync::Arc;

use s3s::service::S3ServiceBuilder;
use s3s::{HttpError, HttpResponse, S3Error};
use tamarack_objects::Store;
use tamarack_rpc::guard::RequestId;
use tower::util::BoxCloneService;
use tracing::Instrument;

use crate::address::Domains;
pub use crate::body::Incoming;

/// The region that buckets report. Requests may be signed for any.
pub const REGION: &str = "us-east-1";

#[derive(Clone)]
struct Front(Arc<Store>);

/// The HTTP service. A host name under one of `domains` names a bucket.
pub fn service<B: Incoming>(
    store: Arc<Store>,
    domains: Vec<String>,
) -> BoxCloneService<http::Request<B>, HttpResponse, HttpError> {
    let (s3, domains) = (S3ServiceBuilder::new(Front(Arc::clone(&store))).build(), Arc::new(Domains::new(&domains)));
    BoxCloneService::new(tower::service_fn(move |request: http::Request<B>| {
        let (s3, store, domains) = (s3.clone(), Arc::clone(&store), Arc::clone(&domains));
        let (id, (parts, body)) = (RequestId(rand::random()), request.into_parts());
        let respond = async move {
            tracing::debug!(method = %parts.method, path = parts.uri.path(), "S3 request");
            let (expects, empty) = (parts.headers.contains_key(http::header::EXPECT), body.is_end_stream());
            let hint = domains.hint(&parts);
            let mut response = match admission::admit(&store, &domains, id, (parts, body)).await {
                Ok(request) => s3.call(request).await?,
                Err(refusal) => {
                    S3Error::from(refusal).to_http_response().map_err(|error| HttpError::new(error.into()))?
                }
            };
            if expects && (empty || !response.status().is_success()) {
                response::close_after(&mut response);
            }
            Ok(response::finish(response, id, hint.as_deref()))
        };
        respond.instrument(tracing::info_span!("call", request = %id))
    }))
}
