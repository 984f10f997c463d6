//! Adds to the backup, mends it, and renews its snapshot. It does one piece at a time, and the log comes first, so that a
//! long snapshot does not leave the backup behind.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use openraft::EntryPayload;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::internal::BackupState;
use tamarack_rpc::record;
use tamarack_rpc::store::{BackupPiece, Change, Command};
use tokio::time::Instant;

use super::chain::{Chain, Pieces};
use crate::raft::member::Member;
use crate::raft::replica::Replica;
use crate::raft::store::apply::RENEW_BACKUP;
use crate::raft::store::{Progress, Runs};
use crate::raft::types::LogEntry;
use crate::{PieceId, Result, Site, Strength};

/// From one run of the log to the next, while there are changes.
const RUN_INTERVAL: Duration = Duration::from_secs(2);
const LOOK_INTERVAL: Duration = Duration::from_millis(250);
/// How long a snapshot that found no room waits, unless the nodes change.
const RETRY_INTERVAL: Duration = Duration::from_secs(10);
/// Nodes list every piece whenever one of them comes or goes.
const MOST_RUNS: usize = 4000;

/// Looks after the backup whenever this copy leads.
pub(crate) async fn run(member: &Member) -> Infallible {
    loop {
        tokio::time::sleep(LOOK_INTERVAL).await;
        let replica = member.replica();
        let is_in_charge = || replica.leads() && !replica.is_stopped() && member.around.site.outlook().is_serving;
        let mut writer = Writer::new(member, &replica);
        while is_in_charge() {
            let outcome = writer.step().await;
            writer.failure = outcome.as_ref().err().map(|failure| failure.message.clone());
            member.fellows.tell_of_backup(Some(writer.state()));
            if !matches!(outcome, Ok(Step::Busy)) {
                tokio::time::sleep(LOOK_INTERVAL).await;
            }
        }
        member.fellows.tell_of_backup(None);
    }
}

/// Brings the backup up to all that this copy has applied, whether or not it leads.
pub(crate) async fn complete(member: &Member, replica: &Replica) -> Result<()> {
    let position = replica.machine.progress().mark.position;
    if position <= member.fellows.backup().end || !member.around.site.outlook().is_serving {
        return Ok(());
    }
    let mut writer = Writer::new(member, replica);
    writer.survey().await;
    loop {
        match writer.chain_to_extend() {
            _ if writer.chain.as_ref().is_some_and(|chain| chain.end >= position) => return Ok(()),
            Some(after) => writer.write_run(after).await?,
            None => writer.write_snapshot_part().await?,
        }
    }
}

enum Step {
    Busy,
    Idle,
}

/// A snapshot that is being written.
struct Snapshot {
    index: u64,
    runs: Runs,
    number: u32,
    /// The part to write next. Only by reading ahead is it known whether a part is the last.
    next: Vec<Change>,
}

struct Writer<'a> {
    member: &'a Member,
    replica: &'a Replica,
    site: &'a dyn Site,
    /// What the nodes held at this version of the outlook, and what has been written since.
    surveyed: Option<u64>,
    pieces: Pieces,
    chain: Option<Chain>,
    snapshot: Option<Snapshot>,
    /// The nodes may hold pieces from before the chain.
    needs_trimming: bool,
    last_run: Option<Instant>,
    /// When to try again after a failure.
    next_snapshot: Option<Instant>,
    next_mending: Option<Instant>,
    /// The last snapshot failed, and trying again will not help until the nodes change.
    lacks_room: bool,
    failure: Option<String>,
}

impl<'a> Writer<'a> {
    fn new(member: &'a Member, replica: &'a Replica) -> Self {
        Self {
            member,
            replica,
            site: &*member.around.site,
            surveyed: None,
            pieces: Pieces::new(),
            chain: None,
            snapshot: None,
            needs_trimming: false,
            last_run: None,
            next_snapshot: None,
            next_mending: None,
            lacks_room: false,
            failure: None,
        }
    }

