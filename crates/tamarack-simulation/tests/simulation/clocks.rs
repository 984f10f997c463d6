//! Each machine's clock, and how it goes wrong.

use std::sync::atomic::Ordering::Relaxed;

use tamarack_host::Host;

use crate::world::World;

pub const START_UNIX_MS: u64 = 1_800_000_000_000;
/// How far a clock that is right may be out. It differs for each run of a daemon.
pub const SKEW_MS: u64 = 2000;
/// It is past every lock and every rule, and longer than the fault lasts, so that it must never be believed.
const AHEAD_MS: i64 = 45_000;
const BEHIND_MS: i64 = -40 * 24 * 3_600_000;

/// For a new run of a daemon on `machine`.
pub fn host(world: &World, machine: &str) -> Host {
    let unix_ms = START_UNIX_MS + world.now().as_millis() as u64 + world.draw(0..SKEW_MS);
    let error_ms = world.clock_errors.lock().entry(machine.to_owned()).or_default().clone();
    Host::simulated(world.draw(0..u64::MAX), unix_ms, error_ms, world.plan.sizes)
}

/// Sets one clock, some or all of them wrong for a while. This happens once, since jumps in a row would rightly be believed.
pub async fn jump(world: &World) {
    // A cluster's first date can only come from its clocks.
    let has_date = world.coordinators.lock().values().any(|it| it.daemon.below.host.reckoning().is_some());
    if !has_date || world.has_counted("clocks jumped") {
        return;
    }
    world.count("clocks jumped");
    let (error_ms, share) = (world.pick([AHEAD_MS, BEHIND_MS]).unwrap(), world.pick([0.2, 0.5, 1.0, 1.0]).unwrap());
    let wrong = Vec::from_iter(world.clock_errors.lock().values().filter(|_| world.chance(share)).cloned());
    wrong.iter().for_each(|it| it.store(error_ms, Relaxed));
    world.pause(1000..20_000).await;
    wrong.iter().for_each(|it| it.store(0, Relaxed));
}
