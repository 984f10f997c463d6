//! The tower layer in front of every service: it admits or refuses each call before any handler
//! or decoder runs, gives it a request id and a span, and times it.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use futures::future::{BoxFuture, FutureExt};
use http::request::Parts;
use tamarack_api::request_id::REQUEST_ID_HEADER;
pub use tamarack_api::request_id::RequestId;
use tonic::body::Body;
use tonic::{Code, Status};
use tower::{Layer, Service};
use tracing::Instrument;

use crate::error::ErrorKind;
use crate::identity::Identity;
use crate::metrics::CallTimes;
use crate::socket::Origin;

/// What the connection proves about the caller. Handlers find it in the request's extensions.
#[derive(Debug, Clone)]
pub enum Peer {
    /// This daemon runs without TLS, so it can tell nobody apart and trusts every daemon's call.
    Unchecked,
    /// The caller showed no certificate.
    Anonymous,
    /// The caller holds a certificate of this cluster.
    Daemon(Identity),
    /// The caller holds one that has been revoked.
    Revoked,
}

impl Peer {
    /// Passes if the caller is a daemon that `allowed` accepts.
    pub fn require(&self, allowed: impl FnOnce(&Identity) -> bool) -> Result<(), Status> {
        let failure = match self {
            Self::Unchecked => return Ok(()),
            Self::Daemon(identity) if allowed(identity) => return Ok(()),
            Self::Daemon(Identity { role, rack, name }) => {
                ErrorKind::Denied.because(format!("{} {name} of {rack} may not make this call", role.word()))
            }
            Self::Anonymous => ErrorKind::Unauthenticated.because("this call needs a daemon's certificate"),
            Self::Revoked => ErrorKind::Unauthenticated.because("the caller's certificate has been revoked"),
        };
        Err(failure.into())
    }

    /// The caller of a request that has passed the guard.
    pub fn of<T>(request: &tonic::Request<T>) -> &Self {
        request.extensions().get().unwrap_or(&Self::Anonymous)
    }

    /// It leaves the caller's address where tonic looks for it.
    fn of_connection(parts: &mut Parts) -> Self {
        let Some(Origin { address, peer }) = parts.extensions.remove() else { return Self::Anonymous };
        parts.extensions.insert(address);
        peer
    }
}

/// Decides who may call what. Health checks never reach it.
#[tonic::async_trait]
pub trait Policy: Send + Sync + 'static {
    /// Passes or refuses a call to `service`, such as `tamarack.v1.Objects`. It may leave what it
    /// learnt in the request's extensions.
    async fn admit(&self, service: &str, method: &str, peer: &Peer, request: &mut Parts) -> Result<(), Status>;
}

#[derive(Clone)]
pub(crate) struct GuardLayer {
    pub(crate) policy: Arc<dyn Policy>,
    pub(crate) times: CallTimes,
}

impl<S> Layer<S> for GuardLayer {
    type Service = Guarded<S>;

    fn layer(&self, inner: S) -> Guarded<S> {
        Guarded { inner, guard: self.clone() }
    }
}

#[derive(Clone)]
pub(crate) struct Guarded<S> {
    inner: S,
    guard: GuardLayer,
}

impl<S> Service<http::Request<Body>> for Guarded<S>
where
    S: Service<http::Request<Body>, Response = http::Response<Body>> + Clone + Send + 'static,
    S::Future: Send,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<S::Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let fresh = self.inner.clone();
        let mut ready = std::mem::replace(&mut self.inner, fresh);
        let guard = self.guard.clone();
        let (mut parts, body) = request.into_parts();
        let header = parts.headers.get(REQUEST_ID_HEADER).and_then(|value| value.to_str().ok());
        let id = header.and_then(|text| u64::from_str_radix(text, 16).ok()).map(RequestId);
        let span = id.map_or_else(tracing::Span::none, |id| tracing::info_span!("call", request = %id));
        let call = async move {
            let (started, uri, peer) = (Instant::now(), parts.uri.clone(), Peer::of_connection(&mut parts));
            let (service, method) = uri.path().trim_start_matches('/').split_once('/').unwrap_or_default();
            if service != "grpc.health.v1.Health"
                && let Err(refusal) = guard.policy.admit(service, method, &peer, &mut parts).await
            {
                guard.times.record("refused", refusal.code(), started.elapsed());
                return Ok(refusal.into_http());
            }
            parts.extensions.insert(peer);
            parts.extensions.insert(guard.times.clone());
            parts.extensions.insert(id.unwrap_or_default());
            let response = ready.call(http::Request::from_parts(parts, body)).await?;
            let code = response.extensions().get::<Status>().map_or(Code::Ok, Status::code);
            let known = code != Code::Unimplemented;
            guard.times.record(if known { uri.path() } else { "unknown" }, code, started.elapsed());
            Ok(response)
        };
        call.instrument(span).boxed()
    }
}
