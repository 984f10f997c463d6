//! The one shape of all background work, and the board on which `status` reads how each worker is doing.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use tamarack_cluster::Roster;
use tamarack_host::Host;
use tamarack_rpc::api::WorkerStatus;
use tamarack_rpc::error::Failure;

use crate::Result;

/// How long a worker rests when it has nothing to do, or has failed.
pub(crate) const REST: Duration = Duration::from_secs(1);

/// Work that is done a round at a time. It may be dropped at any await, so whatever must outlast a round is in the metadata.
pub(crate) trait Worker: Send {
    /// What it does, such as "repairing".
    const NAME: &str;
    /// What its progress counts, such as "stripe".
    const UNIT: &str;

    /// Does one round, and returns how long to rest. A change of the topology ends the rest early.
    fn step(&mut self, progress: &Progress) -> impl Future<Output = Result<Duration>> + Send;
}

/// How the workers that are running are doing.
pub struct Board {
    coordinator: String,
    roster: Arc<Roster>,
    host: Host,
    rows: Mutex<BTreeMap<&'static str, WorkerStatus>>,
}

impl Board {
    pub(crate) fn new(coordinator: &str, roster: Arc<Roster>, host: Host) -> Self {
        Self { coordinator: coordinator.to_owned(), roster, host, rows: Mutex::default() }
    }

    /// Every worker, by name.
    pub fn report(&self) -> Vec<WorkerStatus> {
        self.rows.lock().values().cloned().collect()
    }

    /// Runs a worker until this future is dropped. A round that fails is tried again.
    pub(crate) async fn run<W: Worker>(self: &Arc<Self>, mut worker: W) {
        let name = W::NAME.into();
        let coordinator = self.coordinator.clone();
        let unit = W::UNIT.into();
        self.rows.lock().insert(W::NAME, WorkerStatus { name, coordinator, unit, ..WorkerStatus::default() });
        let progress = Progress { board: Arc::clone(self), name: W::NAME, failed: AtomicBool::new(false) };
        loop {
            let changed = self.roster.changed();
            let outcome = worker.step(&progress).await;
            if let Err(failure) = &outcome {
                progress.note_failure(failure);
            }
            progress.update(|row| row.failing = progress.failed.swap(false, Relaxed));
            let _woken_early = tokio::time::timeout(outcome.unwrap_or(REST), changed).await;
        }
    }
}

/// One worker's row of the board.
pub(crate) struct Progress {
    board: Arc<Board>,
    name: &'static str,
    /// In this round.
    failed: AtomicBool,
}

impl Progress {
    pub(crate) fn add_done(&self, units: u64) {
        self.update(|row| row.done += units);
    }

    /// Counts `units` as done, and no longer left.
    pub(crate) fn advance(&self, units: u64) {
        self.update(|row| (row.done, row.left) = (row.done + units, row.left.saturating_sub(units)));
    }

    pub(crate) fn set_left(&self, units: u64) {
        self.update(|row| row.left = units);
    }

    /// Shows a failure, and logs it unless the round before failed in the same way. A worker calls this for
    /// one that does not end its round.
    pub(crate) fn note_failure(&self, failure: &Failure) {
        let failed_already = self.failed.swap(true, Relaxed);
        self.update(|row| {
            if !(row.failing || failed_already) || row.last_error != failure.message {
                tracing::warn!(%failure, "{} failed, and will be tried again", self.name);
            }
            (row.last_error, row.last_error_unix_ms) = (failure.message.clone(), self.board.host.date().latest);
        });
    }

    fn update(&self, change: impl FnOnce(&mut WorkerStatus)) {
        self.board.rows.lock().entry(self.name).and_modify(change);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.board.rows.lock().remove(self.name);
    }
}

#[cfg(test)]
mod tests {
    use tamarack_cluster::{Grace, ProfileChoice};
    use tamarack_rpc::error::ErrorKind;

    use super::*;

    struct FailsOnce(bool);

    impl Worker for FailsOnce {
        const NAME: &str = "trying";
        const UNIT: &str = "round";

        async fn step(&mut self, progress: &Progress) -> Result<Duration> {
            if !std::mem::replace(&mut self.0, true) {
                return Err(ErrorKind::Unavailable.because("no luck"));
            }
            progress.add_done(1);
            Ok(REST)
        }
    }

    #[tokio::test(start_paused = true)]
    async fn the_board_shows_a_failure_keeps_it_after_a_success_and_drops_a_worker_that_stops() {
        let roster = Arc::new(Roster::new(ProfileChoice::Auto, Grace { node: REST, rack: REST }));
        let board = Arc::new(Board::new("c1", roster, Host::real()));
        let mut running = Box::pin(board.run(FailsOnce(false)));
        for (failing, done) in [(true, 0), (false, 1)] {
            tokio::time::timeout(REST * 3 / 4, &mut running).await.unwrap_err();
            let [row] = &board.report()[..] else { panic!("{:?}", board.report()) };
            assert_eq!((&*row.name, row.failing, row.done, &*row.last_error), ("trying", failing, done, "no luck"));
        }
        drop(running);
        assert_eq!(board.report(), []);
    }
}
