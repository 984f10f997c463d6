//! openraft's types as we use them, and the messages that stand for them on disk and on the wire.

use std::collections::{BTreeMap, BTreeSet};
use std::{fmt, io};

use bytes::Bytes;
use openraft::type_config::alias::{EntryOf, LeaderIdOf, LogIdOf, MembershipOf, VoteOf};
use openraft::{EntryPayload, LogId as RaftLogId};
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::record::{self, RecordError};
use tamarack_rpc::{internal, store};

use super::runtime::Runtime;
use crate::Result;

openraft::declare_raft_types!(
    /// A member has a random id, and the name of its coordinator.
    pub(crate) Types: D = Proposal, R = (), NodeId = u64, Node = String, AsyncRuntime = Runtime
);

pub(crate) type LogId = LogIdOf<Types>;
pub(crate) type Vote = VoteOf<Types>;
pub(crate) type LogEntry = EntryOf<Types>;
pub(crate) type Membership = MembershipOf<Types>;

/// An encoded `Command`, which only the state machine looks into.
#[derive(Debug, Clone)]
pub(crate) struct Proposal {
    pub(crate) command: Bytes,
    /// Differs for each start of the leader that appends it.
    pub(crate) leader_run: u64,
}

impl fmt::Display for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a command of {} bytes", self.command.len())
    }
}

/// One of openraft's types that has a message.
pub(crate) trait Wire {
    type Message;

    fn to_wire(&self) -> Self::Message;

    fn from_wire(message: Self::Message) -> Self;
}

impl Wire for LogId {
    type Message = internal::LogId;

    fn to_wire(&self) -> internal::LogId {
        internal::LogId { term: self.leader_id.term, leader: self.leader_id.node_id, index: self.index }
    }

    fn from_wire(id: internal::LogId) -> Self {
        RaftLogId::new(LeaderIdOf::<Types> { term: id.term, node_id: id.leader }, id.index)
    }
}

impl Wire for Vote {
    type Message = internal::Vote;

    fn to_wire(&self) -> internal::Vote {
        internal::Vote { term: self.leader_id.term, candidate: self.leader_id.node_id, committed: self.committed }
    }

    fn from_wire(vote: internal::Vote) -> Self {
        Self { leader_id: LeaderIdOf::<Types> { term: vote.term, node_id: vote.candidate }, committed: vote.committed }
    }
}

impl<T: Wire> Wire for Option<T> {
    type Message = Option<T::Message>;

    fn to_wire(&self) -> Self::Message {
        self.as_ref().map(T::to_wire)
    }

    fn from_wire(message: Self::Message) -> Self {
        message.map(T::from_wire)
    }
}

pub(crate) fn members_to_wire(membership: &Membership) -> store::Members {
    let voters = |ids: &BTreeSet<u64>| store::Voters { ids: ids.iter().copied().collect() };
    store::Members {
        voters: membership.get_joint_config().iter().map(voters).collect(),
        names: membership.nodes().map(|(id, name)| (*id, name.clone())).collect(),
    }
}

pub(crate) fn members_from_wire(members: store::Members) -> Result<Membership> {
    let voters = members.voters.into_iter().map(|voters| voters.ids.into_iter().collect()).collect();
    let names: BTreeMap<u64, String> = members.names;
    Ok(Membership::new(voters, names).map_err(|_| RecordError::Damaged)?)
}

pub(crate) fn encode_entry(entry: &LogEntry) -> Bytes {
    let mut stored = store::LogEntry { id: Some(entry.log_id.to_wire()), ..store::LogEntry::default() };
    match &entry.payload {
        EntryPayload::Blank => {}
        EntryPayload::Membership(membership) => stored.members = Some(members_to_wire(membership)),
        EntryPayload::Normal(proposal) => {
            stored.command = Some(proposal.command.clone());
            stored.leader_run = proposal.leader_run;
        }
    }
    record::encode(&stored)
}

pub(crate) fn decode_entry(bytes: &[u8]) -> Result<LogEntry> {
    let store::LogEntry { id, members, command, leader_run } = record::decode(bytes)?;
    let payload = match (members, command) {
        (Some(members), _) => EntryPayload::Membership(members_from_wire(members)?),
        (None, Some(command)) => EntryPayload::Normal(Proposal { command, leader_run }),
        (None, None) => EntryPayload::Blank,
    };
    Ok(LogEntry { log_id: LogId::from_wire(id.ok_or(RecordError::Damaged)?), payload })
}

pub(crate) fn to_io(failure: Failure) -> io::Error {
    io::Error::other(failure.message)
}

pub(crate) fn unavailable(error: impl fmt::Display) -> Failure {
    ErrorKind::Unavailable.because(error.to_string())
}
