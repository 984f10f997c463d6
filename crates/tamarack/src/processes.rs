//! Which of a cluster's daemons share a process.

use serde::{Deserialize, Serialize};
use tamarack_rpc::identity::{Identity, Role};

use crate::shape::{self, Shape};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Processes {
    /// One for each node, relayer and coordinator
    #[default]
    PerDaemon,
    /// One for each rack, with its relayer and nodes, and one for each coordinator
    PerRack,
    /// One for them all
    One,
}

/// The daemons of one process.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Unit {
    pub(crate) name: String,
    /// The subcommand that runs it.
    pub(crate) command: &'static str,
    /// The first is the one that has the ports.
    pub(crate) daemons: Vec<Identity>,
}

impl Unit {
    fn of(daemon: Identity) -> Self {
        Self { name: daemon.name.clone(), command: daemon.role.word(), daemons: vec![daemon] }
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.daemons.len() > 1
    }

    pub(crate) fn nodes(&self) -> impl Iterator<Item = &Identity> {
        self.daemons.iter().filter(|daemon| daemon.role == Role::Node)
    }
}

impl Processes {
    pub(crate) const ALL: [Self; 3] = [Self::PerDaemon, Self::PerRack, Self::One];

    /// Coordinators that share a process fail together, so more than one would gain little there.
    pub(crate) fn default_coordinators(self) -> usize {
        if self == Self::One { 1 } else { shape::DEFAULT_COORDINATORS }
    }

    /// A second relayer could not reach nodes that have no ports, so it is left out where they share a process.
    pub(crate) fn units(self, shape: Shape) -> Vec<Unit> {
        let rack = |name: String| {
            let daemons = [vec![shape::relayer(&name, 1)], shape.nodes(&name)].concat();
            Unit { name, command: "rack", daemons }
        };
        let coordinators = shape.coordinators().into_iter();
        let racks = shape.rack_names().into_iter().map(rack);
        match self {
            Self::PerDaemon => shape.daemons().into_iter().map(Unit::of).collect(),
            Self::PerRack => coordinators.map(Unit::of).chain(racks).collect(),
            Self::One => {
                let daemons = coordinators.chain(racks.flat_map(|rack| rack.daemons)).collect();
                vec![Unit { name: "standalone".into(), command: "standalone", daemons }]
            }
        }
    }
}
