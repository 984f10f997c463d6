//! Takes one move through its steps, under the rate limit, and tries again those that fail.

use std::sync::Arc;
use std::time::Duration;

use tamarack_cluster::Cluster;
use tamarack_objects::moving::{Arrival, Cargo, Move, Mover, Route, Step};
use tokio::time::Instant;

use crate::Result;
use crate::frame::deference::Priority;
use crate::frame::pace::{Pacer, Setback};
use crate::frame::worker::REST;

/// One slow sync is enough for a node to miss its shard, so any step is tried again this often.
const RETRIES: u32 = 3;
/// A move that is given up must be copied from its start. So once it has copied something, it waits for as long as it
/// has worked, and at least this long.
const LEAST_PATIENCE: Duration = Duration::from_secs(30);

/// What the chooser of a shipment says about its move.
pub(crate) trait Terms: Sync {
    /// How far it gives way to clients.
    const PRIORITY: Priority = Priority::Chore;

    /// Whether it waits for the rate limit however long that takes. Otherwise it is postponed.
    fn outwaits_the_limit(&self) -> bool {
        true
    }

    /// Asked before each step that copies.
    fn check_ready(&self) -> impl Future<Output = Result<()>> + Send {
        async { Ok(()) }
    }

    /// Told of each step that has copied these bytes of objects.
    fn count(&self, _bytes: u64) {}
}

#[derive(Clone)]
pub(crate) struct Driver {
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) mover: Arc<Mover>,
    pub(crate) pacer: Arc<Pacer>,
}

/// When to give up on a step that keeps failing.
struct Patience {
    began: Instant,
    /// When a step last copied something, if any has.
    advanced: Option<Instant>,
    failures: u32,
}

impl Patience {
    fn note_progress(&mut self) {
        self.advanced = Some(Instant::now());
        self.failures = 0;
    }

    /// Time that is spent waiting for the rate limit is no sign of trouble.
    fn note_postponement(&mut self) {
        self.advanced = self.advanced.map(|_| Instant::now());
    }

    fn outlasts_failure(&mut self) -> bool {
        self.failures += 1;
        self.failures <= RETRIES || self.advanced.is_some_and(|it| it.elapsed() <= LEAST_PATIENCE.max(it - self.began))
    }
}

impl Driver {
    /// Moves `shipment`, which is one large object or small ones that fit in a pack.
    pub(crate) async fn drive(
        &self,
        route: Route<'_>,
        shipment: &[Cargo],
        terms: &impl Terms,
    ) -> Result<Arrival, Setback> {
        let mut under_way = self.mover.begin(route, shipment).await?;
        let mut patience = Patience { began: Instant::now(), advanced: None, failures: 0 };
        loop {
            let bytes = under_way.next_bytes();
            match self.step(route, &mut under_way, terms).await {
                Ok(Step::Copied) => {
                    terms.count(bytes);
                    patience.note_progress();
                }
                Ok(Step::Ended(arrival)) => return Ok(arrival.inspect(|_| terms.count(bytes))?),
                Err(Setback::Postponed) if terms.outwaits_the_limit() => patience.note_postponement(),
                Err(Setback::Failed(failure)) if patience.outlasts_failure() => {
                    tracing::debug!(%failure, "a step of a move failed, and will be tried again");
                    tokio::time::sleep(REST).await;
                }
                Err(Setback::Failed(failure)) => return Err(failure.into()),
                Err(Setback::Postponed) => return Err(Setback::Postponed),
            }
        }
    }

    /// Only the rate limit postpones a step. Any other trouble is a failure, which uses up patience.
    async fn step<T: Terms>(&self, route: Route<'_>, under_way: &mut Move<'_>, terms: &T) -> Result<Step, Setback> {
        if !under_way.is_wanted().await.map_err(Setback::Failed)? {
            return Ok(Step::Ended(Ok(Arrival::default())));
        } else if under_way.next_bytes() == 0 {
            return under_way.step().await.map_err(Setback::Failed);
        }
        terms.check_ready().await.map_err(Setback::Failed)?;
        let cross_rack_bytes = self.cross_rack_bytes(route, under_way).map_err(Setback::Failed)?;
        self.pacer
            .run(T::PRIORITY, cross_rack_bytes, async { Ok(under_way.step().await) })
            .await?
            .map_err(Setback::Failed)
    }

    /// The next step's bytes come to the coordinator, and go back to the racks coded.
    fn cross_rack_bytes(&self, route: Route<'_>, under_way: &Move<'_>) -> Result<usize> {
        let profile = self.cluster.serving()?.map.pool(route.pool)?.code.profile();
        Ok(under_way.next_read_bytes() as usize
            + under_way.next_bytes() as usize * profile.racks() / profile.data_racks())
    }
}
