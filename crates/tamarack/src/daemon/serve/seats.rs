//! Keeps a machine's coordinators running, each in a home that works.
//!
//! A coordinator whose disk has failed starts again on another, empty and under the same name. The others then give it a
//! new copy of the metadata, as they would after a new disk.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use futures::future::join_all;
use tamarack_coordinator::CoordinatorError;
use tamarack_relayer::AddressBook;
use tamarack_site::member::{Record, Seat};
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::daemons::{Daemons, MOST_SEATS};
use super::deputies;
use super::homes::Homes;
use super::seating::Seating;
use crate::daemon::hosted::{FIRST_PAUSE, STOP_PATIENCE, pause_after, run_once};

const TICK: Duration = Duration::from_millis(250);
/// The others must have gone on without a coordinator for this many ticks before it moves. By then each disk has been looked at
/// again, and answers from before the failure no longer count.
const SPARED_TICKS: u32 = 12;
/// The cluster may be slow to answer, and a failed coordinator must not wait long for that.
const REVIEW_PATIENCE: Duration = Duration::from_secs(3);
/// A new store is founded by this many, if it has the disks.
const FOUNDERS: usize = 3;

/// One run of a coordinator.
struct Run {
    home: usize,
    /// That of its home when it began.
    generation: u64,
    began: Instant,
    stop: CancellationToken,
    abandon: CancellationToken,
    task: JoinHandle<Result<(), CoordinatorError>>,
}

pub(super) struct Seats<'a> {
    /// As it was last saved.
    record: Record,
    seating: Seating<'a>,
    homes: &'a Homes,
    daemons: &'a Daemons,
    book: AddressBook,
    /// These three are by the number of the seat.
    runs: BTreeMap<usize, Run>,
    /// When to start again after a failure, and how long that pause is.
    pauses: BTreeMap<usize, (Instant, Duration)>,
    /// For one that is stranded, the ticks for which the others have gone on without it.
    spared_ticks: BTreeMap<usize, u32>,
    /// The seats and the working homes when the folders that coordinators had left were last removed.
    tidied: (Vec<Seat>, Vec<usize>),
}

impl<'a> Seats<'a> {
    /// It tells `book` of the coordinators, so it must come before the relayer's first report.
    pub(super) async fn open(
        record: Record,
        is_new: bool,
        homes: &'a Homes,
        daemons: &'a Daemons,
        book: AddressBook,
    ) -> Self {
        homes.save(&record).await;
        let mut seating = Seating::new(record.seats.clone(), homes);
        if seating.seats.is_empty() {
            let founders = if is_new && record.peers.is_empty() { FOUNDERS.min(seating.disk_count()) } else { 1 };
            (1..=founders.max(1)).for_each(|number| seating.seat(number, seating.best_home(number).unwrap_or(0)));
        }
        let mut it = Self {
            record,
            seating,
            homes,
            daemons,
            book,
            runs: BTreeMap::new(),
            pauses: BTreeMap::new(),
            spared_ticks: BTreeMap::new(),
            tidied: Default::default(),
        };
        it.save().await;
        it
    }

    /// Runs until `stop`. It fails only if the first coordinator cannot listen at its first start.
    pub(super) async fn keep(mut self, stop: &CancellationToken) -> Result<()> {
        while !stop.is_cancelled() {
            self.seating.tick();
            self.leave_broken_homes();
            self.save().await;
            self.end_runs().await?;
            self.begin_runs();
            stop.run_until_cancelled(tokio::time::sleep(TICK)).await;
            stop.run_until_cancelled(timeout(REVIEW_PATIENCE, self.review())).await;
        }
        self.runs.values().for_each(|run| run.stop.cancel());
        if timeout(STOP_PATIENCE, join_all(self.runs.into_values().map(|run| run.task))).await.is_err() {
            tracing::warn!("stopping without a coordinator that has not finished; its disk may be hung");
        }
        Ok(())
    }

    /// A coordinator that moves gives up its copy and its vote. If most did so, the metadata would need a recovery, though their
    /// disks may only be late, or have been left off the command. So each is stopped, and moves only if the others go on.
    fn leave_broken_homes(&mut self) {
        let stranded = Vec::from_iter(self.seating.numbers().into_iter().filter(|it| self.seating.is_stranded(*it)));
        self.spared_ticks.retain(|number, _| stranded.contains(number));
        // Of two voters, each has every commit, and neither serves alone.
        let is_pair = self.seating.seats.len() + self.record.peers.len() == 2;
        let others_go_on = self.book.is_served() || (is_pair && self.book.is_answered());
        for number in stranded {
            let name = self.daemons.name(number);
            self.runs.get(&number).inspect(|run| run.abandon.cancel());
            let ticks = self.spared_ticks.entry(number).or_insert_with(|| {
                let seat = self.record.seats.iter().find(|seat| seat.number == number);
                let path = seat.and_then(|it| self.record.path_of(it.node.as_ref()?)).or(self.record.state.as_deref());
                tracing::warn!(
                    "{name} waits for {}, which is missing or does not work. It takes another disk if the others can go on without \
                     it. If they cannot, give that directory again, or if its disk is lost, an empty one at that path",
                    path.unwrap_or(Path::new("its disk")).display()
                );
                0
            });
            *ticks = if others_go_on { *ticks + 1 } else { 0 };
            if let Some(home) = self.seating.best_home(number).filter(|_| *ticks > SPARED_TICKS) {
                tracing::warn!("{name} moves to another disk");
                self.seating.seat(number, home);
                self.pauses.remove(&number);
            }
        }
    }

