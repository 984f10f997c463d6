//! Recodes: the operator who asks for them, and what must hold of them every second and at the end.

use std::sync::Arc;
use std::time::Duration;

use tamarack_metadata::Name;
use tamarack_metadata::tables::{BUCKETS, LAGGARDS, OBJECTS, RECODES};
use tamarack_rpc::error::ErrorKind;

use crate::clients::{BUCKET, SCRATCH};
use crate::life::Running;
use crate::plan::profiles;
use crate::truth::{Truth, all, read, stripes_of};
use crate::world::World;

/// Asks for any profile, whether or not it fits the cluster, and whether or not the last recode has finished.
pub async fn ask(world: Arc<World>, end: Duration) {
    let Some(pause) = world.plan.time_between_recodes else { return };
    while let () = world.pause(1..2 * pause.as_millis() as u64).await
        && world.now() < end
    {
        let Some(Running { life, daemon }) = world.pick(world.coordinators.lock().values().cloned()) else { continue };
        let bucket = if world.chance(0.85) { BUCKET } else { SCRATCH };
        let outcome = life.run(daemon.store.recodes.start(bucket, world.pick(profiles()))).await;
        tracing::info!(bucket, "a recode gave {outcome:?}");
        assert!(!matches!(outcome, Some(Err(ref it)) if it.kind == ErrorKind::Internal), "{outcome:?}");
    }
}

/// The objects that are not wholly in their bucket's pool.
fn strays(truth: &Truth<'_>) -> Vec<(Name, String)> {
    let mut objects = all(truth.records, OBJECTS.scan());
    objects.retain(|((bucket, _), object)| {
        let home = read(truth.records, &BUCKETS.at(&bucket.0)).map(|it| it.record.pool);
        stripes_of(&object.record).any(|id| Some(truth.pool(id).0) != home)
    });
    objects.into_iter().map(|(name, _)| name).collect()
}

/// None of those is forgotten: the cursor has yet to reach it, or it is a laggard.
pub fn check_records(truth: &Truth<'_>) {
    for name in strays(truth) {
        let cursor = read(truth.records, &RECODES.at(&name.0.0)).and_then(|it| it.record.cursor);
        let is_due = cursor.is_some_and(|it| it < name.1) || read(truth.records, &LAGGARDS.at(&name)).is_some();
        assert!(is_due, "{name:?} is outside its bucket's pool, and no recode will move it");
    }
}

/// Anything that a recode has yet to do.
pub fn discrepancy(truth: &Truth<'_>) -> Option<String> {
    let mut recodes = all(truth.records, RECODES.scan()).into_iter().filter_map(|(_, it)| it.record.status);
    let unfinished = recodes.find(|it| it.finished_unix_ms == 0).map(|it| format!("{it:?} has not finished"));
    let mut left =
        strays(truth).into_iter().chain(all(truth.records, LAGGARDS.scan()).into_iter().map(|(name, _)| name));
    unfinished.or(left.next().map(|name| format!("{name:?} is not recoded")))
}
