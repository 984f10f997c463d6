//! Syncs the records now and then, and cuts the log behind them.

use std::convert::Infallible;
use std::time::Duration;

use tokio::time::Instant;

use super::member::Member;
use super::replica::Replica;

const INTERVAL: Duration = Duration::from_secs(1);
/// A start after a crash applies the entries of about this long again.
const SYNC_INTERVAL: Duration = Duration::from_secs(5);
/// The whole log is read at a start.
const LONGEST_BYTES: u64 = 64 << 20;
/// For how long after a snapshot was sent its receiver may still need the entries that follow it.
const CATCHING_UP: Duration = Duration::from_secs(30);

pub(super) async fn run(member: &Member) -> Infallible {
    let mut synced = Instant::now();
    loop {
        tokio::time::sleep(INTERVAL).await;
        let replica = member.replica();
        let cut = cut(member, &replica);
        let is_long = cut.is_some() && replica.log.cut_for(2 * kept_bytes(member)).is_some();
        // These fail only once Raft has stopped, which the keeper reports.
        if is_long || synced.elapsed() >= SYNC_INTERVAL {
            synced = Instant::now();
            drop(replica.raft.trigger().snapshot().await);
        }
        if let Some(index) = cut {
            // openraft purges nothing beyond the last sync of the records.
            drop(replica.raft.trigger().purge_log(index).await);
        }
    }
}

/// A member that was away catches up from the log, unless a snapshot would not be much longer.
fn kept_bytes(member: &Member) -> u64 {
    (member.disk.record_bytes() / 8).min(LONGEST_BYTES).max(member.around.host.sizes().short_log_bytes / 2)
}

/// The last index to purge. Entries that the backup or a new member still needs are kept, up to a limit.
fn cut(member: &Member, replica: &Replica) -> Option<u64> {
    let kept_bytes = kept_bytes(member);
    let is_catching_up = replica.post.snapshot_sent.lock().is_some_and(|sent| sent.elapsed() < CATCHING_UP);
    let unneeded = replica.log.cut_for(kept_bytes).filter(|_| !is_catching_up);
    unneeded.map(|index| index.min(member.fellows.backup().end)).max(replica.log.cut_for(8 * kept_bytes))
}
