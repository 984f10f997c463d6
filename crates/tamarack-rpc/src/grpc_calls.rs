//! The daemons' [calls](crate::calls) over gRPC. Those that carry stored bytes go through [`bulk`], or if they are
//! small through a pipe.

use bytes::Bytes;
use tonic::Response;

use crate::bulk;
use crate::calls::{Answer, CoordinatorCalls, NodeCalls, RelayerCalls};
use crate::internal::node_client::NodeClient;
use crate::internal::node_heartbeats_client::NodeHeartbeatsClient;
use crate::internal::rack_heartbeats_client::RackHeartbeatsClient;
use crate::internal::relayer_client::RelayerClient;
use crate::internal::replica_client::ReplicaClient;
use crate::internal::*;
use crate::limits::DAEMON_MESSAGE_BYTES;
use crate::peers::Link;
use crate::pipe::Pipes;

/// A call with more stored bytes than this goes alone, where they are not copied.
const PIPED_BYTES: usize = 256 << 10;

/// Calls to one peer for one purpose.
pub(crate) struct Remote {
    link: Box<dyn Fn() -> Link + Send + Sync>,
    writes: Pipes<WriteRequest, WriteResponse>,
    reads: Pipes<ReadRequest, ReadResponse>,
    stores: Pipes<StoreRequest, StoreResponse>,
    fetches: Pipes<FetchRequest, FetchResponse>,
    replica: Pipes<ReplicaRequest, ReplicaResponse>,
}

/// Whether a call should go through a pipe.
fn is_piped(lengths: impl Iterator<Item = usize>) -> bool {
    lengths.fold(0, usize::saturating_add) <= PIPED_BYTES
}

impl Remote {
    pub(crate) fn new(link: Box<dyn Fn() -> Link + Send + Sync>) -> Self {
        let (writes, reads, stores, fetches) = Default::default();
        Self { link, writes, reads, stores, fetches, replica: Pipes::default() }
    }

    fn node(&self) -> NodeClient<Link> {
        NodeClient::new((self.link)()).max_decoding_message_size(DAEMON_MESSAGE_BYTES)
    }

    fn relayer(&self) -> RelayerClient<Link> {
        RelayerClient::new((self.link)()).max_decoding_message_size(DAEMON_MESSAGE_BYTES)
    }
}

#[tonic::async_trait]
impl NodeCalls for Remote {
    async fn write(&self, request: WriteRequest) -> Answer<WriteResponse> {
        if is_piped(request.payload.iter().map(Bytes::len)) {
            return self.writes.call(request, async |requests| self.node().writes(requests).await).await;
        }
        self.node().write(bulk::request(request)).await.map(Response::into_inner)
    }

    async fn read(&self, request: ReadRequest) -> Answer<ReadResponse> {
        // A length of 0 asks for a whole shard, however long.
        let lengths = request.shards.iter().map(|it| if it.length == 0 { usize::MAX } else { it.length as usize });
        if is_piped(lengths) {
            return self.reads.call(request, async |requests| self.node().reads(requests).await).await;
        }
        let mut node = self.node();
        bulk::call(request, |it| node.read(it)).await.map(Response::into_inner)
    }

    async fn list(&self, request: ListRequest) -> Answer<ListResponse> {
        self.node().list(request).await.map(Response::into_inner)
    }

    async fn delete(&self, request: DeleteRequest) -> Answer<DeleteResponse> {
        self.node().delete(request).await.map(Response::into_inner)
    }

    async fn scrub(&self, request: ScrubRequest) -> Answer<ScrubResponse> {
        self.node().scrub(request).await.map(Response::into_inner)
    }

    async fn compact(&self, request: CompactRequest) -> Answer<CompactResponse> {
        self.node().compact(request).await.map(Response::into_inner)
    }

    async fn probe(&self, request: ProbeRequest) -> Answer<NodeReport> {
        self.node().probe(request).await.map(Response::into_inner)
    }
}

#[tonic::async_trait]
impl RelayerCalls for Remote {
    async fn store(&self, request: StoreRequest) -> Answer<StoreResponse> {
        if is_piped(request.payload.iter().map(Bytes::len)) {
            return self.stores.call(request, async |requests| self.relayer().stores(requests).await).await;
        }
        self.relayer().store(bulk::request(request)).await.map(Response::into_inner)
    }

    async fn fetch(&self, request: FetchRequest) -> Answer<FetchResponse> {
        let lengths = request.fetches.iter().flat_map(|it| &it.runs).map(|run| run.length as usize);
        if !request.moving && is_piped(lengths) {
            return self.fetches.call(request, async |requests| self.relayer().fetches(requests).await).await;
        }
        let mut relayer = self.relayer();
        bulk::call(request, |it| relayer.fetch(it)).await.map(Response::into_inner)
    }

    async fn help(&self, request: HelpRequest) -> Answer<HelpResponse> {
        let mut relayer = self.relayer();
        bulk::call(request, |it| relayer.help(it)).await.map(Response::into_inner)
    }

    async fn rebuild(&self, request: RebuildRequest) -> Answer<RebuildResponse> {
        self.relayer().rebuild(request).await.map(Response::into_inner)
    }

    async fn adopt(&self, request: AdoptRequest) -> Answer<AdoptResponse> {
        self.relayer().adopt(request).await.map(Response::into_inner)
    }

    async fn survey(&self, request: SurveyRequest) -> Answer<RackReport> {
        self.relayer().survey(request).await.map(Response::into_inner)
    }

    async fn beat(&self, report: NodeReport) -> Answer<NodeReply> {
        NodeHeartbeatsClient::new((self.link)()).beat(report).await.map(Response::into_inner)
    }
}

#[tonic::async_trait]
impl CoordinatorCalls for Remote {
    async fn beat(&self, report: RackReport) -> Answer<RackReply> {
        RackHeartbeatsClient::new((self.link)()).beat(report).await.map(Response::into_inner)
    }

    async fn replica(&self, request: ReplicaRequest) -> Answer<ReplicaResponse> {
        self.replica.call(request, async |requests| ReplicaClient::new((self.link)()).calls(requests).await).await
    }
}
