//! Every call that a relayer answers, and who may make it. Each handler passes its request to the module that does the work.

use std::sync::Arc;
use std::time::Duration;

use tamarack_host::Host;
use tamarack_rpc::api::{Redeemed, Ticket, tickets_server};
use tamarack_rpc::bulk;
use tamarack_rpc::calls::{Answer, Network, NodeCalls, RelayerCalls, in_time};
use tamarack_rpc::guard::{Peer, Policy};
use tamarack_rpc::identity::{Identity, Role, check_name};
use tamarack_rpc::internal::{
    AdoptRequest, AdoptResponse, CompactRequest, CompactResponse, DeleteRequest, DeleteResponse, FetchRequest,
    FetchResponse, HelpRequest, HelpResponse, ListRequest, ListResponse, NodeReply, NodeReport, ProbeRequest, Purpose,
    RackReport, ReadRequest, ReadResponse, RebuildRequest, RebuildResponse, ScrubRequest, ScrubResponse, StoreRequest,
    StoreResponse, SurveyRequest, Target, WriteRequest, WriteResponse, node_heartbeats_server, relayer_server,
};
use tamarack_rpc::metrics::Scrape;
use tamarack_rpc::server::Daemon;
use tonic::codegen::http::request::Parts;
use tonic::{Request, Response, Status};

use crate::address_book::AddressBook;
use crate::heartbeat::{Listening, Reporter};
use crate::rack::Rack;
use crate::tickets::Booth;
use crate::{adopt, fetch, help, rebuild, store};

/// For a call that is passed on to one node. The coordinator's own deadline is shorter, and cancels the call.
const PROXY_DEADLINE: Duration = Duration::from_secs(120);

/// One running relayer, apart from its ports. It answers [`RelayerCalls`], and passes on [`NodeCalls`].
pub struct Relayer {
    rack: Arc<Rack>,
    reporter: Reporter,
    /// If it has a port that clients could call.
    booth: Option<Arc<Booth>>,
}

impl Relayer {
    /// Others reach it at `address`. `host` must draw other numbers in each run, so that its meter is not counted twice.
    pub fn new(
        identity: Identity,
        address: &str,
        coordinators: AddressBook,
        host: Host,
        network: Arc<dyn Network>,
    ) -> Self {
        Self::listening(identity, address, coordinators, host, network, Listening::default())
    }

    pub(crate) fn listening(
        identity: Identity,
        address: &str,
        coordinators: AddressBook,
        host: Host,
        network: Arc<dyn Network>,
        listening: Listening,
    ) -> Self {
        let rack = Arc::new(Rack::new(&identity.rack, Arc::clone(&network)));
        let booth = listening.booth.clone();
        let reporter = Reporter::new(identity.name, address, coordinators, Arc::clone(&rack), network, listening, host);
        Self { rack, reporter, booth }
    }

    /// Takes a node's heartbeat.
    pub async fn hear_node(&self, report: NodeReport) -> NodeReply {
        self.reporter.hear_node(report).await
    }

    /// Sends heartbeats to the coordinators. It never returns.
    pub async fn report_forever(&self) {
        self.reporter.report_forever().await;
    }

    pub(crate) async fn report_once(&self) {
        self.reporter.report_once().await;
    }

    /// The node that a coordinator's call names.
    fn target(&self, target: &Option<Target>, purpose: Purpose) -> Answer<Arc<dyn NodeCalls>> {
        self.rack.nodes.client(target.as_ref().map_or("", |target| &target.node), purpose)
    }
}

#[tonic::async_trait]
impl RelayerCalls for Relayer {
    async fn store(&self, request: StoreRequest) -> Answer<StoreResponse> {
        store::store_shares(&self.rack, request).await
    }

    async fn fetch(&self, request: FetchRequest) -> Answer<FetchResponse> {
        fetch::fetch_runs(&self.rack, request).await
    }

    async fn help(&self, request: HelpRequest) -> Answer<HelpResponse> {
        help::help_rack(&self.rack, request).await
    }

    async fn rebuild(&self, request: RebuildRequest) -> Answer<RebuildResponse> {
        rebuild::rebuild_rack(&self.rack, request).await
    }

