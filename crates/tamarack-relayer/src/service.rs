//! The gRPC handlers, and who may call them.

use tamarack_rpc::bulk;
use tamarack_rpc::calls::{NodeCalls, RelayerCalls};
use tamarack_rpc::guard::{Peer, Policy};
use tamarack_rpc::identity::{Role, check_name};
use tamarack_rpc::internal::*;
use tamarack_rpc::metrics::Scrape;
use tamarack_rpc::server::Daemon;
use tonic::codegen::http::request::Parts;
use tonic::{Request, Response, Status};

use crate::Relayer;

type Reply<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl relayer_server::Relayer for Relayer {
    async fn store(&self, request: Request<StoreRequest>) -> Reply<StoreResponse> {
        RelayerCalls::store(self, bulk::into_message(request)?).await.map(Response::new)
    }

    async fn fetch(&self, request: Request<FetchRequest>) -> Reply<FetchResponse> {
        RelayerCalls::fetch(self, request.into_inner()).await.map(bulk::response)
    }

    async fn help(&self, request: Request<HelpRequest>) -> Reply<HelpResponse> {
        RelayerCalls::help(self, request.into_inner()).await.map(bulk::response)
    }

    async fn rebuild(&self, request: Request<RebuildRequest>) -> Reply<RebuildResponse> {
        RelayerCalls::rebuild(self, request.into_inner()).await.map(Response::new)
    }

    async fn adopt(&self, request: Request<AdoptRequest>) -> Reply<AdoptResponse> {
        RelayerCalls::adopt(self, request.into_inner()).await.map(Response::new)
    }

    async fn survey(&self, request: Request<SurveyRequest>) -> Reply<RackReport> {
        RelayerCalls::survey(self, request.into_inner()).await.map(Response::new)
    }
}

#[tonic::async_trait]
impl node_server::Node for Relayer {
    async fn write(&self, request: Request<WriteRequest>) -> Reply<WriteResponse> {
        NodeCalls::write(self, bulk::into_message(request)?).await.map(Response::new)
    }

    async fn read(&self, request: Request<ReadRequest>) -> Reply<ReadResponse> {
        NodeCalls::read(self, request.into_inner()).await.map(Response::new)
    }

    async fn list(&self, request: Request<ListRequest>) -> Reply<ListResponse> {
        NodeCalls::list(self, request.into_inner()).await.map(Response::new)
    }

    async fn delete(&self, request: Request<DeleteRequest>) -> Reply<DeleteResponse> {
        NodeCalls::delete(self, request.into_inner()).await.map(Response::new)
    }

    async fn scrub(&self, request: Request<ScrubRequest>) -> Reply<ScrubResponse> {
        NodeCalls::scrub(self, request.into_inner()).await.map(Response::new)
    }

    async fn compact(&self, request: Request<CompactRequest>) -> Reply<CompactResponse> {
        NodeCalls::compact(self, request.into_inner()).await.map(Response::new)
    }

    async fn probe(&self, request: Request<ProbeRequest>) -> Reply<NodeReport> {
        NodeCalls::probe(self, request.into_inner()).await.map(Response::new)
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
        scrape.meter(&self.network.counters());
    }
}