    async fn step(&mut self) -> Result<Step> {
        if self.surveyed != Some(self.site.outlook().version) {
            self.survey().await;
        }
        if let Some(after) = self.chain_to_extend().filter(|after| self.is_run_due(*after)) {
            return self.write_run(after).await.map(|()| Step::Busy);
        }
        let has_come = |time: Option<Instant>| time.is_none_or(|time| Instant::now() >= time);
        if let Some(chain) = self.chain.as_ref().filter(|_| self.needs_trimming) {
            self.trim(chain.snapshot).await;
        } else if self.snapshot.is_some() || (has_come(self.next_snapshot) && self.is_snapshot_due()?) {
            if let Err(failure) = self.write_snapshot_part().await {
                tracing::debug!(%failure, "cannot write a snapshot for the metadata's backup");
                self.next_snapshot = Some(Instant::now() + if self.lacks_room { RETRY_INTERVAL } else { RUN_INTERVAL });
            }
        } else if let Some(id) = self.piece_with_gaps().filter(|_| has_come(self.next_mending)) {
            if let Err(failure) = self.mend(id).await {
                tracing::debug!(%failure, "cannot mend the metadata's backup");
                self.next_mending = Some(Instant::now() + RUN_INTERVAL);
                // The nodes may not hold what they were thought to.
                self.surveyed = None;
            }
        } else {
            return Ok(Step::Idle);
        }
        Ok(Step::Busy)
    }

    async fn survey(&mut self) {
        if self.surveyed.replace(self.site.outlook().version).is_some() {
            self.next_snapshot = None;
        }
        self.pieces = self.site.pieces().await;
        self.find_chain();
    }

    /// A chain from before this group was founded is another history's.
    fn find_chain(&mut self) {
        let origin = self.replica.machine.progress().origin;
        self.chain = Chain::find(&self.pieces).filter(|chain| chain.snapshot >= origin);
        self.needs_trimming = true;
    }

    /// The end of the chain, if the log still has the entries that follow it.
    fn chain_to_extend(&self) -> Option<u64> {
        self.chain.as_ref().map(|chain| chain.end).filter(|end| *end >= self.replica.log.purged())
    }

    /// Entries that hold only beats are covered too in the end, so that the log can be cut.
    fn is_run_due(&self, after: u64) -> bool {
        let (progress, sizes) = (self.replica.machine.progress(), self.member.around.host.sizes());
        let is_time = self.last_run.is_none_or(|last| last.elapsed() >= RUN_INTERVAL);
        let is_long = || self.replica.log.bytes_after(after) >= sizes.piece_bytes as u64;
        progress.index() > after && ((progress.mark.position > after && is_time) || is_long())
    }

    fn is_snapshot_due(&self) -> Result<bool> {
        let Some(chain) = self.chain.as_ref().filter(|_| self.chain_to_extend().is_some()) else { return Ok(true) };
        let (parts, runs): (Vec<&PieceId>, Vec<_>) =
            chain.ids.iter().partition(|id| matches!(id, PieceId::Snapshot { .. }));
        let bytes = |ids: &[&PieceId]| ids.iter().map(|id| self.pieces[id].bytes).sum::<u64>();
        let short_log_bytes = self.member.around.host.sizes().short_log_bytes;
        // It is renewed once it is three times as long as the records are now, whether they have changed or gone.
        let is_long = bytes(&parts) + bytes(&runs) > 3 * self.member.disk.record_bytes() + short_log_bytes;
        let is_asked_for = self.member.disk.records().view().read(&RENEW_BACKUP)?.is_some_and(|it| it > chain.snapshot);
        Ok(is_long || is_asked_for || runs.len() > MOST_RUNS)
    }

    fn piece_with_gaps(&self) -> Option<PieceId> {
        self.chain.as_ref()?.ids.iter().copied().find(|id| self.pieces[id].has_gaps)
    }

    /// Deletes need the backup to go on, so a run may use the space that nodes keep for them.
    async fn write_run(&mut self, after: u64) -> Result<()> {
        self.last_run = Some(Instant::now());
        let entries = self.replica.log.first_entries(after + 1..self.replica.machine.progress().index() + 1)?;
        let Some(last) = entries.last().filter(|_| entries[0].log_id.index == after + 1) else {
            return Err(ErrorKind::Unavailable.because("the log no longer has the entries that follow it"));
        };
        let (end, commands) = (last.log_id.index, lasting_commands(&entries)?);
        let id = PieceId::Log { end, after };
        let piece = self.site.store(id, record::encode(&BackupPiece { records: Vec::new(), commands }), true).await?;
        self.pieces.insert(id, piece);
        if let Some(chain) = &mut self.chain {
            chain.ids.push(id);
            chain.end = end;
        }
        Ok(())
    }

