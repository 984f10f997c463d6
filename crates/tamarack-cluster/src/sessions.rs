//! Sessions: which coordinators are running, and which of them leads background work.
//!
//! A session is one run of one coordinator. Each commit of an upload requires its session, and each
//! commit of background work requires the lease, so ending a session stops both from taking effect.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tamarack_host::Host;
use tamarack_metadata::tables::{AUDITED_AT, BEATS, LAST_SESSION, LEASE, SESSIONS};
use tamarack_metadata::{Metadata, Transaction};
use tamarack_rpc::api::WorkerStatus;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::ids::BlobId;
use tamarack_rpc::store::SessionRecord;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::pins::{Holdings, Pin, Usage};
use crate::roster::Roster;
use crate::{Result, dates};

/// How often a coordinator shows that it is alive, and says what it has pinned.
pub const BEAT_INTERVAL: Duration = Duration::from_secs(1);
/// A session is ended after this many of another's own beats without one, and what it was reading may then be collected.
/// Counting beats rather than seconds means that no clock is trusted, and that a thawed coordinator blames nobody.
const SILENT_BEATS: u32 = 10;
/// The same for the holder of the lease, for which all background work waits.
const LEADERS_SILENT_BEATS: u32 = 5;
/// By then each session has beaten or been ended, unless no coordinator serves.
const ROLL_CALL_DEADLINE: Duration = Duration::from_secs(30);

/// The right to do background work. It may have been lost without its holder knowing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Lease {
    session: u64,
}

impl Lease {
    /// A transaction that fails unless the lease is still held.
    pub fn transaction(self) -> Transaction {
        let mut transaction = Transaction::new();
        transaction.check_number(&LEASE, self.session);
        transaction
    }
}

/// This coordinator's session, and what it can learn of the others.
pub struct Sessions {
    name: String,
    metadata: Metadata,
    host: Host,
    holdings: Arc<Mutex<Holdings>>,
    opening: tokio::sync::Mutex<()>,
    lease: watch::Sender<Option<Lease>>,
}

impl Sessions {
    /// For the coordinator `name`. A session is opened when one is first needed.
    pub fn new(name: &str, metadata: Metadata, host: Host) -> Self {
        let (holdings, opening, lease) = Default::default();
        Self { name: name.to_owned(), metadata, host, holdings, opening, lease }
    }

    /// Pins a blob for a read. Other coordinators learn of it with the next beat.
    pub fn pin(&self, id: BlobId) -> Pin {
        Pin::new(&self.holdings, id)
    }

    /// An id that has never been used, pinned.
    pub async fn new_blob(&self) -> Result<Arc<Pin>> {
        loop {
            self.open().await?;
            if let Some(pin) = Pin::of_new_blob(&self.holdings) {
                return Ok(Arc::new(pin));
            }
        }
    }

    /// Fails if the session that made a blob has ended.
    pub async fn check(&self, pin: &Pin) -> Result<()> {
        if self.metadata.number(&SESSIONS.at(&pin.id().session)).await? != 0 {
            return Ok(());
        }
        self.forget(pin.id().session);
        Err(ErrorKind::Unavailable
            .because("the coordinator was out of touch for too long during the upload; try again"))
    }

    /// What every coordinator is using. Whatever was committed for a blob that is idle in it can be read from now on.
    pub async fn usage(&self) -> Result<Usage> {
        let last_session = self.metadata.number(&LAST_SESSION).await?;
        let stored = self.metadata.all(BEATS.scan()).await?.into_iter().map(|(id, beat)| (id, beat.record));
        let usage = Usage::new(last_session, &stored.chain([self.record()]).collect());
        self.metadata.settle().await?;
        Ok(usage)
    }

    /// Returns once every other session has ended, or has said what it has pinned as of after this call. The first new
    /// beat of each may have been made up before, so it takes two.
    pub async fn await_beats(&self) -> Result<()> {
        let (before, started) = (self.metadata.all(BEATS.scan()).await?, Instant::now());
        let own = self.holdings.lock().session;
        let due =
            BTreeMap::from_iter(before.iter().filter(|(id, _)| *id != own).map(|(id, it)| (*id, it.record.beat + 2)));
        loop {
            let beats = self.metadata.all(BEATS.scan()).await?;
            match beats.iter().find(|(id, it)| due.get(id).is_some_and(|due| it.record.beat < *due)) {
                None => return Ok(()),
                Some((_, late)) if started.elapsed() > ROLL_CALL_DEADLINE => {
                    let name = &late.record.name;
                    return Err(ErrorKind::Unavailable.because(format!("{name} has not said what it is reading")));
                }
                Some(_) => tokio::time::sleep(BEAT_INTERVAL / 2).await,
            }
        }
    }

    /// What the coordinator that leads last said, if one does.
    pub async fn leader(&self) -> Result<Option<SessionRecord>> {
        let holder = self.metadata.number(&LEASE).await?;
        Ok(self.metadata.get(&BEATS.at(&holder)).await?.map(|beat| beat.record))
    }

    /// The lease, whenever this coordinator holds it.
    pub fn watch_lease(&self) -> watch::Receiver<Option<Lease>> {
        self.lease.subscribe()
    }

    /// Lets another coordinator take over at once.
    pub async fn close(&self) -> Result<()> {
        let id = self.holdings.lock().session;
        if id == 0 { Ok(()) } else { self.end(id).await }
    }

