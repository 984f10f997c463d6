//! One copy with its Raft, for as long as it keeps one id in one group.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use openraft::async_runtime::WatchReceiver;
use openraft::type_config::alias::StoredMembershipOf;
use openraft::{Config, Instant as _, Raft, SnapshotPolicy};
use tamarack_host::{Host, Stopwatch};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::internal::Vote;
use tamarack_rpc::store::Seat;
use tokio::time::Instant;

use super::fellows::Fellows;
use super::network::{Inbox, Links};
use super::post::Post;
use super::store::apply::FOUNDING;
use super::store::{Disk, Log, Machine, Progress};
use super::types::{Membership, Proposal, Types, unavailable};
use crate::{Result, Surroundings};

/// A leader that has not been in touch for this long is not counted on.
const CONTACT: Duration = Duration::from_millis(1500);

fn config() -> Config {
    Config {
        heartbeat_interval: 150,
        // A follower waits for the longer time, which is its leader's lease, and then for a time between the two.
        election_timeout_min: 300,
        election_timeout_max: 600,
        // Without these, a member that is cut off unseats the leader when it returns, and a leader that can send but not
        // receive keeps the others from electing another.
        enable_pre_vote: Some(true),
        quorum_loss_probe_interval: Some(2000),
        // The keeper allows elections once the others have vouched for this disk.
        enable_elect: false,
        // Each part of a snapshot has a deadline of its own.
        install_snapshot_timeout: 24 * 3600 * 1000,
        // The log is cut by its bytes, and not by its entries.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX / 2,
        backoff: Some("50ms 100ms 200ms ...300ms".into()),
        api_channel_size: Some(1024),
        notification_channel_size: Some(1024),
        ..Config::default()
    }
}

pub(super) struct Replica {
    pub(super) id: u64,
    pub(super) raft: Raft<Types, Machine>,
    pub(super) log: Log,
    pub(super) machine: Machine,
    pub(super) post: Arc<Post>,
    pub(super) inbox: Inbox,
    pub(super) started: Instant,
    /// The keeper keeps it going.
    pub(super) uptime: Stopwatch,
    /// The other voters have had their chance to expose this disk as an old copy. Until then it takes no part in Raft.
    pub(super) is_vouched_for: AtomicBool,
    /// It has taken a read point, so its records are at least as new as any that this coordinator has read before.
    pub(super) is_current: AtomicBool,
    is_stopped: AtomicBool,
}

impl Replica {
    pub(super) async fn start(disk: &Arc<dyn Disk>, around: &Surroundings, fellows: &Arc<Fellows>) -> Result<Self> {
        Self::seat(&**disk, around).await?;
        let log = Log::open(Arc::clone(disk), around.host.token(), around.host.sizes().piece_bytes).await?;
        let machine = Machine::open(Arc::clone(disk))?;
        let mut post = Post::new(around, disk, fellows, &log, &machine);
        if machine.progress().applied.is_some() && machine.progress().cluster == 0 {
            post.logged_cluster = Progress::of(&*disk.draft_of_everything().await?.view())?.cluster;
        }
        let post = Arc::new(post);
        let config = Arc::new(config().validate().map_err(unavailable)?);
        let raft = Raft::new(log.member(), config, Links(Arc::clone(&post)), log.clone(), machine.clone()).await;
        let raft = raft.map_err(unavailable)?;
        // Until Raft takes calls, its metrics show no members. A copy would then see no voter to wait for, and an old
        // one would go on unexposed.
        raft.with_raft_state(|_| ()).await.map_err(unavailable)?;
        // Raft has applied the committed entries again, and now takes the records for a snapshot. If it cut the log behind
        // them before they are synced, a crash would leave a gap between the two.
        disk.records().write(Vec::new(), true).await?;
        Ok(Self {
            id: log.member(),
            raft,
            log,
            machine,
            post,
            inbox: Inbox::default(),
            started: Instant::now(),
            uptime: Stopwatch::start(),
            is_vouched_for: false.into(),
            is_current: false.into(),
            is_stopped: false.into(),
        })
    }

