//! Sessions: which coordinators are running, which blobs they are using, and which of them leads.
//!
//! A session is one run of one coordinator. Each commit of an upload requires its session, and each
//! commit of background work requires the lease, so ending a session fences both.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::ids::BlobId;
use tamarack_rpc::record::FORMAT;
use tamarack_rpc::store::SessionRecord;
use tokio::sync::watch;

use crate::metadata::{Stored, Transaction, keys};
use crate::{Coordinator, Result, unix_ms};

pub(crate) const BEAT_INTERVAL: Duration = Duration::from_secs(1);
/// A session is ended after this many of another's own beats without one. Counting beats rather
/// than seconds means that no clock is trusted, and that a thawed coordinator blames nobody.
const SILENT_BEATS: u32 = 5;

#[derive(Default)]
struct State {
    /// 0 until a session is open.
    id: u64,
    next_blob: u64,
    pins: HashMap<BlobId, usize>,
}

pub(crate) struct Session {
    state: Arc<Mutex<State>>,
    opening: tokio::sync::Mutex<()>,
    /// For each other session, its last beat and how often that has been seen.
    others: Mutex<HashMap<u64, (u64, u32)>>,
    /// The session's id while it holds the lease, and otherwise 0.
    pub(crate) leading: watch::Sender<u64>,
}

/// Keeps a blob, or a version of an object, from being collected.
pub(crate) struct Pin {
    pub(crate) id: BlobId,
    state: Arc<Mutex<State>>,
}

/// What all sessions were using at one moment.
pub(crate) struct Usage {
    last_session: u64,
    next_blobs: HashMap<u64, u64>,
    pinned: HashSet<BlobId>,
}

fn alive_key(session: u64) -> Bytes {
    keys::of(keys::SESSIONS, session.to_be_bytes())
}

fn beat_key(session: u64) -> Bytes {
    keys::of(keys::BEATS, session.to_be_bytes())
}

impl Session {
    pub(crate) fn new() -> Self {
        Self {
            state: Arc::default(),
            opening: Default::default(),
            others: Mutex::default(),
            leading: watch::Sender::new(0),
        }
    }

    pub(crate) fn pin(&self, id: BlobId) -> Pin {
        *self.state.lock().pins.entry(id).or_default() += 1;
        Pin { id, state: Arc::clone(&self.state) }
    }

    fn record(&self, name: &str) -> (u64, SessionRecord) {
        let state = self.state.lock();
        let in_use = state.pins.keys().map(|id| id.to_bytes()).collect();
        (
            state.id,
            SessionRecord {
                name: name.to_owned(),
                beat: rand::random(),
                next_blob: state.next_blob,
                in_use,
                format: FORMAT,
            },
        )
    }

    fn forget(&self, session: u64) {
        let mut state = self.state.lock();
        if state.id == session {
            tracing::warn!("this coordinator was taken for dead, and starts a new session");
            state.id = 0;
            self.leading.send_replace(0);
        }
    }
}

impl Pin {
    /// Makes `transaction` fail if the session has ended, and keeps the pin until its outcome is sure.
    pub(crate) fn guard<'a>(self: &Arc<Self>, transaction: &'a mut Transaction) -> &'a mut Transaction {
        transaction.check_number(&alive_key(self.id.session), 1).hold(Arc::clone(self) as _)
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let pins = &mut self.state.lock().pins;
        if let Some(count @ 2..) = pins.remove(&self.id) {
            pins.insert(self.id, count - 1);
        }
    }
}

impl Usage {
    /// Whether nobody was using `id`, so that all the records that it will ever have are committed.
    pub(crate) fn is_idle(&self, id: BlobId) -> bool {
        let begun =
            self.next_blobs.get(&id.session).map_or(id.session <= self.last_session, |next| id.sequence < *next);
        begun && !self.pinned.contains(&id)
    }
}

impl Coordinator {
    /// An id that has never been used, pinned.
    pub(crate) async fn new_blob(&self) -> Result<Arc<Pin>> {
        loop {
            self.open_session().await?;
            let mut state = self.session.state.lock();
            if state.id != 0 {
                let id = BlobId { session: state.id, sequence: state.next_blob };
                state.next_blob += 1;
                state.pins.insert(id, 1);
                return Ok(Arc::new(Pin { id, state: Arc::clone(&self.session.state) }));
            }
        }
    }

    pub(crate) async fn check_session(&self, pin: &Pin) -> Result<()> {
        if self.metadata.number(&alive_key(pin.id.session)).await? != 0 {
            return Ok(());
        }
        self.session.forget(pin.id.session);
        Err(ErrorKind::Unavailable
            .because("the coordinator was out of touch for too long during the upload; try again"))
    }

