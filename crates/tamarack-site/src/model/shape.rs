//! The size of a site whose racks are all alike, and the flags that give it.

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use tamarack_code::Profile;

/// The fewest that go on serving when one is lost.
pub const DEFAULT_COORDINATORS: usize = 3;
/// The most that a flag can ask for.
pub const MOST_COORDINATORS: u8 = 9;

/// Parses `--coordinators`.
pub fn coordinator_count() -> clap::builder::RangedI64ValueParser<u8> {
    clap::value_parser!(u8).range(1..=i64::from(MOST_COORDINATORS))
}

/// The flags that give a [`Shape`] and a profile.
#[derive(Debug, Clone, Copy, clap::Args)]
pub struct ShapeArgs {
    /// The erasure code: laptop, balanced, wide or dense, each also with -coupled; triple-coupled; triple-dense-coupled; or
    /// racks=5,width=3,locality=2,data-racks=3,helpers=4, also with coupled=true [default: laptop]
    #[arg(long, value_name = "P")]
    pub(crate) profile: Option<Profile>,
    /// Racks [default: as many as the profile needs]
    #[arg(long, value_name = "N")]
    racks: Option<usize>,
    /// Nodes in each rack [default: as many as the profile needs]
    #[arg(long, value_name = "N")]
    nodes_per_rack: Option<usize>,
    /// Relayers in each rack [default: 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=2))]
    relayers_per_rack: Option<u8>,
    /// Coordinators; most of them must be up to serve [default: 3, and 1 if all daemons share a process]
    #[arg(long, value_name = "N", value_parser = coordinator_count())]
    pub(crate) coordinators: Option<u8>,
}

/// How many daemons of each kind there are.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shape {
    /// They are named `r1`, `r2` and so on.
    pub racks: usize,
    /// Nodes in each rack.
    pub nodes_per_rack: usize,
    /// Relayers in each rack.
    pub relayers_per_rack: usize,
    /// Coordinators, which belong to no rack.
    pub coordinators: usize,
}

impl ShapeArgs {
    pub(crate) fn of(profile: Profile) -> Self {
        Self { profile: Some(profile), ..Self::sized(None, None) }
    }

    /// As if only `--racks` and `--nodes-per-rack` could be given.
    pub fn sized(racks: Option<usize>, nodes_per_rack: Option<usize>) -> Self {
        Self { profile: None, racks, nodes_per_rack, relayers_per_rack: None, coordinators: None }
    }

    pub(crate) fn profile(&self) -> Profile {
        self.profile.unwrap_or(Profile::LAPTOP)
    }

    pub(crate) fn is_given(&self) -> bool {
        self.profile.is_some()
            || self.racks.or(self.nodes_per_rack).is_some()
            || self.relayers_per_rack.or(self.coordinators).is_some()
    }

    /// What is not given is as in `old`, or else the least that `profile` needs.
    pub fn resolve(&self, profile: Profile, old: Option<Shape>, most_nodes: usize) -> Result<Shape> {
        let old = old.unwrap_or(Shape {
            racks: profile.racks(),
            nodes_per_rack: profile.width(),
            relayers_per_rack: 1,
            coordinators: DEFAULT_COORDINATORS,
        });
        let shape = Shape {
            racks: self.racks.unwrap_or(old.racks),
            nodes_per_rack: self.nodes_per_rack.unwrap_or(old.nodes_per_rack),
            relayers_per_rack: self.relayers_per_rack.map_or(old.relayers_per_rack, usize::from),
            coordinators: self.coordinators.map_or(old.coordinators, usize::from),
        };
        ensure!(
            shape.racks >= profile.racks() && shape.nodes_per_rack >= profile.width(),
            "too few racks or nodes: profile {profile} needs {} racks of {} nodes, and this is {} of {}; `tamarack plan` lists what fits",
            profile.racks(),
            profile.width(),
            shape.racks,
            shape.nodes_per_rack
        );
        ensure!(
            shape.racks.saturating_mul(shape.nodes_per_rack) <= most_nodes,
            "this command's limit is {most_nodes} nodes"
        );
        Ok(shape)
    }
}