    /// Makes the log agree with the records. They are two files, so a crash, or the loss of one, can leave them apart.
    async fn seat(disk: &dyn Disk, around: &Surroundings) -> Result<()> {
        let (seat, records) = (Log::seat_on(disk)?, disk.records().view());
        let (founding, progress) = (records.read(&FOUNDING)?.map(|it| it.record), Progress::of(&*records)?);
        drop(records);
        let agrees = |seat: &Seat| match &founding {
            Some(founding) => founding.group == seat.group && seat.purged.unwrap_or_default().index <= progress.index(),
            None => seat.purged.is_none(),
        };
        if seat.as_ref().is_some_and(agrees) {
            return Ok(());
        }
        match founding {
            Some(founding) if founding.name == around.name && progress.index() == progress.origin => {
                let vote = Some(Vote { term: 1, candidate: founding.member, committed: false });
                Log::reset(disk, &Seat { member: founding.member, group: founding.group, vote, ..Seat::default() })
                    .await
            }
            _ => {
                disk.set_aside().await?;
                Self::take_new_seat(disk, &around.host).await
            }
        }
    }

    /// The votes and the entries of the old id are forgotten with it, so no group may count on that id again.
    pub(super) async fn take_new_seat(disk: &dyn Disk, host: &Host) -> Result<()> {
        Log::reset(disk, &Seat { member: host.token(), ..Seat::default() }).await
    }

    /// Returns once it has let go of the disk.
    pub(super) async fn stop(&self) {
        self.is_stopped.store(true, SeqCst);
        if let Err(error) = self.raft.shutdown().await {
            tracing::warn!(%error, "Raft did not stop cleanly");
        }
        self.machine.close().await;
        self.log.close().await;
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.is_stopped.load(SeqCst)
    }

    pub(super) fn check_current(&self) -> Result<()> {
        let is_current = self.is_current.load(SeqCst) && !self.is_stopped();
        is_current.then_some(()).ok_or_else(|| unavailable("this coordinator's copy of the metadata is catching up"))
    }

    /// Fails if Raft has stopped by itself.
    pub(super) fn check_running(&self) -> Result<()> {
        let state = self.raft.metrics().borrow_watched().running_state.clone();
        state.map_err(|fatal| ErrorKind::Internal.because(format!("Raft has stopped: {fatal}")))
    }

    /// The members as the end of the log has them.
    pub(super) fn members(&self) -> Arc<StoredMembershipOf<Types>> {
        Arc::clone(&self.raft.metrics().borrow_watched().membership_config)
    }

    /// The leader, if it has lately been in touch with this copy, or if it is this copy, with a majority.
    pub(super) fn leader(&self) -> Option<u64> {
        let metrics = self.raft.metrics();
        let metrics = metrics.borrow_watched();
        let leader = metrics.current_leader?;
        let contact = match leader == self.id {
            true if is_majority(metrics.membership_config.membership(), |id| id == leader) => return Some(leader),
            true => metrics.last_quorum_acked,
            false => metrics.last_leader_contact,
        };
        (contact?.elapsed() < CONTACT).then_some(leader)
    }

    pub(super) fn leads(&self) -> bool {
        self.leader() == Some(self.id)
    }

    /// Resolves once this copy's vote has changed since this call, or its Raft has stopped.
    pub(super) fn next_election(&self) -> impl Future<Output = ()> + use<> {
        let mut server = self.raft.server_metrics();
        let vote = server.borrow_and_update().vote;
        async move { while server.changed().await.is_ok() && server.borrow_watched().vote == vote {} }
    }

    /// Appends a command if this copy leads, and returns once it is applied here.
    pub(super) async fn append(&self, command: Bytes) -> Result<()> {
        let proposal = Proposal { command, leader_run: self.log.syncs().lineage };
        self.raft.client_write(proposal).await.map(drop).map_err(unavailable)
    }
}

/// Raft's tasks would otherwise run on for as long as any of them has a call under way.
impl Drop for Replica {
    fn drop(&mut self) {
        if let (false, Ok(runtime)) = (self.is_stopped(), tokio::runtime::Handle::try_current()) {
            let raft = self.raft.clone();
            runtime.spawn(async move { drop(raft.shutdown().await) });
        }
    }
}

/// Whether the members that `counts` accepts are a majority of the voters, and while those change, of both sets.
pub(super) fn is_majority(membership: &Membership, counts: impl Fn(u64) -> bool) -> bool {
    let sets = membership.get_joint_config();
    !sets.is_empty() && sets.iter().all(|voters| is_majority_of(voters, &counts))
}

pub(super) fn is_majority_of(voters: &BTreeSet<u64>, counts: impl Fn(u64) -> bool) -> bool {
    voters.iter().filter(|id| counts(**id)).count() * 2 > voters.len()
}
