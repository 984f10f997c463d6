//! What the coordinator listens with.
//!
//! | Module | Job |
//! |---|---|
//! | `objects`, `admin` | the gRPC handlers, and who may call them |
//! | `dashboard`, `metrics` | the page and the JSON behind it; the Prometheus figures |
//! | `bearer`, `call` | a request's access key; what it may do to a bucket, and a copy |
//! | `http` | an HTTP listener, for the dashboard and for S3 |

mod admin;
mod bearer;
mod call;
pub(crate) mod dashboard;
pub(crate) mod http;
mod metrics;
mod objects;

use std::sync::Arc;

use tamarack_cluster::ProfileChoice;
use tamarack_metadata::with_one_read_point;
use tamarack_rpc::api::Access;
use tamarack_rpc::api::admin_server::{self, AdminServer};
use tamarack_rpc::api::objects_server::{self, ObjectsServer};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::grpc_services;
use tamarack_rpc::guard::{Peer, Policy};
use tamarack_rpc::identity::Role;
use tamarack_rpc::internal::joining_server::{self, JoiningServer};
use tamarack_rpc::internal::rack_heartbeats_server::{self, RackHeartbeatsServer};
use tamarack_rpc::internal::replica_server;
use tamarack_rpc::limits::CLIENT_MESSAGE_BYTES;
use tamarack_rpc::origin::Proxies;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::service::{LayerExt, Routes};
use tower::util::MapFutureLayer;

use crate::layers::Coordinator;

/// Anyone may send one, and it holds little more than a certificate.
const JOIN_REQUEST_BYTES: usize = 8 << 10;

type Reply<T> = Result<tonic::Response<T>, Status>;

/// `None` if a request has left it empty.
fn parse_profile(text: &str) -> crate::Result<Option<ProfileChoice>> {
    let profile = Some(text).filter(|it| !it.is_empty()).map(str::parse::<ProfileChoice>).transpose();
    profile.map_err(|error| ErrorKind::Invalid.because(error.to_string()))
}

/// The gRPC services of one coordinator. Once the token is cancelled, they serve only other daemons.
#[derive(Clone)]
pub(crate) struct Grpc(pub(crate) Arc<Coordinator>, pub(crate) CancellationToken, pub(crate) Proxies);

impl Grpc {
    pub(crate) fn routes(&self) -> Routes {
        let objects = ObjectsServer::new(self.clone()).max_decoding_message_size(CLIENT_MESSAGE_BYTES);
        Routes::new(MapFutureLayer::new(with_one_read_point).named_layer(objects))
            .add_service(grpc_services::replica(self.0.clone()))
            .add_service(AdminServer::new(self.clone()))
            .add_service(JoiningServer::new(self.clone()).max_decoding_message_size(JOIN_REQUEST_BYTES))
            .add_service(RackHeartbeatsServer::new(self.clone()))
    }
}

/// A key is checked here. Its right to a bucket is checked by the handler, which knows the bucket.
#[tonic::async_trait]
impl Policy for Grpc {
    async fn admit(
        &self,
        service: &str,
        method: &str,
        peer: &Peer,
        request: &mut ::http::request::Parts,
    ) -> Result<(), Status> {
        if service == rack_heartbeats_server::SERVICE_NAME {
            return peer.require(|caller| caller.role == Role::Relayer);
        } else if service == replica_server::SERVICE_NAME {
            return peer.require(|caller| caller.role == Role::Coordinator);
        } else if self.1.is_cancelled() {
            return Err(ErrorKind::Unavailable.because("this coordinator is stopping").into());
        } else if service == joining_server::SERVICE_NAME {
            // The request's token is all that a new machine has.
            return Ok(());
        }
        let caller = bearer::authenticate(&self.0.store.keys, &request.headers).await?;
        match (service, method) {
            (admin_server::SERVICE_NAME, "Status" | "Traffic" | "Locate") => caller.require_on_cluster(Access::Read)?,
            (admin_server::SERVICE_NAME, _) => caller.require_on_cluster(Access::Admin)?,
            (objects_server::SERVICE_NAME, _) => {}
            _ => caller.require_key()?,
        }
        request.extensions.insert(caller);
        Ok(())
    }
}
