//! Raft's log, and with it the `Seat`: who this copy is, whom it has voted for, and what it knows of the others' disks.
//!
//! Raft goes on while the log is synced. A change is made in memory first, and one task writes all that have piled up.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

use bytes::Bytes;
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader};
use parking_lot::Mutex;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::internal::{GroupId, Mark};
use tamarack_rpc::record::{self, RecordError};
use tamarack_rpc::store::{self, Change, Seat};
use tokio::sync::{mpsc, oneshot};

use super::Disk;
use crate::raft::lineage::passes_through;
use crate::raft::types::{LogEntry, LogId, Types, Vote, Wire, decode_entry, encode_entry, to_io};
use crate::{Address, Records, Result, Table};

static SEAT: Address<Seat> = Address::new(b"s");
static ENTRIES: Table<u64, store::LogEntry> = Table::new(b"e");
const REMEMBERED_RUNS: usize = 32;

type OnSynced = Box<dyn FnOnce(Result<()>) + Send>;

/// Clones share it.
#[derive(Clone)]
pub(crate) struct Log {
    disk: Arc<dyn Disk>,
    state: Arc<Mutex<State>>,
    wake_writer: mpsc::Sender<()>,
    piece_bytes: u64,
}

#[derive(Default)]
struct State {
    seat: Seat,
    /// The syncs that are done, which is all that another member may be told of.
    synced: Mark,
    last: Option<LogId>,
    /// The index and the length of each entry, in order.
    lengths: VecDeque<(u64, u64)>,
    bytes: u64,
    /// The entries that the disk may not have yet.
    unsynced: BTreeMap<u64, Bytes>,
    changes: Vec<Change>,
    waiting: Vec<OnSynced>,
    is_closed: bool,
}

impl State {
    fn remove(&mut self, (index, length): (u64, u64)) {
        self.bytes -= length;
        self.unsynced.remove(&index);
        self.changes.push(Change { key: ENTRIES.at(&index).key, value: None });
    }

    /// The index and length of the entries in `range`.
    fn lengths_of(&self, range: Range<u64>) -> impl Iterator<Item = (u64, u64)> {
        let first = self.lengths.partition_point(|(index, _)| *index < range.start);
        self.lengths.range(first..).copied().take_while(move |(index, _)| *index < range.end)
    }
}

impl Log {
    /// The seat that a disk has, if any.
    pub(crate) fn seat_on(disk: &dyn Disk) -> Result<Option<Seat>> {
        Ok(disk.log().view().read(&SEAT)?.map(|seat| seat.record))
    }

    /// Empties the log of a disk, and gives it a new seat.
    pub(crate) async fn reset(disk: &dyn Disk, seat: &Seat) -> Result<()> {
        let removal = |(key, _)| Change { key, value: None };
        let mut changes =
            disk.log().view().range(ENTRIES.scan().range).map(|it| it.map(removal)).collect::<Result<Vec<_>>>()?;
        changes.push(Change { key: SEAT.key.clone(), value: Some(record::encode(seat)) });
        disk.log().write(changes, true).await?;
        disk.accept_copy().await
    }

    /// The entry that a disk's log has at `index`, if any.
    pub(crate) fn entry_on(log: &dyn Records, index: u64) -> Result<Option<LogEntry>> {
        log.get(&ENTRIES.at(&index).key)?.map(|entry| decode_entry(&entry)).transpose()
    }

    /// Begins a run, under the token `run`.
    pub(crate) async fn open(disk: Arc<dyn Disk>, run: u64, piece_bytes: usize) -> Result<Self> {
        let view = disk.log().view();
        let mut state = disk.read(move || load(&*view)).await?;
        let seat = &mut state.seat;
        seat.runs.insert(seat.syncs + 1, run);
        if seat.runs.len() > REMEMBERED_RUNS {
            seat.runs.pop_first();
        }
        // openraft lets a leader that restarts lead on. From a restored disk it would append other entries under the
        // ids that it has used before, so it must be elected again.
        seat.vote.iter_mut().filter(|vote| vote.candidate == seat.member).for_each(|vote| vote.committed = false);
        state.synced.lineage = run;

        let (state, (wake_writer, woken)) = (Arc::new(Mutex::new(state)), mpsc::channel(1));
        tokio::spawn(write_changes(Arc::clone(&disk), Arc::clone(&state), woken));
        let log = Self { disk, state, wake_writer, piece_bytes: piece_bytes as u64 };
        log.change(|_| {}).await?;
        Ok(log)
    }

    /// Returns once it is not writing, and never will again.
    pub(crate) async fn close(&self) {
        drop(self.change(|state| state.is_closed = true).await);
    }

