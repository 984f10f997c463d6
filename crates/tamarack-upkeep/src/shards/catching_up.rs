//! The groups whose slots have just moved, and whose new nodes are being given the last shards.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;

/// Audits and repairs keep off these groups, or they would take what is
/// about to be copied for lost. Clones share the set.
#[derive(Clone, Default)]
pub(crate) struct CatchingUp(Arc<Mutex<BTreeSet<u32>>>);

impl CatchingUp {
    pub(crate) fn contains(&self, group: u32) -> bool {
        self.0.lock().contains(&group)
    }

    /// Adds a group, until the result is dropped.
    pub(crate) fn enter(&self, group: u32) -> Entered<'_> {
        self.0.lock().insert(group);
        Entered { catching_up: self, group }
    }
}

#[must_use]
pub(crate) struct Entered<'a> {
    catching_up: &'a CatchingUp,
    group: u32,
}

impl Drop for Entered<'_> {
    fn drop(&mut self) {
        self.catching_up.0.lock().remove(&self.group);
    }
}
