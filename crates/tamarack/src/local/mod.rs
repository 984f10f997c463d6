//! `tamarack cluster`: a cluster of processes, on 127.0.0.1.
//!
//! | Module | Job |
//! |---|---|
//! | `manifest` | what the cluster is, in `DIR/cluster.json`, and each process's TOML file |
//! | `process`, `switch` | starting, finding and stopping one process; one node that shares its process |
//! | `cluster` | up, down, kill, start and wipe |

mod cluster;
mod manifest;
mod process;
mod switch;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;

use crate::daemon::EXIT_WITH_PID;
use crate::exports::shell_word;
use crate::output::{Output, examples};
use crate::{client, interruptible, stop_signal};
pub(crate) use cluster::LocalCluster;
pub(crate) use manifest::Settings;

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
        let (verb, Daemons { directory, names }) = match self {
            Self::Up { directory, detach, settings } => return up(directory, detach, settings, output).await,
            Self::Down { directory } => {
                let stopped = LocalCluster::open(&directory)?.down().await?;
                output.report(json!({ "stopped": stopped }), || {
                    format!("stopped {} daemons; the data is still in {}", stopped.len(), directory.display())
                });
                return Ok(());
            }
            Self::Status { directory } => {
                let cluster = directory.as_deref().map(LocalCluster::open).transpose()?;
                if let Some((cluster, directory)) = cluster.as_ref().zip(directory) {
                    let up = format!("tamarack cluster up {} --detach", shell_word(&directory.to_string_lossy()));
                    ensure!(cluster.is_running(), "the cluster is not running; `{up}` starts it");
                    let stopped = cluster.stopped().join(", ");
                    Some(stopped).filter(|it| !it.is_empty()).inspect(|it| eprintln!("not running: {it}"));
                }
                let client = cluster.map_or_else(|| client::connect(endpoints), |it| it.client())?;
                return client::admin::Command::Status.run(&client.admin(), output).await;
            }
            Self::Kill(daemons) => ("killed", daemons),
            Self::Start(daemons) => ("started", daemons),
            Self::Wipe(daemons) => ("wiped", daemons),
        };
        let cluster = LocalCluster::open(&directory)?;
        let daemons = cluster.select(&names)?;
        match verb {
            "killed" => cluster.kill(&daemons).await?,
            "started" => cluster.start(&daemons).await?,
            _ => cluster.wipe(&daemons).await?,
        }
        let names: Vec<&str> = daemons.iter().map(|daemon| &*daemon.name).collect();
        output.report(json!({ verb: names }), || format!("{verb} {}", names.join(", ")));
        Ok(())
    }
}

async fn up(directory: PathBuf, detach: bool, settings: Settings, output: Output) -> Result<()> {
    let mut cluster = LocalCluster::prepare(&directory, settings)?;
    let signal = stop_signal()?;
    cluster.attached = !detach && std::env::var_os(EXIT_WITH_PID).is_none();
    let was_running = cluster.is_running();
    let status = match interruptible(cluster.up()).await {
        Ok(status) => status,
        Err(error) if was_running => return Err(error),
        Err(error) if detach && error.is::<cluster::PartlyUp>() => {
            return Err(error.context("the cluster is running, until `tamarack cluster down`"));
        }
        Err(error) => return cluster.down().await.and(Err(error)),
    };
    let env = directory.join("env");
    let dashboard = cluster.dashboard_link().await;
    let value = json!({ "health": status.health().word(), "endpoint": cluster.endpoints(), "dashboard": dashboard, "env": env, "problems": status.problems });
    output.report(value, || {
        let nodes = crate::client::waiting::nodes(&status).count();
        let mut lines = vec![format!(
            "{nodes} nodes in {} racks, profile {}: {}",
            status.racks.len(),
            status.default_profile,
            status.health().word()
        )];
        lines.extend(status.problems.iter().map(|problem| format!("  ! {problem}")));
        lines.push(format!("Dashboard:  {dashboard}"));
        lines.push(format!(
            "To use it:  . {}",
            shell_word(&PathBuf::from(".").join(env.strip_prefix(".").unwrap_or(&env)).to_string_lossy())
        ));
        let stop = format!("tamarack cluster down {}", shell_word(&directory.to_string_lossy()));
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
