//! The relayer: its rack's only door, and the place where the rack's share of the coding is done.
//!
//! It keeps nothing that a restart or a second relayer would miss. Each request names the nodes
//! and checksums that it concerns, and nodes say where they are in their heartbeats.
//!
//! | Module | Job |
//! |---|---|
//! | `nodes` | the rack's nodes: who is up, and calls to them |
//! | `share` | one rack's share of some stripes, checked; reading and writing its shards |
//! | `store`, `fetch` | puts with local parities; reads with in-rack decoding |
//! | `tickets` | the same reads, for clients |
//! | `help`, `rebuild` | the two ends of a repair |
//! | `adopt` | copies for draining and rebalancing |
//! | `heartbeat` | reports to the coordinators |
//! | `service`, `proxy` | who may call what; a coordinator's calls to single nodes |

mod adopt;
mod fetch;
mod heartbeat;
mod help;
mod nodes;
mod proxy;
mod rebuild;
mod service;
mod share;
mod store;
mod tickets;

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::future::LocalBoxFuture;
use parking_lot::Mutex;
use tamarack_code::{Code, Profile};
use tamarack_host::Host;
use tamarack_rpc::api::tickets_server::TicketsServer;
use tamarack_rpc::calls::{Answer, Network, RelayerCalls};
use tamarack_rpc::grpc_services;
use tamarack_rpc::identity::Identity;
use tamarack_rpc::internal::node_heartbeats_server::NodeHeartbeatsServer;
use tamarack_rpc::internal::{
    AdoptRequest, AdoptResponse, Counter, FetchRequest, FetchResponse, HelpRequest, HelpResponse, NodeReply,
    NodeReport, Purpose, RackReport, RebuildRequest, RebuildResponse, Route, StoreRequest, StoreResponse,
    SurveyRequest,
};
use tamarack_rpc::neighbours::Services;
use tamarack_rpc::server::{Card, DaemonOptions, Listener};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use heartbeat::Reporter;
use nodes::Nodes;
use tickets::{Booth, TICKET_BYTES};

/// For a call to another rack that asks nothing of a third.
const RACK_DEADLINE: Duration = Duration::from_secs(20);

/// How to run a relayer.
#[derive(Debug, Clone)]
pub struct Config {
    /// Who it is and where it listens.
    pub daemon: DaemonOptions,
    /// The addresses of every coordinator.
    pub coordinators: Vec<String>,
}

/// One running relayer, apart from its ports. It answers [`RelayerCalls`], and passes on
/// [`NodeCalls`](tamarack_rpc::calls::NodeCalls).
pub struct Relayer {
    identity: Identity,
    network: Arc<dyn Network>,
    nodes: Nodes,
    reporter: Reporter,
    /// If it has a port that clients could call.
    booth: Option<Booth>,
    card: Option<Card>,
    codes: Mutex<HashMap<Profile, Arc<Code>>>,
}

impl Relayer {
    /// Others reach it at `address`. `host` must draw other numbers in each run, so that its meter is not counted twice.
    pub fn new(identity: Identity, address: &str, host: Host, network: Arc<dyn Network>) -> Self {
        let (nodes, reporter) = (Nodes::new(&identity.rack, Arc::clone(&network)), Reporter::new(address, host));
        Self { identity, network, nodes, reporter, booth: None, card: None, codes: Mutex::default() }
    }

    fn code(&self, profile: Profile) -> Arc<Code> {
        Arc::clone(self.codes.lock().entry(profile).or_insert_with(|| Arc::new(Code::new(profile))))
    }

    /// What it has carried, for itself and for clients.
    fn counters(&self) -> Vec<Counter> {
        [self.network.counters(), self.booth.as_ref().map(Booth::counters).unwrap_or_default()].concat()
    }

    /// Another rack's relayer.
    fn remote(&self, route: &Route, purpose: Purpose) -> Answer<Arc<dyn RelayerCalls>> {
        self.network.relayer(&route.address, &route.rack_name, purpose)
    }
}

#[tonic::async_trait]
impl RelayerCalls for Relayer {
    async fn store(&self, request: StoreRequest) -> Answer<StoreResponse> {
        self.store_shares(request).await
    }

    async fn fetch(&self, request: FetchRequest) -> Answer<FetchResponse> {
        self.fetch_runs(request).await
    }

    async fn help(&self, request: HelpRequest) -> Answer<HelpResponse> {
        self.help_rack(request).await
    }

    async fn rebuild(&self, request: RebuildRequest) -> Answer<RebuildResponse> {
        self.rebuild_rack(request).await
    }

    async fn adopt(&self, request: AdoptRequest) -> Answer<AdoptResponse> {
        self.adopt_shards(request).await
    }

    async fn survey(&self, _: SurveyRequest) -> Answer<RackReport> {
        self.nodes.probe_all().await;
        Ok(self.report())
    }

    async fn beat(&self, report: NodeReport) -> Answer<NodeReply> {
        Ok(self.hear_node(report).await)
    }
}

/// Runs a relayer until `stop`.
pub fn run(config: Config, stop: CancellationToken) -> LocalBoxFuture<'static, io::Result<()>> {
    // Boxed, so that it is compiled here and not in the crate that awaits it.
    Box::pin(serve(config, stop))
}

async fn serve(config: Config, stop: CancellationToken) -> io::Result<()> {
    let listener = Listener::bind(config.daemon.clone()).await?;
    let network = Arc::new(config.daemon.peers());
    let booth = config.daemon.listen.map(|_| Booth::new(&config.daemon.identity.rack));
    let relayer = Arc::new(Relayer {
        booth,
        card: Some(listener.card()),
        ..Relayer::new(config.daemon.identity, listener.address(), Host::real(), network)
    });
    let routes = Routes::new(grpc_services::relayer(relayer.clone()))
        .add_service(grpc_services::node(relayer.clone()))
        .add_service(TicketsServer::from_arc(relayer.clone()).max_decoding_message_size(TICKET_BYTES))
        .add_service(NodeHeartbeatsServer::from_arc(Arc::clone(&relayer)));
    let services =
        Services { node: Some(relayer.clone()), relayer: Some(relayer.clone()), ..Services::of(relayer.clone()) };
    tokio::select! {
        result = listener.serve(routes, services, stop) => result?,
        () = relayer.report_forever(&config.coordinators) => {}
    }
    // The meter's last figures would otherwise be lost.
    relayer.report_once(&config.coordinators).await;
    Ok(())
}
