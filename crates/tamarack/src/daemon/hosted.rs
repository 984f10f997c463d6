//! A coordinator in a rack's process. It has its own ports, certificate and name, and its failures are not the rack's.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use tamarack_coordinator::{CoordinatorError, MetadataStore};
use tamarack_rpc::credentials;
use tamarack_rpc::identity::Identity;
use tamarack_rpc::server::DaemonOptions;
use tamarack_site::model::DEFAULT_PORT;
use tamarack_site::model::values::address;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, Span};

use super::coordinator::{Coordinator, Settings, Sources};
use super::process::{ProcessArgs, name};

/// The pause after a failure doubles from the first to the last.
pub(super) const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LAST_PAUSE: Duration = Duration::from_secs(60);
/// A coordinator whose disk hangs is waited for only this long: before the rack says that it is ready, and before it stops.
const START_PATIENCE: Duration = Duration::from_secs(10);
pub(super) const STOP_PATIENCE: Duration = Duration::from_secs(15);

#[derive(clap::Args)]
#[command(next_help_heading = "A coordinator in this process")]
pub(super) struct HostedArgs {
    /// Also run the coordinator of this name. --coordinator must list it, at the address that it advertises
    #[arg(long, env = "TAMARACK_COORDINATOR_NAME", value_name = "NAME", value_parser = name)]
    pub(super) coordinator_name: Option<String>,
    /// Its data directory, which it needs unless the metadata is in PostgreSQL
    #[arg(long, env = "TAMARACK_COORDINATOR_DATA", value_name = "DIR")]
    pub(super) coordinator_data: Option<PathBuf>,
    /// Its gRPC address [default: 127.0.0.1:7420]
    #[arg(long, env = "TAMARACK_COORDINATOR_LISTEN", value_name = "IP:PORT")]
    coordinator_listen: Option<SocketAddr>,
    /// The address to give others [default: the one it listens on, or if that is 0.0.0.0, RACK:PORT]
    #[arg(long, env = "TAMARACK_COORDINATOR_ADVERTISE", value_name = "HOST:PORT", value_parser = address)]
    coordinator_advertise: Option<String>,
    /// Serve its Prometheus metrics here, at /metrics, and the cluster's targets at /targets
    #[arg(long, env = "TAMARACK_COORDINATOR_METRICS_LISTEN", value_name = "IP:PORT")]
    coordinator_metrics_listen: Option<SocketAddr>,
    #[command(flatten)]
    sources: Sources,
    #[command(flatten)]
    settings: Settings,
}

impl HostedArgs {
    /// The coordinator that runs beside `relayer`, if one is named.
    pub(super) fn load(&self, relayer: &DaemonOptions, process: &ProcessArgs) -> Result<Option<Coordinator>> {
        let Some(name) = &self.coordinator_name else {
            ensure!(
                self.coordinator_data.is_none()
                    && self.coordinator_advertise.is_none()
                    && self.coordinator_listen.or(self.coordinator_metrics_listen).is_none(),
                "to run a coordinator in this process, name it with --coordinator-name"
            );
            // This is no error, since all of a machine's daemons may be given the same variables.
            if self.settings.s3_listen.or(self.settings.dashboard_listen).is_some() {
                tracing::warn!("S3 and the dashboard are not served, since --coordinator-name is not given");
            }
            return Ok(None);
        };
        let metadata = self.sources.metadata(self.coordinator_data.as_deref())?;
        let metadata = metadata
            .context("give the coordinator a directory with --coordinator-data, or a database with --metadata")?;
        if let MetadataStore::Postgres(url) = &metadata {
            // A database that does not answer is tried again, but a malformed URL would never work.
            tamarack_metadata::Postgres::new(url).map_err(|reason| anyhow!(reason))?;
        }
        let rack = &relayer.identity.rack;
        let listen = self.coordinator_listen.unwrap_or(SocketAddr::from(([127, 0, 0, 1], DEFAULT_PORT)));
        let by_rack_name = listen.ip().is_unspecified().then(|| format!("{rack}:{}", listen.port()));
        let secrets = process.credentials.as_deref();
        let daemon = DaemonOptions {
            listen: Some(listen),
            advertise: self.coordinator_advertise.clone().or(by_rack_name),
            metrics_listen: self.coordinator_metrics_listen,
            credentials: secrets.map(|directory| credentials::load(directory, name)).transpose()?,
            insecure: relayer.insecure,
            host_rack: Some(rack.clone()),
            ..relayer.neighbour(Identity::coordinator(name))
        };
        self.settings.load(daemon, metadata, self.sources.secrets(&self.settings, name, secrets)?).map(Some)
    }
}

