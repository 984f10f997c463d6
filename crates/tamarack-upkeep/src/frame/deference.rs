//! How background work shares the machines with clients.

use std::time::Duration;

use parking_lot::Mutex;
use tamarack_cluster::Group;
use tamarack_code::SlotSet;
use tokio::sync::Semaphore;
use tokio::time::Instant;

/// Clients count as busy for this long after they last touched a stripe.
const BUSY: Duration = Duration::from_millis(500);
/// Repair's batches at once beside busy clients. With one, it waits for syncs most of the time. With more, gets queue
/// behind it.
const REPAIR_LANES: usize = 2;
/// Beside them, each batch of a chore is followed by this many times as long a rest.
const RESTS: u32 = 3;
pub(crate) const LONGEST_REST: Duration = Duration::from_secs(1);

/// How far a batch gives way to clients.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Priority {
    /// It mends stripes that the loss of one more rack could end, and does not give way.
    Urgent,
    /// It mends others, a few batches at a time.
    Repair,
    /// Nothing is at risk, so it takes turns and rests.
    Chore,
}

impl Priority {
    /// Of the repair of stripes that have only these shards within reach.
    pub(crate) fn of_repair(group: &Group, present: SlotSet) -> Self {
        if group.is_safe(present) { Self::Repair } else { Self::Urgent }
    }
}

pub(crate) struct Deference {
    /// The clients' count of stripes, and when it last grew.
    clients: Mutex<(u64, Option<Instant>)>,
    repairs: Semaphore,
    chores: Semaphore,
}

impl Deference {
    pub(crate) fn new() -> Self {
        Self { clients: Mutex::default(), repairs: Semaphore::new(REPAIR_LANES), chores: Semaphore::new(1) }
    }

    /// Runs one batch when its turn comes. `client_stripes` counts those that clients have touched so far.
    pub(crate) async fn run<T>(&self, priority: Priority, client_stripes: u64, work: impl Future<Output = T>) -> T {
        match (self.are_clients_busy(client_stripes), priority) {
            (false, _) | (true, Priority::Urgent) => work.await,
            (true, Priority::Repair) => {
                let _lane = self.repairs.acquire().await;
                work.await
            }
            (true, Priority::Chore) => {
                let _lane = self.chores.acquire().await;
                let started = Instant::now();
                let done = work.await;
                tokio::time::sleep(LONGEST_REST.min(started.elapsed() * RESTS)).await;
                done
            }
        }
    }

    fn are_clients_busy(&self, client_stripes: u64) -> bool {
        let mut clients = self.clients.lock();
        if clients.0 != client_stripes {
            *clients = (client_stripes, Some(Instant::now()));
        }
        clients.1.is_some_and(|seen| seen.elapsed() <= BUSY)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_nearer_a_stripe_is_to_loss_the_less_its_repair_gives_way() {
        let batch = Duration::from_millis(100);
        for (priority, client_stripes, turns) in
            [(Priority::Chore, 0, 1), (Priority::Urgent, 1, 1), (Priority::Repair, 1, 2), (Priority::Chore, 1, 16)]
        {
            let (deference, started) = (Deference::new(), Instant::now());
            let run = |_| deference.run(priority, client_stripes, async { tokio::time::sleep(batch).await });
            futures::future::join_all((0..4).map(run)).await;
            assert_eq!(started.elapsed(), batch * turns, "{priority:?}");
        }
    }
}
