//! Tells each of the rack's relayers that this node is up, and where.

use futures::future::{FutureExt, join_all, select_all};
use tamarack_rpc::error::describe;
use tamarack_rpc::identity::{Identity, Role};
use tamarack_rpc::internal::node_heartbeats_client::NodeHeartbeatsClient;
use tamarack_rpc::internal::{Ailment, NodeReply, NodeReport, Purpose};
use tamarack_rpc::peers::{HEARTBEAT_INTERVAL, HEARTBEAT_TIMEOUT, Peers, within};
use tonic::Status;

use crate::Node;

/// Runs until a coordinator turns the node away, and returns its reason.
pub(crate) async fn run(node: &Node, peers: &Peers, relayers: &[String]) -> String {
    let loops = relayers.iter().map(|address| report_to(node, peers, address).boxed());
    select_all(loops.chain([std::future::pending().boxed()])).await.0
}

async fn report_to(node: &Node, peers: &Peers, address: &str) -> String {
    let mut reached = None;
    loop {
        let result = beat(node, peers, address, node.report()).await;
        if reached.replace(result.is_ok()) != Some(result.is_ok()) {
            match &result {
                Ok(_) => tracing::info!(address, "reporting to the relayer"),
                Err(status) => tracing::warn!(address, error = describe(status), "cannot reach the relayer"),
            }
        }
        let pause = match result {
            Ok(reply) if !reply.refusal.is_empty() => return reply.refusal,
            Ok(reply) => {
                node.store.note_stamp(reply.stamp.unwrap_or_default());
                HEARTBEAT_INTERVAL
            }
            // A restarted relayer knows no node until it hears from them.
            Err(_) => HEARTBEAT_INTERVAL / 5,
        };
        tokio::time::sleep(pause).await;
    }
}

/// Tells the relayers why the node is stopping, so that `status` can say.
pub(crate) async fn say_last_words(node: &Node, peers: &Peers, relayers: &[String], failure: &str) {
    let report =
        NodeReport { ailment: Ailment::Stalled.into(), complaint: format!("stopped: {failure}"), ..node.report() };
    join_all(relayers.iter().map(|address| beat(node, peers, address, report.clone()))).await;
}

async fn beat(node: &Node, peers: &Peers, address: &str, report: NodeReport) -> Result<NodeReply, Status> {
    let relayer = Identity::new(Role::Relayer, &node.identity.rack, "");
    let mut client = NodeHeartbeatsClient::new(peers.link(address, &relayer, Purpose::Control)?);
    within(HEARTBEAT_TIMEOUT, client.beat(report)).await
}
