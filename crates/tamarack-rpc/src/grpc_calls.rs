//! The daemons' [calls](crate::calls) over gRPC. Those that carry stored bytes go through [`bulk`].

use std::sync::Arc;

use tonic::Response;

use crate::bulk;
use crate::calls::{Answer, CoordinatorCalls, Network, NodeCalls, RelayerCalls};
use crate::identity::{Identity, Role};
use crate::internal::node_client::NodeClient;
use crate::internal::rack_heartbeats_client::RackHeartbeatsClient;
use crate::internal::relayer_client::RelayerClient;
use crate::internal::*;
use crate::limits::DAEMON_MESSAGE_BYTES;
use crate::peers::{Link, Peers};

struct Remote(Link);

impl Remote {
    fn node(&self) -> NodeClient<Link> {
        NodeClient::new(self.0.clone()).max_decoding_message_size(DAEMON_MESSAGE_BYTES)
    }

    fn relayer(&self) -> RelayerClient<Link> {
        RelayerClient::new(self.0.clone()).max_decoding_message_size(DAEMON_MESSAGE_BYTES)
    }
}

impl Network for Peers {
    fn node(&self, address: &str, peer: &Identity, purpose: Purpose) -> Answer<Arc<dyn NodeCalls>> {
        Ok(Arc::new(Remote(self.link(address, peer, purpose)?)))
    }

    fn relayer(&self, address: &str, rack: &str, purpose: Purpose) -> Answer<Arc<dyn RelayerCalls>> {
        Ok(Arc::new(Remote(self.link(address, &Identity::new(Role::Relayer, rack, ""), purpose)?)))
    }

    fn coordinator(&self, address: &str) -> Answer<Arc<dyn CoordinatorCalls>> {
        Ok(Arc::new(Remote(self.link(address, &Identity::coordinator(""), Purpose::Control)?)))
    }

    fn counters(&self) -> Vec<Counter> {
        self.meter().counters()
    }
}

#[tonic::async_trait]
impl NodeCalls for Remote {
    async fn write(&self, request: WriteRequest) -> Answer<WriteResponse> {
        self.node().write(bulk::request(request)).await.map(Response::into_inner)
    }

    async fn read(&self, request: ReadRequest) -> Answer<ReadResponse> {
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
        self.relayer().store(bulk::request(request)).await.map(Response::into_inner)
    }

    async fn fetch(&self, request: FetchRequest) -> Answer<FetchResponse> {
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
}

#[tonic::async_trait]
impl CoordinatorCalls for Remote {
    async fn beat(&self, report: RackReport) -> Answer<RackReply> {
        RackHeartbeatsClient::new(self.0.clone()).beat(report).await.map(Response::into_inner)
    }
}
