//! The S3 front end. It runs in the coordinator's process, over the same buckets, objects and keys
//! as gRPC. `s3s` parses the requests that are admitted, and writes the responses.
//!
//! This crate's Rust API serves the workspace, and is not stable.
//!
//! | Module | Job |
//! |---|---|
//! | `health`, `cors`, `form` | the requests of load balancers and of browsers, which take their own ways |
//! | `admission` | any other request's way in, through the next three rows |
//! | `address`, `query`, `headers` | its bucket and key; its parameters; one value for each header |
//! | `signature`, `route`, `rights` | who sent it; which operation it is, and what that takes; whether they may |
//! | `presign` | signing a URL, for the command line |
//! | `body`, `chunks`, `digests` | its body, with deadlines and limits; `aws-chunked`; MD5s and checksums |
//! | `error`, `response`, `xml` | failures as S3's codes; last touches; documents |
//! | `features`, `patience` | what is not supported, by name; answering a long call before it ends |
//! | `operations` | the function for each operation that `s3s` parses |
//! | `buckets`, `listing`, `read`, `write`, `multipart` | those operations |
//! | `settings` | the other operations: on versioning, locks, lifecycle rules, policies, CORS, tags and ACLs |
//! | `intake` | a body or a copy into an upload, with its digests checked |
//! | `attributes`, `checksum`, `conditions`, `versions` | content headers; `x-amz-checksum-*`; `If-Match` and its kin; `versionId` |

mod address;
mod admission;
mod attributes;
mod body;
mod buckets;
mod checksum;
mod chunks;
mod conditions;
mod cors;
mod digests;
mod error;
mod features;
mod form;
mod headers;
mod health;
mod intake;
mod listing;
mod multipart;
mod operations;
mod patience;
mod presign;
mod query;
mod read;
mod response;
mod rights;
mod route;
mod settings;
mod signature;
mod versions;
mod write;
mod xml;

use std::sync::Arc;

use http::request::Parts;
use http::{HeaderMap, Method};
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::{HttpError, HttpResponse, S3Error};
use tamarack_objects::Store;
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::web;
use tracing::Instrument;

use crate::address::Domains;
use crate::admission::Outcome;
use crate::body::Incoming;
use crate::error::Result;
pub use crate::presign::presign;
pub use crate::signature::LONGEST_EXPIRY;

/// The region that buckets report. Requests may be signed for any.
pub const REGION: &str = "us-east-1";

#[derive(Clone)]
struct Front(Arc<Store>);

struct Server {
    store: Arc<Store>,
    domains: Domains,
    s3: S3Service,
}

/// The HTTP service. A host name under one of `domains` names a bucket.
pub fn service(store: Arc<Store>, domains: Vec<String>) -> web::Service {
    let s3 = S3ServiceBuilder::new(Front(Arc::clone(&store))).build();
    let server = Arc::new(Server { store, domains: Domains::new(&domains), s3 });
    web::boxed(tower::service_fn(move |request: http::Request<web::Incoming>| {
        let (server, id) = (Arc::clone(&server), RequestId(rand::random()));
        let response = tamarack_objects::with_one_read_point(async move { server.respond(id, request).await });
        response.instrument(tracing::info_span!("call", request = %id))
    }))
}

impl Server {
    async fn respond(
        &self,
        id: RequestId,
        request: http::Request<impl Incoming>,
    ) -> std::result::Result<HttpResponse, HttpError> {
        let ((parts, body), mut cors) = (request.into_parts(), HeaderMap::new());
        tracing::debug!(method = %parts.method, path = parts.uri.path(), "S3 request");
        let (expects, empty) = (parts.headers.contains_key(http::header::EXPECT), body.is_end_stream());
        let hint = self.domains.hint(&parts);
        let mut response = match self.receive(id, (parts, body), &mut cors).await {
            Ok(Outcome::ForS3s(request)) => self.s3.call(request).await?,
            Ok(Outcome::Long(request, forecast)) => {
                let s3 = self.s3.clone();
                let call = tamarack_objects::with_one_read_point(async move { s3.call(request).await });
                patience::answer(call.in_current_span(), forecast).await?
            }
            Ok(Outcome::Answered(response)) => response,
            Err(refusal) => S3Error::from(refusal).to_http_response().map_err(|error| HttpError::new(error.into()))?,
        };
        if expects && (empty || !response.status().is_success()) {
            response::close_after(&mut response);
        }
        response.headers_mut().extend(cors);
        Ok(response::finish(response, id, hint.as_deref()))
    }

    /// It leaves in `cors` the headers that the answer needs, whether or not that is an error.
    async fn receive(
        &self,
        id: RequestId,
        (mut request, body): (Parts, impl Incoming),
        cors: &mut HeaderMap,
    ) -> Result<Outcome> {
        if let Some(probe) = health::Probe::of(&request, &self.domains) {
            return Ok(Outcome::Answered(probe.answer(&self.store).await));
        }
        headers::tidy(&mut request.headers, headers::is_read(&request.method))?;
        self.domains.refuse_ambiguous(&self.store, &request).await?;
        features::refuse_other_protocols(&self.store, &self.domains, &request).await?;
        let address = self.domains.address(&request)?;
        if request.method == Method::OPTIONS {
            return cors::preflight(&self.store, address.name().0, &request.headers).await.map(Outcome::Answered);
        }
        *cors = cors::headers(&self.store, address.name().0, &request).await;
        match form::is_form(&request, &address) {
            true => {
                Box::pin(form::upload(&self.store, id, (request, address.name().0), body)).await.map(Outcome::Answered)
            }
            false => admission::admit(&self.store, id, (request, &address), body).await,
        }
    }
}
