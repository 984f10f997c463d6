//! `tamarack cluster`: the commands for a cluster of processes on this machine.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;
use tamarack_rpc::identity::Identity;
use tamarack_site::local::{EXIT_WITH_PID, LocalCluster, PartlyUp, Settings};
use tamarack_terminal::output::{Output, examples};
use tamarack_terminal::shell::{path_word, source_command};
use tamarack_terminal::signals::{interruptible, stop_signal};
use tamarack_terminal::waiting::nodes;

use crate::client;

#[derive(clap::Args)]
pub(crate) struct Daemons {
    /// The cluster's directory
    directory: PathBuf,
    /// Daemons, such as r2n1, r2-relayer or coordinator2. A rack, such as r2, stands for its nodes
    #[arg(required = true, value_delimiter = ',')]
    names: Vec<String>,
}

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Start a cluster, or resume or grow the one in DIR
    #[command(after_help = examples(&["cluster up ./cluster --detach", "cluster up ./cluster --detach --racks 7", "cluster up ./cluster --detach --processes one"]))]
    Up {
        /// Where to keep its data, logs and secrets
        directory: PathBuf,
        /// Return once it is up, rather than running until Ctrl-C
        #[arg(long, short)]
        detach: bool,
        #[command(flatten)]
        settings: Settings,
    },
    /// Kill daemons, as a crash would
    ///
    /// A process that several share is killed if its relayer, a coordinator of it or all its nodes are named. Otherwise
    /// the nodes that are named stop, and it goes on.
    #[command(after_help = examples(&["cluster kill ./cluster r2n1 r2n2"]))]
    Kill(Daemons),
    /// Start daemons that are not running
    #[command(after_help = examples(&["cluster start ./cluster r2n1 r2n2"]))]
    Start(Daemons),
    /// Kill daemons, erase their data, and start them empty
    #[command(after_help = examples(&["cluster wipe ./cluster r2"]))]
    Wipe(Daemons),
    /// Show a local cluster's health, and the processes that are not running
    #[command(after_help = examples(&["cluster status ./cluster"]))]
    Status {
        /// The cluster's directory [default: the cluster that TAMARACK_ENDPOINT names]
        directory: Option<PathBuf>,
    },
    /// Stop every daemon, and keep the data
    #[command(after_help = examples(&["cluster down ./cluster"]))]
    Down {
        /// The cluster's directory
        directory: PathBuf,
    },
}

impl Command {
    pub(crate) async fn run(self, endpoints: Option<&str>, output: Output) -> Result<()> {
        match self {
            Self::Up { directory, detach, settings } => up(directory, detach, settings, output).await,
            Self::Kill(daemons) => daemons.change("killed", LocalCluster::kill, output).await,
            Self::Start(daemons) => daemons.change("started", LocalCluster::start, output).await,
            Self::Wipe(daemons) => daemons.change("wiped", LocalCluster::wipe, output).await,
            Self::Status { directory } => {
                let client = match directory {
                    Some(directory) => running(&directory)?.client()?,
                    None => client::connect(endpoints)?,
                };
                client::admin::Command::Status.run(&client.admin(), output).await
            }
            Self::Down { directory } => {
                let stopped = LocalCluster::open(&directory)?.down().await?;
                output.report(json!({ "stopped": stopped }), || {
                    format!("stopped {} daemons; the data is still in {}", stopped.len(), directory.display())
                });
                Ok(())
            }
        }
    }
}

impl Daemons {
    /// Applies `change` to the daemons that are named, and reports that they were `participle`.
    async fn change(
        self,
        participle: &str,
        change: impl AsyncFnOnce(&LocalCluster, &[Identity]) -> Result<()>,
        output: Output,
    ) -> Result<()> {
        let cluster = LocalCluster::open(&self.directory)?;
        let daemons = cluster.select(&self.names)?;
        change(&cluster, &daemons).await?;
        let names: Vec<&str> = daemons.iter().map(|daemon| &*daemon.name).collect();
        output.report(json!({ participle: names }), || format!("{participle} {}", names.join(", ")));
        Ok(())
    }
}

/// The cluster in `directory`, unless none of it is running. It warns of the processes that are not.
fn running(directory: &Path) -> Result<LocalCluster> {
    let cluster = LocalCluster::open(directory)?;
    let up = format!("tamarack cluster up {} --detach", path_word(directory));
    ensure!(cluster.is_running(), "the cluster is not running; `{up}` starts it");
    let stopped = cluster.stopped();
    if !stopped.is_empty() {
        eprintln!("not running: {}", stopped.join(", "));
    }
    Ok(cluster)
}

async fn up(directory: PathBuf, detach: bool, settings: Settings, output: Output) -> Result<()> {
    let mut cluster = LocalCluster::prepare(&directory, settings)?;
    let signal = stop_signal()?;
    cluster.attached = !detach && std::env::var_os(EXIT_WITH_PID).is_none();
    let was_running = cluster.is_running();
    let status = match interruptible(cluster.up()).await {
        Ok(status) => status,
        Err(error) if was_running => return Err(error),
        Err(error) if detach && error.is::<PartlyUp>() => {
            return Err(error.context("the cluster is running, until `tamarack cluster down`"));
        }
        Err(error) => return cluster.down().await.and(Err(error)),
    };
    let env = directory.join("env");
    let dashboard = cluster.dashboard_link().await;
    let value = json!({ "health": status.health().word(), "endpoint": cluster.endpoints(), "dashboard": dashboard, "env": env, "problems": status.problems });
    output.report(value, || {
        let nodes = nodes(&status).count();
        let mut lines = vec![format!(
            "{nodes} nodes in {} racks, profile {}: {}",
            status.racks.len(),
            status.default_profile,
            status.health().word()
        )];
        lines.extend(status.problems.iter().map(|problem| format!("  ! {problem}")));
        lines.push(format!("Dashboard:  {dashboard}"));
        lines.push(format!("To use it:  {}", source_command(&env)));
        let stop = format!("tamarack cluster down {}", path_word(&directory));
        lines.push(format!("To stop it: {}", if detach { &stop } else { "Ctrl-C" }));
        lines.join("\n")
    });
    if !detach {
        let stopped_elsewhere = async {
            while cluster.is_running() {
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        };
        tokio::select! {
            () = signal => drop(LocalCluster::open(&directory)?.down().await?),
            () = stopped_elsewhere => {}
        }
    }
    Ok(())
}