    pub(crate) fn member(&self) -> u64 {
        self.state.lock().seat.member
    }

    pub(crate) fn group(&self) -> Option<GroupId> {
        self.state.lock().seat.group
    }

    /// Joins `group` unless it is in one, and returns whether it is now in that one.
    pub(crate) async fn join(&self, group: GroupId) -> Result<bool> {
        if self.group().is_none() {
            self.change(|state| _ = state.seat.group.get_or_insert(group)).await?;
        }
        Ok(self.group() == Some(group))
    }

    /// It is set before it is granted to anyone.
    pub(crate) fn vote(&self) -> Option<Vote> {
        Wire::from_wire(self.state.lock().seat.vote)
    }

    pub(crate) fn last(&self) -> Option<LogId> {
        self.state.lock().last
    }

    /// The index of the last entry that has been removed from the front, or 0.
    pub(crate) fn purged(&self) -> u64 {
        self.state.lock().seat.purged.unwrap_or_default().index
    }

    pub(crate) fn syncs(&self) -> Mark {
        self.state.lock().synced
    }

    /// Whether this disk has made the sync that another member remembers.
    pub(crate) fn has_synced(&self, mark: Mark) -> bool {
        let state = self.state.lock();
        passes_through(&state.seat.runs, state.seat.syncs, mark)
    }

    pub(crate) fn witnessed(&self, member: u64) -> Option<Mark> {
        self.state.lock().seat.witnessed.get(&member).copied()
    }

    /// Remembers another member's syncs, on disk from the next sync of its own.
    pub(crate) fn witness(&self, member: u64, syncs: Mark) {
        let mut state = self.state.lock();
        let known = state.seat.witnessed.entry(member).or_insert(syncs);
        if known.position < syncs.position {
            *known = syncs;
        }
    }

    pub(crate) fn forget_others_than(&self, is_kept: impl Fn(u64) -> bool) {
        self.state.lock().seat.witnessed.retain(|member, _| is_kept(*member));
    }

    /// The length of the entries after `index`.
    pub(crate) fn bytes_after(&self, index: u64) -> u64 {
        self.state.lock().lengths_of(index + 1..u64::MAX).map(|(_, length)| length).sum()
    }

    /// The last index to purge for at most `kept_bytes` to be left, if any must be.
    pub(crate) fn cut_for(&self, kept_bytes: u64) -> Option<u64> {
        let state = self.state.lock();
        let mut left = state.bytes;
        let surplus = state.lengths.iter().take_while(|(_, length)| {
            let is_long = left > kept_bytes;
            left -= length;
            is_long
        });
        surplus.last().map(|(index, _)| *index)
    }

    /// The first entries of `range`, as many as fit one message, and at least one.
    pub(crate) fn first_entries(&self, range: Range<u64>) -> Result<Vec<LogEntry>> {
        self.entries(range, self.piece_bytes)
    }

    fn entries(&self, range: Range<u64>, most_bytes: u64) -> Result<Vec<LogEntry>> {
        // The writer drops an entry from memory only once the disk shows it, so one lock must cover both.
        let state = self.state.lock();
        let (view, mut bytes, mut wanted) = (self.disk.log().view(), 0, Vec::new());
        for (index, length) in state.lengths_of(range) {
            if bytes >= most_bytes {
                break;
            }
            bytes += length;
            wanted.push((index, state.unsynced.get(&index).cloned()));
        }
        drop(state);
        let read = |(index, unsynced): (u64, Option<Bytes>)| match unsynced {
            Some(bytes) => decode_entry(&bytes),
            None => Ok(Self::entry_on(&*view, index)?.ok_or(RecordError::Damaged)?),
        };
        wanted.into_iter().map(read).collect()
    }

    /// Makes a change in memory now, and tells `on_synced` once it is on stable storage.
    fn begin_change(&self, change: impl FnOnce(&mut State), on_synced: OnSynced) {
        let mut state = self.state.lock();
        if state.is_closed {
            return on_synced(Err(ErrorKind::Unavailable.because("this copy has left its group")));
        }
        change(&mut state);
        state.waiting.push(on_synced);
        let _woken_already = self.wake_writer.try_send(());
    }

    async fn change(&self, change: impl FnOnce(&mut State)) -> Result<()> {
        let (sender, synced) = oneshot::channel();
        self.begin_change(change, Box::new(move |outcome| drop(sender.send(outcome))));
        synced.await.map_err(|_| ErrorKind::Internal.because("the writer of the log has stopped"))?
    }
}

