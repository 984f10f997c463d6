//! Metadata in sled, with a journal on the nodes so that this disk is not the only copy.
//!
//! A batch is first synced here as *pending*, then sent to the nodes, and only then applied. A
//! pending batch is never abandoned, so a position always names one entry, and a node can be ahead
//! of this database only if the database is an old copy.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use prost::Message;
use tamarack_disk::{Ballast, DataDirectory, Database, DiskError, explain};
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::internal::KeyRange;
use tamarack_rpc::record;
use tamarack_rpc::store::{Change, JournalEntry, JournalState};
use tokio::sync::watch;

use super::journal::Journal;
use super::transaction::Write;
use super::{Backend, Transaction, digest, keys};
use crate::Result;
use crate::cluster::racks::Racks;

const CACHE_BYTES: u64 = 32 << 20;
/// The key, in sled's default tree, of the name of the tree in use. Recovery fills a new tree and
/// then changes this, so that a recovery that fails destroys nothing.
const CURRENT_TREE: &str = "current";
const FIRST_TREE: &[u8] = b"metadata";
/// Puts are refused below this much free space, which leaves room for deletes.
const RESERVE_BYTES: u64 = 16 << 20;

/// The new value of each key; `None` deletes it.
type Values = BTreeMap<Bytes, Option<Bytes>>;

pub(crate) struct Embedded {
    pub(super) directory: DataDirectory,
    database: Arc<Mutex<Database>>,
    tree: RwLock<sled::Tree>,
    pub(super) journal: Journal,
    pub(super) state: tokio::sync::Mutex<JournalState>,
    issued: AtomicU64,
    applied: AtomicU64,
    base: AtomicU64,
    full: AtomicBool,
    failure: watch::Sender<Option<String>>,
}

impl Embedded {
    pub(crate) fn open(path: &Path, name: &str, journal: Journal) -> Result<Self, DiskError> {
        let directory = DataDirectory::open(path, "coordinator", name)?;
        Ballast::new(path).map_err(|cause| DiskError::Io { path: path.to_owned(), cause })?;
        let database = Database::open(&path.join("sled"), CACHE_BYTES)?;
        let damaged = |reason: String| DiskError::Damaged { path: path.join("sled"), reason };
        let open_tree = |sled: &sled::Db| {
            let tree = sled.open_tree(sled.get(CURRENT_TREE)?.as_deref().unwrap_or(FIRST_TREE))?;
            sled::Result::Ok((tree.get(keys::JOURNAL_STATE)?, tree))
        };
        let (state, tree) = open_tree(database.sled()).map_err(|error| damaged(error.to_string()))?;
        if !digest::holds(&tree).map_err(|error| damaged(error.to_string()))? {
            return Err(damaged("its records do not match their digest, so some are lost or changed".into()));
        }
        let state = state.map(|bytes| record::decode::<JournalState>(&bytes)).transpose();
        let state = state.map_err(|error| damaged(error.to_string()))?.unwrap_or_default();
        let embedded = Self {
            directory,
            database: Arc::new(Mutex::new(database)),
            tree: RwLock::new(tree),
            journal,
            state: tokio::sync::Mutex::new(state.clone()),
            issued: AtomicU64::new(0),
            applied: AtomicU64::new(0),
            base: AtomicU64::new(0),
            full: AtomicBool::new(false),
            failure: watch::Sender::new(None),
        };
        // The pending batch may have been acknowledged, so reads must see it before the nodes are heard from.
        let pending = state.pending.iter().flat_map(|entry| &entry.changes).chain(&state.pending_local);
        embedded.apply(&embedded.tree(), pending.cloned()).map_err(|failure| damaged(failure.message))?;
        embedded.publish(&state);
        Ok(embedded)
    }

    /// With a journal on the nodes of `racks`.
    pub(crate) fn open_on(path: &Path, name: &str, racks: Arc<Racks>, data_racks: usize) -> Result<Self, DiskError> {
        Self::open(path, name, Journal::new(Some(racks), data_racks))
    }

    /// Every record as it will be once the pending batch is applied, for a copy to another back end.
    pub(crate) async fn open_for_export(path: &Path, name: &str) -> Result<Self> {
        let embedded = Self::open(path, name, Journal::new(None, 0));
        let embedded = embedded.map_err(|error| ErrorKind::Invalid.because(error.to_string()))?;
        embedded.finish_pending(&mut *embedded.state.lock().await).await?;
        Ok(embedded)
    }

    pub(crate) fn format(&self) -> u32 {
        self.directory.format()
    }

