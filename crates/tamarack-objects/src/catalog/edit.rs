//! A change to the versions of one key. Puts, deletes, tags, locks and expiry all go through here, so none of them can
//! pass over a lock, the schedule of expiry or a recode.

use std::sync::Arc;

use rand::Rng;
use tamarack_host::{Date, Host};
use tamarack_keyring::Keyring;
use tamarack_metadata::tables::{HISTORIES, OBJECTS, VERSIONS};
use tamarack_metadata::{Id, Metadata, ObjectName, Stored, Transaction, VersionsOf};
use tamarack_rpc::api::Versioning;
use tamarack_rpc::store::{Attributes, BucketRecord, HistoryRecord, ObjectRecord};

use crate::Result;
use crate::bucket::buckets::write_into;
use crate::bucket::lifecycle::Schedule;
use crate::bucket::recode_records::note_if_laggard;
use crate::bucket::settings::SettingsCache;
use crate::catalog::history::{find, is_current, place_of};
use crate::catalog::receipts::WriteId;
use crate::encryption::commit::{KeyGuard, note_placement};
use crate::encryption::revealing;
use crate::extents::ownership;
use crate::foundation::Foundation;
use crate::version::condition::Condition;
use crate::version::id::VersionId;
use crate::version::lock::{self, lock_of};

/// Begins edits.
#[derive(Clone)]
pub(crate) struct Editor {
    metadata: Metadata,
    host: Host,
    keyring: Arc<Keyring>,
    key_guard: KeyGuard,
    settings: Arc<SettingsCache>,
}

/// One of its verbs is used once, and then [`finish`](Self::finish). The transaction fails if anything that the verb
/// went by has changed.
pub(crate) struct Edit<'a> {
    editor: &'a Editor,
    transaction: &'a mut Transaction,
    name: ObjectName<'a>,
    bucket: &'a BucketRecord,
    schedule: Option<Arc<Schedule>>,
    now: Date,
    /// As they were read.
    read_current: Option<Stored<ObjectRecord>>,
    read_history: Option<Stored<HistoryRecord>>,
    /// As they are by now.
    current: Option<ObjectRecord>,
    history: Option<HistoryRecord>,
    /// The newest or the null version has changed. Deletes of other versions do not get in each other's way.
    changes_history: bool,
    /// The transaction already depends on the current record, which can be too long to carry twice.
    checks_current: bool,
}

/// The order of a version that begins `now`, which is above that of each version that the key has had. Blob ids follow the
/// start of an upload, and clocks differ, so neither can order versions alone.
fn next_order(now: Date, current: Option<&ObjectRecord>, history: Option<&HistoryRecord>) -> u64 {
    let orders = current.map(|it| it.order).into_iter().chain(history.map(|it| it.last_order));
    now.latest.max(orders.max().unwrap_or(0) + 1)
}

impl Editor {
    pub(crate) fn new(below: &Foundation, settings: Arc<SettingsCache>) -> Self {
        let Foundation { metadata, host, keyring, .. } = below.clone();
        Self { metadata, host, keyring, key_guard: KeyGuard::new(below), settings }
    }

    /// The order for a version of `name` that begins now and is stored later; 0 unless its bucket keeps versions.
    pub(crate) async fn reserve_order(&self, name: ObjectName<'_>, bucket: &BucketRecord) -> Result<u64> {
        if bucket.versioning() != Versioning::Enabled {
            return Ok(0);
        }
        let key = name.to_key();
        let (current, history) = self.metadata.get_pair((&OBJECTS.at(&key), &HISTORIES.at(&key))).await?;
        Ok(next_order(self.host.date(), current.as_ref().map(|it| &it.record), history.as_ref().map(|it| &it.record)))
    }

    /// `current` is what the caller has just read from [`OBJECTS`]. It reads nothing more in a bucket that has neither
    /// versions nor settings.
    pub(crate) async fn open<'a>(
        &'a self,
        transaction: &'a mut Transaction,
        name: ObjectName<'a>,
        bucket: &'a Stored<BucketRecord>,
        current: Option<Stored<ObjectRecord>>,
    ) -> Result<Edit<'a>> {
        write_into(transaction, name.bucket, bucket);
        let history = match bucket.record.versioning() {
            Versioning::Unspecified => None,
            _ => self.metadata.get(&HISTORIES.at(&name.to_key())).await?,
        };
        Ok(Edit {
            editor: self,
            transaction,
            name,
            bucket: &bucket.record,
            schedule: self.settings.of(name.bucket, &bucket.record).await?.schedule.clone(),
            now: self.host.date(),
            current: current.as_ref().map(|it| it.record.clone()),
            history: history.as_ref().map(|it| it.record.clone()),
            read_current: current,
            read_history: history,
            changes_history: false,
            checks_current: false,
        })
    }
}

