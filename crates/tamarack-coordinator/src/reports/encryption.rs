//! How the keys are kept, and what is still in clear.

use tamarack_keyring::Report;
use tamarack_objects::Foundation;
use tamarack_objects::encryption::backlog;
use tamarack_rpc::api::WorkerStatus;
use tamarack_upkeep::ENCRYPTING;

use crate::Result;

/// Counting takes a read for each thousand. Beyond this, the figure is that of the worker, which counts once for a pass.
const COUNTED_NOW: u64 = 10_000;

/// `workers` include the leader's.
pub(crate) async fn report(below: &Foundation, workers: &[WorkerStatus]) -> Result<Report> {
    let mut report = Report::of(&below.keyring, &below.cluster.serving()?).await?;
    let by_worker = workers.iter().find(|it| it.name == ENCRYPTING).map_or(0, |it| it.left);
    let counted = backlog::count(&below.metadata, COUNTED_NOW).await?;
    let left = counted.map(|count| if count < COUNTED_NOW { count } else { count.max(by_worker) });
    report.status.unencrypted_objects = left;
    if let Some(left @ 1..) = left {
        report.cautions.push(format!("objects from an earlier release that have yet to be encrypted: {left}"));
    }
    Ok(report)
}
