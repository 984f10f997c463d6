//! The flags that all daemons take, and their life from start to signal.

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow};
use rustix::fs::Mode;
use rustix::process::{Pid, Resource, Rlimit, getrlimit, setrlimit, test_kill_process, umask};
use sd_notify::NotifyState;
use tamarack_rpc::identity::Identity;
use tamarack_rpc::server::DaemonOptions;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

use crate::output::print;
use crate::stop_signal;

/// A daemon stops when the process that this variable names has gone.
pub(crate) const EXIT_WITH_PID: &str = "TAMARACK_EXIT_WITH_PID";

/// A start that has not failed by now is waiting for other machines, or opening large disks. It must not hold up the boot.
const LONGEST_START: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

#[derive(clap::Args)]
pub(crate) struct ProcessArgs {
    /// A TOML file whose keys are these flags. Flags and variables win over it
    #[arg(long, env = "TAMARACK_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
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
    /// What to log: error, warn, info or debug, or a filter such as tamarack_node=debug
    #[arg(long, env = "TAMARACK_LOG", default_value = "info", value_name = "LEVEL", value_parser = filter)]
    log: String,
    /// How to write the log, which goes to standard error
    #[arg(long, env = "TAMARACK_LOG_FORMAT", default_value = "text", value_name = "FORMAT", ignore_case = true)]
    log_format: LogFormat,
}

pub(crate) fn address(text: &str) -> Result<String, String> {
    let port = text.trim().trim_end_matches('/').rsplit_once(':').and_then(|(_, port)| port.parse::<u16>().ok());
    port.ok_or_else(|| format!("{text:?} has no port; write HOST:PORT"))?;
    tamarack_rpc::channel::uri("http", text.trim()).map(|_| text.trim().to_owned())
}

/// A bare level is for Tamarack's own lines. Libraries would log requests whole, keys included.
fn filter(text: &str) -> Result<String, String> {
    match text.parse::<tracing::level_filters::LevelFilter>() {
        Ok(level) => Ok(format!("tamarack={level}")),
        Err(_) if text.contains('=') => {
            EnvFilter::try_new(text).map(|_| text.to_owned()).map_err(|error| error.to_string())
        }
        Err(_) => Err(format!("{text:?} is not error, warn, info or debug")),
    }
}

impl ProcessArgs {
    /// Starts the log, and returns the daemon's options and the token that tells it to stop.
    pub(crate) fn start(&self, identity: Identity, default_port: u16) -> Result<(DaemonOptions, CancellationToken)> {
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
        let name = identity.name.clone();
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
            readied.cancelled().await;
            print(&format!("{name} is ready"));
        });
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
        Ok((
            DaemonOptions {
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
        ))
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

/// Sent to a service, SIGHUP asks for a reload, which needs no asking: secrets are loaded again when they change.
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
