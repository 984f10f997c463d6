//! `tamarack compose`.

use anyhow::Result;
use tamarack_terminal::output::print;

use super::file::ComposeFile;
use crate::model::{Shape, ShapeArgs, Sharing, Site};

const MOST_NODES: usize = 200;

/// The flags of `tamarack compose`.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    shape: ShapeArgs,
    /// Which daemons share a container
    #[arg(long, value_name = "HOW", default_value = "per-daemon")]
    processes: Sharing,
}

impl Args {
    /// Prints the file.
    pub fn run(self) -> Result<()> {
        let profile = self.shape.profile();
        let coordinators = self.shape.coordinators.map_or(self.processes.default_coordinators(), usize::from);
        let shape = Shape { coordinators, ..self.shape.resolve(profile, None, MOST_NODES)? };
        let site = Site::of_shape(profile, shape);
        print(ComposeFile { site, shape, sharing: self.processes }.text().trim_end());
        Ok(())
    }
}
