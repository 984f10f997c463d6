//! Carries stored bytes past tonic's buffers, which copy each byte once to send it and up to twice
//! to receive it. What is on the wire does not change, so the other end can be any gRPC library.
//! It is kept because large puts and gets are a fifth to a third slower without it.
//!
//! To send, [`Outgoing`] takes the payload out of a message, and a body below tonic puts it back
//! behind the encoded rest. To receive, a body below tonic keeps a message's frames in [`Incoming`]
//! and gives tonic an empty message, which [`Incoming::restore`] then fills with slices of them.
//! tonic still does everything else: headers, statuses and trailers.

mod divert;
mod splice;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use bytes_utils::SegmentedBuf;
use futures::future::{BoxFuture, FutureExt, TryFutureExt};
use futures::stream::{self, Stream, StreamExt};
use parking_lot::Mutex;
use prost::Message;
use tonic::body::Body;
use tonic::{Request, Response, Status};
use tower::Service;

use crate::limits::{CLIENT_MESSAGE_BYTES, DAEMON_MESSAGE_BYTES};
use crate::v1::{GetResponse, PutRequest, Redeemed, get_response, put_request};

/// A gRPC message starts with a flag and its length.
const PREFIX_BYTES: usize = 5;
/// Fewer bytes than this are cheaper to copy than to keep apart.
const LARGE_BYTES: usize = 16 << 10;

/// The calls whose requests a server diverts, with the longest message of each. Their handlers must
/// use [`into_message`] or [`Incoming::of`].
const DIVERTED: [(&str, usize); 3] = [
    ("/tamarack.v1.Objects/Put", CLIENT_MESSAGE_BYTES),
    ("/tamarack.internal.v1.Relayer/Store", DAEMON_MESSAGE_BYTES),
    ("/tamarack.internal.v1.Node/Write", DAEMON_MESSAGE_BYTES),
];

/// The values of one `bytes` field.
#[derive(Debug, Default)]
pub struct Payload {
    field: u8,
    values: Vec<Bytes>,
}

impl Payload {
    /// Empties a message's `payload`, which is field 15 in all that have one.
    pub fn take(payload: &mut Vec<Bytes>) -> Self {
        Self { field: 15, values: std::mem::take(payload) }
    }
}

/// A message that has stored bytes in it.
pub trait Carrier {
    /// Takes them out.
    fn take_payload(&mut self) -> Payload;
}

impl Carrier for Redeemed {
    fn take_payload(&mut self) -> Payload {
        Payload::take(&mut self.payload)
    }
}

macro_rules! chunk_carriers {
    ($($streamed:ty => $oneof:ident),*) => {
        $(impl Carrier for $streamed {
            fn take_payload(&mut self) -> Payload {
                match self.part.take_if(|part| matches!(part, $oneof::Part::Chunk(_))) {
                    Some($oneof::Part::Chunk(chunk)) => Payload { field: 2, values: vec![chunk] },
                    _ => Payload::default(),
                }
            }
        })*
    };
}

chunk_carriers!(PutRequest => put_request, GetResponse => get_response);

impl<M: Carrier> Carrier for Result<M, Status> {
    fn take_payload(&mut self) -> Payload {
        self.as_mut().map(M::take_payload).unwrap_or_default()
    }
}

/// The payloads of messages that tonic is encoding. It goes in the extensions of their request or response.
#[derive(Debug, Clone, Default)]
pub struct Outgoing(Arc<Mutex<VecDeque<Payload>>>);

impl Outgoing {
    fn lighten<M: Carrier>(&self, mut message: M) -> M {
        self.0.lock().push_back(message.take_payload());
        message
    }

