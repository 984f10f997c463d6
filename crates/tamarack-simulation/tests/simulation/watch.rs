//! What the checks remember from one commit to the next, and the checks that rest on that.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tamarack_metadata::Memory;
use tamarack_metadata::tables::{BEATS, EPOCH, GARBAGE, STRIPES};
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::store::ObjectRecord;

use crate::agreement::Agreement;
use crate::life::Life;
use crate::truth::{Truth, read, stripes_of};
use crate::versions::Archive;
use crate::world::World;

/// How long after its trouble with the metadata a coordinator may still be taken for dead.
const IN_TOUCH: Duration = Duration::from_secs(6);

#[derive(Default)]
pub struct Watch {
    /// The true metadata.
    pub records: Arc<Memory>,
    pub agreement: Agreement,
    /// How many of the coordinators' disks faults have replaced.
    pub lost_disks: usize,
    /// They have just replaced all, and the backup has not yet been restored.
    pub awaiting_recovery: bool,
    /// No coordinator is started for now.
    pub is_shut_down: bool,
    /// Stripes that faults have taken too much of. Losing them is not the product's fault.
    pub doomed: BTreeSet<StripeId>,
    /// The epoch at which each stripe was recorded.
    pub recorded_at: BTreeMap<StripeId, u64>,
    /// Every version that has been an object since the metadata was last recovered.
    pub versions: BTreeSet<Bytes>,
    pub archive: Archive,
    reads: Vec<OpenRead>,
    /// The coordinator that opened each session, and when.
    sessions: BTreeMap<u64, (Arc<Life>, Duration)>,
    /// Until when each coordinator last had trouble with the metadata, or will have.
    hiccups: BTreeMap<String, Duration>,
}

struct OpenRead {
    /// It is open for as long as this has another owner.
    open: Arc<()>,
    coordinator: Arc<Life>,
    since: Duration,
    stripes: Vec<StripeId>,
}

impl Watch {
    pub fn note_hiccup(&mut self, coordinator: &str, when: Duration) {
        let last = self.hiccups.entry(coordinator.to_owned()).or_default();
        *last = when.max(*last);
    }

    /// The object's stripes must stay until the result is dropped.
    pub fn open_read(&mut self, coordinator: &Arc<Life>, since: Duration, object: &ObjectRecord) -> Arc<()> {
        let (open, coordinator, stripes) = (Arc::new(()), coordinator.clone(), stripes_of(object).collect());
        self.reads.retain(|read| Arc::strong_count(&read.open) > 1);
        self.reads.push(OpenRead { open: open.clone(), coordinator, since, stripes });
        open
    }

    /// Whether a coordinator has been running, and in touch with the metadata, since a little before `since`.
    fn is_well(&self, coordinator: &Life, since: Duration) -> bool {
        let out_of_touch = self.hiccups.get(&coordinator.name).is_some_and(|until| *until + IN_TOUCH > since);
        !(coordinator.is_over() || out_of_touch)
    }

    fn has_kept_its_session(&self, read: &OpenRead) -> bool {
        let is_its =
            |(owner, since): &(Arc<Life>, Duration)| Arc::ptr_eq(owner, &read.coordinator) && *since < read.since;
        !read.coordinator.is_over() && self.sessions.values().any(is_its)
    }

    /// A recovery ends them all.
    pub fn forget_sessions(&mut self) {
        self.sessions.clear();
    }

    pub fn stripe_changed(&mut self, world: &World, truth: &Truth<'_>, id: StripeId, existed: bool) {
        let stripe = read(truth.records, &STRIPES.at(&id));
        tracing::debug!(%id, existed, owed = ?stripe.as_ref().map(|it| &it.record.owed), "a stripe changed");
        if stripe.is_none() {
            world.count("stripe collected");
            let mut reads = self.reads.iter().filter(|it| Arc::strong_count(&it.open) > 1 && it.stripes.contains(&id));
            assert!(!reads.any(|it| self.has_kept_its_session(it)), "stripe {id} was collected during a read");
        } else if !existed {
            self.recorded_at.insert(id, read(truth.records, &EPOCH).unwrap());
            if truth.is_doomed(world, id) {
                self.doomed.insert(id);
            }
            if read(truth.records, &GARBAGE.at(&id.blob)).is_some() {
                world.count("commit within an upload");
            }
        }
    }

    /// A coordinator that is well must not be taken for dead, which would fail its uploads and reads.
    pub fn session_changed(&mut self, world: &World, session: u64) {
        if let Some(beat) = read(&self.records, &BEATS.at(&session)) {
            let owner = world.coordinators.lock().get(&beat.record.name).map(|it| (it.life.clone(), world.now()));
            // A coordinator has one session at a time. An older one under its name was opened by an earlier run, even if that
            // commit landed only after this run had started.
            self.sessions.retain(|_, (life, _)| life.name != beat.record.name);
            self.sessions.extend(owner.map(|owner| (session, owner)));
        } else {
            world.count("session ended");
            if let Some((owner, since)) = self.sessions.remove(&session) {
                assert!(!self.is_well(&owner, since), "{} was taken for dead", owner.name);
            }
        }
    }
}