    /// Whether the disk is too full to take new objects.
    pub(crate) fn is_full(&self) -> bool {
        self.full.load(SeqCst)
    }

    /// Whether enough nodes hold the whole journal.
    pub(crate) fn is_well_copied(&self) -> bool {
        self.journal.is_well_copied(self.base.load(SeqCst))
    }

    /// Watches the free space and looks after the journal. Returns only when the disk has failed.
    pub(crate) async fn maintain(&self) -> String {
        let space = async {
            loop {
                let space = Ballast::new(self.directory.path()).and_then(|mut ballast| ballast.adjust());
                self.full.store(space.is_ok_and(|space| space.free_bytes < RESERVE_BYTES), SeqCst);
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
        };
        let mut failure = self.failure.subscribe();
        let failed = async { failure.wait_for(Option::is_some).await.ok().and_then(|reason| reason.clone()) };
        tokio::select! {
            reason = failed => reason.unwrap_or_default(),
            never = space => never,
            never = self.keep_checkpointing() => never,
        }
    }

    /// Shuts out the versions that cannot read `format`, and then starts what it adds.
    pub(crate) async fn raise_format(&self, format: u32) -> Result<()> {
        let _alone = self.state.lock().await;
        self.directory.raise_format(format).map_err(|error| {
            ErrorKind::Unavailable.because(format!("cannot raise the format of the directory: {}", explain(&error)))
        })?;
        self.start_digest(&self.tree())
    }

    /// It does not await, since a caller that was cancelled would let commits in while the records are being read.
    pub(super) fn start_digest(&self, tree: &sled::Tree) -> Result<()> {
        tokio::task::block_in_place(|| digest::start(tree)).map_err(|error| self.fail(error))
    }

    /// Makes a batch the pending one.
    pub(super) async fn issue(
        &self,
        state: &mut JournalState,
        base: u64,
        changes: Vec<Change>,
        local: Vec<Change>,
    ) -> Result<()> {
        state.position += 1;
        state.pending = Some(JournalEntry { position: state.position, base, changes });
        state.pending_local = local;
        self.apply(&self.tree(), [state_change(state)])?;
        self.sync().await?;
        self.publish(state);
        Ok(())
    }

    pub(super) async fn finish_pending(&self, state: &mut JournalState) -> Result<()> {
        match state.pending.clone() {
            Some(entry) => {
                self.journal.append(&entry).await?;
                self.apply_pending(state, &entry)
            }
            None => Ok(()),
        }
    }

    /// For when `entry` is on the nodes. This needs no sync: until a later one, the batch is still pending on disk.
    pub(super) fn apply_pending(&self, state: &mut JournalState, entry: &JournalEntry) -> Result<()> {
        state.base = entry.base;
        state.bytes_since_base += entry.encoded_len() as u64;
        let (pending, local) = (state.pending.take().unwrap_or_default(), std::mem::take(&mut state.pending_local));
        self.apply(&self.tree(), pending.changes.into_iter().chain(local).chain([state_change(state)]))?;
        self.publish(state);
        Ok(())
    }

    /// Works out which transactions apply, and the last value that they give each key.
    fn resolve(&self, batch: &[Transaction]) -> Result<(Vec<bool>, Values)> {
        let (tree, mut outcomes, mut values) = (self.tree(), Vec::new(), BTreeMap::new());
        let current = |values: &Values, key: &Bytes| match values.get(key) {
            Some(value) => Ok(value.clone()),
            None => self.read(&tree, key),
        };
        for transaction in batch {
            let mut holds = true;
            for (key, expected) in &transaction.checks {
                holds = holds && current(&values, key)? == *expected;
            }
            outcomes.push(holds);
            for (key, write) in transaction.writes.iter().filter(|_| holds) {
                let value = match write {
                    Write::Put(value) => Some(value.clone()),
                    Write::Delete => None,
                    Write::Add(amount) => {
                        let old = current(&values, key)?.map_or(Ok(0), |value| record::decode_number(&value))?;
                        Some(old.wrapping_add_signed(*amount)).filter(|sum| *sum != 0).map(record::encode_number)
                    }
                };
                values.insert(key.clone(), value);
            }
        }
        Ok((outcomes, values))
    }

    fn read(&self, tree: &sled::Tree, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(tree.get(key).map_err(|error| self.fail(error))?.map(Bytes::from_owner))
    }

    pub(super) fn apply(&self, tree: &sled::Tree, changes: impl IntoIterator<Item = Change>) -> Result<()> {
        digest::apply(tree, changes).map_err(|error| self.fail(error))
    }

    /// An empty tree for recovery to fill, in place of those that earlier recoveries left.
    pub(super) fn new_tree(&self) -> Result<sled::Tree> {
        let (sled, current) = (self.database.lock().sled().clone(), self.tree().name());
        for name in sled.tree_names().iter().filter(|name| name.starts_with(FIRST_TREE) && **name != current) {
            sled.drop_tree(name).map_err(|error| self.fail(error))?;
        }
        sled.open_tree(format!("metadata-{:016x}", rand::random::<u64>())).map_err(|error| self.fail(error))
    }

    /// Makes `tree` the metadata, with its history at `position`.
    pub(super) async fn switch_to(&self, tree: sled::Tree, state: &mut JournalState, position: u64) -> Result<()> {
        *state = JournalState { position, ..JournalState::default() };
        self.apply(&tree, [state_change(state)])?;
        self.sync().await?;
        self.database.lock().sled().insert(CURRENT_TREE, tree.name()).map_err(|error| self.fail(error))?;
        self.sync().await?;
        *self.tree.write() = tree;
        self.publish(state);
        Ok(())
    }

    pub(super) async fn sync(&self) -> Result<()> {
        let database = Arc::clone(&self.database);
        let synced = tokio::task::spawn_blocking(move || database.lock().sync()).await;
        synced.map_err(|error| self.fail(error))?.map_err(|error| self.fail(explain(&error)))
    }

    pub(super) fn tree(&self) -> sled::Tree {
        self.tree.read().clone()
    }

    fn publish(&self, state: &JournalState) {
        self.issued.store(state.position, SeqCst);
        self.applied.store(state.position - u64::from(state.pending.is_some()), SeqCst);
        self.base.store(state.base, SeqCst);
    }

    /// Stops the coordinator: nothing after a failed write or sync can be trusted.
    pub(super) fn fail(&self, error: impl std::fmt::Display) -> Failure {
        self.failure.send_replace(Some(error.to_string()));
        ErrorKind::OutcomeUnknown.because(format!("the coordinator cannot use its disk: {error}"))
    }
}

fn state_change(state: &JournalState) -> Change {
    Change { key: Bytes::from_static(keys::JOURNAL_STATE), value: Some(record::encode(state)) }
}

#[tonic::async_trait]
impl Backend for Embedded {
    async fn get(&self, keys: Vec<Bytes>) -> Result<Vec<Option<Bytes>>> {
        let tree = self.tree();
        keys.iter().map(|key| self.read(&tree, key)).collect()
    }

