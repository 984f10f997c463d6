//! Passes a coordinator's calls on to the node that each one names.

use std::time::Duration;

use tamarack_rpc::bulk;
use tamarack_rpc::internal::{
    CompactRequest, CompactResponse, DeleteRequest, DeleteResponse, ListRequest, ListResponse, NodeReport,
    ProbeRequest, Purpose, ReadRequest, ReadResponse, ScrubRequest, ScrubResponse, WriteRequest, WriteResponse,
    node_server,
};
use tamarack_rpc::peers::within;
use tonic::{Request, Response, Status};

use crate::Relayer;

/// The coordinator's own deadline is shorter, and cancels the call.
const DEADLINE: Duration = Duration::from_secs(120);

type Reply<T> = Result<Response<T>, Status>;

macro_rules! forward {
    ($relayer:ident, $method:ident, $request:ident, $purpose:ident) => {{
        let request = bulk::into_message($request)?;
        let node = request.target.as_ref().map_or("", |target| &target.node);
        let mut client = $relayer.nodes.client(node, Purpose::$purpose)?;
        within(DEADLINE, client.$method(request)).await.map(Response::new)
    }};
}

/// The only bytes that a coordinator reads and writes on single nodes are its journal's.
#[tonic::async_trait]
impl node_server::Node for Relayer {
    async fn write(&self, request: Request<WriteRequest>) -> Reply<WriteResponse> {
        forward!(self, write, request, Metadata)
    }

    async fn read(&self, request: Request<ReadRequest>) -> Reply<ReadResponse> {
        forward!(self, read, request, Metadata)
    }

    async fn list(&self, request: Request<ListRequest>) -> Reply<ListResponse> {
        forward!(self, list, request, Control)
    }

    async fn delete(&self, request: Request<DeleteRequest>) -> Reply<DeleteResponse> {
        forward!(self, delete, request, Control)
    }

    async fn scrub(&self, request: Request<ScrubRequest>) -> Reply<ScrubResponse> {
        forward!(self, scrub, request, Control)
    }

    async fn compact(&self, request: Request<CompactRequest>) -> Reply<CompactResponse> {
        forward!(self, compact, request, Control)
    }

    async fn probe(&self, _: Request<ProbeRequest>) -> Reply<NodeReport> {
        Err(Status::invalid_argument("a relayer probes its nodes together; call Survey"))
    }
}
