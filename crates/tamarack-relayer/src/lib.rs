//! The relayer: its rack's only door, and the place where the rack's share of the coding is done.
//!
//! It keeps nothing that a restart or a second relayer would miss. Each request names the nodes
//! and checksums that it concerns, and nodes say where they are in their heartbeats.
//!
//! | Module | Job |
//! |---|---|
//! | `nodes` | the rack's nodes: who is up, and calls to them |
//! | `share` | one rack's share of some stripes, checked; reading and writing its shards |
//! | `store`, `fetch` | puts with local parities; reads with in-rack decoding |
//! | `help`, `rebuild` | the two ends of a repair |
//! | `adopt` | copies for draining and rebalancing |
//! | `heartbeat` | reports to the coordinators |
//! | `service`, `proxy` | the gRPC handlers; a coordinator's calls to single nodes |

mod adopt;
mod fetch;
mod heartbeat;
mod help;
mod nodes;
mod proxy;
mod rebuild;
mod service;
mod share;
mod store;

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::future::LocalBoxFuture;
use parking_lot::Mutex;
use tamarack_code::{Code, Profile};
use tamarack_rpc::identity::{Identity, Role};
use tamarack_rpc::internal::node_heartbeats_server::NodeHeartbeatsServer;
use tamarack_rpc::internal::node_server::NodeServer;
use tamarack_rpc::internal::relayer_client::RelayerClient;
use tamarack_rpc::internal::relayer_server::RelayerServer;
use tamarack_rpc::internal::{Purpose, Route};
use tamarack_rpc::limits::DAEMON_MESSAGE_BYTES;
use tamarack_rpc::peers::{Link, Peers, relayer_client};
use tamarack_rpc::server::{DaemonOptions, Listener};
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::service::Routes;

use heartbeat::Reporter;
use nodes::Nodes;

/// For a call to another rack that asks nothing of a third.
const RACK_DEADLINE: Duration = Duration::from_secs(20);

/// How to run a relayer.
#[derive(Debug, Clone)]
pub struct Config {
    /// Who it is and where it listens.
    pub daemon: DaemonOptions,
    /// The addresses of every coordinator.
    pub coordinators: Vec<String>,
}

struct Relayer {
    identity: Identity,
    peers: Arc<Peers>,
    nodes: Nodes,
    reporter: Reporter,
    codes: Mutex<HashMap<Profile, Arc<Code>>>,
}

impl Relayer {
    fn code(&self, profile: Profile) -> Arc<Code> {
        Arc::clone(self.codes.lock().entry(profile).or_insert_with(|| Arc::new(Code::new(profile))))
    }

    /// A client of another rack's relayer.
    fn remote(&self, route: &Route, purpose: Purpose) -> Result<RelayerClient<Link>, Status> {
        let peer = Identity::new(Role::Relayer, &route.rack_name, "");
        Ok(relayer_client(self.peers.link(&route.address, &peer, purpose)?))
    }
}

/// Runs a relayer until `stop`.
pub fn run(config: Config, stop: CancellationToken) -> LocalBoxFuture<'static, io::Result<()>> {
    // Boxed, so that it is compiled here and not in the crate that awaits it.
    Box::pin(serve(config, stop))
}

async fn serve(config: Config, stop: CancellationToken) -> io::Result<()> {
    let listener = Listener::bind(config.daemon.clone()).await?;
    let (identity, peers) = (config.daemon.identity, Arc::new(listener.peers()));
    let relayer = Arc::new(Relayer {
        nodes: Nodes::new(&identity.rack, Arc::clone(&peers)),
        reporter: Reporter::new(listener.address()),
        codes: Mutex::default(),
        identity,
        peers,
    });
    let routes =
        Routes::new(RelayerServer::from_arc(Arc::clone(&relayer)).max_decoding_message_size(DAEMON_MESSAGE_BYTES))
            .add_service(NodeServer::from_arc(Arc::clone(&relayer)).max_decoding_message_size(DAEMON_MESSAGE_BYTES))
            .add_service(NodeHeartbeatsServer::from_arc(Arc::clone(&relayer)));
    tokio::select! {
        result = listener.serve(routes, relayer.clone(), stop) => result?,
        () = relayer.report_forever(&config.coordinators) => {}
    }
    // The meter's last figures would otherwise be lost.
    relayer.report_once(&config.coordinators).await;
    Ok(())
}