impl Edit<'_> {
    /// Makes `record` the newest version, if `condition` holds. Returns it as it will be stored.
    ///
    /// A write that has [reserved](Editor::reserve_order) an order keeps it, and so goes beneath the versions that began after it.
    pub(crate) async fn push(&mut self, mut record: ObjectRecord, condition: &Condition) -> Result<ObjectRecord> {
        revealing::check(&self.editor.keyring, condition, self.name.key, self.current.as_ref()).await?;
        self.editor.key_guard.admit(self.transaction, &mut record).await?;
        record.named = self.bucket.versioning() == Versioning::Enabled;
        if let Some(locking) = self.bucket.locking {
            lock::apply_default(&mut record, locking, self.now.latest);
        }
        self.changes_history = true;
        let reserved = Some(record.order).filter(|order| record.named && *order != 0);
        let newest =
            self.current.as_ref().or(self.history.as_ref().and_then(|it| it.marker.as_ref())).map(|it| it.order);
        if let Some(newest) = newest.filter(|newest| reserved.is_some_and(|order| order < *newest))
            // A condition is about the version that the write is to replace.
            && matches!(condition, Condition::Always)
            && let Some(record) = self.slip_beneath(&record, newest).await?
        {
            return Ok(record);
        }
        let null = match self.read_current.clone().filter(|it| !it.record.named) {
            _ if record.named => None,
            None if self.history.as_ref().is_some_and(|it| it.null_order.is_some()) => {
                find(&self.editor.metadata, self.name, &VersionId::Null).await?
            }
            current => current,
        };
        if self.bucket.versioning() != Versioning::Unspecified {
            let fresh = next_order(self.now, self.current.as_ref(), self.history.as_ref());
            record.order = reserved.filter(|order| Some(*order) > newest).unwrap_or(fresh);
        }
        if let Some(null) = null {
            self.discard(&null, false)?;
        }
        if let Some(replaced) = self.current.clone().or(self.history.as_mut().and_then(|it| it.marker.take())) {
            self.vacate(&replaced);
            self.place(&ObjectRecord { replaced_unix_ms: self.now.latest.max(1), ..replaced });
        }
        self.add(&record);
        Ok(record)
    }

    /// Stores `record` as an old version from the start, unless another has its order.
    async fn slip_beneath(&mut self, record: &ObjectRecord, newest_order: u64) -> Result<Option<ObjectRecord>> {
        let record = ObjectRecord { replaced_unix_ms: self.now.latest.max(1), ..record.clone() };
        let place = place_of(self.name, &record);
        if self.editor.metadata.get(&place).await?.is_some() {
            return Ok(None);
        }
        self.transaction.check(&place, None);
        let history = self.history.get_or_insert_default();
        history.last_order = history.last_order.max(newest_order);
        self.add(&record);
        Ok(Some(record))
    }

    /// Makes the key read as absent. With versioning that adds a delete marker, which is returned.
    pub(crate) async fn hide(&mut self) -> Result<Option<ObjectRecord>> {
        if self.bucket.versioning() == Versioning::Unspecified {
            return self.read_current.clone().map_or(Ok(()), |old| self.discard(&old, false)).map(|()| None);
        }
        let version = self.editor.host.random(|it| it.random::<Id>()).to_vec().into();
        let marker =
            ObjectRecord { version, modified_unix_ms: self.now.latest, marker: true, ..ObjectRecord::default() };
        self.push(marker, &Condition::Always).await.map(Some)
    }

    /// Deletes one version for good. If it was the newest, the next takes its place.
    pub(crate) async fn remove(&mut self, version: &Stored<ObjectRecord>, bypass_governance: bool) -> Result<()> {
        self.discard(version, bypass_governance)?;
        if version.record.replaced_unix_ms != 0 || self.history.is_none() {
            return Ok(());
        }
        let mut older = VERSIONS.under(&VersionsOf(self.name.bucket, self.name.key));
        older.skip_past(&self.name.version(version.record.order));
        let Some((name, next)) = self.editor.metadata.page(&mut older, 1).await?.pop() else {
            self.history = None;
            return Ok(());
        };
        let place = VERSIONS.at(&name);
        self.transaction.check(&place, Some(&next));
        self.vacate(&next.record);
        let stub = ObjectRecord { order: next.record.order, stub: true, ..ObjectRecord::default() };
        self.transaction.put(&place, &stub);
        self.place(&ObjectRecord { replaced_unix_ms: 0, ..next.record });
        Ok(())
    }

    /// Gives a version other tags or another lock.
    pub(crate) fn amend(
        &mut self,
        version: &Stored<ObjectRecord>,
        attributes: Attributes,
        bypass_governance: bool,
    ) -> Result<ObjectRecord> {
        let record = ObjectRecord { attributes: Some(attributes), ..version.record.clone() };
        let old = lock_of(&version.record);
        let new = lock_of(&record);
        if old != new {
            lock::check_request(self.bucket, new, self.now.earliest, old.until_unix_ms)?;
            lock::check_change(self.name.key, old, new, self.now, bypass_governance)?;
        }
        self.transaction.check(&place_of(self.name, &version.record), Some(version));
        self.vacate(&version.record);
        self.place(&record);
        Ok(record)
    }

    /// It does nothing unless the client has named its write. A put gives what it has `stored`.
    pub(crate) fn leave_receipt(&mut self, write: Option<WriteId>, stored: Option<&ObjectRecord>) {
        if let Some(write) = write {
            write.sign(self.transaction, stored, self.now.latest);
        }
    }

    pub(crate) fn finish(self) {
        if !self.changes_history {
            return;
        }
        let key = self.name.to_key();
        if !self.checks_current {
            self.transaction.check(&OBJECTS.at(&key), self.read_current.as_ref());
        }
        if self.bucket.versioning() != Versioning::Unspecified {
            self.transaction.check(&HISTORIES.at(&key), self.read_history.as_ref());
            match self.history {
                Some(it) => {
                    self.transaction.put(&HISTORIES.at(&key), &HistoryRecord { token: self.editor.host.token(), ..it })
                }
                None => self.transaction.delete(&HISTORIES.at(&key)),
            };
        }
    }

    /// Gives up a version and its bytes, unless it is locked.
    fn discard(&mut self, version: &Stored<ObjectRecord>, bypass_governance: bool) -> Result<()> {
        let record = &version.record;
        lock::check_removal(self.name.key, lock_of(record), self.now, bypass_governance)?;
        self.transaction.check(&place_of(self.name, record), Some(version));
        ownership::release(self.transaction, self.name, record);
        self.checks_current |= is_current(record) && self.read_current.as_ref() == Some(version);
        self.vacate(record);
        self.changes_history |= record.replaced_unix_ms == 0 || !record.named;
        // Its own entry, or its stub. The key may have got its history only since that was read.
        if self.history.is_some() || !is_current(record) {
            self.transaction.delete(&VERSIONS.at(&self.name.version(record.order)));
        }
        if let Some(history) = &mut self.history {
            history.null_order.take_if(|order| *order == record.order);
            history.marker.take_if(|marker| marker.order == record.order);
        }
        Ok(())
    }

    /// Takes a record out of its place.
    fn vacate(&mut self, record: &ObjectRecord) {
        if is_current(record) {
            self.transaction.delete(&place_of(self.name, record));
            self.current = None;
        }
        if let Some(schedule) = &self.schedule {
            schedule.leave(self.transaction, self.name, record, self.editor.host.token());
        }
    }

    /// Records a new version, which takes its extents.
    fn add(&mut self, record: &ObjectRecord) {
        ownership::claim(self.transaction, self.name, record, self.editor.host.sizes());
        self.place(record);
    }

    /// Puts a record in the place where it belongs.
    fn place(&mut self, record: &ObjectRecord) {
        self.transaction.put(&place_of(self.name, record), record);
        if !is_current(record) || self.history.is_some() {
            let history = self.history.get_or_insert_default();
            history.last_order = history.last_order.max(record.order);
            if !record.named && !is_current(record) {
                history.null_order = Some(record.order);
            }
            if record.marker && record.replaced_unix_ms == 0 {
                history.marker = Some(record.clone());
            }
        }
        if let Some(schedule) = &self.schedule {
            schedule.enter(self.transaction, self.name, record, self.editor.host.token());
        }
        note_placement(self.transaction, self.name, record);
        note_if_laggard(self.transaction, self.name, record, self.bucket.pool);
    }
}