    fn record(&self) -> (u64, SessionRecord) {
        let held = self.holdings.lock();
        let record = SessionRecord {
            name: self.name.clone(),
            next_blob: held.next_blob,
            in_use: held.pins.keys().map(|id| id.to_bytes()).collect(),
            pools: Vec::from_iter(BTreeSet::from_iter(held.pools.values().flatten().copied())),
            ..SessionRecord::default()
        };
        (held.session, record)
    }

    async fn open(&self) -> Result<()> {
        let _turn = self.opening.lock().await;
        while self.holdings.lock().session == 0 {
            let last = self.metadata.number(&LAST_SESSION).await?;
            // The date keeps ids fresh across a recovery, which does not know the last one.
            let (id, mut transaction) = (self.host.date().latest.max(last + 1), Transaction::new());
            transaction.check_number(&LAST_SESSION, last).put_number(&LAST_SESSION, id);
            transaction.put_number(&SESSIONS.at(&id), 1);
            transaction.put(&BEATS.at(&id), &SessionRecord { next_blob: 0, ..self.record().1 });
            if self.metadata.commit(transaction).await?.applied() {
                let mut held = self.holdings.lock();
                (held.session, held.next_blob) = (id, 0);
            }
        }
        Ok(())
    }

    fn forget(&self, session: u64) {
        let mut held = self.holdings.lock();
        if held.session == session {
            tracing::warn!("this coordinator was taken for dead, and starts a new session");
            held.session = 0;
            self.set_lease(None);
        }
    }

    fn set_lease(&self, lease: Option<Lease>) {
        self.lease.send_if_modified(|old| std::mem::replace(old, lease) != lease);
    }

    /// Its unfinished uploads may have left shards anywhere, so this also makes a full audit due.
    async fn end(&self, id: u64) -> Result<()> {
        let (holder, mut transaction) = (self.metadata.number(&LEASE).await?, Transaction::new());
        transaction.check_number(&LEASE, holder).put_number(&LEASE, if holder == id { 0 } else { holder });
        transaction.delete(&SESSIONS.at(&id)).delete(&BEATS.at(&id)).delete(&AUDITED_AT);
        self.metadata.attempt(transaction).await
    }
}

/// Keeps a session alive, and watches the others.
pub struct Pulse {
    sessions: Arc<Sessions>,
    roster: Arc<Roster>,
    /// For each other session, its last beat, and how many of our own have passed since.
    others: BTreeMap<u64, (u64, u32)>,
    /// When one of our own last counted. A change of the topology brings a beat forward, and a burst of those
    /// must not make a live session look silent.
    last_counted: Option<Instant>,
    beats: u64,
    /// Until then, another session under this coordinator's name is an earlier run.
    has_looked: bool,
}

impl Pulse {
    /// It beats only while `roster` says that the coordinator serves.
    pub fn new(sessions: Arc<Sessions>, roster: Arc<Roster>) -> Self {
        Self { sessions, roster, others: BTreeMap::new(), last_counted: None, beats: 0, has_looked: false }
    }

    /// Shows that this session is alive, ends those that are not, and takes the lease if it is free.
    /// Returns the time until the next beat.
    pub async fn beat(&mut self, workers: Vec<WorkerStatus>) -> Result<Duration> {
        let (sessions, metadata) = (&*self.sessions, &self.sessions.metadata);
        if self.roster.serving().is_err() {
            sessions.set_lease(None);
            return Ok(BEAT_INTERVAL);
        }
        // If this beat fails, the others' may be failing too, so the counts must start again.
        let seen = std::mem::take(&mut self.others);
        sessions.open().await?;
        let ((own, record), mut transaction) = (sessions.record(), Transaction::new());
        self.beats += 1;
        // Only the leader's workers are shown by the others.
        let led = sessions.lease.borrow().is_some();
        let workers = if led { workers } else { Vec::new() };
        if led {
            dates::save(&mut transaction, &sessions.host);
        }
        transaction
            .check_number(&SESSIONS.at(&own), 1)
            .put(&BEATS.at(&own), &SessionRecord { beat: self.beats, workers, ..record });
        if !metadata.commit(transaction).await?.applied() {
            sessions.forget(own);
            return Ok(Duration::ZERO);
        }
        let (mut others, counts) = (BTreeMap::new(), self.last_counted.is_none_or(|it| it.elapsed() >= BEAT_INTERVAL));
        if counts {
            self.last_counted = Some(Instant::now());
        }
        let mut holder = metadata.number(&LEASE).await?;
        for (id, beat) in metadata.all(BEATS.scan()).await?.into_iter().filter(|(id, _)| *id != own) {
            let silent = seen
                .get(&id)
                .filter(|(last, _)| *last == beat.record.beat)
                .map_or(0, |(_, count)| count + u32::from(counts));
            let patience = if id == holder { LEADERS_SILENT_BEATS } else { SILENT_BEATS };
            if silent >= patience || (!self.has_looked && beat.record.name == sessions.name) {
                sessions.end(id).await?;
                holder = metadata.number(&LEASE).await?;
            } else {
                others.insert(id, (beat.record.beat, silent));
            }
        }
        self.has_looked = true;
        let mut claim = Transaction::new();
        claim.check_number(&SESSIONS.at(&own), 1).check_number(&LEASE, 0).put_number(&LEASE, own);
        let leads = holder == own || (holder == 0 && metadata.commit(claim).await?.applied());
        sessions.set_lease(leads.then_some(Lease { session: own }));
        self.others = others;
        Ok(BEAT_INTERVAL)
    }
}
