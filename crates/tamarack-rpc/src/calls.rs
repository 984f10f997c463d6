//! The calls that daemons make to each other, apart from the transport that carries them.
//!
//! [`Peers`](crate::peers::Peers) carries them over gRPC or [within a process](crate::neighbours), and the simulation in its own way.

use std::sync::Arc;

pub use tamarack_api::channel::in_time;
use tonic::Status;

use crate::identity::Identity;
use crate::internal::{
    AdoptRequest, AdoptResponse, CompactRequest, CompactResponse, Counter, DeleteRequest, DeleteResponse, FetchRequest,
    FetchResponse, HelpRequest, HelpResponse, ListRequest, ListResponse, NodeReply, NodeReport, ProbeRequest, Purpose,
    RackReply, RackReport, ReadRequest, ReadResponse, RebuildRequest, RebuildResponse, ReplicaRequest, ReplicaResponse,
    ScrubRequest, ScrubResponse, StoreRequest, StoreResponse, SurveyRequest, WriteRequest, WriteResponse,
};

/// What comes of a call.
pub type Answer<T> = Result<T, Status>;

/// A node, or a relayer that passes each call on to the node that it names. `node.proto` explains the calls.
#[tonic::async_trait]
#[expect(missing_docs)]
pub trait NodeCalls: Send + Sync {
    async fn write(&self, request: WriteRequest) -> Answer<WriteResponse>;
    async fn read(&self, request: ReadRequest) -> Answer<ReadResponse>;
    async fn list(&self, request: ListRequest) -> Answer<ListResponse>;
    async fn delete(&self, request: DeleteRequest) -> Answer<DeleteResponse>;
    async fn scrub(&self, request: ScrubRequest) -> Answer<ScrubResponse>;
    async fn compact(&self, request: CompactRequest) -> Answer<CompactResponse>;
    async fn probe(&self, request: ProbeRequest) -> Answer<NodeReport>;
}

/// A relayer. `relayer.proto` explains the calls.
#[tonic::async_trait]
#[expect(missing_docs)]
pub trait RelayerCalls: Send + Sync {
    async fn store(&self, request: StoreRequest) -> Answer<StoreResponse>;
    async fn fetch(&self, request: FetchRequest) -> Answer<FetchResponse>;
    async fn help(&self, request: HelpRequest) -> Answer<HelpResponse>;
    async fn rebuild(&self, request: RebuildRequest) -> Answer<RebuildResponse>;
    async fn adopt(&self, request: AdoptRequest) -> Answer<AdoptResponse>;
    async fn survey(&self, request: SurveyRequest) -> Answer<RackReport>;
    /// Takes a node's heartbeat.
    async fn beat(&self, report: NodeReport) -> Answer<NodeReply>;
}

/// A coordinator, as relayers and other coordinators see it.
#[tonic::async_trait]
pub trait CoordinatorCalls: Send + Sync {
    /// Takes a rack's heartbeat.
    async fn beat(&self, report: RackReport) -> Answer<RackReply>;
    /// Takes a call for its copy of the metadata. `replica.proto` explains those.
    async fn replica(&self, request: ReplicaRequest) -> Answer<ReplicaResponse>;
}

/// One daemon's way to the others. Its traffic is metered under the purpose that is given.
pub trait Network: Send + Sync {
    /// The node or relayer at `address`, which must prove that it is `peer`.
    fn node(&self, address: &str, peer: &Identity, purpose: Purpose) -> Answer<Arc<dyn NodeCalls>>;

    /// The relayer at `address`, which must prove that it is of `rack`.
    fn relayer(&self, address: &str, rack: &str, purpose: Purpose) -> Answer<Arc<dyn RelayerCalls>>;

    /// The coordinator at `address`.
    fn coordinator(&self, address: &str, purpose: Purpose) -> Answer<Arc<dyn CoordinatorCalls>>;

    /// What has been carried so far.
    fn counters(&self) -> Vec<Counter>;
}
