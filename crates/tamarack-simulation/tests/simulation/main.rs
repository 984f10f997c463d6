//! The production coordinators and relayers in one process, on a paused clock, under faults, from a seed.
//!
//! Only the nodes, the network and the metadata's disk or database are stand-ins. docs/internals/simulation.md is the guide.
//!
//! | Module | Job |
//! |---|---|
//! | `runner`, `run`, `plan` | many seeds; one seed from start to end; what a seed chooses |
//! | `registers` | a lighter run, of the metadata alone |
//! | `world`, `daemons`, `life` | all that exists; starting its processes; crashing them |
//! | `network`, `node`, `disk`, `database`, `clocks` | the stand-ins |
//! | `faults`, `damage`, `losses` | what goes wrong; the faults that destroy shards; those that take the coordinators' disks |
//! | `clients`, `operator` | what users do; recovery, and the checks at the end |
//! | `truth`, `invariants`, `watch` | the records and shards as they really are; what must hold of them; the same over time |
//! | `agreement` | what must hold of the metadata's copies |
//! | `packs`, `recodes` | what must hold of packs and their members; of buckets that change their profile |
//! | `keyring` | rotations, and named keys that are destroyed; that the keys outlive the data |
//! | `growth` | disks that are added and machines that join; that buckets follow them |
//! | `archivist`, `versions` | what users do with versions, locks and lifecycle rules; what must hold of those |
//! | `history` | what reads may return |
//! | `races`, `version_races` | scripts for races that few seeds meet; the same for the versions of one key |

mod agreement;
mod archivist;
mod clients;
mod clocks;
mod daemons;
mod damage;
mod database;
mod disk;
mod faults;
mod growth;
mod history;
mod invariants;
mod keyring;
mod life;
mod losses;
mod network;
mod node;
mod operator;
mod packs;
mod plan;
mod races;
mod recodes;
mod registers;
mod run;
mod runner;
mod truth;
mod version_races;
mod versions;
mod watch;
mod world;

/// Paths that a run of the default length must take, so that it cannot quietly stop testing them.
const MUST_REACH: [&str; 43] = [
    "paper's code",
    "coupled code",
    "no local parity",
    "single rack",
    "single disk",
    "machine joined",
    "put into a stand-in",
    "put across two pools",
    "came home",
    "followed the cluster",
    "pool retired",
    "put",
    "get",
    "copy onto itself",
    "completion",
    "commit within an upload",
    "put into a shared pack",
    "member moved",
    "object taken in",
    "member recoded",
    "object recoded",
    "object in parts recoded",
    "version read",
    "listing of versions",
    "version deleted",
    "null version replaced",
    "version became current again",
    "delete refused by a lock",
    "object expired",
    "old version expired",
    "old version moved",
    "master key rotated",
    "named key destroyed",
    "object with its own key",
    "key in shares",
    "rebuild",
    "adopt",
    "slot moved",
    "stripe collected",
    "snapshot installed",
    "change of voters",
    "session ended",
    "unsynced writes lost",
];
const METADATA_MUST_REACH: [&str; 11] = [
    "read of a register",
    "swap of a register",
    "addition",
    "unsynced writes lost",
    "snapshot installed",
    "change of voters",
    "empty disk",
    "old disk",
    "new group without a recovery",
    "recovery from a copy",
    "recovery from the backup",
];

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

fn run_seeds(run: runner::Run, default_seeds: u64, must_reach: &[&str]) {
    let first = setting("TAMARACK_TEST_SEED");
    let count = setting("TAMARACK_TEST_SIMULATIONS").unwrap_or(if first.is_some() { 1 } else { default_seeds });
    let first = first.unwrap_or(1);
    let (counts, failures) = runner::run_all(run, first..first + count);
    println!("{count} seeds from {first}: {counts:#?}");
    assert!(failures.is_empty(), "to replay one with its log, set TAMARACK_TEST_SEED:\n{}", failures.join("\n"));
    let missed: Vec<_> = must_reach.iter().filter(|path| !counts.contains_key(*path)).collect();
    assert!(count < default_seeds || missed.is_empty(), "no seed reached {missed:?}");
}

#[test]
fn the_invariants_hold_under_faults_and_the_cluster_converges() {
    run_seeds(runner::whole_cluster, 24, &MUST_REACH);
}

#[test]
fn the_copies_agree_and_lose_nothing_under_faults() {
    run_seeds(runner::metadata_alone, 150, &METADATA_MUST_REACH);
}

#[test]
fn a_seed_replays_exactly() {
    let first = setting("TAMARACK_TEST_SEED").unwrap_or(1);
    let mut traces = std::collections::BTreeSet::new();
    for seed in first..first + setting("TAMARACK_TEST_REPLAYS").unwrap_or(4) {
        for run in [runner::whole_cluster, runner::metadata_alone] {
            let [one, other] = [seed; 2].map(|seed| std::thread::spawn(move || run(seed)));
            let (one, other) = (one.join().unwrap(), other.join().unwrap());
            assert_eq!(one, other, "seed {seed} took two courses; tamarack-host has the rules that prevent that");
            assert!(traces.insert(one.trace), "seed {seed} took the same course as another");
        }
    }
}
