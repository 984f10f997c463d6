//! Rounds of repair: takes stock, lets nodes that have returned go first, and runs the jobs that the scheduler picks.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures::stream::{self, StreamExt};
use tamarack_cluster::{Cluster, Inventory, Reason, Topology};
use tamarack_host::Host;
use tamarack_metadata::{Metadata, Transaction};
use tamarack_objects::Foundation;
use tokio::time::Instant;

use crate::Result;
use crate::frame::pace::Setback;
use crate::frame::worker::{Progress, REST, Worker};
use crate::repair::audit::auditable;
use crate::repair::episodes::Episodes;
use crate::repair::rebuild::Rebuilder;
use crate::repair::returned::ReturnedNodes;
use crate::repair::schedule::{Job, Outcome, ROUND, Scheduler, Verdict};
use crate::shards::catching_up::CatchingUp;

const JOBS_AT_ONCE: usize = 4;
/// The rest when there is something to repair, but not yet.
const SHORT_REST: Duration = Duration::from_millis(200);

pub(crate) struct Repairer {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    host: Host,
    rebuilder: Rebuilder,
    returned: ReturnedNodes,
    episodes: Episodes,
    catching_up: CatchingUp,
    retry_now: Arc<AtomicBool>,
    scheduler: Scheduler,
}

impl Repairer {
    pub(crate) fn new(
        below: &Foundation,
        rebuilder: Rebuilder,
        returned: ReturnedNodes,
        episodes: Episodes,
        catching_up: CatchingUp,
        retry_now: Arc<AtomicBool>,
    ) -> Self {
        let Foundation { metadata, cluster, host, .. } = below.clone();
        Self {
            metadata,
            cluster,
            host,
            rebuilder,
            returned,
            episodes,
            catching_up,
            retry_now,
            scheduler: Default::default(),
        }
    }

    /// Has the owed slots of stripes that look lost counted again, and returns whether there were any.
    async fn recount(&mut self, inventory: &Inventory) -> Result<bool> {
        let mut transaction = Transaction::new();
        for class in self.scheduler.recounts(inventory) {
            Reason::Doubt.mark(&mut transaction, &self.host, class.group, class.owed);
        }
        if transaction.changes_nothing() { Ok(false) } else { self.metadata.require(transaction).await.map(|()| true) }
    }

    async fn run_jobs(&mut self, topology: &Topology, jobs: Vec<Job>, progress: &Progress) {
        let Self { cluster, rebuilder, scheduler, .. } = self;
        let started = Instant::now();
        let rebuilder = &*rebuilder;
        let roster = cluster.roster();
        let mut failure = None;
        let jobs = stream::iter(jobs).take_while(|_| std::future::ready(started.elapsed() < ROUND));
        let runs = jobs.map(|job| async move { (job, rebuilder.run(topology, &job, progress).await) });
        let round = runs.buffer_unordered(JOBS_AT_ONCE).for_each(|(job, outcome)| {
            match outcome {
                Ok(outcome) => scheduler.finished(&job, outcome, roster.now()),
                Err(Setback::Postponed) => {}
                Err(Setback::Failed(cause)) => {
                    scheduler.finished(&job, Outcome { last: None, failed: true }, roster.now());
                    failure.get_or_insert(cause);
                }
            }
            std::future::ready(())
        });
        roster.unless_daemons_leave(topology, round).await;
        // The scheduler makes the jobs that failed wait, so the worker as a whole need not.
        if let Some(failure) = failure {
            progress.note_failure(&failure);
            cluster.survey().await;
        }
    }
}

impl Worker for Repairer {
    const NAME: &str = "repairing";
    const UNIT: &str = "stripe";

    async fn step(&mut self, progress: &Progress) -> Result<Duration> {
        if self.retry_now.swap(false, Relaxed) {
            self.scheduler.retry_now();
        }
        let inventory = Inventory::take(&self.metadata, self.cluster.serving()?).await?;
        let Inventory { topology, doubts, census } = &inventory;
        progress.set_left(census.iter().filter(|class| !class.owed.is_empty()).map(|class| class.stripes).sum());
        if self.recount(&inventory).await? {
            return Ok(Duration::ZERO);
        }
        let now = self.cluster.roster().now();
        let verdict = self.scheduler.next(&inventory, now);
        let left_to_returned = if self.scheduler.is_settling(now) {
            Default::default()
        } else {
            self.returned.round(&inventory, progress).await
        };
        let mut jobs = match verdict {
            Verdict::Run(jobs) => jobs,
            Verdict::Idle if left_to_returned.is_empty() => {
                self.episodes.end().await?;
                return Ok(if auditable(topology, doubts, &self.catching_up).is_empty() { REST } else { SHORT_REST });
            }
            Verdict::Idle | Verdict::Wait => Vec::new(),
        };
        jobs.retain(|job| !self.catching_up.contains(job.class.group) && !left_to_returned.contains(&job.class.group));
        if jobs.is_empty() {
            return Ok(SHORT_REST);
        }
        let nodes = |job: &Job| {
            let group = &topology.map.groups[&job.class.group];
            job.damage.wanted.iter().map(|slot| group.nodes[slot].clone())
        };
        self.episodes.extend(jobs.iter().flat_map(nodes).collect()).await?;
        self.run_jobs(topology, jobs, progress).await;
        Ok(Duration::ZERO)
    }
}
