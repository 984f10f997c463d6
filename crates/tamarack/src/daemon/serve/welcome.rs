//! Makes a machine's first buckets, and says how to connect and what the store survives.

use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::json;
use tamarack_code::Profile;
use tamarack_coordinator::Coordinator;
use tamarack_objects::Author;
use tamarack_rpc::api::{ClusterStatus, NodeState};
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_site::member::Record;
use tamarack_terminal::output::Output;
use tamarack_terminal::shell::source_command;
use tamarack_terminal::units::{counted, size};
use tokio_util::sync::CancellationToken;

use super::daemons::Daemons;
use super::homes::Homes;

/// A machine that waits for others must still let its operator ask why.
const PATIENCE: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// Whether some bucket has yet to follow the cluster to its profile.
async fn is_growing(first: &Coordinator) -> Result<bool, Failure> {
    let recodes = &first.store.recodes;
    Ok(!recodes.due(&first.below.cluster.refresh_map().await?).await?.is_empty() || recodes.is_following().await?)
}

pub(super) struct Welcome {
    /// As it was at the start.
    record: Record,
    buckets: Vec<String>,
    s3_opening: CancellationToken,
    /// Tells a supervisor of the start. It must not wait for other machines, which may be off.
    started: CancellationToken,
}

impl Welcome {
    /// S3's clients are held back until the `buckets` exist, since a test suite begins as soon as its first request is answered.
    pub(super) fn new(record: Record, buckets: Vec<String>, started: CancellationToken, daemons: &mut Daemons) -> Self {
        let s3_opening = CancellationToken::new();
        daemons.first.s3_opening = (!buckets.is_empty()).then(|| s3_opening.clone());
        Self { record, buckets, s3_opening, started }
    }

    /// Returns once the machine serves.
    pub(super) async fn greet(self, daemons: &Daemons, homes: &Homes, output: Output) -> Result<()> {
        let mut preparing = std::pin::pin!(self.prepare(daemons));
        let prompt = tokio::time::timeout(PATIENCE, &mut preparing).await.ok().transpose()?;
        self.s3_opening.cancel();
        homes.welcome_clients(&daemons.directions).await;
        self.started.cancel();
        let env = homes.env_file();
        let status = match prompt {
            Some(status) => status,
            None => {
                tracing::warn!("not serving yet; to see why, run: {} && tamarack status", source_command(env));
                preparing.await?
            }
        };
        let [s3, dashboard] = &daemons.urls;
        let ClusterStatus { default_profile, protection, usable_bytes, .. } = &status;
        let value = json!({
            "machine": daemons.machine, "s3": s3, "dashboard": dashboard, "env": env,
            "profile": default_profile, "protection": protection, "usable_bytes": usable_bytes,
        });
        let overhead = default_profile.parse::<Profile>()?.overhead();
        let is_growing = match daemons.first.serving() {
            Some(first) => is_growing(&first).await.unwrap_or(false),
            None => false,
        };
        output.report(value, || {
            let mut lines = self.describe(&status, homes, overhead);
            lines.extend(is_growing.then(|| {
                "Older objects have yet to gain that. `tamarack repair --wait` returns when they have.".into()
            }));
            lines.extend([
                format!("S3:         {s3}"),
                format!("Dashboard:  {dashboard}/"),
                format!("To use it:  {}", source_command(env)),
            ]);
            lines.join("\n")
        });
        Ok(())
    }

    /// What the store is, and what about this machine makes it less than that.
    fn describe(&self, status: &ClusterStatus, homes: &Homes, overhead: f64) -> Vec<String> {
        let machine = &self.record.name;
        let nodes = Vec::from_iter(status.racks.iter().flat_map(|rack| &rack.nodes));
        let disks = counted(nodes.len() as u64, "disk");
        let machines = counted(status.racks.len() as u64, "machine");
        let store = if self.record.seats.is_empty() && self.record.peers.is_empty() { "new store" } else { "store" };
        let mut lines = vec![
            format!(
                "{machine} is ready. The {store} has {disks} in {machines}, for {} of objects.",
                size(status.usable_bytes)
            ),
            format!("It takes {overhead:.2} bytes of disk for each byte, and {}.", status.protection),
        ];
        for (node, path) in nodes.iter().filter_map(|node| Some((&node.name, self.record.path_of(&node.name)?))) {
            let is_given = homes.all.iter().any(|home| home.node.as_ref() == Some(node));
            let remark = if is_given {
                String::new()
            } else {
                format!(" is MISSING; give it again, or run `tamarack drain {node}`")
            };
            lines.push(format!("  {node}: {}{remark}", path.display()));
        }
        if nodes.iter().any(|node| node.nodes_on_file_system > 1) {
            lines.push("Some of those directories are on one file system, and would be lost together.".into());
        }
        if status.racks.len() > 1 && homes.all.len() > 1 && self.record.state.is_none() {
            lines.push("Give --state a folder on the system's disk, or the loss of a machine and a disk may need `tamarack recover`.".into());
        }
        lines
    }

    async fn prepare(&self, daemons: &Daemons) -> Result<ClusterStatus> {
        daemons.relayer.ready.cancelled().await;
        loop {
            match self.try_to_prepare(daemons).await {
                Ok(Some(status)) => return Ok(status),
                Err(failure @ Failure { kind: ErrorKind::Invalid, .. }) => {
                    return Err(failure).context("cannot make the bucket");
                }
                Ok(None) | Err(_) => tokio::time::sleep(POLL_INTERVAL).await,
            }
        }
    }

    /// `None` until the first coordinator serves, and has heard from this machine's own rack.
    async fn try_to_prepare(&self, daemons: &Daemons) -> Result<Option<ClusterStatus>, Failure> {
        let Some(first) = daemons.first.serving() else { return Ok(None) };
        let topology = first.below.cluster.survey().await;
        if !topology
            .view
            .nodes
            .values()
            .any(|node| node.rack == daemons.machine && node.state != NodeState::Unreachable)
        {
            return Ok(None);
        }
        first.below.registry.register_nodes().await?;
        for bucket in &self.buckets {
            match first.store.buckets.create(bucket, None, &Author::of_the_cluster(&first.below.host)).await {
                Err(failure) if failure.kind != ErrorKind::BucketExists => return Err(failure),
                _ => {}
            }
        }
        Ok(Some(first.reports.status.report(first.below.cluster.serving()?).await))
    }
}