/// Resolves once the coordinator serves or has failed, or has taken too long to do either.
pub(super) fn tried(coordinator: &Coordinator) -> impl Future<Output = ()> + use<> {
    let ready = coordinator.config.daemon.ready.clone();
    async move { drop(tokio::time::timeout(START_PATIENCE, ready.cancelled()).await) }
}

/// Keeps the coordinator running until `stop`. It fails only if the first start cannot listen.
pub(super) async fn keep(coordinator: Coordinator, stop: CancellationToken) -> Result<()> {
    let name = coordinator.config.daemon.identity.name.clone();
    let keeping = run_again_and_again(coordinator, &stop).instrument(tracing::error_span!("coordinator", name));
    tokio::select! {
        outcome = keeping => outcome.with_context(|| format!("cannot start {name}")),
        () = async { stop.cancelled().await; tokio::time::sleep(STOP_PATIENCE).await } => {
            tracing::warn!("stopping without {name}, which has not finished; its disk may be hung");
            Ok(())
        }
    }
}

/// How long to wait after a run that has failed. One that `lasted` long begins the doubling afresh.
pub(super) fn pause_after(lasted: Duration, last_pause: Option<Duration>) -> Duration {
    last_pause.filter(|_| lasted <= LAST_PAUSE).map_or(FIRST_PAUSE, |pause| LAST_PAUSE.min(2 * pause))
}

async fn run_again_and_again(coordinator: Coordinator, stop: &CancellationToken) -> Result<()> {
    let tried = &coordinator.config.daemon.ready;
    let mut last_pause = None;
    while !stop.is_cancelled() {
        let started = Instant::now();
        let cause = match run_once(coordinator.clone(), stop.child_token(), CancellationToken::new()).await {
            Ok(Ok(())) if stop.is_cancelled() => break,
            Ok(Ok(())) => "it ended unasked".to_owned(),
            Ok(Err(error @ CoordinatorError::Listen(_))) if !tried.is_cancelled() => return Err(error.into()),
            Ok(Err(error)) => error.to_string(),
            Err(panic) => panic.to_string(),
        };
        tried.cancel();
        let pause = pause_after(started.elapsed(), last_pause);
        tracing::error!("the coordinator is down, and the rack goes on. It is started again in {pause:?}: {cause}");
        stop.run_until_cancelled(tokio::time::sleep(pause)).await;
        last_pause = Some(pause);
    }
    Ok(())
}

/// A start blocks on the disk, so each run has a thread of its own. Its tasks are on the rack's runtime, since calls
/// that are handed over leave tasks behind in the daemon that is called, which must outlive this run.
///
/// `abandon` ends it without its last requests and its last backup, for when its disk has gone.
pub(super) fn run_once(
    coordinator: Coordinator,
    stop: CancellationToken,
    abandon: CancellationToken,
) -> JoinHandle<Result<(), CoordinatorError>> {
    let runtime = Handle::current();
    let span = Span::current();
    tokio::task::spawn_blocking(move || {
        // However the run ends, this closes its HTTP ports, which the next run must bind.
        let _closing = stop.clone().drop_guard();
        runtime.block_on(abandon.run_until_cancelled(coordinator.serve(stop)).instrument(span)).unwrap_or(Ok(()))
    })
}
