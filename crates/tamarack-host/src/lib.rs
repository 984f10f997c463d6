//! What the coordinator's layers take from outside: the [`Date`], a [`Stopwatch`], chance, the sizes of their work, and
//! people's [`text`].
//!
//! A run of the simulation must follow from its seed, so the layers keep to three rules:
//!
//! - The date and random numbers come from a [`Host`], and intervals from `tokio::time`, whose clock can be paused.
//! - A `select!` is `biased`, and a `watch` channel has at most one waiting task. tokio draws lots otherwise.
//! - Nothing goes through a hash map in order.
//!
//! This crate's Rust API serves the workspace, and is not stable.

mod calendar;
mod sizes;
mod stopwatch;
pub mod text;

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use rand::rngs::{OsRng, StdRng};
use rand::{Rng, RngCore, SeedableRng, TryRngCore};
use tokio::time::Instant;

use calendar::{Calendar, Moment};
pub use calendar::{Comparison, DRIFT_MS, Date, Reckoning};
pub use sizes::Sizes;
pub use stopwatch::Stopwatch;

thread_local! {
    /// The simulated machine that was last made on this thread, which runs one simulation at a time.
    static SIMULATED: RefCell<Option<Host>> = const { RefCell::new(None) };
}

/// A [`Host::token`] for a library that cannot be handed a host.
pub fn ambient_token() -> u64 {
    SIMULATED.with_borrow(|host| host.as_ref().map_or_else(rand::random, Host::token))
}

/// The surroundings of one coordinator. Clones share them.
#[derive(Debug, Clone)]
pub struct Host {
    sizes: Arc<Sizes>,
    simulated: Option<Arc<Simulated>>,
    started: Instant,
    calendar: Arc<Mutex<Calendar>>,
}

#[derive(Debug)]
struct Simulated {
    started_unix_ms: u64,
    clock_error_ms: Arc<AtomicI64>,
    random: Mutex<StdRng>,
}

impl Host {
    /// This machine.
    pub fn real() -> Self {
        Self { sizes: Arc::default(), simulated: None, started: Instant::now(), calendar: Arc::default() }
    }

    /// A machine whose chance follows from `seed`. Its clock goes on from `unix_ms` with tokio's, and is out by whatever
    /// `clock_error_ms` holds at the time.
    pub fn simulated(seed: u64, unix_ms: u64, clock_error_ms: Arc<AtomicI64>, sizes: Sizes) -> Self {
        let random = Mutex::new(StdRng::seed_from_u64(seed));
        let simulated = Simulated { started_unix_ms: unix_ms, clock_error_ms, random };
        let host = Self { sizes: Arc::new(sizes), simulated: Some(Arc::new(simulated)), ..Self::real() };
        SIMULATED.set(Some(host.clone()));
        host
    }

    /// How much work is done at a time.
    pub fn sizes(&self) -> &Sizes {
        &self.sizes
    }

    /// What this machine's clock says. It may be wrong, so decisions go by [`date`](Self::date).
    pub fn clock_unix_ms(&self) -> u64 {
        match &self.simulated {
            Some(it) => (it.started_unix_ms + self.uptime_ms()).saturating_add_signed(it.clock_error_ms.load(Relaxed)),
            None => SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64),
        }
    }

    fn uptime_ms(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }

    /// The moment is read under the lock, so that the calendar never sees time go back.
    fn with_calendar<T>(&self, act: impl FnOnce(&mut Calendar, Moment) -> T) -> T {
        let mut calendar = self.calendar.lock();
        act(&mut calendar, Moment { clock_unix_ms: self.clock_unix_ms(), uptime_ms: self.uptime_ms() })
    }

    /// The cluster's date.
    pub fn date(&self) -> Date {
        self.with_calendar(|it, now| it.date(now))
    }

    /// Says that this is the machine of `rack`, whose clock must not count twice.
    pub fn place_in(&self, rack: &str) {
        self.calendar.lock().place_in(rack);
    }

    /// Takes what a rack's clock says now.
    pub fn hear_clock(&self, rack: &str, unix_ms: u64) {
        self.with_calendar(|it, now| it.hear(rack, unix_ms, now));
    }

    /// Takes the date that the metadata has. Unless enough racks are up to be `has_witnesses`, the clocks do not move it.
    pub fn follow_date(&self, stored: Reckoning, has_witnesses: bool) {
        self.with_calendar(|it, now| it.follow(stored, has_witnesses, now));
    }

    /// What to store of the date, once the cluster has one.
    pub fn reckoning(&self) -> Option<Reckoning> {
        self.with_calendar(|it, now| it.reckoning(now))
    }

    /// The clocks beside the cluster's date.
    pub fn compare_clocks(&self) -> Comparison {
        self.with_calendar(|it, now| it.compare(now))
    }

    /// Lends `draw` the source of chance.
    pub fn random<T>(&self, draw: impl FnOnce(&mut dyn RngCore) -> T) -> T {
        match &self.simulated {
            Some(it) => draw(&mut *it.random.lock()),
            None => draw(&mut rand::rng()),
        }
    }

    /// Random bytes for a key. They come from the kernel, since a process that is resumed twice from one snapshot
    /// would draw the same from a generator of its own.
    pub fn secret<const N: usize>(&self) -> [u8; N] {
        let mut bytes = [0; N];
        match &self.simulated {
            Some(it) => it.random.lock().fill_bytes(&mut bytes),
            None => OsRng.unwrap_err().fill_bytes(&mut bytes),
        }
        bytes
    }

    /// A number that no other call gives, in all likelihood. It is never 0, which stands for "none" in records.
    pub fn token(&self) -> u64 {
        self.random(|random| random.random_range(1..=u64::MAX))
    }
}
