//! A relayer's flags.

use anyhow::Result;
use tamarack_rpc::identity::Role;
use tamarack_site::model::RELAYER_PORT;
use tamarack_site::model::values::address;

use super::process::{Place, ProcessArgs, Started};

#[derive(clap::Args)]
pub(crate) struct RelayerArgs {
    #[command(flatten)]
    place: Place,
    /// Every coordinator, separated by commas
    #[arg(long, env = "TAMARACK_COORDINATOR", default_value = "127.0.0.1:7420", value_name = "HOST:PORT", value_delimiter = ',', value_parser = address)]
    coordinator: Vec<String>,
    #[command(flatten)]
    process: ProcessArgs,
}

impl RelayerArgs {
    pub(super) async fn run(self) -> Result<()> {
        let Started { daemon, stop } = self.process.start(self.place.identity(Role::Relayer), RELAYER_PORT)?;
        Ok(tamarack_relayer::run(tamarack_relayer::Config { daemon, coordinators: self.coordinator }, stop).await?)
    }
}
