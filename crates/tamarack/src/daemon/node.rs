//! A node's flags.

use std::path::PathBuf;

use anyhow::Result;
use tamarack_rpc::identity::Role;
use tamarack_rpc::server::DaemonOptions;
use tamarack_site::model::values::{address, parse_spill};
use tamarack_terminal::units::parse_size;

use super::process::{Place, ProcessArgs, Started};

#[derive(clap::Args)]
pub(crate) struct NodeArgs {
    #[command(flatten)]
    place: Place,
    /// Its data directory
    #[arg(long, env = "TAMARACK_DATA", value_name = "DIR")]
    data: PathBuf,
    /// Its rack's relayers, separated by commas
    #[arg(long, env = "TAMARACK_RELAYER", required = true, value_name = "HOST:PORT", value_delimiter = ',', value_parser = address)]
    relayer: Vec<String>,
    #[command(flatten)]
    storage: StorageArgs,
    #[command(flatten)]
    process: ProcessArgs,
}

/// In a process with several nodes, these hold for each.
#[derive(clap::Args)]
pub(super) struct StorageArgs {
    /// Keep larger shards in segment files; "auto" is 32 KiB while sled is small and then 1 KiB; "never" keeps every symbol in sled
    #[arg(long, env = "TAMARACK_SPILL_ABOVE", default_value = "auto", value_name = "SIZE", value_parser = parse_spill)]
    spill_above: tamarack_node::Spill,
    /// Refuse new shards that would leave less free space than this
    #[arg(long, env = "TAMARACK_RESERVE", default_value = "64MiB", value_name = "SIZE", value_parser = parse_size)]
    reserve: u64,
    /// A node's weight in placement [default: the size of its file system]
    #[arg(long, env = "TAMARACK_CAPACITY", value_name = "SIZE", value_parser = parse_size)]
    capacity: Option<u64>,
    /// If a node's database will not open, set the files aside and start with only the large shards that are sound
    #[arg(long, env = "TAMARACK_REJOIN_EMPTY", value_parser = clap::builder::BoolishValueParser::new())]
    rejoin_empty: bool,
    /// Go on even if most of a node's files are missing or damaged; nothing is deleted, and the shards are rebuilt
    #[arg(long, env = "TAMARACK_ACCEPT_LOSS", value_parser = clap::builder::BoolishValueParser::new())]
    accept_loss: bool,
}

impl StorageArgs {
    pub(super) fn config(&self, daemon: DaemonOptions, data: PathBuf, relayers: Vec<String>) -> tamarack_node::Config {
        tamarack_node::Config {
            daemon,
            data,
            relayers,
            spill: self.spill_above,
            reserve_bytes: self.reserve,
            capacity_bytes: self.capacity,
            rejoin_empty: self.rejoin_empty,
            accept_loss: self.accept_loss,
        }
    }
}

impl NodeArgs {
    pub(super) async fn run(self) -> Result<()> {
        let Started { daemon, stop } = self.process.start(self.place.identity(Role::Node), 0)?;
        Ok(tamarack_node::run(self.storage.config(daemon, self.data, self.relayer), stop).await?)
    }
}
