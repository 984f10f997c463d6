//! Runs seeds, each in a runtime of its own. Any panic, in a check or in the product, fails its seed.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Once};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::FormatTime;

use crate::plan::Plan;
use crate::world::World;

/// More would mostly be the same fault again.
const MOST_FAILURES: usize = 20;

pub type Counts = BTreeMap<&'static str, u64>;

#[derive(Debug, PartialEq)]
pub struct Outcome {
    /// A hash of every call, commit and result, with its time.
    pub trace: u64,
    pub counts: Counts,
    pub failure: Option<String>,
}

thread_local! {
    /// The panics of the seed that this thread is running, if it is running one.
    static PANICS: RefCell<Option<Vec<String>>> = const { RefCell::new(None) };
}

/// tokio catches a task's panic, and the product may take it for an error, so they are noted as they happen.
fn note_panics() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            tracing::error!("{panic}");
            PANICS.with_borrow_mut(|panics| match panics {
                Some(panics) => panics.push(panic.to_string().replace('\n', " ")),
                None => print(panic),
            });
        }));
    });
    PANICS.set(Some(Vec::new()));
}

/// A kind of run.
pub type Run = fn(u64) -> Outcome;

pub fn whole_cluster(seed: u64) -> Outcome {
    run_script(seed, |_| {}, crate::run::run)
}

pub fn metadata_alone(seed: u64) -> Outcome {
    run_script(seed, crate::registers::adjust, crate::registers::run)
}

/// Runs `script` in the world of `seed`, with its plan changed by `adjust`.
pub fn run_script<F>(seed: u64, adjust: fn(&mut Plan), script: impl FnOnce(Arc<World>) -> F) -> Outcome
where
    F: Future<Output = ()> + Send + 'static,
{
    note_panics();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        let world = World::new(seed, adjust);
        let run = tokio::spawn(script(world.clone()));
        let first_panic = || PANICS.with_borrow(|panics| panics.iter().flatten().next().cloned());
        while !run.is_finished() && first_panic().is_none() {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        let (trace, counts) = world.finish();
        Outcome { trace, counts, failure: first_panic() }
    })
}

/// Returns what the seeds did between them, and their failures. A single seed prints its log.
pub fn run_all(run: Run, seeds: Range<u64>) -> (Counts, Vec<String>) {
    let verbose = seeds.end - seeds.start == 1;
    let (seeds, results) = (Mutex::new(seeds), Mutex::new((Counts::new(), Vec::new())));
    let work = || {
        let log = tracing_subscriber::fmt().with_timer(SimulatedTime::default()).with_target(false).with_ansi(false);
        let filter = tracing_subscriber::EnvFilter::try_from_default_env().unwrap_or("info,openraft=off".into());
        let _log =
            verbose.then(|| tracing::subscriber::set_default(log.with_env_filter(filter).with_test_writer().finish()));
        while let Some(seed) = { seeds.lock().next() }.filter(|_| results.lock().1.len() < MOST_FAILURES) {
            let (outcome, (counts, failures)) = (run(seed), &mut *results.lock());
            outcome.counts.into_iter().for_each(|(what, count)| *counts.entry(what).or_default() += count);
            failures.extend(outcome.failure.map(|failure| format!("seed {seed}: {failure}")));
        }
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
    results.into_inner()
}

#[derive(Default)]
struct SimulatedTime(std::sync::OnceLock<Instant>);

impl FormatTime for SimulatedTime {
    fn format_time(&self, writer: &mut Writer<'_>) -> std::fmt::Result {
        write!(writer, "{:8.3}", self.0.get_or_init(Instant::now).elapsed().as_secs_f64())
    }
}
