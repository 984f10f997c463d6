//! Routes for load balancers. They need no key, and say only yes or no.

use http::request::Parts;
use http::{StatusCode, header};
use tamarack_objects::Store;

use crate::protocol::headers::{is_read, set};
use crate::request::address::HostName;
use crate::request::query::Query;
use crate::response::{self, Response};

pub(crate) enum Probe {
    Live,
    Ready,
    Readable,
    Writable,
    /// MinIO's question whether this machine can be stopped. The coordinator does not know what else runs on it.
    Maintenance,
}

impl Probe {
    /// No bucket can be called `_health`. One can be called `minio`, so a signed request under that name is for the bucket.
    pub(crate) fn of(request: &Parts, host: &HostName) -> Option<Self> {
        let path = request.uri.path();
        let rest = path.strip_prefix("/_health/").or(path.strip_prefix("/minio/health/"))?;
        let query = Query::parse(request.uri.query().unwrap_or_default());
        let is_signed = request.headers.contains_key(header::AUTHORIZATION) || query.is_signed();
        if is_signed || !is_read(&request.method) || host.names_bucket() {
            return None;
        }
        match rest {
            "live" => Some(Self::Live),
            "ready" => Some(Self::Ready),
            "cluster" | "cluster/read" if query.get("maintenance") == Some("true") => Some(Self::Maintenance),
            "cluster" => Some(Self::Writable),
            "cluster/read" => Some(Self::Readable),
            _ => None,
        }
    }

    pub(crate) async fn answer(self, store: &Store) -> Response {
        let outcome = match self {
            Self::Live => Ok(()),
            Self::Ready => store.health.ready().await,
            Self::Readable => store.health.readable().await,
            Self::Writable => store.health.writable().await,
            Self::Maintenance => return response::empty(StatusCode::PRECONDITION_FAILED),
        };
        let mut answer = response::empty(outcome.map_or(StatusCode::SERVICE_UNAVAILABLE, |()| StatusCode::OK));
        set(answer.headers_mut(), "cache-control", "no-store");
        answer
    }
}
