//! What the coordinator listens with.
//!
//! | Module | Job |
//! |---|---|
//! | `objects`, `admin` | the gRPC handlers, and who may call them |
//! | `dashboard` | the page and the JSON behind it |
//! | `http` | an HTTP listener, for the dashboard and for S3 |

mod admin;
pub(crate) mod dashboard;
pub(crate) mod http;
mod objects;

use std::sync::Arc;

use tamarack_rpc::api::Access;
use tamarack_rpc::api::admin_server::{self, AdminServer};
use tamarack_rpc::api::objects_server::ObjectsServer;
use tamarack_rpc::guard::{Peer, Policy};
use tamarack_rpc::identity::Role;
use tamarack_rpc::internal::rack_heartbeats_server::{self, RackHeartbeatsServer};
use tamarack_rpc::limits::CLIENT_MESSAGE_BYTES;
use tonic::Status;
use tonic::service::Routes;

use crate::{Coordinator, EVERY_BUCKET};

type Reply<T> = Result<tonic::Response<T>, Status>;

#[derive(Clone)]
struct Grpc(Arc<Coordinator>);

pub(crate) fn routes(coordinator: &Arc<Coordinator>) -> Routes {
    let grpc = Grpc(Arc::clone(coordinator));
    Routes::new(ObjectsServer::new(grpc.clone()).max_decoding_message_size(CLIENT_MESSAGE_BYTES))
        .add_service(AdminServer::new(grpc.clone()))
        .add_service(RackHeartbeatsServer::new(grpc))
}

/// A key is checked here. Its right to a bucket is checked by the handler, which knows the bucket.
#[tonic::async_trait]
impl Policy for Coordinator {
    async fn admit(
        &self,
        service: &str,
        method: &str,
        peer: &Peer,
        request: &mut ::http::request::Parts,
    ) -> Result<(), Status> {
        if service == rack_heartbeats_server::SERVICE_NAME {
            return peer.require(|caller| caller.role == Role::Relayer);
        }
        let caller = self.authenticate(&request.headers).await?;
        match (service, method) {
            (admin_server::SERVICE_NAME, "Status" | "Traffic" | "Locate") => {
                caller.require(Access::Read, EVERY_BUCKET)?
            }
            (admin_server::SERVICE_NAME, _) => caller.require(Access::Admin, EVERY_BUCKET)?,
            _ => drop(request.extensions.insert(caller)),
        }
        Ok(())
    }
}
