//! The flags that all daemons take, and their life from start to signal.

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow};
use futures::FutureExt;
use rustix::fs::Mode;
use rustix::process::{Pid, Resource, Rlimit, getrlimit, setrlimit, test_kill_process, umask};
use sd_notify::NotifyState;
use tamarack_rpc::identity::{Identity, Role, check_name};
use tamarack_rpc::server::DaemonOptions;
use tamarack_site::local::EXIT_WITH_PID;
use tamarack_site::model::names::check_rack;
use tamarack_site::model::values::address;
use tamarack_terminal::output::print;
use tamarack_terminal::signals::stop_signal;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

/// A start that has not failed by now is waiting for other machines, or opening large disks. It must not hold up the boot.
const LONGEST_START: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

/// Those of a process whose ports and secrets an operator chooses.
#[derive(clap::Args)]
pub(crate) struct ProcessArgs {
    /// The gRPC address [default: 127.0.0.1:7420 for a coordinator, 127.0.0.1:7430 for a relayer or rack, any free port for a node]
    #[arg(long, env = "TAMARACK_LISTEN", value_name = "IP:PORT")]
    pub(super) listen: Option<SocketAddr>,
    /// The address to give others [default: the one it listens on, or if that is 0.0.0.0, NAME:PORT, and for a rack RACK:PORT]
    #[arg(long, env = "TAMARACK_ADVERTISE", value_name = "HOST:PORT", value_parser = address)]
    pub(super) advertise: Option<String>,
    /// Serve Prometheus metrics here, at /metrics
    #[arg(long, env = "TAMARACK_METRICS_LISTEN", value_name = "IP:PORT")]
    metrics_listen: Option<SocketAddr>,
    /// Speak mutual TLS, with ca.crt, NAME.crt and NAME.key from this folder, which are loaded again when they change
    #[arg(long, env = "TAMARACK_CREDENTIALS", value_name = "DIR")]
    pub(super) credentials: Option<PathBuf>,
    /// Listen beyond loopback without credentials
    #[arg(long, env = "TAMARACK_INSECURE", value_parser = clap::builder::BoolishValueParser::new())]
    pub(super) insecure: bool,
    #[command(flatten)]
    life: LifeArgs,
}

#[derive(clap::Args)]
pub(super) struct LifeArgs {
    /// A TOML file whose keys are these flags. Flags and variables win over it
    #[arg(long, env = "TAMARACK_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// What to log: error, warn, info or debug, or a filter such as tamarack_node=debug
    #[arg(long, env = "TAMARACK_LOG", default_value = "info", value_name = "LEVEL", value_parser = filter)]
    log: String,
    /// How to write the log, which goes to standard error
    #[arg(long, env = "TAMARACK_LOG_FORMAT", default_value = "text", value_name = "FORMAT", ignore_case = true)]
    log_format: LogFormat,
}

/// The name and the rack of a node or a relayer that has a process to itself.
#[derive(clap::Args)]
pub(super) struct Place {
    /// Its name, unique in the cluster
    #[arg(long, env = "TAMARACK_NAME", value_parser = name)]
    name: String,
    /// Its rack
    #[arg(long, env = "TAMARACK_RACK", value_parser = rack_name)]
    rack: String,
}

impl Place {
    pub(super) fn identity(&self, role: Role) -> Identity {
        Identity::new(role, &self.rack, &self.name)
    }
}

/// A process whose log and signals are set up.
pub(super) struct Started {
    /// For its main daemon.
    pub(super) daemon: DaemonOptions,
    /// Cancelled when the process is told to stop.
    pub(super) stop: CancellationToken,
}

pub(super) fn name(text: &str) -> Result<String, String> {
    check_name(text).map(|()| text.to_owned())
}

pub(super) fn rack_name(text: &str) -> Result<String, String> {
    check_rack(text).map(|()| text.to_owned())
}

/// A bare level applies only to Tamarack's own crates, since libraries would log whole requests, keys included.
fn filter(text: &str) -> Result<String, String> {
    match text.parse::<tracing::level_filters::LevelFilter>() {
        Ok(level) => Ok(format!("tamarack={level}")),
        Err(_) if text.contains('=') => {
            EnvFilter::try_new(text).map(|_| text.to_owned()).map_err(|error| error.to_string())
        }
        Err(_) => Err(format!("{text:?} is not error, warn, info or debug")),
    }
}