fn load(log: &dyn Records) -> Result<State> {
    let seat = log.read(&SEAT)?.map(|seat| seat.record).unwrap_or_default();
    let (mut state, mut last) = (State { last: Wire::from_wire(seat.purged), seat, ..State::default() }, None);
    for entry in log.range(ENTRIES.scan().range) {
        let (key, value) = entry?;
        state.lengths.push_back((ENTRIES.parse(&key).ok_or(RecordError::Damaged)?, value.len() as u64));
        state.bytes += value.len() as u64;
        last = Some(value);
    }
    if let Some(last) = last {
        state.last = Some(decode_entry(&last)?.log_id);
    }
    Ok(state)
}

async fn write_changes(disk: Arc<dyn Disk>, state: Arc<Mutex<State>>, mut woken: mpsc::Receiver<()>) {
    while woken.recv().await.is_some() {
        let (changes, waiting, syncs, written) = {
            let state = &mut *state.lock();
            if state.waiting.is_empty() {
                continue;
            }
            state.seat.syncs += 1;
            state.changes.push(Change { key: SEAT.key.clone(), value: Some(record::encode(&state.seat)) });
            let written = state.unsynced.clone();
            (std::mem::take(&mut state.changes), std::mem::take(&mut state.waiting), state.seat.syncs, written)
        };
        let outcome = disk.log().write(changes, true).await;
        if outcome.is_ok() {
            let mut state = state.lock();
            state.synced.position = syncs;
            state.unsynced.retain(|index, entry| written.get(index).is_none_or(|it| it.as_ptr() != entry.as_ptr()));
        }
        waiting.into_iter().for_each(|on_synced| on_synced(outcome.clone()));
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<LogEntry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let start = match range.start_bound() {
            Bound::Included(start) => *start,
            Bound::Excluded(before) => before + 1,
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(last) => last.saturating_add(1),
            Bound::Excluded(end) => *end,
            Bound::Unbounded => u64::MAX,
        };
        self.entries(start..end, u64::MAX).map_err(to_io)
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<LogEntry>> {
        self.first_entries(start..end).map_err(to_io)
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.vote())
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let state = self.state.lock();
        Ok(LogState { last_purged_log_id: Wire::from_wire(state.seat.purged), last_log_id: state.last })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.change(|state| state.seat.vote = Some(vote.to_wire())).await.map_err(to_io)
    }

    /// It goes to disk with the next sync. Without it, a copy that has crashed could not tell what it has committed from
    /// what any leader may overwrite, and would give way in silence to a history that an old copy has forked.
    async fn save_committed(&mut self, committed: Option<LogId>) -> io::Result<()> {
        self.state.lock().seat.committed = committed.to_wire();
        Ok(())
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogId>> {
        let state = self.state.lock();
        let committed: Option<LogId> = Wire::from_wire(state.seat.committed);
        Ok(committed.filter(|id| Some(*id) <= state.last))
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = LogEntry> + Send,
    {
        let encoded = Vec::from_iter(entries.into_iter().map(|entry| (entry.log_id, encode_entry(&entry))));
        let append = |state: &mut State| {
            for (id, bytes) in encoded {
                state.last = Some(id);
                state.lengths.push_back((id.index, bytes.len() as u64));
                state.bytes += bytes.len() as u64;
                state.changes.push(Change { key: ENTRIES.at(&id.index).key, value: Some(bytes.clone()) });
                state.unsynced.insert(id.index, bytes);
            }
        };
        self.begin_change(append, Box::new(move |outcome| flushed.io_completed(outcome.map_err(to_io))));
        Ok(())
    }

    async fn truncate_after(&mut self, kept: Option<LogId>) -> io::Result<()> {
        let truncate = |state: &mut State| {
            while let Some(entry) = state.lengths.pop_back_if(|(index, _)| kept.is_none_or(|it| *index > it.index)) {
                state.remove(entry);
            }
            state.last = state.last.min(kept).max(Wire::from_wire(state.seat.purged));
        };
        self.change(truncate).await.map_err(to_io)
    }

    /// Raft need not wait for the sync. Entries that a crash brings back do no harm, and later changes follow this one.
    async fn purge(&mut self, id: LogId) -> io::Result<()> {
        let purge = |state: &mut State| {
            while let Some(entry) = state.lengths.pop_front_if(|(index, _)| *index <= id.index) {
                state.remove(entry);
            }
            state.seat.purged = Some(id.to_wire());
            state.last = state.last.filter(|_| !state.lengths.is_empty()).or(Some(id));
        };
        self.begin_change(purge, Box::new(drop));
        Ok(())
    }
}
