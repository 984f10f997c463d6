//! The gRPC handlers, and who may call them.

use tamarack_rpc::bulk;
use tamarack_rpc::guard::{Peer, Policy};
use tamarack_rpc::identity::{Role, check_name};
use tamarack_rpc::internal::{
    AdoptRequest, AdoptResponse, FetchRequest, FetchResponse, HelpRequest, HelpResponse, NodeReply, NodeReport,
    RackReport, RebuildRequest, RebuildResponse, StoreRequest, StoreResponse, SurveyRequest, node_heartbeats_server,
    relayer_server,
};
use tamarack_rpc::metrics::Scrape;
use tamarack_rpc::server::Daemon;
use tonic::codegen::http::request::Parts;
use tonic::{Request, Response, Status};

use crate::Relayer;

type Reply<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl relayer_server::Relayer for Relayer {
    async fn store(&self, request: Request<StoreRequest>) -> Reply<StoreResponse> {
        self.store_shares(bulk::into_message(request)?).await.map(Response::new)
    }

    async fn fetch(&self, request: Request<FetchRequest>) -> Reply<FetchResponse> {
        self.fetch_runs(request.into_inner()).await.map(bulk::response)
    }

    async fn help(&self, request: Request<HelpRequest>) -> Reply<HelpResponse> {
        self.help_rack(request.into_inner()).await.map(bulk::response)
    }

    async fn rebuild(&self, request: Request<RebuildRequest>) -> Reply<RebuildResponse> {
        self.rebuild_rack(request.into_inner()).await.map(Response::new)
    }

    async fn adopt(&self, request: Request<AdoptRequest>) -> Reply<AdoptResponse> {
        self.adopt_shards(request.into_inner()).await.map(Response::new)
    }

    async fn survey(&self, _: Request<SurveyRequest>) -> Reply<RackReport> {
        self.nodes.probe_all().await;
        Ok(Response::new(self.report()))
    }
}

#[tonic::async_trait]
impl node_heartbeats_server::NodeHeartbeats for Relayer {
    async fn beat(&self, request: Request<NodeReport>) -> Reply<NodeReply> {
        Peer::of(&request).require(|caller| caller.name == request.get_ref().name)?;
        check_name(&request.get_ref().name).map_err(Status::invalid_argument)?;
        Ok(Response::new(self.hear_node(request.into_inner()).await))
    }
}

#[tonic::async_trait]
impl Policy for Relayer {
    async fn admit(&self, service: &str, method: &str, peer: &Peer, _: &mut Parts) -> Result<(), Status> {
        peer.require(|caller| match (service, method) {
            (node_heartbeats_server::SERVICE_NAME, _) => caller.role == Role::Node && caller.rack == self.identity.rack,
            (relayer_server::SERVICE_NAME, "Help") => caller.role == Role::Relayer,
            (relayer_server::SERVICE_NAME, "Fetch" | "Rebuild") => caller.role != Role::Node,
            _ => caller.role == Role::Coordinator,
        })
    }
}

#[tonic::async_trait]
impl Daemon for Relayer {
    async fn scrape(&self, scrape: &mut Scrape) {
        scrape.gauge("relayer_nodes_up", "Nodes that this relayer hears from.", self.nodes.up().len() as u64);
        scrape.meter(&self.peers.meter().counters());
    }
}
