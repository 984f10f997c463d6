//! Following background work, with a progress bar.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use tamarack_client::admin::{Admin, ClusterStatus, Health, NodeState, NodeStatus, RecodeStatus};

use crate::output::{printable, progress};
use crate::units::{counted, size};

const POLL: std::ops::RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_millis(500);

/// How far some work has come.
struct Step {
    done: u64,
    left: u64,
    finished: bool,
}

/// The nodes of every rack.
pub fn nodes(status: &ClusterStatus) -> impl Iterator<Item = &NodeStatus> {
    status.racks.iter().flat_map(|rack| &rack.nodes)
}

fn obstacles(status: &ClusterStatus) -> impl Iterator<Item = String> {
    status.recodes.iter().filter(|it| it.running && !it.obstacle.is_empty()).map(describe_recode)
}

/// Polls until `step` says finished. It fails after `patience` without progress, or without an answer from a
/// coordinator.
async fn follow(
    admin: &Admin,
    patience: Duration,
    figures: &str,
    mut step: impl FnMut(&ClusterStatus) -> Result<Step>,
) -> Result<ClusterStatus> {
    let bar = progress(Some(0), figures);
    let mut pause = *POLL.start();
    let mut last = None;
    let mut moved = Instant::now();
    loop {
        let status = match admin.status().await {
            Err(error) if error.is_retryable() && moved.elapsed() < patience => continue,
            status => status?,
        };
        ensure!(!status.needs_recovery, "{}", status.problems.join("\n"));
        let Step { done, left, finished } = step(&status)?;
        if finished {
            return Ok(status);
        }
        bar.set_length(done + left);
        bar.set_position(done);
        let repair = status.repair.unwrap_or_default();
        let state = (
            done,
            left,
            repair.unchecked_slots,
            repair.repaired_stripes,
            // A large object counts as moved only when all of it is, which may take longer than `patience`. This counts
            // stripes.
            status.workers.iter().find(|it| it.name == "recoding").map(|it| it.done),
            nodes(&status).filter(|it| it.draining || it.slots == 0).map(|it| it.shards).sum::<u64>(),
        );
        if last.replace(state) != Some(state) {
            moved = Instant::now();
        } else if moved.elapsed() > patience {
            bail!(
                "no progress for {}; the cluster is {}:\n{}",
                humantime::format_duration(patience),
                status.health().word(),
                status.problems.iter().cloned().chain(obstacles(&status)).collect::<Vec<_>>().join("\n")
            );
        }
        tokio::time::sleep(pause).await;
        pause = (2 * pause).min(*POLL.end());
    }
}

/// Until the cluster is healthy. It fails if all that is left is beyond repair.
pub async fn until_healthy(admin: &Admin, patience: Duration) -> Result<ClusterStatus> {
    let mut start = None;
    follow(admin, patience, "{pos} of {len} stripes repaired, {eta} left", |status| {
        let repair = status.repair.unwrap_or_default();
        let stripes = status.stripes.unwrap_or_default();
        ensure!(
            stripes.unrecoverable == 0 || repair.pending_stripes + repair.unchecked_slots > 0,
            "all else is repaired, but these objects have lost too many shards; bring back any node or file that held them, or put them again:\n{}",
            status.unrecoverable_objects.join("\n")
        );
        let done = repair.repaired_stripes.saturating_sub(*start.get_or_insert(repair.repaired_stripes));
        Ok(Step { done, left: repair.pending_stripes, finished: status.health() == Health::Healthy })
    })
    .await
}

/// Until the scrub that is running has finished.
pub async fn until_scrubbed(admin: &Admin, patience: Duration) -> Result<ClusterStatus> {
    let step = |status: &ClusterStatus| {
        let scrub = status.scrub.clone().unwrap_or_default();
        let total = nodes(status).map(|node| node.shard_bytes).sum::<u64>();
        let finished = !scrub.running && scrub.finished_unix_ms != 0;
        Ok(Step { done: scrub.checked_bytes, left: total.saturating_sub(scrub.checked_bytes), finished })
    };
    follow(admin, patience, "{bytes} of {total_bytes} checked, {eta} left", step).await?;
    // Ask again, since that status may date from just before the last damaged shard was dropped, and so look healthy.
    Ok(admin.status().await?)
}

/// Until no slot is left to move or to repair, and the `drained` nodes hold nothing.
pub async fn until_moved(admin: &Admin, drained: &[String], patience: Duration) -> Result<ClusterStatus> {
    let mut most = 0;
    follow(admin, patience, "{pos} of {len} slots and shards moved, {eta} left", |status| {
        let repair = status.repair.unwrap_or_default();
        let holding = nodes(status)
            .any(|it| drained.contains(&it.name) && (it.slots > 0 || (it.shards > 0 && it.state() == NodeState::Up)));
        // Objects that must change their profile leave by a recode, in which no slot moves.
        let left = repair.moving_slots
            + nodes(status).filter(|it| drained.contains(&it.name)).map(|it| it.shards).sum::<u64>();
        most = most.max(left);
        let finished = !holding && repair.moving_slots == 0 && status.health() == Health::Healthy;
        Ok(Step { done: most - left, left, finished })
    })
    .await
}

/// Until every object of the bucket is in the pool of the recode that has `begun`.
pub async fn until_recoded(admin: &Admin, begun: &RecodeStatus, patience: Duration) -> Result<RecodeStatus> {
    let mut recode = begun.clone();
    let step = |status: &ClusterStatus| {
        match status.recodes.iter().find(|it| it.bucket == begun.bucket) {
            Some(now) => recode = now.clone(),
            // A coordinator that is starting has no figures yet.
            None => ensure!(status.health() == Health::Unavailable, "bucket {:?} has been deleted", begun.bucket),
        }
        ensure!(recode.profile == begun.profile, "a recode to profile {} has taken this one's place", recode.profile);
        let left = recode.total_bytes.saturating_sub(recode.moved_bytes);
        Ok(Step { done: recode.moved_bytes, left, finished: !recode.running })
    };
    follow(admin, patience, "{bytes} of {total_bytes} moved, {eta} left", step).await?;
    Ok(recode)
}

/// How far a recode has come, as a sentence.
pub fn describe_recode(recode: &RecodeStatus) -> String {
    let RecodeStatus { bucket, profile, groups, moved_objects, obstacle, .. } = recode;
    let moved = size(recode.moved_bytes);
    let place = format!("profile {profile}, in {groups} groups");
    if !recode.running {
        return format!("all of {bucket} is in {place}; {} moved ({moved})", counted(*moved_objects, "object"));
    }
    let objects = counted(recode.total_objects, "object");
    let bytes = size(recode.total_bytes);
    let obstacle = if obstacle.is_empty() { String::new() } else { format!("; {}", printable(obstacle)) };
    format!("{bucket} is moving to {place}: {moved_objects} of {objects} ({moved} of {bytes}){obstacle}")
}
