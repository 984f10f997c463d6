//! The real state machines, in a model of the cluster, on a virtual clock.
//!
//! Membership, the scheduler, placement, the rules for moves and strays, and the assessment of
//! health are the product's own. `world` models disks, relayers and the network, and `driver` stands
//! in for the async code that carries out their decisions, with a delay before each effect.

mod driver;
mod world;

use std::time::Duration;

use driver::Driver;
use rand::Rng;
use tamarack_rpc::api::Health;
use world::World;

const TICK: Duration = Duration::from_millis(500);
const FAULTY: Duration = Duration::from_secs(100);
const DEADLINE: Duration = Duration::from_secs(600);

/// Returns the number of repairs and of moves.
fn run(seed: u64) -> (usize, usize) {
    let mut world = World::new(seed);
    let mut driver = Driver::new(&world);
    while world.now < DEADLINE {
        world.now += TICK;
        if world.now < FAULTY {
            if world.random.random_bool(0.15) {
                world.inject_fault(&driver.needed_shards());
            }
            match world.random.random_range(0..200) {
                0 => driver.crash(world.now),
                1 => driver.drain(&mut world),
                2..40 => driver.put(&mut world),
                _ => {}
            }
        } else {
            world.mend();
        }
        driver.step(&mut world);

        for (stripe, slots) in driver.acknowledged() {
            assert!(
                world.code.decodable(world.held(stripe, slots)),
                "seed {seed}: stripe {stripe} is lost at {:?}",
                world.now
            );
        }
        if driver.health() == Health::Healthy && driver.knows_every_generation(&world) {
            let whole = |(stripe, slots): (usize, &[String])| world.held(stripe, slots).len() == slots.len();
            assert!(driver.acknowledged().all(whole), "seed {seed}: healthy with a shard missing at {:?}", world.now);
            if world.now > FAULTY && driver.is_at_rest(&world) {
                return driver.work_done();
            }
        }
    }
    panic!("seed {seed}: the cluster did not converge: {}", driver.unfinished(&world));
}

#[test]
fn no_stripe_is_lost_health_is_honest_and_the_cluster_converges() {
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let first: u64 = setting("TAMARACK_TEST_SEED", 1);
    let work: Vec<_> = (first..first + setting("TAMARACK_TEST_SIMULATIONS", 25)).map(run).collect();
    let (repairs, moves) = work.iter().fold((0, 0), |all, it| (all.0 + it.0, all.1 + it.1));
    println!("{} seeds, {repairs} repairs, {moves} moves", work.len());
    assert!(repairs > 0 && moves > 0, "the faults led to no work");
}
