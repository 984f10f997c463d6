//! What an entry of the log does to the records, and the records that Raft keeps among them.
//!
//! Every copy must come to the same result, so nothing here may depend on anything but the records and the entry.

use std::collections::{BTreeMap, BTreeSet};

use openraft::EntryPayload;
use tamarack_host::Host;
use tamarack_rpc::internal::{GroupId, LogId, Mark};
use tamarack_rpc::record;
use tamarack_rpc::store::{Applied, AppliedMembers, Change, Command, Founding, LastCommand, Members, Voters};

use crate::raft::types::{LogEntry, Wire, members_to_wire};
use crate::{Address, Number, Records, Result, Table, Transaction};

/// Raft's own records lie from here on, after all the tables.
pub(crate) const FIRST_OWN_KEY: &[u8] = b"z";
/// How far the records have come.
pub static APPLIED: Address<Applied> = Address::new(b"za");
/// The group whose records they are.
pub static FOUNDING: Address<Founding> = Address::new(b"zf");
/// Its members.
pub static RAFT_MEMBERS: Address<AppliedMembers> = Address::new(b"zm");
/// The token of each stretch of the history, by its first position.
pub(crate) static LINEAGE: Table<u64, Number> = Table::new(b"zl");
/// By proposer.
pub(crate) static LAST_COMMANDS: Table<u64, LastCommand> = Table::new(b"zr");
/// The backup should have a snapshot from this position or later, so that it holds nothing that was deleted before.
pub(crate) static RENEW_BACKUP: Address<Number> = Address::new(b"zb");

/// Each election adds a stretch, and each start of a coordinator a last command. The oldest beyond this many are dropped.
const MOST_REMEMBERED: usize = 2000;

/// What one entry changes, the record of how far the log has been applied included.
pub(crate) fn apply_entry(records: &dyn Records, entry: &LogEntry) -> Result<Vec<Change>> {
    let (id, mut changes, mut own) = (Some(entry.log_id.to_wire()), Vec::new(), Transaction::new());
    let mut mark = records.read(&APPLIED)?.and_then(|applied| applied.record.mark);
    match &entry.payload {
        EntryPayload::Blank => {}
        EntryPayload::Membership(membership) => {
            own.put(&RAFT_MEMBERS, &AppliedMembers { id, members: Some(members_to_wire(membership)) });
        }
        EntryPayload::Normal(proposal) => {
            let position = entry.log_id.index;
            let effect = apply_command(records, &record::decode(&proposal.command)?, position)?;
            changes = effect.changes;
            if effect.lasting {
                let lineage = proposal.leader_run.wrapping_add(entry.log_id.leader_id.term).max(1);
                if mark.is_none_or(|mark| mark.lineage != lineage) {
                    begin_stretch(records, &mut own, Mark { lineage, position })?;
                }
                mark = Some(Mark { lineage, position });
            }
        }
    }
    own.put(&APPLIED, &Applied { id, mark });
    changes.extend(records.changes_of(own)?);
    Ok(changes)
}

/// What one command does.
#[derive(Default)]
pub(crate) struct Effect {
    pub(crate) changes: Vec<Change>,
    lasting: bool,
}

/// A command that has been applied already, or that its proposer has gone on from, does nothing.
pub(crate) fn apply_command(records: &dyn Records, command: &Command, index: u64) -> Result<Effect> {
    let (place, mut own) = (LAST_COMMANDS.at(&command.proposer), Transaction::new());
    match records.read(&place)? {
        Some(outcome) if outcome.record.sequence >= command.sequence => return Ok(Effect::default()),
        Some(_) => {}
        None => {
            let outcomes = records.entries(LAST_COMMANDS.scan()).collect::<Result<Vec<_>>>()?;
            if let Some((oldest, _)) = outcomes.iter().min_by_key(|(_, outcome)| outcome.record.index)
                && outcomes.len() >= MOST_REMEMBERED
            {
                own.delete(&LAST_COMMANDS.at(oldest));
            }
        }
    }
    let mut resolved = records.resolve_steps(&command.transactions)?;
    own.put(&place, &LastCommand { sequence: command.sequence, outcomes: resolved.outcomes, index });
    resolved.changes.extend(records.changes_of(own)?);
    Ok(Effect { changes: resolved.changes, lasting: resolved.lasting })
}

fn begin_stretch(records: &dyn Records, own: &mut Transaction, start: Mark) -> Result<()> {
    let stretches = stretches(records)?;
    if let Some((oldest, _)) = stretches.first_key_value().filter(|_| stretches.len() >= MOST_REMEMBERED) {
        own.delete(&LINEAGE.at(oldest));
    }
    own.put_number(&LINEAGE.at(&start.position), start.lineage);
    Ok(())
}

pub(crate) fn stretches(records: &dyn Records) -> Result<BTreeMap<u64, u64>> {
    records.entries(LINEAGE.scan()).collect()
}

/// A group that is about to be founded.
pub(crate) struct Charter {
    pub(crate) founding: Founding,
    names: BTreeMap<u64, String>,
    voters: BTreeSet<u64>,
}

impl Charter {
    /// For one whose log begins at `origin`, and whose only member is the coordinator `name`, under a new id.
    pub(crate) fn new(host: &Host, name: &str, origin: u64) -> Self {
        let (member, group) = (host.token(), Some(GroupId { origin, token: host.token() }));
        let names = BTreeMap::from([(member, name.to_owned())]);
        Self { founding: Founding { group, name: name.to_owned(), member }, names, voters: BTreeSet::from([member]) }
    }

    pub(crate) fn add_voter(&mut self, member: u64, name: &str) {
        self.names.insert(member, name.to_owned());
        self.voters.insert(member);
    }

    /// Where the group's history begins.
    pub(crate) fn mark(&self) -> Mark {
        let GroupId { origin, token } = self.founding.group.unwrap_or_default();
        Mark { lineage: token, position: origin }
    }

    /// What makes `records` the group's first snapshot. Whatever happened before its origin then counts as its past.
    pub(crate) fn changes(&self, records: &dyn Records) -> Result<Vec<Change>> {
        let (mark, mut own) = (self.mark(), Transaction::new());
        let id = Some(LogId { term: 1, leader: self.founding.member, index: mark.position });
        let voters = vec![Voters { ids: self.voters.iter().copied().collect() }];
        for start in stretches(records)?.keys() {
            own.delete(&LINEAGE.at(start));
        }
        own.put_number(&LINEAGE.at(&mark.position), mark.lineage)
            .put(&APPLIED, &Applied { id, mark: Some(mark) })
            .put(&RAFT_MEMBERS, &AppliedMembers { id, members: Some(Members { voters, names: self.names.clone() }) })
            .put(&FOUNDING, &self.founding);
        records.changes_of(own)
    }
}
