//! Decides when the journal needs a checkpoint: when it is long, or when too few nodes hold all of it.
//!
//! Deletes need the nodes' reserve for their own entries, so a checkpoint stays out of it: it waits
//! for room, and then goes on from where it stopped, across restarts too.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::Embedded;
use crate::Result;

const SPACING: Duration = Duration::from_secs(3);

/// Keeps one store's journal short and well copied.
pub struct Checkpointer {
    store: Arc<Embedded>,
    last_try: Option<Instant>,
}

impl Checkpointer {
    /// For `store`.
    pub fn new(store: Arc<Embedded>) -> Self {
        Self { store, last_try: None }
    }

    /// Takes a checkpoint if one is due, and returns whether it did.
    pub async fn checkpoint_if_due(&mut self) -> Result<bool> {
        let store = &*self.store;
        if store.journal.check_quorum().is_err() {
            return Ok(false);
        }
        let (long, base) = {
            let mut log = store.log.lock().await;
            log.finish_pending().await?;
            if !store.is_well_copied() {
                store.journal.appoint_holders(log.state().position + 1);
            }
            (log.is_long(), log.state().base)
        };
        let is_needed = || long || !store.is_well_copied();
        if !is_needed() || self.last_try.is_some_and(|it| it.elapsed() < SPACING) {
            return Ok(false);
        }
        // After a restart the nodes still have their copies, and only this process does not know it.
        store.journal.credit_old_entries(base).await;
        let due = is_needed() && (base == 0 || store.journal.has_room());
        let outcome = if due { checkpoint(store).await } else { Ok(()) };
        self.last_try = Some(Instant::now());
        outcome.map(|()| due)
    }
}

/// It gives up the lock after each run, so that commits go on.
pub(super) async fn checkpoint(store: &Embedded) -> Result<()> {
    while !store.log.lock().await.checkpoint_step().await? {}
    Ok(())
}
