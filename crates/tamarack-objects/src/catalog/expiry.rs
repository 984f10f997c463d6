//! Fills each bucket's schedule, and acts on the entries that are due. Upkeep says when.

use std::sync::Arc;

use futures::stream::{self, StreamExt};
use tamarack_cluster::{DeletePermit, Lease};
use tamarack_host::Host;
use tamarack_metadata::tables::{DUE, HISTORIES, LIFECYCLES, SURVEYS, VERSIONS};
use tamarack_metadata::{Metadata, ObjectName, Stored, Transaction, VersionKey, VersionsOf};
use tamarack_rpc::store::{Cursor, ObjectRecord, SurveyRecord};

use crate::Result;
use crate::batches::BATCH_BYTES;
use crate::bucket::lifecycle::{NUDGE, Schedule, WAITING};
use crate::bucket::settings::SettingsCache;
use crate::catalog::edit::Editor;
use crate::catalog::history::{self, place_of};
use crate::catalog::objects::{Catalog, KeyRecords};
use crate::foundation::Foundation;
use crate::version::lock::lock_of;

/// Their commits share a sync.
const ENTRIES_AT_ONCE: usize = 128;

/// An entry of the schedule, with its token.
type Entry = (((u64, u64), VersionKey), u64);

/// What is to become of a version whose entry is due.
enum Verdict {
    Expire,
    /// It gets an entry at each of these times instead.
    Keep(Vec<u64>),
}

/// Expires versions.
pub struct Expiry {
    metadata: Metadata,
    host: Host,
    settings: Arc<SettingsCache>,
    catalog: Arc<Catalog>,
    editor: Editor,
}

impl Expiry {
    pub(crate) fn new(below: &Foundation, settings: Arc<SettingsCache>, catalog: Arc<Catalog>, editor: Editor) -> Self {
        Self { metadata: below.metadata.clone(), host: below.host.clone(), settings, catalog, editor }
    }

    /// Enters one more page of each bucket whose rules are new. Returns whether there was any.
    pub async fn survey(&self, lease: Lease) -> Result<bool> {
        let lifecycles = self.metadata.all(LIFECYCLES.scan()).await?;
        let places: Vec<_> = lifecycles.iter().map(|(bucket, _)| SURVEYS.at(bucket)).collect();
        let surveys = self.metadata.get_many(&places).await?;
        let day_ms = self.settings.day_ms;
        let mut any = false;
        for (((bucket, token), place), survey) in lifecycles.iter().zip(&places).zip(surveys) {
            let own = survey.map(|it| it.record).filter(|it| (it.lifecycle, it.day_ms) == (*token, day_ms));
            let Some(cursor) = own.map_or(Some(Cursor::default()), |it| it.cursor) else { continue };
            let schedule = self.settings.current(bucket).await?.schedule.clone();
            let Some(schedule) = schedule.filter(|it| it.token == *token) else { continue };
            let page = history::walk(&self.metadata, bucket, schedule.common_prefix(), &cursor).await?;
            let mut transaction = lease.transaction();
            for (name, record) in page.versions {
                schedule.enter(&mut transaction, name.name(), &record, self.host.token());
            }
            transaction.check_number(&LIFECYCLES.at(bucket), *token);
            transaction.put(place, &SurveyRecord { lifecycle: *token, day_ms, cursor: page.next });
            self.metadata.attempt(transaction).await?;
            any = true;
        }
        Ok(any)
    }

    /// Acts on a page of each schedule, and clears a page of each whose rules have gone. It tells `report` of each
    /// outcome: whether a version has expired, or what has failed. Returns whether some entry was dealt with.
    pub async fn expire(&self, lease: Lease, _: DeletePermit, report: impl Fn(Result<bool>)) -> Result<bool> {
        let mut schedules = DUE.scan();
        let mut any = false;
        while let Some((((token, first_at), first), _)) = self.metadata.page(&mut schedules, 1).await?.pop() {
            schedules.skip_under(&token);
            // Read after the entry, so that new rules are not taken for ones that have gone.
            let in_force = self.metadata.number(&LIFECYCLES.at(&first.bucket)).await? == token;
            let now = self.host.date().earliest;
            if in_force && first_at > now {
                continue;
            }
            let mut entries = self.metadata.page(&mut DUE.under(&token), self.metadata.page_records()).await?;
            if !in_force {
                let mut transaction = lease.transaction();
                entries.iter().for_each(|(entry, _)| _ = transaction.delete(&DUE.at(entry)));
                any |= self.metadata.commit(transaction).await?.applied();
                continue;
            }
            entries.retain(|(((_, at), _), _)| *at <= now);
            let steps: Vec<_> = entries.iter().map(|entry| self.act_on(entry, lease)).collect();
            let mut outcomes = stream::iter(steps).buffer_unordered(ENTRIES_AT_ONCE);
            while let Some(outcome) = outcomes.next().await {
                any |= matches!(outcome, Ok(Some(_)));
                report(outcome.map(|it| it == Some(true)));
            }
        }
        Ok(any)
    }

