//! Pins keep the blobs that uploads and reads are using from being collected.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;
use tamarack_metadata::Transaction;
use tamarack_metadata::tables::SESSIONS;
use tamarack_rpc::ids::BlobId;
use tamarack_rpc::store::SessionRecord;

/// What one coordinator is using. One lock covers it all, so that a new blob is pinned as it is numbered.
#[derive(Default)]
pub(crate) struct Holdings {
    /// 0 while no session is open.
    pub(crate) session: u64,
    pub(crate) next_blob: u64,
    pub(crate) pins: BTreeMap<BlobId, usize>,
    /// The pools that each new blob may yet have stripes in.
    pub(crate) pools: BTreeMap<BlobId, BTreeSet<u32>>,
}

/// Keeps a blob from being collected.
pub struct Pin {
    id: BlobId,
    holdings: Arc<Mutex<Holdings>>,
}

impl Pin {
    pub(crate) fn new(holdings: &Arc<Mutex<Holdings>>, id: BlobId) -> Self {
        *holdings.lock().pins.entry(id).or_default() += 1;
        Self { id, holdings: Arc::clone(holdings) }
    }

    /// An id that has never been used, if a session is open.
    pub(crate) fn of_new_blob(holdings: &Arc<Mutex<Holdings>>) -> Option<Self> {
        let mut held = Some(holdings.lock()).filter(|held| held.session != 0)?;
        let id = BlobId { session: held.session, sequence: held.next_blob };
        held.next_blob += 1;
        held.pins.insert(id, 1);
        Some(Self { id, holdings: Arc::clone(holdings) })
    }

    /// What is pinned.
    pub fn id(&self) -> BlobId {
        self.id
    }

    /// Keeps `pool` from being retired while this new blob is being written.
    pub fn write_to(&self, pool: u32) {
        self.holdings.lock().pools.entry(self.id).or_default().insert(pool);
    }

    /// For a commit that records a new blob. It fails if the blob's session has ended, since the pin ended
    /// with it. And the pin is kept until the outcome is sure, even if the caller stops waiting.
    pub fn guard<'a>(self: &Arc<Self>, transaction: &'a mut Transaction) -> &'a mut Transaction {
        transaction.check_number(&SESSIONS.at(&self.id.session), 1).hold(Arc::clone(self) as _)
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let Holdings { pins, pools, .. } = &mut *self.holdings.lock();
        match pins.remove(&self.id) {
            Some(count @ 2..) => _ = pins.insert(self.id, count - 1),
            _ => _ = pools.remove(&self.id),
        }
    }
}

/// What all sessions were using at one moment.
pub struct Usage {
    last_session: u64,
    next_blobs: BTreeMap<u64, u64>,
    pinned: BTreeSet<BlobId>,
    pools: BTreeSet<u32>,
}

impl Usage {
    /// `last_session` must have been read before `sessions`, so that one which is missing from them has ended.
    pub(crate) fn new(last_session: u64, sessions: &BTreeMap<u64, SessionRecord>) -> Self {
        let next_blobs = sessions.iter().map(|(id, record)| (*id, record.next_blob)).collect();
        let pinned = sessions.values().flat_map(|record| &record.in_use).filter_map(|id| BlobId::from_bytes(id));
        let pools = sessions.values().flat_map(|record| &record.pools).copied().collect();
        Self { last_session, next_blobs, pinned: pinned.collect(), pools }
    }

    /// Whether a blob was being written that may yet have stripes in `pool`.
    pub fn writes_to(&self, pool: u32) -> bool {
        self.pools.contains(&pool)
    }

    /// Whether nobody was using `id`, so that all the records that it will ever have are committed. A blob
    /// that had not begun, as far as its session had said, may be in use by now.
    pub fn is_idle(&self, id: BlobId) -> bool {
        let begun =
            self.next_blobs.get(&id.session).map_or(id.session <= self.last_session, |next| id.sequence < *next);
        begun && !self.pinned.contains(&id)
    }
}
