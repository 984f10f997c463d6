//! What the coordinator's layers take from outside: the date, a [`Stopwatch`], chance, the sizes of their work, and
//! people's [`text`].
//!
//! A run of the simulation must follow from its seed, so the layers keep to three rules:
//!
//! - The date and random numbers come from a [`Host`], and intervals from `tokio::time`, whose clock can be paused.
//! - A `select!` is `biased`, and a `watch` channel has at most one waiting task. tokio draws lots otherwise.
//! - Nothing goes through a hash map in order.
//!
//! This crate's Rust API serves the workspace, and is not stable.

mod sizes;
mod stopwatch;
pub mod text;

use std::cell::RefCell;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{Rng, RngCore, SeedableRng};
use tokio::time::Instant;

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
}

#[derive(Debug)]
struct Simulated {
    started: Instant,
    started_unix_ms: u64,
    random: Mutex<StdRng>,
}

impl Host {
    /// This machine.
    pub fn real() -> Self {
        Self { sizes: Arc::default(), simulated: None }
    }

    /// A machine whose chance follows from `seed`, and whose date goes on from `unix_ms` with tokio's clock.
    pub fn simulated(seed: u64, unix_ms: u64, sizes: Sizes) -> Self {
        let random = Mutex::new(StdRng::seed_from_u64(seed));
        let simulated = Simulated { started: Instant::now(), started_unix_ms: unix_ms, random };
        let host = Self { sizes: Arc::new(sizes), simulated: Some(Arc::new(simulated)) };
        SIMULATED.set(Some(host.clone()));
        host
    }

    /// How much work is done at a time.
    pub fn sizes(&self) -> &Sizes {
        &self.sizes
    }

    /// The date. Unlike an [`Instant`], it may jump.
    pub fn unix_ms(&self) -> u64 {
        match &self.simulated {
            Some(it) => it.started_unix_ms + it.started.elapsed().as_millis() as u64,
            None => SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64),
        }
    }

    /// Lends `draw` the source of chance.
    pub fn random<T>(&self, draw: impl FnOnce(&mut dyn RngCore) -> T) -> T {
        match &self.simulated {
            Some(it) => draw(&mut *it.random.lock()),
            None => draw(&mut rand::rng()),
        }
    }

    /// A number that no other call gives, in all likelihood. It is never 0, which stands for "none" in records.
    pub fn token(&self) -> u64 {
        self.random(|random| random.random_range(1..=u64::MAX))
    }
}