    async fn write_snapshot_part(&mut self) -> Result<()> {
        let disk = &*self.member.disk;
        let mut snapshot = match self.snapshot.take() {
            Some(snapshot) => snapshot,
            None => {
                let records = disk.records().view();
                let index = Progress::of(&*records)?.index();
                let mut runs = Runs::new(records, self.member.around.host.sizes().piece_bytes);
                Snapshot { index, next: runs.next(disk).await?.unwrap_or_default(), runs, number: 0 }
            }
        };
        let following = snapshot.runs.next(disk).await?;
        let id = PieceId::Snapshot { index: snapshot.index, number: snapshot.number, is_last: following.is_none() };
        let bytes = record::encode(&BackupPiece { records: std::mem::take(&mut snapshot.next), commands: Vec::new() });
        // One that only replaces a sound backup must be as safe as a put, and leaves the nodes' reserve alone.
        let is_needed = self.chain_to_extend().is_none();
        let stored = self.site.store(id, bytes, is_needed).await.and_then(|piece| match piece.strength {
            Strength::Bare if !is_needed => {
                Err(ErrorKind::Unavailable.because("too few racks are up for a new snapshot"))
            }
            _ => Ok(piece),
        });
        self.lacks_room = stored.as_ref().is_err_and(|failure| failure.kind == ErrorKind::NoSpace || !is_needed);
        match stored {
            Ok(piece) => _ = self.pieces.insert(id, piece),
            Err(failure) => {
                self.abandon(snapshot.index).await;
                return Err(failure);
            }
        }
        match following {
            Some(next) => self.snapshot = Some(Snapshot { next, number: snapshot.number + 1, ..snapshot }),
            None => self.find_chain(),
        }
        Ok(())
    }

    /// The parts of a snapshot that has failed would take the room that deletes need.
    async fn abandon(&mut self, index: u64) {
        let range = PieceId::snapshot_at(index)..PieceId::snapshot_at(index + 1);
        if self.chain.as_ref().is_none_or(|chain| chain.snapshot != index) {
            self.pieces.retain(|id, _| !range.contains(id));
            drop(self.site.discard(range).await);
        }
    }

    async fn mend(&mut self, id: PieceId) -> Result<()> {
        let piece = self.site.store(id, self.site.load(id).await?, false).await?;
        if piece.has_gaps {
            return Err(ErrorKind::Unavailable.because("some nodes do not take its shards"));
        }
        self.pieces.insert(id, piece);
        Ok(())
    }

    /// What a node misses goes after the next survey.
    async fn trim(&mut self, snapshot: u64) {
        self.needs_trimming = false;
        let older = [
            PieceId::snapshot_at(0)..PieceId::snapshot_at(snapshot),
            PieceId::log_to(0)..PieceId::log_to(snapshot + 1),
        ];
        for range in older {
            self.pieces.retain(|id, _| !range.contains(id));
            drop(self.site.discard(range).await);
        }
    }

    fn state(&self) -> BackupState {
        let (snapshot, end) = self.chain.as_ref().map_or((0, 0), |chain| (chain.snapshot, chain.end));
        let is_broken = self.chain_to_extend().is_none();
        let complaint = match &self.failure {
            Some(failure) => format!("cannot be written: {failure}"),
            None if is_broken && self.lacks_room => "does not fit on the nodes".into(),
            None if is_broken => "is being written afresh".into(),
            None if self.piece_with_gaps().is_some() => "is being copied to more nodes".into(),
            None => String::new(),
        };
        // If deletes waited for a backup that has no room, they could never make any.
        let released = if is_broken && self.lacks_room { self.replica.machine.progress().index() } else { end };
        let snapshot = if self.needs_trimming { 0 } else { snapshot };
        BackupState { snapshot, end, released, complaint, lacks_room: self.lacks_room }
    }
}

/// The commands of `entries`, without the transactions that do not last. Of a command that has no others only its number
/// is kept, and only where a later one could be turned away by it.
fn lasting_commands(entries: &[LogEntry]) -> Result<Vec<Command>> {
    let (mut commands, mut emptied) = (Vec::new(), BTreeMap::<u64, Command>::new());
    for entry in entries {
        let EntryPayload::Normal(proposal) = &entry.payload else { continue };
        let mut command: Command = record::decode(&proposal.command)?;
        command.transactions.retain(|step| step.lasting);
        let earlier = emptied.remove(&command.proposer).filter(|earlier| earlier.sequence >= command.sequence);
        if command.transactions.is_empty() {
            emptied.insert(command.proposer, earlier.unwrap_or(command));
        } else {
            commands.extend(earlier.into_iter().chain([command]));
        }
    }
    commands.extend(emptied.into_values());
    Ok(commands)
}
