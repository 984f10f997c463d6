//! Doubt is not loss. A shard that fails a check is left where it is, and only left out of listings.
//!
//! The coordinator then has it rebuilt, and writing the new copy frees the old. If it cannot be
//! rebuilt, it is still there to be tried, and it counts again as soon as it passes.

use tamarack_rpc::ids::StripeId;

use super::condition::{Condition, Watchdog};
use super::contents::Contents;
use super::error::StoreError;
use super::reader::Finding;

/// The node stops when more shards than this have failed, if they are over a quarter of all.
const MANY_SHARDS: u64 = 64;

/// Puts shards in doubt or takes them out, unless they have changed since they were checked.
pub(super) fn judge(contents: &mut Contents, findings: &[Finding]) -> Result<(), StoreError> {
    for finding @ Finding { key, record, flaw } in findings.iter().filter(|finding| finding.is_news()) {
        if contents.reader().index.record(key)? != Some(*record) {
            continue;
        }
        contents.record_finding(finding)?;
        let stripe = StripeId::from_shard_key(key).unwrap_or_default();
        match flaw {
            Some(flaw) => {
                tracing::warn!(%stripe, record.segment, record.offset, %flaw, "dropping a damaged shard from service; its bytes are kept");
            }
            None => tracing::info!(%stripe, "a shard that was in doubt is sound again"),
        }
    }
    Ok(())
}

/// Tries the shards in doubt of one file that has changed since they failed. Returns whether there was such a file.
pub(super) fn recheck(contents: &mut Contents, watchdog: &Watchdog) -> Result<bool, StoreError> {
    let Some(segment) = contents.segments.take_changed() else { return Ok(false) };
    for (key, _) in contents.reader().index.spilled(segment)?.iter().filter(|(_, record)| record.doubted) {
        let finding = contents.reader().check(key, true)?.map(|(_, finding)| finding);
        judge(contents, finding.as_slice())?;
        watchdog.note_progress();
    }
    Ok(true)
}

/// Fails if many shards have gone into doubt since the store opened. So much damage at once has one cause, such as a
/// disk that is dying or has been unmounted, and rebuilding onto that disk would only hide it.
pub(super) fn check_for_mass_damage(condition: &Condition) -> Result<(), StoreError> {
    let failed = condition.failed_shards.min(condition.doubted_shards);
    let all = condition.totals.shards + condition.doubted_shards;
    if failed <= MANY_SHARDS || failed * 4 <= all {
        return Ok(());
    }
    Err(StoreError::Failed(format!(
        "{failed} of its {all} shards have failed their checks, the last because {}",
        condition.last_flaw.as_deref().unwrap_or_default()
    )))
}