    async fn adopt(&self, request: AdoptRequest) -> Answer<AdoptResponse> {
        adopt::adopt_shards(&self.rack, request).await
    }

    async fn survey(&self, _: SurveyRequest) -> Answer<RackReport> {
        self.rack.nodes.probe_all().await;
        Ok(self.reporter.report())
    }

    async fn beat(&self, report: NodeReport) -> Answer<NodeReply> {
        Ok(self.hear_node(report).await)
    }
}

/// Passes a coordinator's calls on to the node that each one names.
///
/// The only bytes that a coordinator reads and writes on single nodes are those of the metadata's backup.
#[tonic::async_trait]
impl NodeCalls for Relayer {
    async fn write(&self, request: WriteRequest) -> Answer<WriteResponse> {
        in_time(PROXY_DEADLINE, self.target(&request.target, Purpose::Metadata)?.write(request)).await
    }

    async fn read(&self, request: ReadRequest) -> Answer<ReadResponse> {
        in_time(PROXY_DEADLINE, self.target(&request.target, Purpose::Metadata)?.read(request)).await
    }

    async fn list(&self, request: ListRequest) -> Answer<ListResponse> {
        in_time(PROXY_DEADLINE, self.target(&request.target, Purpose::Control)?.list(request)).await
    }

    async fn delete(&self, request: DeleteRequest) -> Answer<DeleteResponse> {
        in_time(PROXY_DEADLINE, self.target(&request.target, Purpose::Control)?.delete(request)).await
    }

    async fn scrub(&self, request: ScrubRequest) -> Answer<ScrubResponse> {
        in_time(PROXY_DEADLINE, self.target(&request.target, Purpose::Control)?.scrub(request)).await
    }

    async fn compact(&self, request: CompactRequest) -> Answer<CompactResponse> {
        in_time(PROXY_DEADLINE, self.target(&request.target, Purpose::Control)?.compact(request)).await
    }

    async fn probe(&self, _: ProbeRequest) -> Answer<NodeReport> {
        Err(Status::invalid_argument("a relayer probes its nodes together; call Survey"))
    }
}

#[tonic::async_trait]
impl tickets_server::Tickets for Relayer {
    async fn redeem(&self, request: Request<Ticket>) -> Result<Response<Redeemed>, Status> {
        let booth = self.booth.as_ref().ok_or_else(|| Status::unimplemented("this relayer takes no tickets"))?;
        booth.redeem(&self.rack, request.get_ref()).await.map(bulk::response)
    }
}

#[tonic::async_trait]
impl node_heartbeats_server::NodeHeartbeats for Relayer {
    async fn beat(&self, request: Request<NodeReport>) -> Result<Response<NodeReply>, Status> {
        Peer::of(&request).require(|caller| caller.name == request.get_ref().name)?;
        check_name(&request.get_ref().name).map_err(Status::invalid_argument)?;
        Ok(Response::new(self.hear_node(request.into_inner()).await))
    }
}

#[tonic::async_trait]
impl Policy for Relayer {
    async fn admit(&self, service: &str, method: &str, peer: &Peer, _: &mut Parts) -> Result<(), Status> {
        // There the ticket is the proof, and the handler checks it.
        if service == tickets_server::SERVICE_NAME {
            return Ok(());
        }
        peer.require(|caller| match (service, method) {
            (node_heartbeats_server::SERVICE_NAME, _) => caller.role == Role::Node && caller.rack == self.rack.name,
            (relayer_server::SERVICE_NAME, "Help") => caller.role == Role::Relayer,
            (relayer_server::SERVICE_NAME, "Fetch" | "Rebuild") => caller.role != Role::Node,
            _ => caller.role == Role::Coordinator,
        })
    }
}

#[tonic::async_trait]
impl Daemon for Relayer {
    async fn scrape(&self, scrape: &mut Scrape) {
        scrape.gauge("relayer_nodes_up", "Nodes that this relayer hears from.", self.rack.nodes.up().len() as u64);
        scrape.meter(&self.reporter.counters());
    }
}
