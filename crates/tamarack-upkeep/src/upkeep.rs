//! Puts this layer's parts together, and runs the workers.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::{BoxFuture, FutureExt, join_all};
use tamarack_cluster::{Lease, Ledger, Pulse, Roster};
use tamarack_keyring::Keeper;
use tamarack_metadata::Author;
use tamarack_objects::catalog::expiry::Expiry;
use tamarack_objects::moving::recodes::Recodes;
use tamarack_objects::{Foundation, Store};
use tokio_util::task::AbortOnDropHandle;

use crate::Result;
use crate::compact::{Compactor, Eraser};
use crate::frame::chores::{
    Accountant, Enroller, Follower, LogTrimmer, Registrar, SessionKeeper, Timekeeper, Unlocker,
};
use crate::frame::pace::Pacer;
use crate::frame::worker::Board;
use crate::moving::driver::Driver;
use crate::moving::encrypt::{EncryptWorker, Encryptor};
use crate::moving::merge::Merger;
use crate::moving::merge_worker::MergeWorker;
use crate::moving::obstacles::Obstacles;
use crate::moving::recode::Recoder;
use crate::moving::recode_worker::RecodeWorker;
use crate::moving::refit::Refitter;
use crate::moving::rescue::{RescueWorker, Rescuer};
use crate::placement::retirement::Retirer;
use crate::placement::slot_moves::SlotMover;
use crate::placement::strays::Clearer;
use crate::recovery::Recoverer;
use crate::repair::audit::Auditor;
use crate::repair::episodes::Episodes;
use crate::repair::rebuild::Rebuilder;
use crate::repair::returned::ReturnedNodes;
use crate::repair::rounds::Repairer;
use crate::repair::scrub::{Scrubber, Scrubs};
use crate::shards::catching_up::CatchingUp;
use crate::shards::copy::Copier;
use crate::shards::findings::Bookkeeper;
use crate::space::collect::Collector;
use crate::space::expire::Expirer;
use crate::space::holds::Holds;

/// The times that an operator chooses.
#[derive(Debug, Clone, Copy)]
pub struct Intervals {
    /// From one scrub to the next.
    pub scrub: Duration,
    /// From one compaction to the next.
    pub compact: Duration,
    /// The age at which an unfinished multipart upload is aborted.
    pub upload_expiry: Duration,
    /// What lifecycle rules count as a day.
    pub lifecycle_day: Duration,
    /// How long the audit log keeps an entry.
    pub audit_retention: Duration,
}

/// One coordinator's background work.
pub struct Upkeep {
    /// How the workers are doing.
    pub board: Arc<Board>,
    /// Deletions that wait for an operator.
    pub holds: Holds,
    /// The log of repairs.
    pub episodes: Episodes,
    /// Starting a scrub, and its state.
    pub scrubs: Scrubs,
    /// Giving space back now.
    pub compactor: Compactor,
    /// Replacing metadata that is lost or old.
    pub recoverer: Recoverer,
    below: Foundation,
    roster: Arc<Roster>,
    ledger: Arc<Ledger>,
    collector: Collector,
    merger: Merger,
    encryptor: Encryptor,
    rescuer: Rescuer,
    recoder: Recoder,
    recodes: Arc<Recodes>,
    expiry: Arc<Expiry>,
    intervals: Intervals,
    pacer: Arc<Pacer>,
    catching_up: CatchingUp,
    retry_repairs: Arc<AtomicBool>,
}

impl Upkeep {
    /// For the coordinator `name`. Nothing happens before [`run`](Self::run).
    pub fn new(
        name: &str,
        below: &Foundation,
        roster: Arc<Roster>,
        ledger: Arc<Ledger>,
        store: &Store,
        intervals: Intervals,
    ) -> Self {
        let holds = Holds::new(below);
        let catching_up = CatchingUp::default();
        let collector = Collector::new(below, store.multiparts.clone(), intervals.upload_expiry);
        let pacer = Arc::new(Pacer::new(below.metadata.clone(), store.activity.clone()));
        let driver = Driver { cluster: below.cluster.clone(), mover: store.mover.clone(), pacer: pacer.clone() };
        let merger = Merger::new(below, driver.clone());
        let episodes = Episodes::new(below, ledger.clone());
        let encryptor = Encryptor::new(below, driver.clone(), store.old_parts.clone(), episodes.clone());
        Self {
            board: Arc::new(Board::new(name, roster.clone(), below.host.clone())),
            recoder: Recoder {
                metadata: below.metadata.clone(),
                host: below.host.clone(),
                driver: driver.clone(),
                obstacles: Obstacles::new(below, episodes.clone()),
            },
            episodes,
            scrubs: Scrubs::new(below, intervals.scrub),
            compactor: Compactor::new(
                below,
                merger.clone(),
                encryptor.clone(),
                collector.clone(),
                holds.clone(),
                catching_up.clone(),
            ),
            recoverer: Recoverer::new(below),
            rescuer: Rescuer::new(below, driver),
            recodes: store.recodes.clone(),
            expiry: store.expiry.clone(),
            intervals,
            retry_repairs: Arc::default(),
            below: below.clone(),
            holds,
            roster,
            ledger,
            collector,
            merger,
            encryptor,
            pacer,
            catching_up,
        }
    }

