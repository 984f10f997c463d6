//! The commands that run daemons, or work on a stopped one.
//!
//! | Module | Job |
//! |---|---|
//! | `process`, `config_file` | the flags that all take, logs and signals; TOML files |
//! | `node`, `relayer`, `coordinator` | their flags |
//! | `key_holders` | the flags that name a file or Vault for the master key |
//! | `hosted` | a coordinator in a rack's process, which is started again when it fails |
//! | `machine` | a relayer and its nodes in one process, for the next three |
//! | `serve` | a machine that keeps its own secrets, and finds its own place in a cluster |
//! | `rack`, `standalone` | a machine whose secrets an operator keeps; many racks in one process |
//! | `health`, `migrate` | a supervisor's probe; moving the metadata to PostgreSQL |

pub(crate) mod config_file;
mod coordinator;
mod health;
mod hosted;
mod key_holders;
mod machine;
mod migrate;
mod node;
mod process;
mod rack;
mod relayer;
mod serve;
mod standalone;

use anyhow::Result;
use tamarack_terminal::output::{Output, examples};

use coordinator::CoordinatorArgs;
use migrate::MigrateArgs;
use node::NodeArgs;
use relayer::RelayerArgs;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Run a store on this machine's disks, alone or as part of a cluster
    #[command(after_help = examples(&["serve ./store", "serve /mnt/d1 /mnt/d2 /mnt/d3 /mnt/d4 --state /var/lib/tamarack --listen 0.0.0.0:7420"]))]
    Serve(Box<serve::Args>),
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

impl Command {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        match self {
            Self::Serve(args) => args.run(output).await,
            Self::Node(args) => args.run().await,
            Self::Relayer(args) => args.run().await,
            Self::Coordinator(args) => args.run().await,
            Self::Rack(args) => args.run().await,
            Self::Standalone(args) => args.run().await,
            Self::Health(args) => args.run(output).await,
            Self::Migrate(args) => args.run(output).await,
        }
    }
}
