//! The daemons' [calls](crate::calls) as function calls, between daemons that share a process.
//!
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
use crate::meter::MeterLayer;
use crate::server::Daemon;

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

/// The daemons that are running in this process, by name. Clones share them.
#[derive(Clone, Default)]
pub struct Neighbours(Arc<RwLock<BTreeMap<String, (Identity, Services)>>>);

/// A daemon's place among its neighbours. Once this is dropped, calls to it fail.
pub(crate) struct Presence(Neighbours, String);

impl Neighbours {
    pub(crate) fn join(&self, identity: &Identity, services: Services) -> Presence {
        self.0.write().insert(identity.name.clone(), (identity.clone(), services));
        Presence(self.clone(), identity.name.clone())
    }

    pub(crate) fn daemons(&self) -> Vec<(Identity, Arc<dyn Daemon>)> {
        self.0.read().values().map(|(identity, services)| (identity.clone(), Arc::clone(&services.daemon))).collect()
    }

    /// The way to `peer`, if `address` is one of this process.
    pub(crate) fn line(&self, address: &str, peer: &Identity, meter: impl FnOnce() -> MeterLayer) -> Option<Handover> {
        let name = address.strip_prefix(PREFIX)?.to_owned();
        Some(Handover { neighbours: self.clone(), name, role: peer.role, rack: peer.rack.clone(), meter: meter() })
    }
}

impl std::fmt::Debug for Neighbours {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_set().entries(self.0.read().keys()).finish()
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        let _left = self.0.0.write().remove(&self.1);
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
        let daemons = self.neighbours.0.read();
        let found = daemons.get(&self.name).filter(|(it, _)| it.role == self.role && it.rack == self.rack);
        let absent = || Status::unavailable(format!("{} {} is not running", self.role.word(), self.name));
        found.and_then(|(_, services)| service(services)).ok_or_else(absent)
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
});