    /// Takes the payload out of each message.
    pub fn stream<M: Carrier, S: Stream<Item = M> + Unpin>(
        &self,
        mut messages: S,
    ) -> impl Stream<Item = M> + use<M, S> {
        let outgoing = self.clone();
        stream::poll_fn(move |context| {
            // tonic reads on until its buffer is full, which lightened messages would take long to do.
            if outgoing.0.lock().iter().flat_map(|it| &it.values).map(Bytes::len).sum::<usize>() >= LARGE_BYTES {
                context.waker().wake_by_ref();
                return Poll::Pending;
            }
            messages.poll_next_unpin(context).map(|next| next.map(|message| outgoing.lighten(message)))
        })
    }
}

/// The frames of messages that tonic has been given as empty.
#[derive(Debug, Clone, Default)]
pub struct Incoming(Arc<Mutex<VecDeque<SegmentedBuf<Bytes>>>>);

impl Incoming {
    /// For the messages of a request that is being served.
    pub fn of<T>(request: &Request<T>) -> Self {
        request.extensions().get().cloned().unwrap_or_default()
    }

    /// Has the response to `request` diverted here.
    pub fn expect<T>(&self, mut request: Request<T>) -> Request<T> {
        request.extensions_mut().insert(self.clone());
        request
    }

    /// The real message, in place of the one that tonic has just decoded.
    pub fn restore<M: Message>(&self, mut message: M) -> Result<M, Status> {
        let frames = self.0.lock().pop_front().unwrap_or_default();
        message.merge(frames).map_err(|error| Status::internal(error.to_string()))?;
        Ok(message)
    }
}

/// A request whose payload is not copied.
pub fn request<M: Carrier>(message: M) -> Request<M> {
    let outgoing = Outgoing::default();
    let mut request = Request::new(outgoing.lighten(message));
    request.extensions_mut().insert(outgoing);
    request
}

/// A response whose payload is not copied.
pub fn response<M: Carrier>(message: M) -> Response<M> {
    let (metadata, extensions, message) = request(message).into_parts();
    Response::from_parts(metadata, message, extensions)
}

/// The message of a unary request that is being served.
pub fn into_message<M: Message>(request: Request<M>) -> Result<M, Status> {
    Incoming::of(&request).restore(request.into_inner())
}

/// Makes a unary call, and does not copy the payload of its response.
pub async fn call<Q, M: Message, F>(message: Q, send: impl FnOnce(Request<Q>) -> F) -> Result<Response<M>, Status>
where
    F: Future<Output = Result<Response<M>, Status>>,
{
    let incoming = Incoming::default();
    let response = send(incoming.expect(Request::new(message))).await?;
    incoming.restore(response.into_inner()).map(Response::new)
}

/// A server's half of the work, on the way in.
pub fn divert_request(mut request: http::Request<Body>) -> http::Request<Body> {
    let Some(&(_, limit)) = DIVERTED.iter().find(|(path, _)| *path == request.uri().path()) else { return request };
    let incoming = Incoming::default();
    request.extensions_mut().insert(incoming.clone());
    request.map(|body| divert::body(body, incoming, limit))
}

/// A server's half of the work, on the way out.
pub fn splice_response(mut response: http::Response<Body>) -> http::Response<Body> {
    match response.extensions_mut().remove() {
        Some(outgoing) => response.map(|body| splice::body(body, outgoing)),
        None => response,
    }
}

/// A channel that does a client's half, for the requests that ask for it.
#[derive(Debug, Clone)]
pub struct Bulk<S>(pub S);

impl<S> Service<http::Request<Body>> for Bulk<S>
where
    S: Service<http::Request<Body>, Response = http::Response<Body>>,
    S::Future: Send + 'static,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<S::Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, mut request: http::Request<Body>) -> Self::Future {
        let incoming: Option<Incoming> = request.extensions_mut().remove();
        if let Some(outgoing) = request.extensions_mut().remove() {
            request = request.map(|body| splice::body(body, outgoing));
        }
        let divert = |response: Self::Response| match incoming {
            Some(incoming) => response.map(|body| divert::body(body, incoming, DAEMON_MESSAGE_BYTES)),
            None => response,
        };
        self.0.call(request).map_ok(divert).boxed()
    }
}