    async fn open_session(&self) -> Result<()> {
        let _turn = self.session.opening.lock().await;
        while self.session.state.lock().id == 0 {
            let last = self.metadata.number(keys::LAST_SESSION).await?;
            // The clock keeps ids fresh across a recovery, which does not know the last one.
            let (id, mut transaction) = (unix_ms().max(last + 1), Transaction::local());
            let record = SessionRecord { next_blob: 0, ..self.session.record(self.name()).1 };
            transaction.check_number(keys::LAST_SESSION, last).put_number(keys::LAST_SESSION, id);
            transaction.put_number(&alive_key(id), 1).put(&beat_key(id), &record);
            if self.metadata.commit(transaction).await?.applied() {
                let mut state = self.session.state.lock();
                (state.id, state.next_blob) = (id, 0);
            }
        }
        Ok(())
    }

    pub(crate) async fn usage(&self) -> Result<Usage> {
        let last_session = self.metadata.number(keys::LAST_SESSION).await?;
        let stored = self.sessions().await?.into_iter().map(|(id, beat)| (id, beat.record));
        let mut usage = Usage { last_session, next_blobs: HashMap::new(), pinned: HashSet::new() };
        let sessions: HashMap<u64, SessionRecord> = stored.chain([self.session.record("")]).collect();
        for (id, record) in sessions {
            usage.next_blobs.insert(id, record.next_blob);
            usage.pinned.extend(record.in_use.iter().filter_map(|id| BlobId::from_bytes(id)));
        }
        // A batch that is pending in the journal lands before this returns.
        self.metadata.require(Transaction::local()).await?;
        Ok(usage)
    }

    pub(crate) async fn sessions(&self) -> Result<Vec<(u64, Stored<SessionRecord>)>> {
        Ok(self
            .metadata
            .all(keys::BEATS)
            .await?
            .into_iter()
            .map(|(key, beat)| (keys::parse_number(&key), beat))
            .collect())
    }

    /// The name of the coordinator that leads background work; empty if none does.
    pub(crate) async fn leader(&self) -> Result<String> {
        let beat = self.metadata.get::<SessionRecord>(&beat_key(self.metadata.number(keys::LEASE).await?)).await?;
        Ok(beat.map(|beat| beat.record.name).unwrap_or_default())
    }

    /// Shows that this session is alive, ends those that are not, and takes the lease if it is free.
    pub(crate) async fn beat(&self) -> Result<Duration> {
        let shared = self.embedded().is_none();
        if self.racks.serving().is_err() {
            self.session.leading.send_if_modified(|leading| std::mem::take(leading) != 0);
            return Ok(BEAT_INTERVAL);
        }
        if !shared && *self.session.leading.borrow() != 0 {
            return Ok(BEAT_INTERVAL);
        }
        // After an error everyone has been silent, so the counts start again.
        let seen = std::mem::take(&mut *self.session.others.lock());
        self.open_session().await?;
        let ((own, record), mut transaction) = (self.session.record(self.name()), Transaction::local());
        transaction.check_number(&alive_key(own), 1).put(&beat_key(own), &record);
        if !self.metadata.commit(transaction).await?.applied() {
            self.session.forget(own);
            return Ok(Duration::ZERO);
        }
        let mut others = HashMap::new();
        for (id, beat) in self.sessions().await?.into_iter().filter(|(id, _)| *id != own) {
            let silent = seen.get(&id).filter(|(last, _)| *last == beat.record.beat).map_or(0, |(_, count)| count + 1);
            if shared && silent < SILENT_BEATS {
                others.insert(id, (beat.record.beat, silent));
            } else {
                self.end_session(id, Some(&beat)).await?;
            }
        }
        let mut transaction = Transaction::local();
        transaction.check_number(&alive_key(own), 1).check_number(keys::LEASE, 0).put_number(keys::LEASE, own);
        let holder = self.metadata.number(keys::LEASE).await?;
        let leading =
            if holder == own || (holder == 0 && self.metadata.commit(transaction).await?.applied()) { own } else { 0 };
        self.session.leading.send_if_modified(|old| std::mem::replace(old, leading) != leading);
        *self.session.others.lock() = others;
        Ok(BEAT_INTERVAL)
    }

    /// Lets another coordinator take over at once.
    pub(crate) async fn close_session(&self) -> Result<()> {
        let id = self.session.state.lock().id;
        if id == 0 { Ok(()) } else { self.end_session(id, None).await }
    }

    /// Its unfinished uploads may have left shards anywhere, so this also makes a full audit due.
    async fn end_session(&self, id: u64, unless_changed: Option<&Stored<SessionRecord>>) -> Result<()> {
        let (holder, mut transaction) = (self.metadata.number(keys::LEASE).await?, Transaction::local());
        if unless_changed.is_some() {
            transaction.check(&beat_key(id), unless_changed);
        }
        transaction.check_number(keys::LEASE, holder).put_number(keys::LEASE, if holder == id { 0 } else { holder });
        transaction.delete(&alive_key(id)).delete(&beat_key(id)).delete(keys::AUDITED_AT);
        self.metadata.attempt(transaction).await
    }
}
