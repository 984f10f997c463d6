//! Channels to other daemons.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tonic::transport::{Channel, Endpoint};
use tonic::{Response, Status};
use tower::Layer;

use crate::bulk::Bulk;
use crate::calls::{Answer, CoordinatorCalls, Network, NodeCalls, RelayerCalls, in_time};
use crate::grpc_calls::Remote;
use crate::identity::{Credentials, Identity, Role};
use crate::internal::{Counter, Purpose};
use crate::meter::{Meter, Metered};
use crate::neighbours::{Handover, Neighbours};
use crate::socket;

/// How often nodes and relayers report.
pub const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// How long a daemon may be silent before it counts as down.
pub const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(4);

/// How long a server may show no sign of life before its connection is closed and its calls fail.
pub(crate) const SILENCE_DEADLINE: Duration = Duration::from_secs(10);
/// Pings only give a quiet peer something to answer, and the socket's watchdog decides whether it
/// is alive. On a slow link a ping waits behind megabytes of data, so a late answer proves nothing.
pub(crate) const PING_DEADLINE: Duration = Duration::from_secs(365 * 24 * 3600);

/// HTTP/2's default of 16 KiB frames halves the throughput of large messages.
pub(crate) const FRAME_BYTES: u32 = 1 << 20;
/// What a caller may send ahead of the handler.
pub(crate) const REQUEST_WINDOW_BYTES: u32 = 2 << 20;
/// A frame that meets the end of the window is cut in two, and must then be copied.
const RESPONSE_WINDOW_BYTES: u32 = 8 << 20;
/// Far above those windows, so that streams that are held back cannot starve the others.
pub(crate) const CONNECTION_WINDOW_BYTES: u32 = 1 << 30;
/// Nodes come back at new addresses, so old channels must go at some point.
const MAX_CHANNELS: usize = 4096;

/// A metered channel. The meter is the lower layer, so it sees what the transport sees.
pub(crate) type Link = Bulk<Metered<Channel>>;

/// An endpoint with the project's transport settings. `address` is `HOST:PORT` or a URL; the
/// scheme always follows `tls`. Connect it with [`socket::channel`], which notices a dead server.
pub fn endpoint(address: &str, tls: bool) -> Result<Endpoint, String> {
    let authority = address.split_once("://").map_or(address, |(_, rest)| rest);
    let endpoint = Endpoint::from_shared(format!("{}://{authority}", if tls { "https" } else { "http" }))
        .map_err(|_| format!("{address:?} is not an address; write HOST:PORT"))?;
    Ok(endpoint
        .http2_keep_alive_interval(SILENCE_DEADLINE / 5)
        .keep_alive_while_idle(true)
        .keep_alive_timeout(PING_DEADLINE)
        .max_frame_size(FRAME_BYTES)
        .initial_stream_window_size(RESPONSE_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES))
}

/// As [`in_time`], for a call of a generated client.
pub async fn within<T>(
    deadline: Duration,
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, Status> {
    in_time(deadline, call).await.map(Response::into_inner)
}

/// One daemon's connections to the others, all metered.
pub struct Peers {
    credentials: Option<Credentials>,
    neighbours: Neighbours,
    meter: Meter,
    /// By address, server name, and whether the channel is for control traffic. That has
    /// connections of its own, so that bulk data cannot delay a heartbeat.
    channels: Mutex<HashMap<(String, String, bool), Arc<Connection>>>,
}

struct Connection {
    channel: Channel,
    remotes: Mutex<BTreeMap<Purpose, Arc<Remote>>>,
}

impl Peers {
    /// For a daemon in `rack`. Without credentials, calls are in plain text.
    pub fn new(rack: &str, credentials: Option<Credentials>, neighbours: Neighbours) -> Self {
        Self { credentials, neighbours, meter: Meter::new(rack), channels: Mutex::default() }
    }

    fn handover(&self, address: &str, peer: &Identity, purpose: Purpose) -> Option<Arc<Handover>> {
        self.neighbours.line(address, peer, || self.meter.layer(&peer.rack, purpose)).map(Arc::new)
    }

    /// It connects on first use, and resolves `address` afresh each time. It is kept for the sake of its pipes.
    fn remote(&self, address: &str, peer: &Identity, purpose: Purpose) -> Result<Arc<Remote>, Status> {
        let key = (address.to_owned(), peer.server_name(), purpose == Purpose::Control);
        let mut channels = self.channels.lock();
        let connection = match channels.get(&key) {
            Some(connection) => Arc::clone(connection),
            None => {
                if channels.len() >= MAX_CHANNELS {
                    channels.clear();
                }
                let channel = self.connect(address, peer).map_err(Status::invalid_argument)?;
                channels.entry(key).or_insert(Arc::new(Connection { channel, remotes: Mutex::default() })).clone()
            }
        };
        let link = || Bulk(self.meter.layer(&peer.rack, purpose).layer(connection.channel.clone()));
        Ok(Arc::clone(connection.remotes.lock().entry(purpose).or_insert_with(|| Arc::new(Remote::new(link())))))
    }

    fn connect(&self, address: &str, peer: &Identity) -> Result<Channel, String> {
        let mut endpoint = endpoint(address, self.credentials.is_some())?;
        if let Some(credentials) = &self.credentials {
            let tls = credentials.client(peer).timeout(Duration::from_secs(5));
            endpoint = endpoint.tls_config(tls).map_err(|error| format!("bad credentials: {error:?}"))?;
        }
        Ok(socket::channel(&endpoint))
    }
}

impl Network for Peers {
    fn node(&self, address: &str, peer: &Identity, purpose: Purpose) -> Answer<Arc<dyn NodeCalls>> {
        match self.handover(address, peer, purpose) {
            Some(handover) => Ok(handover),
            None => Ok(self.remote(address, peer, purpose)?),
        }
    }

    fn relayer(&self, address: &str, rack: &str, purpose: Purpose) -> Answer<Arc<dyn RelayerCalls>> {
        let peer = Identity::new(Role::Relayer, rack, "");
        match self.handover(address, &peer, purpose) {
            Some(handover) => Ok(handover),
            None => Ok(self.remote(address, &peer, purpose)?),
        }
    }

    fn coordinator(&self, address: &str) -> Answer<Arc<dyn CoordinatorCalls>> {
        let peer = Identity::coordinator("");
        match self.handover(address, &peer, Purpose::Control) {
            Some(handover) => Ok(handover),
            None => Ok(self.remote(address, &peer, Purpose::Control)?),
        }
    }

    fn counters(&self) -> Vec<Counter> {
        self.meter.counters()
    }
}
