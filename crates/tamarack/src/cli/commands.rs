//! The list of commands.

use std::io;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use tamarack_lab::forecast::{plan, simulate};
use tamarack_lab::{bench, chaos, demo};
use tamarack_site::{compose, environment, machines, secrets};
use tamarack_terminal::output::{Output, examples, print};
use tamarack_terminal::paths::check_flags;
use tamarack_terminal::signals::interruptible;
use tokio::runtime::{Builder, Runtime};

use super::help;
use crate::{client, cluster, daemon};

/// An object store that repairs with the least cross-rack traffic that theory allows
#[derive(Parser)]
#[command(name = "tamarack", version, max_term_width = help::WIDEST, after_help = examples(&[
    "serve ./store",
    "demo",
    "mb photos && tamarack put cat.jpg photos/cat.jpg",
]))]
pub(crate) struct Cli {
    /// Print reports as JSON
    #[arg(long, global = true)]
    json: bool,
    /// The coordinators, separated by commas [default: TAMARACK_ENDPOINT, or 127.0.0.1:7420]
    #[arg(long, global = true, value_name = "URLS")]
    endpoint: Option<String>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Start a cluster, store a file, lose nodes and racks, and watch them being repaired
    #[command(after_help = examples(&["demo", "demo video.mp4 --profile balanced"]))]
    Demo(demo::Args),
    /// Run a cluster of processes on this machine
    #[command(subcommand, after_help = examples(&["cluster up ./cluster --detach"]))]
    Cluster(cluster::Command),
    #[command(flatten)]
    Objects(client::objects::Command),
    #[command(flatten)]
    Transfer(client::transfer::Command),
    #[command(flatten)]
    Admin(client::admin::Command),
    /// Make, list and revoke access keys
    #[command(subcommand, after_help = examples(&["key create backups --write backups"]))]
    Key(client::admin::KeyCommand),
    /// Rotate the master key, and manage the named keys of SSE-KMS
    #[command(subcommand, after_help = examples(&["encryption rotate", "encryption key create payroll"]))]
    Encryption(client::admin::EncryptionCommand),
    /// Measure a cluster's puts, gets and repairs
    #[command(after_help = examples(&["bench --size 4MiB --concurrency 8 --seconds 10", "bench --cluster ./cluster --rack r2"]))]
    Bench(bench::Args),
    /// Kill a compose cluster's containers at random under load, and check that no request fails and every byte survives
    #[command(after_help = examples(&["chaos", "chaos --cluster ./cluster --seconds 20 --seed 7"]))]
    Chaos(chaos::Args),
    /// Recommend a profile for a cluster's shape, or explain one repair
    #[command(after_help = examples(&["plan --racks 8 --nodes-per-rack 6", "plan --racks 3 --disks 4TB,4TB,16TB,16TB", "plan --profile laptop --lost r2n1,r2n2"]))]
    Plan(plan::Args),
    /// Simulate a year of failures and repairs
    #[command(after_help = examples(&["simulate --racks 100 --nodes-per-rack 12 --profile wide"]))]
    Simulate(simulate::Args),
    #[command(flatten)]
    Daemon(daemon::Command),
    /// Make a cluster's certificates and root key, and renew, revoke or replace them
    #[command(after_help = examples(&["certs ./secrets --racks 5", "certs ./secrets --node r2/r2n4", "certs ./secrets --renew", "certs ./secrets --revoke r3", "certs ./secrets --check"]))]
    Certs(secrets::Args),
    /// Write a script for each of a few machines, which makes it a rack and a coordinator of one cluster
    #[command(after_help = examples(&["setup ./site --machine m1 m2 m3 --data /mnt/d1 /mnt/d2 /mnt/d3 /mnt/d4"]))]
    Setup(machines::Args),
    /// Print a docker-compose file
    #[command(after_help = examples(&["compose --profile balanced > docker-compose.yml", "compose --processes one"]))]
    Compose(compose::Args),
    /// Print the `export` lines that clients need, from a coordinator's secrets
    #[command(after_help = examples(&["env --credentials ./secrets/coordinator --host store.example.com"]))]
    Env(environment::Args),
    /// Print a shell's completion script
    #[command(after_help = examples(&["completions bash > ~/.local/share/bash-completion/completions/tamarack"]))]
    Completions {
        /// Which shell
        shell: clap_complete::Shell,
    },
}

/// A flag wins over a variable, and a variable over a daemon's TOML file.
pub(crate) fn parse() -> Result<Cli> {
    let cli = daemon::config_file::apply(Cli::command())?;
    let matches = help::grouped(cli).get_matches();
    check_flags(&matches)?;
    Ok(Cli::from_arg_matches(&matches)?)
}

impl Cli {
    pub(crate) fn runtime(&self) -> io::Result<Runtime> {
        match &self.command {
            // A node's disk work has threads of its own, and what is left is light.
            Command::Daemon(daemon::Command::Node(_) | daemon::Command::Health(_)) => {
                Builder::new_current_thread().enable_all().build()
            }
            // Threads start only when needed, and each node bounds its own. Hung disks must not be able to use them all up.
            Command::Daemon(_) => Builder::new_multi_thread().max_blocking_threads(16_384).enable_all().build(),
            _ => Builder::new_multi_thread().enable_all().build(),
        }
    }

    pub(crate) async fn run(self) -> Result<()> {
        let output = Output { json: self.json };
        let connect = || client::connect(self.endpoint.as_deref());
        match self.command {
            Command::Demo(args) => args.run(output).await,
            Command::Cluster(command) => command.run(self.endpoint.as_deref(), output).await,
            Command::Objects(command) => interruptible(command.run(&connect()?, output)).await,
            Command::Transfer(command) => interruptible(client::transfer::run(command, &connect()?, output)).await,
            Command::Chaos(args) => args.run(output).await,
            Command::Admin(command) => interruptible(command.run(&connect()?.admin(), output)).await,
            Command::Key(command) => command.run(&connect()?.admin(), output).await,
            Command::Encryption(command) => interruptible(command.run(&connect()?.admin(), output)).await,
            Command::Bench(args) => args.run(&connect()?, output).await,
            Command::Plan(args) => args.run(output),
            Command::Simulate(args) => args.run(output),
            Command::Daemon(command) => command.run(output).await,
            Command::Certs(args) => args.run(self.endpoint.as_deref(), output).await,
            Command::Setup(args) => machines::run(args, output),
            Command::Compose(args) => args.run(),
            Command::Env(args) => args.run(),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "tamarack", &mut script);
                print(String::from_utf8_lossy(&script).trim_end());
                Ok(())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check_examples(command: &clap::Command) {
        let help =
            command.get_after_help().unwrap_or_else(|| panic!("{} has no example", command.get_name())).to_string();
        for line in help.lines().skip(1) {
            let words = line.split(['&', '>', '|']).next().unwrap().split_whitespace();
            Cli::try_parse_from(words).unwrap_or_else(|error| panic!("{line}: {error}"));
        }
        command.get_subcommands().for_each(check_examples);
    }

    #[test]
    fn every_command_is_in_exactly_one_group_of_the_help() {
        let cli = Cli::command();
        let mut commands = Vec::from_iter(cli.get_subcommands().map(clap::Command::get_name));
        let mut grouped = help::grouped_names();
        commands.sort_unstable();
        grouped.sort_unstable();
        assert_eq!(grouped, commands, "GROUPS in cli/help.rs must name each command once");
    }

    #[test]
    fn every_command_has_an_example_that_parses() {
        Cli::command().debug_assert();
        check_examples(&Cli::command());
    }
}
