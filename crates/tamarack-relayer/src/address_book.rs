//! The coordinators that a relayer reports to, and what it has learnt from them of the other machines.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;
use tamarack_rpc::internal::Roll;
use tamarack_rpc::peers::HEARTBEAT_INTERVAL;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;
use tokio::time::Instant;

/// A relayer needs the address of only one coordinator, which tells it of the others. Clones share the addresses, so that
/// whoever runs the relayer can add to them, and keep them for its next start.
#[derive(Debug, Clone, Default)]
pub struct AddressBook(Arc<Shared>);

#[derive(Debug, Default)]
struct Shared {
    pages: Mutex<Pages>,
    changed: Notify,
}

#[derive(Debug, Default)]
struct Pages {
    given: BTreeSet<String>,
    /// By name.
    learnt: BTreeMap<String, String>,
    roll: Roll,
    /// When a coordinator that serves last answered.
    served: Option<Instant>,
    /// When any did.
    answered: Option<Instant>,
}

impl AddressBook {
    /// With the addresses that are `given`.
    pub fn new(given: impl IntoIterator<Item = String>) -> Self {
        let book = Self::default();
        book.give(given);
        book
    }

    /// Sets the addresses that are reported to whatever the coordinators say.
    pub fn give(&self, addresses: impl IntoIterator<Item = String>) {
        self.change(|pages| pages.given = addresses.into_iter().collect());
    }

    /// Sets the others, by name, until a coordinator that serves gives them anew.
    pub fn learn(&self, addresses: BTreeMap<String, String>) {
        self.change(|pages| pages.learnt = addresses);
    }

    /// Whether some coordinator has just said that it serves.
    pub fn is_served(&self) -> bool {
        self.0.pages.lock().served.is_some_and(|when| when.elapsed() < 2 * HEARTBEAT_INTERVAL)
    }

    /// Whether some coordinator has just answered, though it may not serve.
    pub fn is_answered(&self) -> bool {
        self.0.pages.lock().answered.is_some_and(|when| when.elapsed() < 2 * HEARTBEAT_INTERVAL)
    }

    pub(crate) fn note_answered(&self) {
        self.0.pages.lock().answered = Some(Instant::now());
    }

    pub(crate) fn note_served(&self) {
        self.0.pages.lock().served = Some(Instant::now());
    }

    /// Those others.
    pub fn learnt(&self) -> BTreeMap<String, String> {
        self.0.pages.lock().learnt.clone()
    }

    /// Takes `roll` if it is newer than the one that is here.
    pub fn take_roll(&self, roll: Roll) {
        let pages = &mut self.0.pages.lock();
        if roll.epoch > pages.roll.epoch {
            pages.roll = roll;
        }
    }

    /// The newest roll that has been heard of.
    pub fn roll(&self) -> Roll {
        self.0.pages.lock().roll.clone()
    }

    pub(crate) fn roll_epoch(&self) -> u64 {
        self.0.pages.lock().roll.epoch
    }

    pub(crate) fn given(&self) -> BTreeSet<String> {
        self.0.pages.lock().given.clone()
    }

    pub(crate) fn all(&self) -> BTreeSet<String> {
        let pages = self.0.pages.lock();
        pages.given.iter().chain(pages.learnt.values()).cloned().collect()
    }

    pub(crate) fn has(&self, address: &str) -> bool {
        let pages = self.0.pages.lock();
        pages.given.contains(address) || pages.learnt.values().any(|it| it == address)
    }

    /// Resolves once an address has been added or removed since this call.
    pub(crate) fn changed(&self) -> Notified<'_> {
        self.0.changed.notified()
    }

    fn change(&self, change: impl FnOnce(&mut Pages)) {
        let pages = &mut *self.0.pages.lock();
        let before = (pages.given.clone(), pages.learnt.clone());
        change(pages);
        if (&before.0, &before.1) != (&pages.given, &pages.learnt) {
            self.0.changed.notify_waiters();
        }
    }
}
