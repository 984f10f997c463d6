//! `tamarack rack`: a machine as `serve` runs one, but with names and secrets that an operator keeps. It has a
//! relayer, a node for each data directory, and perhaps a coordinator.

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};

use tamarack_disk::DataDirectory;
use tamarack_relayer::AddressBook;
use tamarack_rpc::identity::{Identity, Role, check_name};
use tamarack_site::model::disks::{Naming, look_at_each, name_nodes};
use tamarack_site::model::values::{address, check_apart, check_directories, data_directory};
use tamarack_site::model::{RELAYER_PORT, names};

use super::hosted::{self, HostedArgs};
use super::machine::{Disk, NodesArgs, Rack};
use super::process::{ProcessArgs, Started, name, rack_name};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The rack's name, such as that of its machine. Its relayer is RACK-relayer, and must be the rack's only one
    #[arg(long, env = "TAMARACK_RACK", value_parser = rack_name)]
    rack: String,
    /// A data directory on each disk. The nodes are RACKn1, RACKn2 and so on, and each disk remembers its own
    #[arg(long, required = true, num_args = 1.., value_name = "DIR", value_parser = data_directory())]
    data: Vec<PathBuf>,
    /// Other names for those nodes, in the same order and separated by commas
    #[arg(long, env = "TAMARACK_NODE_NAMES", value_name = "NAMES", value_delimiter = ',', value_parser = name)]
    node_names: Vec<String>,
    /// The coordinators, separated by commas. Those that join later are learnt from these
    #[arg(long, env = "TAMARACK_COORDINATOR", default_value = "127.0.0.1:7420", value_name = "HOST:PORT", value_delimiter = ',', value_parser = address)]
    coordinator: Vec<String>,
    #[command(flatten)]
    nodes: NodesArgs,
    #[command(flatten)]
    process: ProcessArgs,
    #[command(flatten)]
    hosted: HostedArgs,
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
        let coordinator = self.hosted.load(&daemon, &self.process)?;
        let mut rack = Rack {
            relayer: daemon,
            coordinators: AddressBook::new(self.coordinator),
            disks: match_disks(&nodes, self.data),
        };
        let Some(coordinator) = coordinator else { return self.nodes.run(rack, stop).await };

        let ready = std::mem::take(&mut rack.relayer.ready);
        let rack_ready = rack.relayer.ready.clone();
        let coordinator_tried = hosted::tried(&coordinator);
        tokio::spawn(async move {
            tokio::join!(rack_ready.cancelled(), coordinator_tried);
            ready.cancel();
        });
        self.nodes.run_beside(rack, hosted::keep(coordinator, stop)).await
    }
}

/// Each directory gets the node that it names, if that is one of `nodes`, so disks may be mounted in any order.
fn match_disks(nodes: &[Identity], directories: Vec<PathBuf>) -> Vec<Disk> {
    let owners = look_at_each(&directories, |directory| DataDirectory::owner(directory).ok().flatten());
    let naming = |(owner, expected): (Option<Option<(String, String)>>, &Identity)| Naming {
        own: owner.flatten().map(|(_, name)| name).filter(|name| nodes.iter().any(|node| node.name == *name)),
        expected: Some(expected.name.clone()),
    };
    let names = name_nodes(&Vec::from_iter(owners.into_iter().zip(nodes).map(naming)), || {
        unreachable!("there is a node for each")
    });
    let disk =
        |(name, data): (String, PathBuf)| Disk { node: Identity { name, ..nodes[0].clone() }, data, mount_point: None };
    names.into_iter().zip(directories).map(disk).collect()
}