    /// Whether a version has expired. `None` if another change came first, and the entry is left for the next round.
    async fn act_on(&self, (entry, entry_token): &Entry, lease: Lease) -> Result<Option<bool>> {
        let ((token, at), version) = entry;
        let name = version.name();
        let mut transaction = lease.transaction();
        transaction.check_number(&DUE.at(entry), *entry_token).delete(&DUE.at(entry));
        let KeyRecords { bucket, current } = self.catalog.read(name).await?;
        let schedule = self.settings.of(name.bucket, &bucket.record).await?.schedule.clone();
        let Some(schedule) = schedule.filter(|it| it.token == *token) else { return Ok(None) };
        let mut expired = false;
        if *at == NUDGE {
            let waiting = DUE.under(&((*token, WAITING), VersionsOf(name.bucket, name.key)));
            let mut moves = lease.transaction();
            for (entry, _) in self.metadata.all(waiting).await? {
                let now = schedule.entry(self.host.date().earliest, name, entry.1.order);
                moves.delete(&DUE.at(&entry)).put_number(&DUE.at(&now), self.host.token());
                if moves.bytes() >= BATCH_BYTES {
                    self.metadata.require(std::mem::replace(&mut moves, lease.transaction())).await?;
                }
            }
            // A key can have any number of versions. The nudge goes last, so that a crash leaves none of them waiting.
            if !moves.changes_nothing() {
                self.metadata.require(moves).await?;
            }
        } else if let Some(found) = history::find_one(&self.metadata, version.clone()).await? {
            transaction.check(&place_of(name, &found.record), Some(&found));
            match self.judge(&schedule, name, &found.record, &mut transaction).await? {
                Verdict::Keep(times) => times.into_iter().for_each(|at| {
                    transaction.put_number(&DUE.at(&schedule.entry(at, name, version.order)), self.host.token());
                }),
                Verdict::Expire => {
                    let mut edit = self.editor.open(&mut transaction, name, &bucket, current).await?;
                    match found.record.marker || found.record.replaced_unix_ms != 0 {
                        true => edit.remove(&found, false).await?,
                        false => _ = edit.hide().await?,
                    }
                    edit.finish();
                    expired = true;
                }
            }
        }
        Ok(self.metadata.commit(transaction).await?.applied().then_some(expired))
    }

    /// It makes `transaction` depend on the neighbours that decide the matter.
    async fn judge(
        &self,
        schedule: &Schedule,
        name: ObjectName<'_>,
        record: &ObjectRecord,
        transaction: &mut Transaction,
    ) -> Result<Verdict> {
        let now = self.host.date().earliest;
        let lock = lock_of(record);
        let (passed, ahead): (Vec<_>, Vec<_>) = schedule.deadlines(name.key, record).partition(|(at, _)| *at <= now);
        let next = ahead.iter().map(|(at, _)| *at).min();
        let Some(keep) = passed.iter().map(|(_, rule)| rule.keep_versions as usize).min() else {
            return Ok(Verdict::Keep(next.into_iter().collect()));
        };
        let mut history = VERSIONS.under(&VersionsOf(name.bucket, name.key));
        let is_kept = match record.replaced_unix_ms {
            // A locked object may still go behind a delete marker.
            0 if !record.marker => false,
            0 => {
                // An upload that began before the marker may yet come in beneath it, and that changes this record.
                let head = HISTORIES.at(&name.to_key());
                transaction.check(&head, self.metadata.get(&head).await?.as_ref());
                history.skip_past(&name.version(record.order));
                let older = self.metadata.page(&mut history, 1).await?;
                depend_on(transaction, &older);
                !older.is_empty()
            }
            // Lifting the hold rewrites the record, which enters it again.
            _ if lock.legal_hold() => return Ok(Verdict::Keep(Vec::new())),
            _ if lock.until_unix_ms > now => return Ok(Verdict::Keep(vec![lock.until_unix_ms])),
            _ if keep == 0 => false,
            _ => {
                // The first may be the newest version's own.
                let mut newer = self.metadata.page(&mut history, keep + 1).await?;
                newer.retain(|(it, stored)| it.order > record.order && stored.record.replaced_unix_ms != 0);
                newer.truncate(keep);
                depend_on(transaction, &newer);
                newer.len() < keep
            }
        };
        Ok(if is_kept { Verdict::Keep(next.into_iter().chain([WAITING]).collect()) } else { Verdict::Expire })
    }
}

fn depend_on(transaction: &mut Transaction, versions: &[(VersionKey, Stored<ObjectRecord>)]) {
    versions.iter().for_each(|(name, stored)| _ = transaction.check(&VERSIONS.at(name), Some(stored)));
}
