//! A relayer's flags.

use anyhow::Result;
use tamarack_relayer::AddressBook;
use tamarack_rpc::identity::Role;
use tamarack_site::model::RELAYER_PORT;
use tamarack_site::model::values::address;

use super::process::{Place, ProcessArgs, Started};

#[derive(clap::Args)]
pub(crate) struct RelayerArgs {
    #[command(flatten)]
    place: Place,
    /// The coordinators, separated by commas. Those that join later are learnt from these
    #[arg(long, env = "TAMARACK_COORDINATOR", default_value = "127.0.0.1:7420", value_name = "HOST:PORT", value_delimiter = ',', value_parser = address)]
    coordinator: Vec<String>,
    #[command(flatten)]
    process: ProcessArgs,
}

impl RelayerArgs {
    pub(super) async fn run(self) -> Result<()> {
        let Started { daemon, stop } = self.process.start(self.place.identity(Role::Relayer), RELAYER_PORT)?;
        Ok(tamarack_relayer::run(
            tamarack_relayer::Config { daemon, coordinators: AddressBook::new(self.coordinator), node_count: None },
            stop,
        )
        .await?)
    }
}
