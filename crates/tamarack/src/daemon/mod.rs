//! The commands that run daemons, or work on a stopped one.
//!
//! | Module | Job |
//! |---|---|
//! | `node`, `coordinator` | their flags |
//! | `rack`, `standalone` | a rack in one process; a whole store in one |
//! | `hosted` | a coordinator in a rack's process, which is started again when it fails |
//! | `process`, `config_file` | the flags that all take, logs and signals; TOML files |
//! | `health` | a supervisor's probe |

pub(crate) mod config_file;
mod coordinator;
mod health;
mod hosted;
mod node;
mod process;
mod rack;
mod standalone;

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::json;
use tamarack_rpc::identity::{Identity, Role, check_name};

use crate::certs::check_rack;
use crate::output::{Output, examples};
use coordinator::{CoordinatorArgs, DatabaseArgs};
use node::NodeArgs;
use process::ProcessArgs;
pub(crate) use process::{EXIT_WITH_PID, address};
pub(crate) use rack::{check_directories, data_directory};

pub(crate) const RELAYER_PORT: u16 = 7430;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Run a storage node
    #[command(after_help = examples(&["node --name r1n1 --rack r1 --data ./r1n1 --relayer 127.0.0.1:7430"]))]
    Node(NodeArgs),
    /// Run a rack's relayer
    #[command(after_help = examples(&["relayer --name r1-relayer --rack r1 --coordinator 127.0.0.1:7420"]))]
    Relayer(RelayerArgs),
    /// Run a coordinator
    #[command(after_help = examples(&["coordinator --data ./coordinator --dashboard-listen 127.0.0.1:7422"]))]
    Coordinator(Box<CoordinatorArgs>),
    /// Run a machine as a rack: its relayer, a node for each disk, and a coordinator if one is named, in one process
    #[command(after_help = examples(&["rack --rack r1 --data /mnt/d1 /mnt/d2 /mnt/d3 /mnt/d4 --coordinator 127.0.0.1:7420", "rack --rack r1 --data /mnt/d1 /mnt/d2 --coordinator-name coordinator --coordinator-data ./coordinator"]))]
    Rack(Box<rack::Args>),
    /// Run a whole store in one process, for development and tests
    #[command(after_help = examples(&["standalone --data ./store"]))]
    Standalone(Box<standalone::Args>),
    /// Ask one daemon whether it is serving
    #[command(after_help = examples(&["health --listen 127.0.0.1:7430 --credentials ./secrets/r1"]))]
    Health(health::Args),
    /// Copy a stopped coordinator's metadata into an empty PostgreSQL database
    #[command(after_help = examples(&["migrate ./cluster/coordinator --metadata postgres://tamarack@localhost/tamarack"]))]
    Migrate(MigrateArgs),
}

fn name(text: &str) -> Result<String, String> {
    check_name(text).map(|()| text.to_owned())
}

fn rack_name(text: &str) -> Result<String, String> {
    check_rack(text).map(|()| text.to_owned())
}

#[derive(clap::Args)]
struct Place {
    /// Its name, unique in the cluster
    #[arg(long, env = "TAMARACK_NAME", value_parser = name)]
    name: String,
    /// Its rack
    #[arg(long, env = "TAMARACK_RACK", value_parser = rack_name)]
    rack: String,
}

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

#[derive(clap::Args)]
pub(crate) struct MigrateArgs {
    /// The coordinator's data directory
    data: PathBuf,
    /// The coordinator's name
    #[arg(long, default_value = "coordinator")]
    name: String,
    #[command(flatten)]
    database: DatabaseArgs,
}

impl Command {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        match self {
            Self::Node(args) => args.run().await,
            Self::Relayer(RelayerArgs { place, coordinator, process }) => {
                let (daemon, stop) =
                    process.start(Identity::new(Role::Relayer, &place.rack, &place.name), RELAYER_PORT)?;
                Ok(tamarack_relayer::run(tamarack_relayer::Config { daemon, coordinators: coordinator }, stop).await?)
            }
            Self::Coordinator(args) => args.run().await,
            Self::Rack(args) => args.run().await,
            Self::Standalone(args) => args.run().await,
            Self::Health(args) => args.run(output).await,
            Self::Migrate(MigrateArgs { data, name, database }) => {
                let url = database
                    .url()?
                    .context("name the database with --metadata, --metadata-file or TAMARACK_METADATA")?;
                let records = tamarack_metadata::raft::copy_metadata(&data, &name, &url).await?;
                output.report(json!({ "records": records }), || {
                    format!("copied {records} records; now start the coordinators with --metadata")
                });
                Ok(())
            }
        }
    }
}
