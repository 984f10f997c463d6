//! Which of a machine's homes each of its coordinators belongs in.

use std::collections::BTreeSet;

use tamarack_site::member::Seat;

use super::homes::Homes;

/// A home whose thread has been silent for this many ticks takes no coordinator, and after the second count it loses the
/// one that it has. Ticks are counted and not seconds, so that a process that was frozen blames no disk.
const SLOW_TICKS: u32 = 12;
const HUNG_TICKS: u32 = 40;

/// Homes go by their place in [`Homes::all`], and seats by their number.
pub(super) struct Seating<'a> {
    pub(super) seats: Vec<Seat>,
    homes: &'a Homes,
    by_device: bool,
    /// By home, the looks of its thread, and the ticks since those last grew.
    silences: Vec<(u64, u32)>,
    /// The homes whose nodes are being drained.
    draining: BTreeSet<usize>,
}

impl<'a> Seating<'a> {
    pub(super) fn new(seats: Vec<Seat>, homes: &'a Homes) -> Self {
        let silences = vec![(0, SLOW_TICKS); homes.all.len()];
        let mut it =
            Self { seats, homes, by_device: homes.are_on_several_devices(), silences, draining: BTreeSet::new() };
        it.tick();
        it
    }

    pub(super) fn tick(&mut self) {
        for (home, (looks, ticks)) in self.homes.all.iter().zip(&mut self.silences) {
            let now = home.condition().looks;
            *ticks = if std::mem::replace(looks, now) == now { ticks.saturating_add(1) } else { 0 };
        }
    }

    pub(super) fn note_drains(&mut self, is_draining: impl Fn(&str) -> bool) {
        let homes = 0..self.homes.all.len();
        self.draining = homes.filter(|&home| self.homes.all[home].node.as_deref().is_some_and(&is_draining)).collect();
    }

    pub(super) fn numbers(&self) -> Vec<usize> {
        self.seats.iter().map(|seat| seat.number).collect()
    }

    pub(super) fn working_homes(&self) -> impl Iterator<Item = usize> {
        (0..self.homes.all.len())
            .filter(|&home| !self.homes.all[home].condition().has_failed && self.silences[home].1 < SLOW_TICKS)
    }

    fn staying_homes(&self) -> impl Iterator<Item = usize> {
        self.working_homes().filter(|home| !self.draining.contains(home))
    }

    /// Alike for homes that would be lost together.
    pub(super) fn disk(&self, home: usize) -> String {
        self.homes.disk_of(&self.homes.all[home], self.by_device)
    }

    /// Of the disks that can take a coordinator.
    pub(super) fn disk_count(&self) -> usize {
        BTreeSet::from_iter(self.staying_homes().map(|home| self.disk(home))).len()
    }

    /// `None` if there is no such seat, or its directory is not among those that the machine was given.
    pub(super) fn home_of(&self, number: usize) -> Option<usize> {
        let seat = self.seats.iter().find(|seat| seat.number == number)?;
        self.homes.all.iter().position(|home| home.node == seat.node)
    }

    /// Whether its home has failed, hangs or is missing.
    pub(super) fn is_stranded(&self, number: usize) -> bool {
        self.home_of(number)
            .is_none_or(|home| self.homes.all[home].condition().has_failed || self.silences[home].1 > HUNG_TICKS)
    }

    /// Whether its disk is being drained.
    pub(super) fn is_leaving(&self, number: usize) -> bool {
        self.home_of(number).is_some_and(|home| self.draining.contains(&home))
    }

    /// The coordinators other than `number` that are on the same disk as `home`.
    fn sharers(&self, home: usize, number: usize) -> usize {
        let others = self.numbers().into_iter().filter(|other| *other != number);
        others.filter_map(|other| self.home_of(other)).filter(|other| self.disk(*other) == self.disk(home)).count()
    }

    pub(super) fn shares_its_disk(&self, number: usize) -> bool {
        self.home_of(number).is_some_and(|home| self.sharers(home, number) > 0)
    }

    pub(super) fn best_home(&self, number: usize) -> Option<usize> {
        self.staying_homes().min_by_key(|home| self.sharers(*home, number))
    }

    pub(super) fn seat(&mut self, number: usize, home: usize) {
        self.unseat(number);
        self.seats.push(Seat { number, node: self.homes.all[home].node.clone() });
    }

    pub(super) fn unseat(&mut self, number: usize) {
        self.seats.retain(|seat| seat.number != number);
    }

    /// A coordinator that would be safer elsewhere, and that home. Of two that share a disk, the later has no vote to give
    /// up. `is_spare` says that the cluster would go on serving while one of them moves.
    pub(super) fn improvement(&self, is_spare: bool) -> Option<(usize, usize)> {
        self.numbers().into_iter().rev().find_map(|number| {
            let (home, best) = (self.home_of(number)?, self.best_home(number)?);
            let is_free = self.sharers(best, number) == 0;
            // The folder of `--state` is lost only with its machine, and not with any of the disks that the data can spare.
            let is_for_state = is_spare && best != home && self.homes.all[best].node.is_none();
            let is_better = is_free && (self.shares_its_disk(number) || is_for_state);
            // A deputy on a disk that leaves is replaced by another, which costs no vote.
            (is_better || (number == 1 && self.is_leaving(number))).then_some((number, best))
        })
    }
}
