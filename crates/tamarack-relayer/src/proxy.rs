//! Passes a coordinator's calls on to the node that each one names.

use std::sync::Arc;
use std::time::Duration;

use tamarack_rpc::calls::{Answer, NodeCalls, in_time};
use tamarack_rpc::internal::{
    CompactRequest, CompactResponse, DeleteRequest, DeleteResponse, ListRequest, ListResponse, NodeReport,
    ProbeRequest, Purpose, ReadRequest, ReadResponse, ScrubRequest, ScrubResponse, Target, WriteRequest, WriteResponse,
};
use tonic::Status;

use crate::Relayer;

/// The coordinator's own deadline is shorter, and cancels the call.
const DEADLINE: Duration = Duration::from_secs(120);

impl Relayer {
    fn target(&self, target: &Option<Target>, purpose: Purpose) -> Answer<Arc<dyn NodeCalls>> {
        self.nodes.client(target.as_ref().map_or("", |target| &target.node), purpose)
    }
}

/// The only bytes that a coordinator reads and writes on single nodes are those of the metadata's backup.
#[tonic::async_trait]
impl NodeCalls for Relayer {
    async fn write(&self, request: WriteRequest) -> Answer<WriteResponse> {
        in_time(DEADLINE, self.target(&request.target, Purpose::Metadata)?.write(request)).await
    }

    async fn read(&self, request: ReadRequest) -> Answer<ReadResponse> {
        in_time(DEADLINE, self.target(&request.target, Purpose::Metadata)?.read(request)).await
    }

    async fn list(&self, request: ListRequest) -> Answer<ListResponse> {
        in_time(DEADLINE, self.target(&request.target, Purpose::Control)?.list(request)).await
    }

    async fn delete(&self, request: DeleteRequest) -> Answer<DeleteResponse> {
        in_time(DEADLINE, self.target(&request.target, Purpose::Control)?.delete(request)).await
    }

    async fn scrub(&self, request: ScrubRequest) -> Answer<ScrubResponse> {
        in_time(DEADLINE, self.target(&request.target, Purpose::Control)?.scrub(request)).await
    }

    async fn compact(&self, request: CompactRequest) -> Answer<CompactResponse> {
        in_time(DEADLINE, self.target(&request.target, Purpose::Control)?.compact(request)).await
    }

    async fn probe(&self, _: ProbeRequest) -> Answer<NodeReport> {
        Err(Status::invalid_argument("a relayer probes its nodes together; call Survey"))
    }
}