/// The two ends of a process's life.
pub(super) struct Life {
    /// To be cancelled once it has started.
    pub(super) ready: CancellationToken,
    /// Cancelled when it is told to stop.
    pub(super) stop: CancellationToken,
}

impl LifeArgs {
    /// Starts the log, and catches signals.
    pub(super) fn start(&self) -> Result<Life> {
        let log = tracing_subscriber::fmt()
            .with_writer(std::io::stderr)
            .with_env_filter(&self.log)
            .with_target(false)
            .log_internal_errors(false);
        match self.log_format {
            LogFormat::Text => log.with_ansi(std::io::stderr().is_terminal()).try_init(),
            LogFormat::Json => log.json().flatten_event(true).with_span_list(false).try_init(),
        }
        .map_err(|error| anyhow!(error))?;
        raise_file_limit();
        umask(Mode::RWXG | Mode::RWXO);

        let stop = CancellationToken::new();
        let ready = CancellationToken::new();
        let told_to_stop = stop_signal()?;
        let hangups = signal(SignalKind::hangup())?;
        let stopping = stop.clone().drop_guard();
        let readied = ready.clone();

        tokio::spawn(async move {
            let _stopping = stopping;
            tokio::select! {
                () = told_to_stop => tracing::info!("stopping"),
                () = terminal_closed(hangups) => {}
                () = owner_gone() => tracing::info!("stopping, since the process that started the cluster has gone"),
            }
        });
        tokio::spawn(async move {
            drop(tokio::time::timeout(LONGEST_START, readied.cancelled()).await);
            if let Err(error) = sd_notify::notify(false, &[NotifyState::Ready]) {
                tracing::warn!(%error, "cannot tell systemd that this has started");
            }
        });
        Ok(Life { ready, stop })
    }
}

impl ProcessArgs {
    /// Also loads the credentials of the daemon `identity`.
    pub(super) fn start(&self, identity: Identity, default_port: u16) -> Result<Started> {
        let Life { ready, stop } = self.life.start()?;
        let announcement = format!("{} is ready", identity.name);
        tokio::spawn(ready.clone().cancelled_owned().map(move |()| print(&announcement)));
        let listen = self.listen.unwrap_or(SocketAddr::from(([127, 0, 0, 1], default_port)));
        let advertise = self
            .advertise
            .clone()
            .or_else(|| listen.ip().is_unspecified().then(|| format!("{}:{}", identity.name, listen.port())));
        let credentials = self
            .credentials
            .as_ref()
            .map(|directory| tamarack_rpc::credentials::load(directory, &identity.name))
            .transpose()?;
        Ok(Started {
            daemon: DaemonOptions {
                identity,
                listen: Some(listen),
                advertise,
                metrics_listen: self.metrics_listen,
                credentials,
                insecure: self.insecure,
                host_rack: None,
                neighbours: Default::default(),
                ready,
            },
            stop,
        })
    }
}

/// Processes start with room for as few as 256 files and sockets, and each port takes a share of it.
fn raise_file_limit() {
    let files = getrlimit(Resource::Nofile);
    let [current, maximum] = [files.current, files.maximum].map(|limit| limit.unwrap_or(u64::MAX));
    // macOS may refuse more than 10,240, whatever it gives as the hard limit.
    for wanted in [65_536, 10_240].map(|wanted| maximum.min(wanted)).into_iter().filter(|wanted| *wanted > current) {
        match setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), ..files }) {
            Ok(()) => return,
            Err(error) => tracing::debug!(%error, wanted, "cannot raise the limit on open files"),
        }
    }
}

/// Resolves on SIGHUP, but only on a terminal. Sent to a service, SIGHUP asks for a reload, and there is nothing to do
/// for that, since secrets are loaded again whenever they change.
fn terminal_closed(mut hangups: Signal) -> impl Future<Output = ()> {
    let is_on_terminal = std::io::stderr().is_terminal();
    async move {
        while hangups.recv().await.is_some() && !is_on_terminal {
            tracing::info!(
                "going on after SIGHUP. Certificates and keys are reloaded as they change; settings need a restart"
            );
        }
    }
}

async fn owner_gone() {
    let Some(owner) =
        std::env::var(EXIT_WITH_PID).ok().and_then(|pid| Pid::from_raw(pid.parse().ok().filter(|pid| *pid > 0)?))
    else {
        return std::future::pending().await;
    };
    while test_kill_process(owner).is_ok() {
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}
