//! What is known of the other coordinators, and what they are told of this one.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use tamarack_rpc::internal::{BackupState, Greeting};
use tokio::time::Instant;

/// One that has not been heard from for this long is down.
const SILENCE: Duration = Duration::from_secs(3);
const ONE_WAY_PATIENCE: Duration = Duration::from_millis(500);

/// Another coordinator.
#[derive(Debug, Clone, Default)]
pub(super) struct Fellow {
    /// Empty until a relayer has passed it on.
    pub(super) address: String,
    /// The last that it said.
    pub(super) said: Greeting,
    /// When it last said anything, and when it last answered a call.
    pub(super) heard: Option<Instant>,
    pub(super) answered: Option<Instant>,
    /// Why the last call to it failed, if it did.
    pub(super) failure: Option<String>,
    /// Its history and this copy's have parted.
    pub(super) diverged: bool,
    /// When it first called as a leader or a candidate while calls to it were failing.
    one_way_since: Option<Instant>,
    /// When a greeting that is still under way was sent.
    greeting_since: Option<Instant>,
}

impl Fellow {
    /// Notes how a call to it has ended.
    pub(super) fn note_call(&mut self, failure: Option<String>) {
        self.one_way_since = self.one_way_since.filter(|_| failure.is_some());
        self.failure = failure;
    }

    /// For when it calls: whether it has been doing so for a while without taking calls itself.
    pub(super) fn is_one_way(&mut self) -> bool {
        self.failure.is_some() && self.one_way_since.get_or_insert_with(Instant::now).elapsed() > ONE_WAY_PATIENCE
    }

    pub(super) fn is_up(&self) -> bool {
        self.failure.is_none() && self.heard.is_some_and(|heard| heard.elapsed() < SILENCE)
    }
}

/// What this coordinator says of itself, beyond what its replica knows.
#[derive(Debug, Clone, Default)]
pub(super) struct Own {
    pub(super) led: bool,
    pub(super) closing: bool,
    pub(super) stuck: String,
    /// Set while it leads.
    pub(super) backup: Option<BackupState>,
}

pub(super) struct Fellows {
    own_name: String,
    own: Mutex<Own>,
    by_name: Mutex<BTreeMap<String, Fellow>>,
    /// The last that a leader has said.
    backup: Mutex<BackupState>,
}

impl Fellows {
    pub(super) fn new(own_name: &str) -> Self {
        Self {
            own_name: own_name.to_owned(),
            own: Mutex::default(),
            by_name: Mutex::default(),
            backup: Mutex::default(),
        }
    }

    pub(super) fn all(&self) -> BTreeMap<String, Fellow> {
        self.by_name.lock().clone()
    }

    pub(super) fn with<T>(&self, name: &str, visit: impl FnOnce(&mut Fellow) -> T) -> T {
        let mut by_name = self.by_name.lock();
        match by_name.get_mut(name) {
            Some(fellow) => visit(fellow),
            None => visit(by_name.entry(name.to_owned()).or_default()),
        }
    }

    pub(super) fn note_addresses(&self, addresses: &BTreeMap<String, String>) {
        for (name, address) in addresses.iter().filter(|(name, _)| **name != self.own_name) {
            self.with(name, |fellow| fellow.address.clone_from(address));
        }
    }

    /// The coordinator that has last gone by this id.
    pub(super) fn name_of(&self, member: u64) -> Option<String> {
        self.by_name.lock().iter().find(|(_, fellow)| fellow.said.member == member).map(|(name, _)| name.clone())
    }

    /// Whether to greet one now: it has not answered for `interval`, and has not been greeted for as long.
    pub(super) fn claim_greeting(&self, name: &str, interval: Duration) -> bool {
        self.with(name, |fellow| {
            let is_old = |time: Option<Instant>| time.is_none_or(|time| time.elapsed() >= interval);
            let is_due = !fellow.address.is_empty() && is_old(fellow.answered) && is_old(fellow.greeting_since);
            if is_due {
                fellow.greeting_since = Some(Instant::now());
            }
            is_due
        })
    }

    pub(super) fn one_that_is_full(&self) -> Option<String> {
        let by_name = self.by_name.lock();
        by_name.iter().find(|(_, fellow)| fellow.said.full && fellow.is_up()).map(|(name, _)| name.clone())
    }

    pub(super) fn own(&self) -> Own {
        self.own.lock().clone()
    }

    pub(super) fn set_closing(&self, closing: bool) {
        self.own.lock().closing = closing;
    }

    pub(super) fn set_standing(&self, led: bool, stuck: String) {
        let mut own = self.own.lock();
        own.led = led;
        own.stuck = stuck;
    }

    pub(super) fn backup(&self) -> BackupState {
        self.backup.lock().clone()
    }

    /// Takes what the leader says of the backup.
    pub(super) fn hear_of_backup(&self, state: &BackupState) {
        self.backup.lock().clone_from(state);
    }

    /// Says how the backup stands, or with `None` that this coordinator no longer looks after it.
    pub(super) fn tell_of_backup(&self, state: Option<BackupState>) {
        state.iter().for_each(|state| self.hear_of_backup(state));
        self.own.lock().backup = state;
    }

    /// For when the copy leaves its group.
    pub(super) fn forget_group(&self) {
        self.set_standing(false, String::new());
        self.tell_of_backup(None);
        self.hear_of_backup(&BackupState::default());
        self.by_name.lock().values_mut().for_each(|fellow| fellow.diverged = false);
    }
}
