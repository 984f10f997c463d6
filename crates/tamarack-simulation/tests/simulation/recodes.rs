//! Recodes: the operator who asks for them, and what must hold of them every second and at the end.

use std::sync::Arc;
use std::time::Duration;

use tamarack_cluster::ProfileChoice;
use tamarack_metadata::VersionKey;
use tamarack_metadata::tables::{BUCKETS, LAGGARDS, RECODES};
use tamarack_rpc::error::ErrorKind;

use crate::archivist::ARCHIVE;
use crate::clients::{BUCKET, SCRATCH};
use crate::daemons::author;
use crate::life::Running;
use crate::plan::{profiles, small_profiles};
use crate::truth::{Truth, all, every_version, read, stripes_of};
use crate::world::World;

/// Asks for any profile, whether or not it fits the cluster, and whether or not the last recode has finished.
pub async fn ask(world: Arc<World>, end: Duration) {
    let Some(pause) = world.plan.time_between_recodes else { return };
    while let () = world.pause(1..2 * pause.as_millis() as u64).await
        && world.now() < end
    {
        let Some(Running { life, daemon }) = world.pick(world.coordinators.lock().values().cloned()) else { continue };
        let other = if world.chance(0.85) { BUCKET } else { SCRATCH };
        let bucket = if world.chance(world.plan.archiving) { ARCHIVE } else { other };
        let fixed = profiles().into_iter().chain(small_profiles()).map(ProfileChoice::Fixed);
        let choice = world.pick(fixed.chain([ProfileChoice::Auto]));
        let outcome = life.run(daemon.store.recodes.start(bucket, choice, &author(&daemon.store))).await;
        tracing::info!(bucket, "a recode gave {outcome:?}");
        assert!(!matches!(outcome, Some(Err(ref it)) if it.kind == ErrorKind::Internal), "{outcome:?}");
    }
}

/// The versions that are not wholly in their bucket's pool, and whether each is current.
fn strays(truth: &Truth<'_>) -> Vec<(VersionKey, bool)> {
    let mut versions = every_version(truth.records);
    versions.retain(|(name, record)| {
        let home = read(truth.records, &BUCKETS.at(&name.bucket)).map(|it| it.record.pool);
        stripes_of(record).any(|id| Some(truth.pool(id).0) != home)
    });
    versions.into_iter().map(|(name, record)| (name, record.replaced_unix_ms == 0)).collect()
}

/// None of those is forgotten: the cursor has yet to reach it, or it is a laggard.
pub fn check_records(truth: &Truth<'_>) {
    for (name, is_current) in strays(truth) {
        let cursor = read(truth.records, &RECODES.at(&name.bucket)).and_then(|it| it.record.cursor);
        let is_ahead = cursor.is_some_and(|it| match it.order {
            None => !is_current || it.key < name.key,
            Some(order) => !is_current && (it.key, !order) < (name.key.clone(), !name.order),
        });
        let is_due = is_ahead || read(truth.records, &LAGGARDS.at(&name)).is_some();
        assert!(is_due, "{name:?} is outside its bucket's pool, and no recode will move it");
    }
}

/// Anything that a recode has yet to do.
pub fn discrepancy(truth: &Truth<'_>) -> Option<String> {
    let mut recodes = all(truth.records, RECODES.scan()).into_iter().filter_map(|(_, it)| it.record.status);
    let unfinished = recodes.find(|it| it.finished_unix_ms == 0).map(|it| format!("{it:?} has not finished"));
    let mut left = strays(truth)
        .into_iter()
        .map(|it| it.0)
        .chain(all(truth.records, LAGGARDS.scan()).into_iter().map(|(name, _)| name));
    unfinished.or(left.next().map(|name| format!("{name:?} is not recoded")))
}
