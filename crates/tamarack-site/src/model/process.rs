//! A process, and the daemons that share it.

use serde::{Deserialize, Serialize};
use tamarack_rpc::identity::{Identity, Role};

use super::shape::DEFAULT_COORDINATORS;

/// Which daemons share a process, as `--processes` chooses.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Sharing {
    /// One for each node, relayer and coordinator
    #[default]
    PerDaemon,
    /// One for each rack, with its relayer and nodes, and one for each coordinator
    PerRack,
    /// One for them all
    One,
}

impl Sharing {
    pub(crate) const ALL: [Self; 3] = [Self::PerDaemon, Self::PerRack, Self::One];

    /// Coordinators that share a process fail together, so more than one would gain little there.
    pub(crate) fn default_coordinators(self) -> usize {
        if self == Self::One { 1 } else { DEFAULT_COORDINATORS }
    }
}

/// The subcommands that run daemons.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Node,
    Relayer,
    Coordinator,
    /// A relayer, its nodes, and perhaps a coordinator.
    Rack,
    /// Every coordinator and every rack.
    Standalone,
}

impl Kind {
    pub(crate) fn subcommand(self) -> &'static str {
        match self {
            Self::Node => "node",
            Self::Relayer => "relayer",
            Self::Coordinator => "coordinator",
            Self::Rack => "rack",
            Self::Standalone => "standalone",
        }
    }
}

/// The daemons that one command runs.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Process {
    pub(crate) name: String,
    pub(crate) kind: Kind,
    /// Never empty.
    pub(crate) daemons: Vec<Identity>,
}

impl Process {
    pub(super) fn of_one(daemon: Identity) -> Self {
        let kind = match daemon.role {
            Role::Node => Kind::Node,
            Role::Relayer => Kind::Relayer,
            Role::Coordinator => Kind::Coordinator,
        };
        Self { name: daemon.name.clone(), kind, daemons: vec![daemon] }
    }

    /// The daemon that `--listen` and `--credentials` are for.
    pub(crate) fn main_daemon(&self) -> &Identity {
        &self.daemons[0]
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.daemons.len() > 1
    }

    pub(crate) fn nodes(&self) -> impl Iterator<Item = &Identity> {
        self.daemons.iter().filter(|daemon| daemon.role == Role::Node)
    }

    /// The first of its coordinators, if it has any.
    pub(crate) fn coordinator(&self) -> Option<&Identity> {
        self.daemons.iter().find(|daemon| daemon.role == Role::Coordinator)
    }
}
