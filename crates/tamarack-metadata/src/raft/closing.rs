//! A clean stop.

use std::time::Duration;

use super::backup;
use super::member::Member;
use super::replica::Replica;
use super::standing::{Standing, last_index};
use crate::Result;

const BACKUP_DEADLINE: Duration = Duration::from_secs(10);
/// How long the others that are stopping may take over their requests and their backups.
const LINGERING: Duration = Duration::from_secs(5);
const HAND_OVER_DEADLINE: Duration = Duration::from_millis(500);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Leaves the nodes with a backup of all that this coordinator has acknowledged, and the others with a leader.
pub(super) async fn close(member: &Member) -> Result<()> {
    // It is never given back, so the keeper does nothing more.
    let (turn, replica) = (member.turn().await, member.replica());
    std::mem::forget(turn);
    let backed_up = tokio::time::timeout(BACKUP_DEADLINE, backup::complete(member, &replica)).await;
    member.fellows.set_closing(false);
    drop(tokio::time::timeout(LINGERING, linger(member, &replica)).await);
    drop(tokio::time::timeout(HAND_OVER_DEADLINE, hand_over(member, &replica)).await);
    replica.stop().await;
    member.disk.records().write(Vec::new(), true).await?;
    backed_up.map_err(super::types::unavailable)?
}

/// When a whole cluster stops, the others need this vote for their last commits, and this rack for their backups.
async fn linger(member: &Member, replica: &Replica) {
    loop {
        replica.post.greet_everyone().await;
        if !Standing::of(member, replica).others().any(|other| other.closing) {
            return;
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

async fn hand_over(member: &Member, replica: &Replica) {
    let standing = Standing::of(member, replica);
    let voters = standing.others().filter(|other| standing.members.voter_ids().any(|id| id == other.member));
    let Some(successor) = voters.max_by_key(|other| last_index(other)).filter(|_| replica.leads()) else { return };
    if replica.raft.trigger().transfer_leader(successor.member).await.is_ok() {
        while replica.leader().is_none_or(|leader| leader == replica.id) {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}
