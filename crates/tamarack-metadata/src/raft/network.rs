//! Raft's calls to another member, and the parts of a snapshot that come from one.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendError, AppendResult, SnapshotResponse, TransferLeaderRequest, TransferLeaderResponse,
    VoteRequest, VoteResponse,
};
use openraft::type_config::alias::SnapshotOf;
use openraft::{RaftNetworkFactory, RaftNetworkV2};
use tamarack_rpc::error::Failure;
use tamarack_rpc::internal::replica_request::Call;
use tamarack_rpc::internal::replica_response::Answer;
use tamarack_rpc::internal::{AppendCall, Appended, HandOverCall, SnapshotCall, VoteCall};
use tamarack_rpc::record;
use tamarack_rpc::store::BackupPiece;
use tokio::time::Instant;

use super::post::{Letter, Post};
use super::store::{Disk, Draft, Runs, SnapshotData};
use super::types::{LogId, Types, Vote, Wire, encode_entry, unavailable};
use crate::Result;

/// For a call that carries no entries. The next heartbeat or election waits for it.
const SHORT_DEADLINE: Duration = Duration::from_secs(1);
const APPEND_DEADLINE: Duration = Duration::from_secs(4);
const PART_DEADLINE: Duration = Duration::from_secs(20);

pub(super) struct Links(pub(super) Arc<Post>);

impl RaftNetworkFactory<Types> for Links {
    type Network = Link;

    async fn new_client(&mut self, member: u64, name: &String) -> Link {
        Link { post: Arc::clone(&self.0), member, name: name.clone() }
    }
}

pub(super) struct Link {
    post: Arc<Post>,
    member: u64,
    name: String,
}

fn unreachable(failure: Failure) -> Unreachable<Types> {
    Unreachable::new(&failure)
}

fn unexpected() -> Failure {
    unavailable("the answer does not fit the call")
}

impl Link {
    async fn call(&self, call: Call, payload: Vec<Bytes>, deadline: Duration) -> Result<Option<Answer>> {
        self.post.send(Letter { name: &self.name, member: self.member, call: Some(call), payload, deadline }).await
    }

    async fn ask_for_vote(&self, request: VoteRequest<Types>, trial: bool) -> Result<VoteResponse<Types>> {
        let call = VoteCall {
            vote: Some(request.vote.to_wire()),
            last: request.last_log_id.to_wire(),
            trial,
            handed_over_by: request.leadership_transfer_from.to_wire(),
        };
        let Some(Answer::Voted(voted)) = self.call(Call::Vote(call), Vec::new(), SHORT_DEADLINE).await? else {
            return Err(unexpected());
        };
        let vote = Vote::from_wire(voted.vote.ok_or_else(unexpected)?);
        Ok(VoteResponse::new(vote, Wire::from_wire(voted.last), voted.granted))
    }

    async fn send_snapshot(&self, vote: Vote, data: SnapshotData) -> Result<Vote> {
        let Post { around, disk, .. } = &*self.post;
        let records = match data {
            SnapshotData::View(records) => records,
            SnapshotData::Draft(draft) => draft.view(),
        };
        let mut runs = Runs::new(records, around.host.sizes().piece_bytes);
        let mut call =
            SnapshotCall { vote: Some(vote.to_wire()), transfer: around.host.token(), number: 0, last: false };
        // The first part is empty, so that a member that is down costs no reading.
        let mut run = Some(Vec::new());
        loop {
            call.last = run.is_none();
            let piece = record::encode(&BackupPiece { records: run.unwrap_or_default(), commands: Vec::new() });
            match self.call(Call::Snapshot(call), vec![piece], PART_DEADLINE).await? {
                Some(Answer::Installed(vote)) => return Ok(Vote::from_wire(vote)),
                None if !call.last => call.number += 1,
                _ => return Err(unexpected()),
            }
            *self.post.snapshot_sent.lock() = Some(Instant::now());
            run = runs.next(&**disk).await?;
        }
    }
}

impl RaftNetworkV2<Types> for Link {
    type SnapshotData = SnapshotData;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendResult<Types>, RPCError<Types>> {
        let call = AppendCall {
            vote: Some(request.vote.to_wire()),
            previous: request.prev_log_id.to_wire(),
            committed: request.leader_commit.to_wire(),
        };
        let deadline = if request.entries.is_empty() { SHORT_DEADLINE } else { APPEND_DEADLINE };
        let entries = request.entries.iter().map(encode_entry).collect();
        match self.call(Call::Append(call), entries, deadline).await.map_err(unreachable)? {
            Some(Answer::Appended(Appended { higher_vote: Some(vote), .. })) => {
                Ok(Err(AppendError::HigherVote(Vote::from_wire(vote))))
            }
            Some(Answer::Appended(Appended { conflict: Some(id), .. })) => {
                Ok(Err(AppendError::Conflict { log_id: LogId::from_wire(id), hint: None }))
            }
            Some(Answer::Appended(Appended { matched, .. })) => Ok(Ok(Wire::from_wire(matched))),
            _ => Err(unreachable(unexpected()).into()),
        }
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Ok(self.ask_for_vote(request, false).await.map_err(unreachable)?)
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        // openraft may take `Unreachable` for a member that knows no trial votes, and count it as a grant.
        let refused = |failure| openraft::errors::NetworkError::new(&failure);
        Ok(self.ask_for_vote(request, true).await.map_err(refused)?)
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: SnapshotOf<Types, SnapshotData>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        tokio::select! {
            biased;
            closed = cancel => Err(closed.into()),
            sent = self.send_snapshot(vote, snapshot.snapshot) => Ok(SnapshotResponse::new(sent.map_err(unreachable)?)),
        }
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let call = HandOverCall {
            leader: Some(request.from_leader().to_wire()),
            successor: *request.to_node_id(),
            last: request.last_log_id().map(Wire::to_wire),
        };
        self.call(Call::HandOver(call), Vec::new(), SHORT_DEADLINE).await.map_err(unreachable)?;
        Ok(Ok(()))
    }
}

/// The snapshot that is being received, if any.
#[derive(Default)]
pub(super) struct Inbox(tokio::sync::Mutex<Option<Transfer>>);

struct Transfer {
    token: u64,
    next_number: u64,
    draft: Box<dyn Draft>,
}

impl Inbox {
    /// Takes one part, and returns the records once it has them all.
    pub(super) async fn take(
        &self,
        disk: &dyn Disk,
        call: SnapshotCall,
        payload: &[Bytes],
    ) -> Result<Option<Box<dyn Draft>>> {
        let mut slot = self.0.lock().await;
        if call.number == 0 {
            *slot = None;
            *slot = Some(Transfer { token: call.transfer, next_number: 0, draft: disk.draft().await? });
        }
        // It is out of the slot meanwhile, so a call that is dropped halfway ends the transfer.
        let transfer = slot.take_if(|it| it.token == call.transfer && it.next_number == call.number);
        let mut transfer = transfer.ok_or_else(|| unavailable("that part of a snapshot is not the next one"))?;
        for piece in payload {
            transfer.draft.write(record::decode::<BackupPiece>(piece)?.records, call.last).await?;
        }
        if call.last {
            return Ok(Some(transfer.draft));
        }
        transfer.next_number += 1;
        *slot = Some(transfer);
        Ok(None)
    }
}