    /// A coordinator may vote as soon as it runs, so the next start must know of it by then.
    async fn save(&mut self) {
        let is_own = |name: &String| (1..=MOST_SEATS).any(|number| self.daemons.name(number) == *name);
        let mut record = self.record.clone();
        record.seats.clone_from(&self.seating.seats);
        record.peers = self.book.learnt().into_iter().filter(|(name, _)| !is_own(name)).collect();
        record.set_roll(self.book.roll());
        if record != self.record {
            record.revision += 1;
            self.homes.save(&record).await;
            self.record = record;
        }
        self.book.give(self.seating.numbers().into_iter().map(|number| self.daemons.address(number)));
    }

    /// Stops the runs that are no longer in their seat, and takes note of those that have ended.
    async fn end_runs(&mut self) -> Result<()> {
        for (&number, run) in &self.runs {
            if self.homes.all[run.home].condition().generation != run.generation {
                run.abandon.cancel();
            } else if self.seating.home_of(number) != Some(run.home) {
                run.stop.cancel();
            }
        }
        let is_over = |_: &usize, run: &mut Run| run.task.is_finished() || run.abandon.is_cancelled();
        for (number, run) in Vec::from_iter(self.runs.extract_if(.., is_over)) {
            let name = self.daemons.name(number);
            let cause = match timeout(FIRST_PAUSE, run.task).await {
                Ok(Ok(Err(error @ CoordinatorError::Listen(_))))
                    if number == 1 && !self.daemons.first.config.daemon.ready.is_cancelled() =>
                {
                    return Err(error).with_context(|| format!("cannot start {name}"));
                }
                Ok(Ok(Err(error))) => error.to_string(),
                Ok(Err(panic)) => panic.to_string(),
                Ok(Ok(Ok(()))) | Err(_) => continue,
            };
            let pause = pause_after(run.began.elapsed(), self.pauses.get(&number).map(|(_, pause)| *pause));
            tracing::error!("{name} is down, and is started again in {pause:?}: {cause}");
            self.pauses.insert(number, (Instant::now() + pause, pause));
        }
        Ok(())
    }

    fn begin_runs(&mut self) {
        for seat in &self.record.seats {
            let is_due = !self.runs.contains_key(&seat.number)
                && self.pauses.get(&seat.number).is_none_or(|(end, _)| Instant::now() >= *end);
            let Some(index) = self
                .seating
                .home_of(seat.number)
                .filter(|home| is_due && self.seating.working_homes().any(|it| it == *home))
            else {
                continue;
            };
            let (home, name) = (&self.homes.all[index], self.daemons.name(seat.number));
            let coordinator = self.daemons.coordinator(seat.number, home.data(&name), self.seating.disk(index));
            let (stop, abandon) = (CancellationToken::new(), CancellationToken::new());
            let span = tracing::error_span!("coordinator", name);
            let task = span.in_scope(|| run_once(coordinator, stop.clone(), abandon.clone()));
            let run = Run {
                home: index,
                generation: home.condition().generation,
                began: Instant::now(),
                stop,
                abandon,
                task,
            };
            self.runs.insert(seat.number, run);
        }
        for (index, home) in self.homes.all.iter().enumerate() {
            home.set_in_use(self.runs.values().any(|run| run.home == index));
        }
    }

    /// Makes one of the changes that can wait until the cluster serves.
    async fn review(&mut self) -> Option<()> {
        let first = self.daemons.first.serving()?;
        let topology = first.below.cluster.serving().ok()?;
        self.seating.note_drains(|node| topology.is_draining(node));
        let has_its_deputies = deputies::adjust(&first, self.daemons, &mut self.seating).await.ok()?;
        let is_settled = self.runs.len() == self.seating.seats.len()
            && self.runs.iter().all(|(number, run)| {
                self.seating.home_of(*number) == Some(run.home) && run.began.elapsed() > REVIEW_PATIENCE
            });
        let improvement = self.seating.improvement(self.record.peers.len() >= 2);
        let state = (self.seating.seats.clone(), Vec::from_iter(self.seating.working_homes()));
        if !has_its_deputies || !is_settled || (improvement.is_none() && state == self.tidied) {
            return None;
        }
        // What follows gives up copies of the metadata, so all the others must be sound.
        let report = Some(first.below.metadata.custody().report().await).filter(|it| it.faults.is_empty())?;
        self.remove_copies_left_behind();
        self.tidied = state;
        let (number, home) = improvement?;
        let has_another_voter = deputies::voters(&report).into_iter().any(|it| *it != self.daemons.name(number));
        has_another_voter.then(|| self.seating.seat(number, home))
    }

    fn remove_copies_left_behind(&self) {
        for home in self.seating.working_homes() {
            let elsewhere = (1..=MOST_SEATS).filter(|number| self.seating.home_of(*number) != Some(home));
            let folders = Vec::from_iter(elsewhere.map(|number| self.homes.all[home].data(&self.daemons.name(number))));
            self.homes.all[home].remove(folders);
        }
    }
}
