//! Channels to other daemons.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tonic::Status;
use tonic::transport::Channel;
use tower::Layer;

use crate::bulk::Bulk;
use crate::calls::{Answer, CoordinatorCalls, Network, NodeCalls, RelayerCalls};
use crate::channel::{self, Tls};
use crate::credentials::{Credentials, Loaded};
use crate::error::describe;
use crate::grpc_calls::Remote;
use crate::identity::{Identity, Role};
use crate::internal::{Counter, Purpose};
use crate::meter::{Meter, Metered};
use crate::neighbours::{Handover, Neighbours};

/// How often nodes and relayers report.
pub const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// How long a daemon may be silent before it counts as down.
pub const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(4);

/// Nodes come back at new addresses, so old channels must go at some point.
const MAX_CHANNELS: usize = 4096;
/// After this, calls move to a new connection, so that a peer whose certificate has ended is not called for ever.
const TLS_LIFETIME: Duration = Duration::from_secs(600);

/// A metered channel. The meter is the lower layer, so it sees what the transport sees.
pub(crate) type Link = Bulk<Metered<Channel>>;

/// Logs how the heartbeats to one peer fare: when they get through again, and each cause of an outage once. The first cause is
/// often only a broken connection, and a later one, such as a refused certificate, is what the operator needs.
#[derive(Default)]
pub struct ContactLog {
    reached: bool,
    first_try: Option<tokio::time::Instant>,
    causes: BTreeSet<String>,
}

impl ContactLog {
    const MOST_CAUSES: usize = 8;

    /// Takes what came of a heartbeat to the `role` at `address`.
    pub fn note<T>(&mut self, role: Role, address: &str, outcome: &Answer<T>) {
        let was_reached = std::mem::replace(&mut self.reached, outcome.is_ok());
        // Daemons start in any order, so a peer is given a moment to listen, or to hear of a machine that has just joined.
        let is_early = self.first_try.get_or_insert_with(tokio::time::Instant::now).elapsed() < 2 * HEARTBEAT_INTERVAL;
        match outcome.as_ref().map_err(describe) {
            Ok(_) if was_reached => {}
            Err(_) if is_early => {}
            Ok(_) => {
                self.causes.clear();
                tracing::info!(address, "reporting to the {}", role.word());
            }
            Err(error) if self.causes.len() < Self::MOST_CAUSES && self.causes.insert(error.clone()) => {
                tracing::warn!(address, error, "cannot reach the {}", role.word());
            }
            Err(_) => {}
        }
    }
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
    channel: Arc<Renewed>,
    remotes: Mutex<BTreeMap<Purpose, Arc<Remote>>>,
}

/// A channel that is replaced when the credentials change. Calls under way finish on the old connection, and new ones show the
/// new certificate and check the peer's afresh. That is asked at each call, since callers keep a [`Remote`] for good.
struct Renewed {
    address: String,
    server_name: String,
    credentials: Option<Credentials>,
    current: Mutex<(Channel, Instant, Option<Arc<Loaded>>)>,
}

impl Renewed {
    fn new(address: &str, server_name: String, credentials: Option<Credentials>) -> Result<Self, String> {
        let current = Mutex::new(Self::open(address, &server_name, credentials.as_ref().map(Credentials::current))?);
        Ok(Self { address: address.to_owned(), server_name, credentials, current })
    }

    fn open(
        address: &str,
        server_name: &str,
        loaded: Option<Arc<Loaded>>,
    ) -> Result<(Channel, Instant, Option<Arc<Loaded>>), String> {
        let tls = loaded.clone().map(|loaded| (Arc::new(move || Arc::clone(&loaded.client)) as Tls, server_name));
        Ok((channel::open(address, tls)?, Instant::now(), loaded))
    }

    fn get(&self) -> Channel {
        let mut current = self.current.lock();
        if let (Some(latest), (_, opened, Some(used))) =
            (self.credentials.as_ref().map(Credentials::current), &*current)
            && (!Arc::ptr_eq(&latest, used) || opened.elapsed() > TLS_LIFETIME)
            && let Ok(fresh) = Self::open(&self.address, &self.server_name, Some(latest))
        {
            *current = fresh;
        }
        current.0.clone()
    }
}

impl Peers {
    /// For a daemon in `rack`. Without credentials, calls are in plain text.
    pub fn new(rack: &str, credentials: Option<Credentials>, neighbours: Neighbours) -> Self {
        Self { credentials, neighbours, meter: Meter::new(rack), channels: Mutex::default() }
    }

    fn handover(&self, address: &str, peer: &Identity, purpose: Purpose) -> Option<Arc<Handover>> {
        self.neighbours.line(address, peer, &self.meter, purpose).map(Arc::new)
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
                let channel = Renewed::new(address, peer.server_name(), self.credentials.clone());
                let channel = Arc::new(channel.map_err(Status::invalid_argument)?);
                channels.entry(key).or_insert(Arc::new(Connection { channel, remotes: Mutex::default() })).clone()
            }
        };
        let remote = || {
            let (meter, channel) = (self.meter.layer(&peer.rack, purpose), Arc::clone(&connection.channel));
            Arc::new(Remote::new(Box::new(move || Bulk(meter.layer(channel.get())))))
        };
        Ok(Arc::clone(connection.remotes.lock().entry(purpose).or_insert_with(remote)))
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

    fn coordinator(&self, address: &str, purpose: Purpose) -> Answer<Arc<dyn CoordinatorCalls>> {
        let peer = Identity::coordinator("");
        match self.handover(address, &peer, purpose) {
            Some(handover) => Ok(handover),
            None => Ok(self.remote(address, &peer, purpose)?),
        }
    }

    fn counters(&self) -> Vec<Counter> {
        self.meter.counters()
    }
}
