//! A site's racks and coordinators, the processes that run them, and what each process must be told about the others.

use tamarack_cluster::ProfileChoice;
use tamarack_code::Profile;
use tamarack_rpc::identity::Identity;

use super::flags::Flags;
use super::names;
use super::process::{Kind, Process, Sharing};
use super::shape::Shape;

/// Daemons that fail together, such as those of one machine.
#[derive(Debug, Clone)]
pub struct Rack {
    pub(crate) name: String,
    /// Never empty.
    pub(crate) relayers: Vec<Identity>,
    /// One for each disk.
    pub nodes: Vec<Identity>,
}

impl Rack {
    pub(crate) fn new(name: String, relayers: usize, nodes: usize) -> Self {
        let relayers = (1..=relayers).map(|number| names::relayer(&name, number)).collect();
        let nodes = (1..=nodes).map(|number| names::node(&name, number)).collect();
        Self { name, relayers, nodes }
    }

    /// The relayer that runs when the nodes share its process. Such nodes have no ports, so a second could not reach
    /// them.
    pub fn first_relayer(&self) -> &Identity {
        &self.relayers[0]
    }

    fn process(&self) -> Process {
        let daemons = [self.first_relayer()].into_iter().chain(&self.nodes).cloned().collect();
        Process { name: self.name.clone(), kind: Kind::Rack, daemons }
    }
}

/// What differs between the places that a site can run in. Each printer has one.
pub(crate) trait Layout {
    /// The `HOST:PORT` at which other processes reach a coordinator or a relayer.
    fn address(&self, daemon: &Identity) -> String;

    /// A daemon's data directory, as its process sees it. A coordinator has none if the metadata is in a database.
    fn data(&self, daemon: &Identity) -> Option<String>;
}

/// The daemons of one cluster, and the settings that its coordinators must agree on.
#[derive(Debug, Clone)]
pub struct Site {
    pub(crate) profile: ProfileChoice,
    pub(crate) coordinators: Vec<Identity>,
    /// They need not be of one size.
    pub racks: Vec<Rack>,
}

impl Site {
    pub(crate) fn new(profile: ProfileChoice, coordinators: usize, racks: Vec<Rack>) -> Self {
        let coordinators = (1..=coordinators).map(names::coordinator).collect();
        Self { profile, coordinators, racks }
    }

    /// A site whose racks are all alike.
    pub fn of_shape(profile: Profile, shape: Shape) -> Self {
        let rack = |number| Rack::new(format!("r{number}"), shape.relayers_per_rack, shape.nodes_per_rack);
        Self::new(ProfileChoice::Fixed(profile), shape.coordinators, (1..=shape.racks).map(rack).collect())
    }

    /// The coordinators, and then each rack's relayers and nodes.
    pub fn daemons(&self) -> Vec<Identity> {
        let in_racks = self.racks.iter().flat_map(|rack| rack.relayers.iter().chain(&rack.nodes));
        self.coordinators.iter().chain(in_racks).cloned().collect()
    }

    pub(crate) fn processes(&self, sharing: Sharing) -> Vec<Process> {
        let coordinators = self.coordinators.iter().cloned();
        let racks = self.racks.iter().map(Rack::process);
        match sharing {
            Sharing::PerDaemon => self.daemons().into_iter().map(Process::of_one).collect(),
            Sharing::PerRack => coordinators.map(Process::of_one).chain(racks).collect(),
            Sharing::One => {
                let daemons = coordinators.chain(racks.flat_map(|rack| rack.daemons)).collect();
                vec![Process { name: "standalone".into(), kind: Kind::Standalone, daemons }]
            }
        }
    }

    /// A process for each rack, which also runs the coordinator that has the rack's number, if there is one.
    pub(crate) fn processes_of_machines(&self) -> Vec<Process> {
        let mut processes = Vec::from_iter(self.racks.iter().map(Rack::process));
        for (process, coordinator) in processes.iter_mut().zip(&self.coordinators) {
            process.daemons.push(coordinator.clone());
        }
        processes
    }

    /// The flags that tell `process` which daemons it runs, where their data is, and whom they report to. A printer
    /// adds the ports to listen on, and the secrets.
    pub(crate) fn flags(&self, process: &Process, layout: &impl Layout) -> Flags {
        let addresses = |daemons: &[Identity]| Vec::from_iter(daemons.iter().map(|daemon| layout.address(daemon)));
        let daemon = process.main_daemon();
        let mut flags = Flags::default();
        match process.kind {
            Kind::Node => {
                flags.set("name", &*daemon.name);
                flags.set("rack", &*daemon.rack);
                flags.set_if_given("data", layout.data(daemon));
                let rack = self.racks.iter().find(|rack| rack.name == daemon.rack);
                flags.set_if_given("relayer", rack.map(|rack| addresses(&rack.relayers)));
            }
            Kind::Relayer => {
                flags.set("name", &*daemon.name);
                flags.set("rack", &*daemon.rack);
                flags.set("coordinator", addresses(&self.coordinators));
            }
            Kind::Coordinator => {
                flags.set("name", &*daemon.name);
                flags.set_if_given("data", layout.data(daemon));
            }
            Kind::Rack => {
                flags.set("rack", &*daemon.rack);
                flags.set("data", Vec::from_iter(process.nodes().filter_map(|node| layout.data(node))));
                flags.set("coordinator", addresses(&self.coordinators));
                if let Some(coordinator) = process.coordinator() {
                    flags.set("coordinator-name", &*coordinator.name);
                    flags.set_if_given("coordinator-data", layout.data(coordinator));
                }
            }
            // Its `--data` is the folder that holds every daemon's directory, which the printer adds.
            Kind::Standalone => {
                flags.set("racks", self.racks.len() as i64);
                flags.set_if_given("nodes-per-rack", self.racks.first().map(|rack| rack.nodes.len() as i64));
                flags.set("coordinators", self.coordinators.len() as i64);
            }
        }
        if process.coordinator().is_some() {
            flags.set("profile", self.profile.to_string());
        }
        flags
    }
}
