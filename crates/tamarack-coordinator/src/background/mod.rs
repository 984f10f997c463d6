//! The leader's work. Each worker is a function that does one round and says how long to rest.
//!
//! | Module | Job |
//! |---|---|
//! | `registry` | records new nodes and disks, and asks for their shards to be counted |
//! | `upgrade` | raises the format once every daemon reads it |
//! | `audit`, `pages` | compares a slot's shards with the metadata; walks a group's stripes |
//! | `orphans` | deletes the shards that no record explains, or holds them for an operator |
//! | `reclaim` | uses the shards of nodes that have returned after they were given up |
//! | `schedule`, `repair` | state machine: which stripes to repair next; driving the relayers |
//! | `moves`, `strays` | draining and rebalancing; clearing the slots that have moved away |
//! | `collect`, `scrub` | the space of deleted objects; checking every stored byte |
//! | `pace` | the rate limit, and yielding to clients |

pub(crate) mod audit;
mod collect;
mod moves;
pub(crate) mod orphans;
pub(crate) mod pace;
mod pages;
mod reclaim;
mod registry;
mod repair;
pub(crate) mod schedule;
mod scrub;
#[cfg(test)]
mod simulation;
mod strays;
mod upgrade;

use std::time::Duration;

use futures::future::{BoxFuture, FutureExt, join_all};

use crate::metadata::{Transaction, keys};
use crate::{Coordinator, Result};

/// How long a worker with nothing to do rests, unless the topology changes first.
const REST: Duration = Duration::from_secs(1);

impl Coordinator {
    /// Runs the workers whenever this coordinator holds the lease.
    pub(crate) async fn lead(&self) {
        let mut leading = self.session.leading.subscribe();
        loop {
            if *leading.borrow_and_update() == 0 {
                drop(leading.changed().await);
                continue;
            }
            tracing::info!("leading background work");
            let (scheduler, reclaiming, strays) = Default::default();
            let scrubbing = tokio::sync::Mutex::default();
            let record_nodes = || async { self.raise_format().await.and(self.register_nodes().await).map(|()| REST) };
            let workers: [BoxFuture<'_, ()>; 6] = [
                self.repeat("recording nodes", record_nodes).boxed(),
                self.repeat("auditing", || self.audit()).boxed(),
                self.repeat("repairing", || self.repair(&scheduler, &reclaiming)).boxed(),
                self.repeat("moving slots", || self.move_slots(&strays)).boxed(),
                self.repeat("collecting garbage", || self.collect_in_background()).boxed(),
                self.repeat("scrubbing", || async { self.scrub(&mut *scrubbing.lock().await).await }).boxed(),
            ];
            tokio::select! {
                _ = join_all(workers) => {}
                _ = leading.changed() => {}
            }
        }
    }

    /// The one shape of all periodic work. An error is logged when it first appears, and retried.
    pub(crate) async fn repeat<F: Future<Output = Result<Duration>>>(&self, what: &str, round: impl Fn() -> F) {
        let (mut topology, mut last_failure) = (self.racks.watch(), None);
        loop {
            topology.mark_unchanged();
            let outcome = round().await;
            if let Err(failure) = &outcome
                && last_failure.as_ref() != Some(failure)
            {
                tracing::warn!(%failure, "{what} failed, and will be tried again");
            }
            last_failure = outcome.as_ref().err().cloned();
            tokio::select! {
                () = tokio::time::sleep(outcome.unwrap_or(REST)) => {}
                _ = topology.changed() => {}
            }
        }
    }

    /// Makes `transaction` fail unless this coordinator still leads.
    fn fenced(&self, mut transaction: Transaction) -> Transaction {
        let session = Some(*self.session.leading.borrow()).filter(|session| *session != 0);
        transaction.check_number(keys::LEASE, session.unwrap_or(u64::MAX));
        transaction
    }
}
