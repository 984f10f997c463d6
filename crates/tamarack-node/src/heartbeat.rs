//! Tells each of the rack's relayers that this node is up, and where, or why it is not.

use futures::future::{FutureExt, join_all, select_all};
use tamarack_rpc::calls::{Answer, Network, in_time};
use tamarack_rpc::identity::Role;
use tamarack_rpc::internal::{Ailment, NodeReply, NodeReport, Purpose};
use tamarack_rpc::peers::{ContactLog, HEARTBEAT_INTERVAL, HEARTBEAT_TIMEOUT, Peers};

use crate::config::Config;
use crate::node::Node;

pub(crate) struct Heart<'a> {
    config: &'a Config,
    peers: Peers,
}

impl<'a> Heart<'a> {
    pub(crate) fn new(config: &'a Config) -> Self {
        Self { config, peers: config.daemon.peers() }
    }

    /// Runs until a coordinator turns the node away, and returns its reason.
    pub(crate) async fn run(&self, node: &Node) -> String {
        let loops = self.config.relayers.iter().map(|address| self.report_to(node, address).boxed());
        select_all(loops.chain([std::future::pending().boxed()])).await.0
    }

    async fn report_to(&self, node: &Node, address: &str) -> String {
        let mut log = ContactLog::default();
        loop {
            node.store.look().await;
            let result = self.beat(address, node.report()).await;
            log.note(Role::Relayer, address, &result);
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

    /// Tells the relayers why the node does not serve, so that `status` can say.
    pub(crate) async fn complain(&self, report: NodeReport, complaint: String) {
        let report = NodeReport { ailment: Ailment::Stalled.into(), complaint, ..report };
        join_all(self.config.relayers.iter().map(|address| self.beat(address, report.clone()))).await;
    }

    async fn beat(&self, address: &str, report: NodeReport) -> Answer<NodeReply> {
        let relayer = self.peers.relayer(address, &self.config.daemon.identity.rack, Purpose::Control)?;
        in_time(HEARTBEAT_TIMEOUT, relayer.beat(report)).await
    }
}
