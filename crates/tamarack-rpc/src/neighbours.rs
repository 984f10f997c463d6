//! The daemons' [calls](crate::calls) as function calls, between daemons that share a process.
//!
//! A daemon is reached this way at the address that it advertises, or if it has no port, at [`address`].
//! Nothing is encoded or encrypted, but each message is [metered](crate::meter) as it is handed over.

use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use parking_lot::RwLock;
use prost::Message;
use tonic::Status;

use crate::calls::{Answer, CoordinatorCalls, NodeCalls, RelayerCalls};
use crate::identity::{Identity, Role};
use crate::internal::*;
use crate::meter::{Meter, MeterLayer};
use crate::server::{Daemon, DaemonOptions};

/// No host name has a slash in it.
const PREFIX: &str = "inside/";

/// The address at which the daemon `name` is called from its own process.
pub fn address(name: &str) -> String {
    format!("{PREFIX}{name}")
}

/// A daemon, and the calls that it answers.
#[derive(Clone)]
pub struct Services {
    /// Its rules on who may call, and its metrics.
    pub daemon: Arc<dyn Daemon>,
    /// Those of a node, or of a relayer that passes them on.
    pub node: Option<Arc<dyn NodeCalls>>,
    /// Those of a relayer.
    pub relayer: Option<Arc<dyn RelayerCalls>>,
    /// Those of a coordinator.
    pub coordinator: Option<Arc<dyn CoordinatorCalls>>,
}

impl Services {
    /// Of a daemon that answers none.
    pub fn of(daemon: Arc<dyn Daemon>) -> Self {
        Self { daemon, node: None, relayer: None, coordinator: None }
    }
}

/// The daemons of this process. Clones share them.
#[derive(Clone, Default)]
pub struct Neighbours(Arc<RwLock<Directory>>);

#[derive(Default)]
struct Directory {
    /// By name.
    running: BTreeMap<String, Running>,
    /// By the address that each tells others. An entry outlasts its daemon's run, so that a caller that keeps its
    /// line does not end up on the network because it asked during a restart.
    advertised: BTreeMap<String, Advertiser>,
}

#[derive(Clone)]
pub(crate) struct Running {
    pub(crate) identity: Identity,
    pub(crate) services: Services,
    /// Such a daemon serves its own metrics.
    pub(crate) has_port: bool,
}

struct Advertiser {
    identity: Identity,
    metered_rack: String,
}

/// A daemon's place among its neighbours. Once this is dropped, calls to it fail.
pub(crate) struct Presence(Neighbours, String);

impl Neighbours {
    /// From now on, this process's calls to `address` are handed over to `daemon`.
    pub(crate) fn advertise(&self, daemon: &DaemonOptions, address: &str) {
        let advertiser = Advertiser { identity: daemon.identity.clone(), metered_rack: daemon.metered_rack().into() };
        self.0.write().advertised.insert(address.to_owned(), advertiser);
    }

    pub(crate) fn join(&self, daemon: &DaemonOptions, services: Services) -> Presence {
        let running = Running { identity: daemon.identity.clone(), services, has_port: daemon.listen.is_some() };
        self.0.write().running.insert(daemon.identity.name.clone(), running);
        Presence(self.clone(), daemon.identity.name.clone())
    }

    pub(crate) fn running(&self) -> Vec<Running> {
        self.0.read().running.values().cloned().collect()
    }

    /// The way to `peer`, if `address` is one of this process.
    pub(crate) fn line(&self, address: &str, peer: &Identity, meter: &Meter, purpose: Purpose) -> Option<Handover> {
        let directory = self.0.read();
        let is_peer = |it: &&Advertiser| it.identity.role == peer.role && it.identity.rack == peer.rack;
        let (name, metered_rack) = match directory.advertised.get(address).filter(is_peer) {
            Some(advertiser) => (&*advertiser.identity.name, &advertiser.metered_rack),
            None => (address.strip_prefix(PREFIX)?, &peer.rack),
        };
        Some(Handover {
            neighbours: self.clone(),
            name: name.to_owned(),
            role: peer.role,
            rack: peer.rack.clone(),
            meter: meter.layer(metered_rack, purpose),
        })
    }
}

impl std::fmt::Debug for Neighbours {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_set().entries(self.0.read().running.keys()).finish()
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        let _left = self.0.0.write().running.remove(&self.1);
    }
}

/// Calls to one neighbour for one purpose. Each looks it up afresh, since it may have stopped or started again.
pub(crate) struct Handover {
    neighbours: Neighbours,
    name: String,
    role: Role,
    rack: String,
    meter: MeterLayer,
}

impl Handover {
    fn find<S>(&self, service: impl FnOnce(&Services) -> Option<S>) -> Answer<S> {
        let directory = self.neighbours.0.read();
        let is_peer = |it: &&Running| it.identity.role == self.role && it.identity.rack == self.rack;
        let found = directory.running.get(&self.name).filter(is_peer);
        let absent = || Status::unavailable(format!("{} {} is not running", self.role.word(), self.name));
        found.and_then(|it| service(&it.services)).ok_or_else(absent)
    }

    /// As over gRPC, a handler that panics fails only its call.
    async fn answer<A>(&self, call: impl Future<Output = Answer<A>>) -> Answer<A> {
        let panicked = |_| Status::internal(format!("{} panicked", self.name));
        AssertUnwindSafe(call).catch_unwind().await.map_err(panicked)?
    }
}

fn stored_bytes(payload: &[Bytes]) -> usize {
    payload.iter().map(Bytes::len).sum()
}

/// Implements a trait of calls. `payload` marks the messages that carry stored bytes.
macro_rules! hand_over {
    ($calls:ident as $service:ident { $($call:ident($request:ty $(: $sent:ident)?) -> $response:ty $(: $received:ident)?;)* }) => {
        #[tonic::async_trait]
        impl $calls for Handover {
            $(async fn $call(&self, request: $request) -> Answer<$response> {
                let daemon = self.find(|services| services.$service.clone())?;
                self.meter.count_sent(request.encoded_len(), 0 $(+ stored_bytes(&request.$sent))?);
                let response = self.answer(daemon.$call(request)).await?;
                self.meter.count_received(response.encoded_len(), 0 $(+ stored_bytes(&response.$received))?);
                Ok(response)
            })*
        }
    };
}

hand_over!(NodeCalls as node {
    write(WriteRequest: payload) -> WriteResponse;
    read(ReadRequest) -> ReadResponse: payload;
    list(ListRequest) -> ListResponse;
    delete(DeleteRequest) -> DeleteResponse;
    scrub(ScrubRequest) -> ScrubResponse;
    compact(CompactRequest) -> CompactResponse;
    probe(ProbeRequest) -> NodeReport;
});

hand_over!(RelayerCalls as relayer {
    store(StoreRequest: payload) -> StoreResponse;
    fetch(FetchRequest) -> FetchResponse: payload;
    help(HelpRequest) -> HelpResponse: payload;
    rebuild(RebuildRequest: payload) -> RebuildResponse;
    adopt(AdoptRequest) -> AdoptResponse;
    survey(SurveyRequest) -> RackReport;
    beat(NodeReport) -> NodeReply;
});

hand_over!(CoordinatorCalls as coordinator {
    beat(RackReport) -> RackReply;
    replica(ReplicaRequest: payload) -> ReplicaResponse;
});
