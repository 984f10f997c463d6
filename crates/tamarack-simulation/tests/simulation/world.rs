//! All that exists in one run. One thread runs it, so no lock is ever contended, and none is held across an await.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::time::Duration;

use parking_lot::Mutex;
use rand::distr::uniform::{SampleRange, SampleUniform};
use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;
use rand::{Rng, SeedableRng};
use tamarack_code::{Code, Profile};
use tamarack_coordinator::Coordinator;
use tamarack_relayer::{AddressBook, Relayer};
use tokio::time::Instant;

use crate::disk::Platter;
use crate::history::History;
use crate::life::{Life, Running};
use crate::network::Weather;
use crate::node::Node;
use crate::plan::Plan;
use crate::runner::Counts;
use crate::watch::Watch;

/// A run that takes more steps than this is going round in circles.
const MOST_STEPS: u64 = 3_000_000;

pub struct World {
    pub plan: Plan,
    codes: Mutex<BTreeMap<Profile, Arc<Code>>>,
    /// Each daemon's name is its address too.
    pub nodes: Mutex<BTreeMap<String, Node>>,
    pub relayers: Mutex<BTreeMap<String, Running<Relayer>>>,
    pub coordinators: Mutex<BTreeMap<String, Running<Coordinator>>>,
    /// By relayer.
    pub address_books: Mutex<BTreeMap<String, AddressBook>>,
    pub weather: Mutex<Weather>,
    /// The last run of each coordinator, whether it is starting, running or over.
    pub lives: Mutex<BTreeMap<String, Arc<Life>>>,
    /// Each one's disk, unless they share a database.
    pub platters: Mutex<BTreeMap<String, Arc<Mutex<Platter>>>>,
    /// By how many milliseconds the clock of each rack and each coordinator is out.
    pub clock_errors: Mutex<BTreeMap<String, Arc<AtomicI64>>>,
    pub database_position: AtomicU64,
    pub watch: Mutex<Watch>,
    pub history: Mutex<History>,
    started: Instant,
    random: Mutex<SmallRng>,
    trace: Mutex<(DefaultHasher, u64)>,
    counts: Mutex<Counts>,
}

impl World {
    pub fn new(seed: u64, adjust: fn(&mut Plan)) -> Arc<Self> {
        let mut random = SmallRng::seed_from_u64(seed);
        let mut plan = Plan::new(&mut random);
        adjust(&mut plan);
        tracing::info!("{plan:?}");
        let mut nodes = BTreeMap::new();
        let (first_racks, first_nodes) = plan.beginning.unwrap_or((usize::MAX, usize::MAX));
        for (rack, &(count, _)) in (1..).zip(&plan.racks).take(first_racks) {
            for name in (1..=count.min(first_nodes)).map(|node| format!("r{rack}n{node}")) {
                nodes.insert(name.clone(), Node::new(name, random.random()));
            }
        }
        Arc::new(Self {
            codes: Mutex::default(),
            plan,
            nodes: Mutex::new(nodes),
            relayers: Mutex::default(),
            coordinators: Mutex::default(),
            address_books: Mutex::default(),
            weather: Mutex::default(),
            watch: Mutex::default(),
            lives: Mutex::default(),
            platters: Mutex::default(),
            clock_errors: Mutex::default(),
            database_position: AtomicU64::new(0),
            history: Mutex::default(),
            started: Instant::now(),
            random: Mutex::new(random),
            trace: Mutex::default(),
            counts: Mutex::default(),
        })
    }

    pub fn code(&self, profile: Profile) -> Arc<Code> {
        self.codes.lock().entry(profile).or_insert_with(|| Arc::new(Code::new(profile))).clone()
    }

    pub fn now(&self) -> Duration {
        self.started.elapsed()
    }

    pub fn chance(&self, probability: f64) -> bool {
        probability > 0.0 && self.random.lock().random_bool(probability)
    }

    pub fn draw<T: SampleUniform>(&self, range: impl SampleRange<T>) -> T {
        self.random.lock().random_range(range)
    }

    pub fn pick<T>(&self, choices: impl IntoIterator<Item = T>) -> Option<T> {
        choices.into_iter().choose_stable(&mut *self.random.lock())
    }

    /// Sleeps for some of these milliseconds.
    pub async fn pause(&self, ms: Range<u64>) {
        match self.draw(ms) {
            0 => {}
            ms => tokio::time::sleep(Duration::from_millis(ms)).await,
        }
    }

    /// Adds an event to the trace, by which two runs of a seed are compared.
    pub fn trace(&self, event: impl Hash) {
        let (hasher, steps) = &mut *self.trace.lock();
        (self.now(), event).hash(hasher);
        *steps += 1;
        assert!(*steps < MOST_STEPS, "the cluster is going round in circles");
    }

    /// A coordinator has trouble with the metadata, which may last this long.
    pub fn note_hiccup(&self, coordinator: &str, ms: u64) {
        self.watch.lock().note_hiccup(coordinator, self.now() + Duration::from_millis(ms));
    }

    /// Notes that a path was taken.
    pub fn count(&self, path: &'static str) {
        *self.counts.lock().entry(path).or_default() += 1;
    }

    pub fn has_counted(&self, path: &str) -> bool {
        self.counts.lock().contains_key(path)
    }

    /// Returns the trace and the counts. The daemons refer to the world, so it must let go of them to be freed.
    pub fn finish(&self) -> (u64, Counts) {
        let daemons = (std::mem::take(&mut *self.relayers.lock()), std::mem::take(&mut *self.coordinators.lock()));
        let outcome = (self.trace.lock().0.finish(), self.counts.lock().clone());
        drop(daemons);
        outcome
    }
}

/// The rack of a node or relayer: `r2` for `r2n1`. Anything else stands alone.
pub fn rack_of(name: &str) -> &str {
    name.split(['n', '-']).next().unwrap_or(name)
}
