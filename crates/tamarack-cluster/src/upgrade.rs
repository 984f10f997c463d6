//! Moves the cluster to the newest format once every daemon can read it.
//!
//! The metadata's own store is closed to older versions first, then the format is recorded, and each
//! node follows when it next hears from a coordinator. A crash between those steps only repeats them.

use tamarack_metadata::{Metadata, Transaction, tables};
use tamarack_rpc::api::NodeState;
use tamarack_rpc::record::FORMAT;

use crate::Result;
use crate::cluster::Cluster;
use crate::topology::Topology;

/// Raises the format, if it is old and every daemon is ready.
pub async fn raise_format(cluster: &Cluster, metadata: &Metadata) -> Result<()> {
    let topology = cluster.serving()?;
    if topology.map.format >= FORMAT
        || !racks_are_ready(&topology)
        || metadata.all(tables::BEATS.scan()).await?.iter().any(|(_, session)| session.record.format < FORMAT)
    {
        return Ok(());
    }
    metadata.raise_format(FORMAT).await?;
    let mut transaction = Transaction::new();
    topology.map.advance(&mut transaction).put_number(&tables::FORMAT, FORMAT.into());
    if metadata.commit(transaction).await?.applied() {
        tracing::info!(format = FORMAT, "every daemon is upgraded, so the cluster writes the new format");
    }
    cluster.refresh_map().await.map(drop)
}

/// A node that is down is waited for, unless it has left the cluster and holds no slot.
fn racks_are_ready(topology: &Topology) -> bool {
    let has_left = |name: &String, state: NodeState| {
        let written_off = state == NodeState::Gone || (state != NodeState::Up && topology.is_draining(name));
        written_off && topology.map.slots().all(|(_, _, node)| node != name)
    };
    topology.view.relayers.values().all(|relayer| !relayer.up || relayer.format >= FORMAT)
        && topology.view.nodes.iter().all(|(name, node)| node.report.format >= FORMAT || has_left(name, node.state))
}
