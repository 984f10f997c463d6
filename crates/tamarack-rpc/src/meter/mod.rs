//! Counts the bytes that pass through a channel, by rack pair and purpose.
//!
//! The meter sees only what the transport carries: HTTP bodies, as they are pulled out and pushed in, or within one
//! process the messages that are [handed over](crate::neighbours). No caller tells it a size. The calling side counts
//! both directions, so each byte is counted once. Clients have no meter, so a relayer counts what it hands to the
//! transport for them.

mod scan;

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures::future::{BoxFuture, FutureExt, TryFutureExt};
use http_body::Frame;
use parking_lot::Mutex;
use tonic::body::Body;
use tower::{Layer, Service};

pub use crate::identity::COORDINATOR;
use crate::internal::{Counter, Purpose};
use scan::{PREFIX_BYTES, Scanner};

/// Stands for those that read from racks directly. No rack can have this name.
pub const CLIENTS: &str = "(clients)";

#[derive(Debug, Default)]
struct Gauge {
    payload_bytes: AtomicU64,
    wire_bytes: AtomicU64,
}

impl Gauge {
    fn add(&self, wire_bytes: usize, payload_bytes: u64) {
        self.payload_bytes.fetch_add(payload_bytes, Relaxed);
        self.wire_bytes.fetch_add(wire_bytes as u64, Relaxed);
    }
}

/// One daemon's counters.
#[derive(Debug)]
pub struct Meter {
    rack: String,
    by_peer: Mutex<BTreeMap<Purpose, BTreeMap<String, MeterLayer>>>,
}

impl Meter {
    /// A meter for a daemon in `rack`.
    pub fn new(rack: &str) -> Self {
        Self { rack: rack.to_owned(), by_peer: Mutex::default() }
    }

    /// The layer for calls into `peer_rack` that serve `purpose`.
    pub fn layer(&self, peer_rack: &str, purpose: Purpose) -> MeterLayer {
        let mut by_peer = self.by_peer.lock();
        let layers = by_peer.entry(purpose).or_default();
        match layers.get(peer_rack) {
            Some(layer) => layer.clone(),
            None => layers.entry(peer_rack.to_owned()).or_default().clone(),
        }
    }

    /// Everything counted so far.
    pub fn counters(&self) -> Vec<Counter> {
        let mut counters = Vec::new();
        for (&purpose, layers) in self.by_peer.lock().iter() {
            for (peer, layer) in layers {
                let counter = |from: &str, to: &str, gauge: &Gauge| Counter {
                    from: from.to_owned(),
                    to: to.to_owned(),
                    purpose: purpose.into(),
                    payload_bytes: gauge.payload_bytes.load(Relaxed),
                    wire_bytes: gauge.wire_bytes.load(Relaxed),
                    read_bytes: 0,
                };
                counters.push(counter(&self.rack, peer, &layer.sent));
                counters.push(counter(peer, &self.rack, &layer.received));
            }
        }
        total(counters)
    }
}

/// Adds up counters of the same rack pair and purpose, and drops those at zero.
pub fn total(counters: impl IntoIterator<Item = Counter>) -> Vec<Counter> {
    let mut totals: BTreeMap<(i32, String, String), Counter> = BTreeMap::new();
    for counter in counters.into_iter().filter(|counter| counter.wire_bytes + counter.read_bytes > 0) {
        totals
            .entry((counter.purpose, counter.from.clone(), counter.to.clone()))
            .and_modify(|sum| {
                sum.payload_bytes += counter.payload_bytes;
                sum.wire_bytes += counter.wire_bytes;
                sum.read_bytes += counter.read_bytes;
            })
            .or_insert(counter);
    }
    totals.into_values().collect()
}

/// Meters a channel for one peer and purpose.
#[derive(Debug, Clone, Default)]
pub struct MeterLayer {
    sent: Arc<Gauge>,
    received: Arc<Gauge>,
}

/// A message that is handed over counts for as much as it would over gRPC.
impl MeterLayer {
    /// Counts one that has this length, of which `payload_bytes` are stored bytes.
    pub fn count_sent(&self, message_bytes: usize, payload_bytes: usize) {
        self.sent.add(PREFIX_BYTES as usize + message_bytes, payload_bytes as u64);
    }

    pub(crate) fn count_received(&self, message_bytes: usize, payload_bytes: usize) {
        self.received.add(PREFIX_BYTES as usize + message_bytes, payload_bytes as u64);
    }
}

impl<S> Layer<S> for MeterLayer {
    type Service = Metered<S>;

    fn layer(&self, inner: S) -> Metered<S> {
        Metered { inner, gauges: self.clone() }
    }
}

/// A channel under a [`MeterLayer`].
#[derive(Debug, Clone)]
pub struct Metered<S> {
    inner: S,
    gauges: MeterLayer,
}

impl<S> Service<http::Request<Body>> for Metered<S>
where
    S: Service<http::Request<Body>, Response = http::Response<Body>>,
    S::Future: Send + 'static,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<S::Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let MeterLayer { sent, received } = self.gauges.clone();
        let response = self.inner.call(request.map(|body| counted(body, sent)));
        response.map_ok(|response| response.map(|body| counted(body, received))).boxed()
    }
}

fn counted(body: Body, gauge: Arc<Gauge>) -> Body {
    Body::new(CountedBody { body, gauge, scanner: Scanner::default() })
}

struct CountedBody {
    body: Body,
    gauge: Arc<Gauge>,
    scanner: Scanner,
}

impl http_body::Body for CountedBody {
    type Data = Bytes;
    type Error = tonic::Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        if let Some(data) = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref()) {
            let payload_bytes = self.scanner.payload_bytes(data);
            self.gauge.add(data.len(), payload_bytes);
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}
