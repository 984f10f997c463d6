//! The HTTP service, which sees every request and every answer.

use std::convert::Infallible;
use std::sync::Arc;

use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use http_body::Body as _;
use tamarack_objects::Store;
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::web::{self, Incoming};
use tracing::Instrument;

use crate::access::admission;
use crate::health::Probe;
use crate::protocol::error::Result;
use crate::protocol::headers::{self, set};
use crate::request::address::{Address, Domains, HostName};
use crate::request::features;
use crate::response::{self, Response, cors};
use crate::{form, operations};

struct Server {
    store: Arc<Store>,
    domains: Domains,
}

/// The HTTP service. A host name under one of `domains` names a bucket.
pub fn service(store: Arc<Store>, domains: Vec<String>) -> web::Service {
    let server = Arc::new(Server { store, domains: Domains::new(&domains) });
    web::boxed(tower::service_fn(move |request: http::Request<Incoming>| {
        let server = Arc::clone(&server);
        let id = RequestId(rand::random());
        let response = async move { Ok::<_, Infallible>(server.respond(id, request).await) };
        tamarack_objects::with_one_read_point(response).instrument(tracing::info_span!("call", request = %id))
    }))
}

impl Server {
    async fn respond(&self, id: RequestId, request: http::Request<Incoming>) -> Response {
        let (request, body) = request.into_parts();
        tracing::debug!(method = %request.method, path = request.uri.path(), "S3 request");
        let expects_continue = request.headers.contains_key(header::EXPECT);
        let has_body = !body.is_end_stream();
        let host = self.domains.read(&request.headers);

        let mut cors_headers = HeaderMap::new();
        let outcome = self.serve(id, &host, request, body, &mut cors_headers).await;
        let mut response = outcome.unwrap_or_else(|error| response::failure(host.advise(error), id));

        let status = response.status();
        let headers = response.headers_mut();
        // hyper sends `100 Continue` only when a body is read. After an answer that has come without one, the AWS CLI
        // would misread the answer to its next upload on that connection.
        if expects_continue && !(has_body && status.is_success()) {
            headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        if status == StatusCode::NOT_FOUND {
            headers.entry("x-amz-delete-marker").or_insert(HeaderValue::from_static("false"));
        }
        headers.extend(cors_headers);
        set(headers, "x-amz-request-id", id.to_string());
        response
    }

    /// A request is a health probe, a preflight, a form or an operation. The first three are not signed as requests are,
    /// so they do not go through admission.
    ///
    /// A browser needs `cors_headers` to read an error too, so those are left there whatever the outcome.
    async fn serve(
        &self,
        id: RequestId,
        host: &HostName,
        mut request: Parts,
        body: Incoming,
        cors_headers: &mut HeaderMap,
    ) -> Result<Response> {
        let store = &self.store;
        if let Some(probe) = Probe::of(&request, host) {
            return Ok(probe.answer(store).await);
        }
        headers::tidy(&mut request.headers, headers::is_read(&request.method))?;
        host.refuse_ambiguous(store).await?;
        features::refuse_other_protocols(store, host, &request).await?;
        let address = Address::of(host, request.uri.path())?;
        if request.method == Method::OPTIONS {
            return cors::preflight(store, &address.bucket, &request.headers).await;
        }
        *cors_headers = cors::headers(store, &address.bucket, &request).await;
        if form::is_form(&request, &address) {
            // Boxed, or its state would make the future of every request as large.
            return Box::pin(form::upload(store, id, &request, &address.bucket, body)).await;
        }
        let (admitted, body) = admission::admit(store, id, request, address, body).await?;
        operations::answer(store, admitted, body).await
    }
}