    /// Runs the workers of every coordinator, and the leader's whenever this one holds the lease. It returns
    /// only after a panic, with what is known of that.
    pub async fn run(self: Arc<Self>) -> String {
        let Foundation { cluster, sessions, coordinators, keyring, .. } = &self.below;
        let board = &self.board;
        let pulse = Pulse::new(sessions.clone(), self.roster.clone());
        let chores: Vec<BoxFuture<'_, ()>> = vec![
            board.run(Timekeeper(cluster.clone())).boxed(),
            board.run(Follower(cluster.clone())).boxed(),
            board.run(Unlocker(keyring.clone())).boxed(),
            board.run(SessionKeeper { pulse, board: board.clone() }).boxed(),
            board.run(Accountant { cluster: cluster.clone(), ledger: self.ledger.clone() }).boxed(),
            board.run(Enroller { cluster: cluster.clone(), coordinators: coordinators.clone() }).boxed(),
        ];
        // In a task of its own, so that a long round of planning cannot make this session look dead.
        let leading = AbortOnDropHandle::new(tokio::spawn(Arc::clone(&self).lead()));
        tokio::select! {
            biased;
            ended = leading => format!("{ended:?}"),
            _ = join_all(chores) => unreachable!("a worker never ends"),
        }
    }

    /// Has repairs that have failed tried again now, on the nodes as they are now.
    pub async fn retry_repairs(&self) -> Result<()> {
        self.below.cluster.survey().await;
        self.below.registry.register_nodes().await?;
        self.retry_repairs.store(true, Relaxed);
        Ok(())
    }

    /// Lets the deletion that is held back go ahead, and returns the number of stripes in it. Any object's bytes
    /// among them are saved first.
    pub async fn purge(&self, by: &Author) -> Result<u64> {
        if self.holds.current().await?.is_some() {
            self.rescuer.rescue().await?;
        }
        self.holds.purge(by).await
    }

    /// Saves the meters, and lets another coordinator take over at once.
    pub async fn hand_over(&self) -> Result<()> {
        let saved = if self.roster.serving().is_ok() { self.ledger.save().await } else { Ok(()) };
        saved.and(self.below.sessions.close().await)
    }

    async fn lead(self: Arc<Self>) {
        let mut leases = self.below.sessions.watch_lease();
        loop {
            let lease = *leases.borrow_and_update();
            let workers = lease.map(|lease| self.leaders_workers(lease)).unwrap_or_default();
            tokio::select! {
                biased;
                _ = leases.changed() => {}
                _ = join_all(workers), if lease.is_some() => {}
            }
        }
    }

    /// They are made afresh for each lease, since another leader may have changed anything in between.
    fn leaders_workers(&self, lease: Lease) -> Vec<BoxFuture<'_, ()>> {
        tracing::info!("leading background work");
        let Self { below, board, holds, catching_up, pacer, .. } = self;
        let Foundation { cluster, registry, .. } = below.clone();
        let books = Bookkeeper::new(below, lease);
        let copier = Copier::new(below, pacer.clone());
        let auditor =
            Auditor::new(below, lease, books.clone(), holds.clone(), self.collector.clone(), catching_up.clone());
        let returned = ReturnedNodes::new(below, lease, books.clone(), copier.clone(), catching_up.clone());
        let rebuilder = Rebuilder::new(below, books, pacer.clone());
        let repairer = Repairer::new(
            below,
            rebuilder,
            returned,
            self.episodes.clone(),
            catching_up.clone(),
            self.retry_repairs.clone(),
        );
        let expirer =
            Expirer { cluster: cluster.clone(), expiry: self.expiry.clone(), metadata: below.metadata.clone(), lease };
        vec![
            board.run(Registrar(registry)).boxed(),
            board.run(Keeper::new(below.keyring.clone(), below.racks.clone())).boxed(),
            board.run(auditor).boxed(),
            board.run(repairer).boxed(),
            board
                .run(SlotMover::new(
                    below,
                    lease,
                    copier,
                    Clearer::new(below, lease, holds.clone()),
                    catching_up.clone(),
                ))
                .boxed(),
            board.run(self.collector.clone()).boxed(),
            board.run(MergeWorker::new(below, self.merger.clone(), self.episodes.clone())).boxed(),
            board.run(RescueWorker::new(self.rescuer.clone())).boxed(),
            board.run(RecodeWorker::new(below, lease, self.recoder.clone())).boxed(),
            board.run(EncryptWorker::new(self.encryptor.clone())).boxed(),
            board.run(Refitter::new(below, self.recodes.clone())).boxed(),
            board.run(Retirer::new(below, lease)).boxed(),
            board.run(expirer).boxed(),
            board.run(Eraser::new(self.compactor.clone(), self.intervals.compact)).boxed(),
            board.run(LogTrimmer { below: below.clone(), lease, retention: self.intervals.audit_retention }).boxed(),
            board.run(Scrubber::new(below, lease, self.scrubs.clone())).boxed(),
        ]
    }
}
