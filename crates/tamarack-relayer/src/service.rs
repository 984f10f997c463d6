//! Nodes' heartbeats, who may make which call, and the metrics.

use tamarack_rpc::api::tickets_server;
use tamarack_rpc::guard::{Peer, Policy};
use tamarack_rpc::identity::{Role, check_name};
use tamarack_rpc::internal::{NodeReply, NodeReport, node_heartbeats_server, relayer_server};
use tamarack_rpc::metrics::Scrape;
use tamarack_rpc::server::Daemon;
use tonic::codegen::http::request::Parts;
use tonic::{Request, Response, Status};

use crate::Relayer;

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
        scrape.meter(&self.counters());
    }
}
