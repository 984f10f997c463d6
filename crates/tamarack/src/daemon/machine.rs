//! What `serve`, `rack` and `standalone` have in common: a relayer and its nodes in one process, which outlast its coordinators.

use std::path::PathBuf;

use anyhow::Result;
use futures::future::join_all;
use tamarack_relayer::AddressBook;
use tamarack_rpc::identity::Identity;
use tamarack_rpc::neighbours;
use tamarack_rpc::server::DaemonOptions;
use tokio_util::sync::CancellationToken;

use super::node::StorageArgs;

#[derive(clap::Args)]
pub(super) struct NodesArgs {
    /// While this folder has a file with a node's name, that node is stopped, and its disk can be unmounted
    #[arg(long, env = "TAMARACK_OFFLINE", value_name = "DIR")]
    offline: Option<PathBuf>,
    #[command(flatten)]
    storage: StorageArgs,
}

/// A node, and its data directory.
pub(super) struct Disk {
    pub(super) node: Identity,
    pub(super) data: PathBuf,
    /// Where its file system was last mounted, if that is known.
    pub(super) mount_point: Option<PathBuf>,
}

/// A relayer and its nodes.
pub(super) struct Rack {
    /// It is ready once it listens, and each node has been tried.
    pub(super) relayer: DaemonOptions,
    pub(super) coordinators: AddressBook,
    pub(super) disks: Vec<Disk>,
}

impl NodesArgs {
    /// The file that keeps a node stopped for as long as it exists.
    pub(super) fn offline_file(&self, node: &str) -> Option<PathBuf> {
        self.offline.as_ref().map(|folder| folder.join(node))
    }

    /// Runs `rack` until `work` has ended, since a coordinator's last requests and last backup need the nodes.
    pub(super) async fn run_beside(&self, rack: Rack, work: impl Future<Output = Result<()>>) -> Result<()> {
        let stop_rack = CancellationToken::new();
        let work = async { work.await.map(|()| stop_rack.cancel()) };
        tokio::try_join!(self.run(rack, stop_rack.clone()), work).map(drop)
    }

    /// Runs `rack` until `stop`.
    pub(super) async fn run(&self, rack: Rack, stop: CancellationToken) -> Result<()> {
        let Rack { mut relayer, coordinators, disks } = rack;
        let ready = std::mem::take(&mut relayer.ready);
        let relayers = vec![neighbours::address(&relayer.identity.name)];
        let node_count = Some(disks.len());
        let keep = |Disk { node, data, mount_point }| {
            let offline = self.offline_file(&node.name);
            let config = self.storage.config(relayer.neighbour(node), data, relayers.clone());
            (config.daemon.ready.clone().cancelled_owned(), tamarack_node::keep(config, offline, mount_point))
        };
        let (tried, keepers): (Vec<_>, Vec<_>) = disks.into_iter().map(keep).unzip();
        let listening = relayer.ready.clone();
        let run_nodes = async {
            listening.cancelled().await;
            tokio::join!(join_all(keepers), async {
                join_all(tried).await;
                ready.cancel()
            })
        };
        let config = tamarack_relayer::Config { daemon: relayer, coordinators, node_count };
        // The nodes outlast the relayer, whose last calls need them.
        tokio::select! {
            outcome = tamarack_relayer::run(config, stop) => Ok(outcome?),
            _ = run_nodes => Ok(()),
        }
    }
}
