//! Doubt is not loss. A shard that fails a check is left where it is, and only left out of listings.
//!
//! The coordinator then has it rebuilt, and writing the new copy frees the old. If it cannot be
//! rebuilt, it is still there to be tried, and it counts again as soon as it passes.

use tamarack_rpc::ids::StripeId;
use tamarack_rpc::store::ShardRecord;

use super::StoreError;
use super::index::Edit;
use super::reader::Finding;
use super::writer::Writer;

/// The node stops when more shards than this have failed, if they are over a quarter of all.
const MANY_SHARDS: u64 = 64;

impl Writer {
    /// Puts shards in doubt or takes them out, unless they have changed since they were checked.
    pub(super) fn judge(&mut self, findings: &[Finding]) -> Result<(), StoreError> {
        for Finding { key, record, flaw } in findings.iter().filter(|finding| finding.is_news()) {
            if self.reader.index.record(key)? != Some(*record) {
                continue;
            }
            let (new, mut edit) = (ShardRecord { doubted: flaw.is_some(), ..*record }, Edit::default());
            edit.unlink(key, *record);
            edit.link(key, new);
            self.count(key, *record, -1);
            self.count(key, new, 1);
            self.apply(edit)?;
            self.condition.note_change(key);
            self.segments.note_doubt(record.segment, new.doubted);
            let stripe = StripeId::from_shard_key(key).unwrap_or_default();
            match flaw {
                Some(flaw) => {
                    tracing::warn!(%stripe, record.segment, record.offset, %flaw, "dropping a damaged shard from service; its bytes are kept");
                    self.condition.failed_shards += 1;
                    self.condition.last_flaw = Some(flaw.to_string());
                }
                None => tracing::info!(%stripe, "a shard that was in doubt is sound again"),
            }
        }
        Ok(())
    }

    /// Tries the shards in doubt of one file that has changed since they failed. Returns whether there was one.
    pub(super) fn recheck(&mut self) -> Result<bool, StoreError> {
        let Some(segment) = self.segments.take_changed() else { return Ok(false) };
        for (key, _) in self.reader.index.spilled(segment)?.iter().filter(|(_, record)| record.doubted) {
            let finding = self.reader.check(key, true)?.map(|(_, finding)| finding);
            self.judge(finding.as_slice())?;
            self.shared.writing.note_progress();
        }
        Ok(true)
    }

    /// So much damage at once has one cause, such as a disk that is dying or has been unmounted, and
    /// rebuilding onto that disk would only hide it.
    pub(super) fn check_for_mass_damage(&self) -> Result<(), StoreError> {
        let it = &self.condition;
        let (failed, all) = (it.failed_shards.min(it.doubted_shards), it.totals.shards + it.doubted_shards);
        if failed <= MANY_SHARDS || failed * 4 <= all || self.options.accept_loss {
            return Ok(());
        }
        Err(StoreError::Failed(format!(
            "{failed} of its {all} shards have failed their checks, the last because {}",
            it.last_flaw.as_deref().unwrap_or_default()
        )))
    }
}
