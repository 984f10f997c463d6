//! Opens a node's store and its port, and runs its background work until it stops or fails.

use std::sync::Arc;

use futures::future::LocalBoxFuture;
use tamarack_disk::{DataDirectory, DiskError};
use tamarack_rpc::grpc_services;
use tamarack_rpc::neighbours::Services;
use tamarack_rpc::server::Listener;
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::service::Routes;
use tracing::Span;

use crate::config::Config;
use crate::error::NodeError;
use crate::heartbeat::Heart;
use crate::node::Node;
use crate::store::{Store, StoreOptions, link_segments};

/// Runs a node until `stop`.
pub fn run(config: Config, stop: CancellationToken) -> LocalBoxFuture<'static, Result<(), NodeError>> {
    // Boxed, so that it is compiled here and not in the crate that awaits it.
    Box::pin(async move { serve(&config, stop, None).await })
}

/// `open` is dropped once the node has let go of its directory, which can be long after this has returned.
pub(crate) async fn serve(
    config: &Config,
    stop: CancellationToken,
    open: Option<Arc<DropGuard>>,
) -> Result<(), NodeError> {
    let listener = Listener::bind(config.daemon.clone()).await?;
    let to_open = config.clone();
    let span = Span::current();
    let opening = tokio::task::spawn_blocking(move || span.in_scope(|| open_store(&to_open, open)));
    let store = opening.await.map_err(|panic| NodeError::Failed(panic.to_string()))??;
    let node = Arc::new(Node::new(config, &listener, store));
    let heart = Heart::new(config);
    let routes = Routes::new(grpc_services::node(node.clone()));
    let services = Services { node: Some(node.clone()), ..Services::of(node.clone()) };
    tokio::select! {
        biased;
        result = listener.serve(routes, services, stop) => Ok(result?),
        failure = node.store.failure() => {
            heart.complain(node.report(), format!("stopped: {failure}")).await;
            Err(NodeError::Failed(failure))
        }
        refusal = heart.run(&node) => Err(NodeError::Refused(refusal)),
        never = node.watch_over_store() => never,
        never = node.compact_in_background() => never,
    }
}

fn open_store(config: &Config, open: Option<Arc<DropGuard>>) -> Result<Store, NodeError> {
    let Config { spill, reserve_bytes, accept_loss, .. } = *config;
    let shares_process = config.daemon.listen.is_none();
    let options = StoreOptions { spill, reserve_bytes, accept_loss, salvage: false, shares_process };
    let directory = || DataDirectory::open(&config.data, "node", &config.daemon.identity.name);
    match directory().and_then(|directory| Store::open(directory, options, open.clone())) {
        Err(damage @ DiskError::Damaged { .. }) if config.rejoin_empty => {
            let aside = DataDirectory::set_aside(&config.data).map_err(NodeError::Disk)?;
            tracing::warn!(%damage, aside = %aside.display(), "rejoining with a new database");
            let directory = directory().map_err(NodeError::Disk)?;
            if let Err(error) = link_segments(&aside, &config.data) {
                tracing::warn!(%error, "cannot use the segment files that were set aside");
            }
            Store::open(directory, StoreOptions { salvage: true, ..options }, open).map_err(NodeError::Disk)
        }
        Err(damage @ DiskError::Damaged { .. }) => Err(NodeError::Damaged(damage)),
        other => other.map_err(NodeError::Disk),
    }
}
