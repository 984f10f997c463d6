//! A rack in one process: its relayer, a node for each data directory, and perhaps a coordinator.

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};

use futures::future::join_all;
use tamarack_rpc::identity::{Identity, Role, check_name};
use tamarack_rpc::neighbours;
use tamarack_rpc::server::DaemonOptions;
use tamarack_site::model::values::{address, check_apart, check_directories, data_directory};
use tamarack_site::model::{RELAYER_PORT, names};
use tokio_util::sync::CancellationToken;

use super::hosted::{self, HostedArgs};
use super::node::StorageArgs;
use super::process::{ProcessArgs, Started, name, rack_name};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The rack's name, such as that of its machine. Its relayer is RACK-relayer, and must be the rack's only one
    #[arg(long, env = "TAMARACK_RACK", value_parser = rack_name)]
    rack: String,
    /// A data directory on each disk. Their nodes are RACKn1, RACKn2 and so on, so keep the order
    #[arg(long, required = true, num_args = 1.., value_name = "DIR", value_parser = data_directory())]
    data: Vec<PathBuf>,
    /// Other names for those nodes, in the same order and separated by commas
    #[arg(long, env = "TAMARACK_NODE_NAMES", value_name = "NAMES", value_delimiter = ',', value_parser = name)]
    node_names: Vec<String>,
    /// Every coordinator, separated by commas
    #[arg(long, env = "TAMARACK_COORDINATOR", default_value = "127.0.0.1:7420", value_name = "HOST:PORT", value_delimiter = ',', value_parser = address)]
    coordinator: Vec<String>,
    #[command(flatten)]
    nodes: NodesArgs,
    #[command(flatten)]
    process: ProcessArgs,
    #[command(flatten)]
    hosted: HostedArgs,
}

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
}

impl Args {
    pub(super) async fn run(self) -> Result<()> {
        let rack = &self.rack;
        let count = self.data.len();
        check_directories(&self.data)?;
        check_apart(self.data.iter().chain(&self.hosted.coordinator_data))?;
        let nodes: Vec<Identity> = match self.node_names.len() {
            0 => (1..=count).map(|number| names::node(rack, number)).collect(),
            _ => self.node_names.iter().map(|name| Identity::new(Role::Node, rack, name)).collect(),
        };
        let relayer = names::relayer(rack, 1);
        check_name(&relayer.name).map_err(|reason| anyhow!("the rack's name is too long: {reason}"))?;
        let names: BTreeSet<&String> = nodes.iter().chain([&relayer]).map(|it| &it.name).collect();
        ensure!(
            nodes.len() == count && names.len() == count + 1,
            "--node-names needs {count} different names, one for each data directory"
        );
        if let Some(name) = self.hosted.coordinator_name.as_ref().filter(|name| names.contains(name)) {
            anyhow::bail!("--coordinator-name {name} is the name of another of this rack's daemons");
        }
        let Started { mut daemon, stop } = self.process.start(relayer, RELAYER_PORT)?;
        if let Some(listen) = daemon.listen.filter(|it| it.ip().is_unspecified() && self.process.advertise.is_none()) {
            daemon.advertise = Some(format!("{rack}:{}", listen.port()));
        }
        let disks = nodes.into_iter().zip(self.data).map(|(node, data)| Disk { node, data }).collect();
        let Some(coordinator) = self.hosted.load(&daemon, &self.process)? else {
            return self.nodes.serve(daemon, self.coordinator, disks, stop).await;
        };
        let ready = std::mem::take(&mut daemon.ready);
        let stop_rack = CancellationToken::new();
        let rack_ready = daemon.ready.clone();
        let coordinator_tried = hosted::tried(&coordinator);
        tokio::spawn(async move {
            tokio::join!(rack_ready.cancelled(), coordinator_tried);
            ready.cancel();
        });
        // The rack outlasts the coordinator, whose last requests and last backup need it.
        let run_coordinator = async {
            hosted::keep(coordinator, stop).await?;
            stop_rack.cancel();
            Ok(())
        };
        let run_rack = self.nodes.serve(daemon, self.coordinator, disks, stop_rack.clone());
        tokio::try_join!(run_rack, run_coordinator).map(drop)
    }
}

impl NodesArgs {
    /// Runs a relayer and its nodes until `stop`. It is ready once the relayer is, and each node has been tried.
    pub(super) async fn serve(
        &self,
        mut relayer: DaemonOptions,
        coordinators: Vec<String>,
        disks: Vec<Disk>,
        stop: CancellationToken,
    ) -> Result<()> {
        let ready = std::mem::take(&mut relayer.ready);
        let relayers = vec![neighbours::address(&relayer.identity.name)];
        let keep = |Disk { node, data }| {
            let offline = self.offline.as_ref().map(|folder| folder.join(&node.name));
            let config = self.storage.config(relayer.neighbour(node), data, relayers.clone());
            (config.daemon.ready.clone().cancelled_owned(), tamarack_node::keep(config, offline))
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
        // The nodes outlast the relayer, whose last calls need them.
        tokio::select! {
            outcome = tamarack_relayer::run(tamarack_relayer::Config { daemon: relayer, coordinators }, stop) => Ok(outcome?),
            _ = run_nodes => Ok(()),
        }
    }
}
