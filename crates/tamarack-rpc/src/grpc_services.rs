//! The daemons' [calls](crate::calls), served over gRPC. Those that carry stored bytes come through [`bulk`], or if
//! they are small through a pipe.

use std::sync::Arc;

use tonic::{Request, Response, Streaming};

use crate::bulk;
use crate::calls::{Answer, CoordinatorCalls, NodeCalls, RelayerCalls};
use crate::internal::node_server::{self, NodeServer};
use crate::internal::relayer_server::{self, RelayerServer};
use crate::internal::replica_server::{self, ReplicaServer};
use crate::internal::*;
use crate::limits::DAEMON_MESSAGE_BYTES;
use crate::pipe::{self, Answers};

type Reply<T> = Answer<Response<T>>;

/// The `Node` service of a node, or of a relayer that passes its calls on.
pub fn node(calls: Arc<dyn NodeCalls>) -> NodeServer<impl node_server::Node> {
    NodeServer::new(calls).max_decoding_message_size(DAEMON_MESSAGE_BYTES)
}

/// The `Relayer` service.
pub fn relayer(calls: Arc<dyn RelayerCalls>) -> RelayerServer<impl relayer_server::Relayer> {
    RelayerServer::new(calls).max_decoding_message_size(DAEMON_MESSAGE_BYTES)
}

/// The `Replica` service of a coordinator.
pub fn replica(calls: Arc<dyn CoordinatorCalls>) -> ReplicaServer<impl replica_server::Replica> {
    ReplicaServer::new(calls).max_decoding_message_size(DAEMON_MESSAGE_BYTES)
}

/// Serves a pipe with the method `$call` of `$calls`, which gRPC names `$path`.
macro_rules! piped {
    ($calls:ident.$call:ident($requests:ident), $path:literal) => {{
        let calls = Arc::clone($calls);
        Ok(pipe::serve($requests, $path, move |request| {
            let calls = Arc::clone(&calls);
            async move { (*calls).$call(request).await }
        }))
    }};
}

#[tonic::async_trait]
impl node_server::Node for Arc<dyn NodeCalls> {
    type WritesStream = Answers<WriteResponse>;
    type ReadsStream = Answers<ReadResponse>;

    async fn write(&self, request: Request<WriteRequest>) -> Reply<WriteResponse> {
        (**self).write(bulk::into_message(request)?).await.map(Response::new)
    }

    async fn read(&self, request: Request<ReadRequest>) -> Reply<ReadResponse> {
        (**self).read(request.into_inner()).await.map(bulk::response)
    }

    async fn writes(&self, requests: Request<Streaming<WriteRequest>>) -> Reply<Self::WritesStream> {
        piped!(self.write(requests), "/tamarack.internal.v1.Node/Write")
    }

    async fn reads(&self, requests: Request<Streaming<ReadRequest>>) -> Reply<Self::ReadsStream> {
        piped!(self.read(requests), "/tamarack.internal.v1.Node/Read")
    }

    async fn list(&self, request: Request<ListRequest>) -> Reply<ListResponse> {
        (**self).list(request.into_inner()).await.map(Response::new)
    }

    async fn delete(&self, request: Request<DeleteRequest>) -> Reply<DeleteResponse> {
        (**self).delete(request.into_inner()).await.map(Response::new)
    }

    async fn scrub(&self, request: Request<ScrubRequest>) -> Reply<ScrubResponse> {
        (**self).scrub(request.into_inner()).await.map(Response::new)
    }

    async fn compact(&self, request: Request<CompactRequest>) -> Reply<CompactResponse> {
        (**self).compact(request.into_inner()).await.map(Response::new)
    }

    async fn probe(&self, request: Request<ProbeRequest>) -> Reply<NodeReport> {
        (**self).probe(request.into_inner()).await.map(Response::new)
    }
}

#[tonic::async_trait]
impl relayer_server::Relayer for Arc<dyn RelayerCalls> {
    type StoresStream = Answers<StoreResponse>;
    type FetchesStream = Answers<FetchResponse>;

    async fn store(&self, request: Request<StoreRequest>) -> Reply<StoreResponse> {
        (**self).store(bulk::into_message(request)?).await.map(Response::new)
    }

    async fn fetch(&self, request: Request<FetchRequest>) -> Reply<FetchResponse> {
        (**self).fetch(request.into_inner()).await.map(bulk::response)
    }

    async fn stores(&self, requests: Request<Streaming<StoreRequest>>) -> Reply<Self::StoresStream> {
        piped!(self.store(requests), "/tamarack.internal.v1.Relayer/Store")
    }

    async fn fetches(&self, requests: Request<Streaming<FetchRequest>>) -> Reply<Self::FetchesStream> {
        piped!(self.fetch(requests), "/tamarack.internal.v1.Relayer/Fetch")
    }

    async fn help(&self, request: Request<HelpRequest>) -> Reply<HelpResponse> {
        (**self).help(request.into_inner()).await.map(bulk::response)
    }

    async fn rebuild(&self, request: Request<RebuildRequest>) -> Reply<RebuildResponse> {
        (**self).rebuild(request.into_inner()).await.map(Response::new)
    }

    async fn adopt(&self, request: Request<AdoptRequest>) -> Reply<AdoptResponse> {
        (**self).adopt(request.into_inner()).await.map(Response::new)
    }

    async fn survey(&self, request: Request<SurveyRequest>) -> Reply<RackReport> {
        (**self).survey(request.into_inner()).await.map(Response::new)
    }
}

#[tonic::async_trait]
impl replica_server::Replica for Arc<dyn CoordinatorCalls> {
    type CallsStream = Answers<ReplicaResponse>;

    async fn calls(&self, requests: Request<Streaming<ReplicaRequest>>) -> Reply<Self::CallsStream> {
        piped!(self.replica(requests), "/tamarack.internal.v1.Replica/Call")
    }
}