    async fn scan(&self, range: KeyRange, limit: usize) -> Result<Vec<(Bytes, Bytes)>> {
        let tree = self.tree();
        let scan = move || {
            let entries = tree.range(&range.start[..]..);
            let within = |key: &sled::IVec| range.end.is_empty() || key[..] < range.end[..];
            let entries = entries.take_while(|entry| entry.as_ref().map_or(true, |(key, _)| within(key))).take(limit);
            let owned = |(key, value)| (Bytes::from_owner(key), Bytes::from_owner(value));
            entries.map(|entry| entry.map(owned)).collect::<sled::Result<_>>()
        };
        let entries = tokio::task::spawn_blocking(scan).await.map_err(|error| self.fail(error))?;
        entries.map_err(|error| self.fail(error))
    }

    async fn commit(&self, batch: &[Transaction]) -> Result<Vec<bool>> {
        if let Some(reason) = &*self.failure.borrow() {
            return Err(ErrorKind::Unavailable.because(format!("the coordinator cannot use its disk: {reason}")));
        }
        let mut state = self.state.lock().await;
        self.finish_pending(&mut state).await?;
        let (outcomes, values) = self.resolve(batch)?;
        let changes = values.into_iter().map(|(key, value)| Change { key, value });
        if batch.iter().zip(&outcomes).any(|(transaction, applied)| transaction.journalled && *applied) {
            self.journal.check_quorum()?;
            if state.base == 0 {
                while !self.checkpoint_step(&mut state).await? {}
            }
            let (journalled, local) = changes.partition(|change| change.key < keys::FIRST_LOCAL);
            let base = state.base;
            self.issue(&mut state, base, journalled, local).await?;
            let unknown = |failure: Failure| Failure { kind: ErrorKind::OutcomeUnknown, ..failure };
            self.finish_pending(&mut state).await.map_err(unknown)?;
        } else if changes.len() > 0 {
            self.apply(&self.tree(), changes)?;
            self.sync().await?;
        }
        Ok(outcomes)
    }

    fn position(&self) -> u64 {
        self.applied.load(SeqCst)
    }

    async fn latest_position(&self) -> Result<u64> {
        Ok(self.issued.load(SeqCst))
    }
}
