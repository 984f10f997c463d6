//! What users do in the bucket that has versions, locks and lifecycle rules.

use std::collections::BTreeMap;

use tamarack_objects::{Amendment, Condition, Configuration, ListQuery, Object, ObjectName, VersionId, VersionRemoval};
use tamarack_rpc::api::Versioning;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::store::{Attributes, Lifecycle, LifecycleRule, Lock, LockMode, Locking};

use crate::clients::{Client, Result, attributes, bytes_of};
use crate::clocks::START_UNIX_MS;
use crate::daemons::author;
use crate::truth::every_version;

pub const ARCHIVE: &str = "archive";
const KEYS: [&str; 3] = ["a", "a\0", "b"];

impl Client<'_> {
    pub async fn use_archive(&self) -> (&'static str, Result) {
        let (key, known) = (self.world.pick(KEYS).unwrap(), self.some_version());
        match (self.world.draw(0..20), known) {
            (0..3, _) => ("change of settings", self.configure().await),
            (3..5, _) => ("delete marker", self.hide(key).await),
            (5..7, _) => ("listing of versions", self.list_versions().await),
            (7..9, Some(it)) => ("version read", self.get_version(&it).await),
            (9..12, Some(it)) => ("delete of a version", self.delete_version(&it, self.world.chance(0.3)).await),
            (12..14, Some(it)) => ("change of a lock or a tag", self.amend(&it).await),
            _ => ("put of a version", self.put_version(key).await),
        }
    }

    /// Mostly the newest of a key, whose deletion brings back another.
    fn some_version(&self) -> Option<Object> {
        let (versions, newest) = (every_version(&self.world.watch.lock().records), self.world.chance(0.5));
        let wanted =
            versions.into_iter().filter(|(name, it)| name.bucket == ARCHIVE && (!newest || it.replaced_unix_ms == 0));
        self.world.pick(wanted).map(|(name, record)| Object { key: name.key, size: 0, record })
    }

    fn some_tags(&self) -> BTreeMap<String, String> {
        self.world.chance(0.4).then(|| ("kind".into(), "log".into())).into_iter().collect()
    }

    fn some_lock(&self) -> Lock {
        let mode = self.world.pick([LockMode::Governance, LockMode::Compliance]).unwrap().into();
        let until_unix_ms = START_UNIX_MS + self.world.now().as_millis() as u64 + self.world.draw(3000..25_000);
        Lock { mode, until_unix_ms, legal_hold: Some(self.world.chance(0.2)) }
    }

    fn some_rule(&self) -> LifecycleRule {
        let sometimes = |most: u32| self.world.chance(0.6).then(|| self.world.draw(1..=most));
        LifecycleRule {
            prefix: self.world.pick(["", "", "a", "b"]).unwrap().into(),
            tags: self.some_tags(),
            days: sometimes(5),
            noncurrent_days: sometimes(3),
            keep_versions: sometimes(2).unwrap_or(0),
            lone_markers: self.world.chance(0.3),
            ..LifecycleRule::default()
        }
    }

    async fn ensure_archive(&self) -> Result {
        match self.store.buckets.create(ARCHIVE, None, &author(self.store)).await {
            Err(failure) if failure.kind != ErrorKind::BucketExists => Err(failure),
            _ => Ok(()),
        }
    }

    async fn configure(&self) -> Result {
        self.ensure_archive().await?;
        let rules: Vec<_> = (0..self.world.draw(0..=2)).map(|_| self.some_rule()).collect();
        let choice = self.world.draw(0..10);
        let change = |it: &mut Configuration| match choice {
            0..2 if it.versioning == Versioning::Enabled && it.locking.is_none() => {
                it.versioning = Versioning::Suspended
            }
            2..4 if it.versioning == Versioning::Enabled => it.locking = Some(Locking::default()),
            _ if it.versioning != Versioning::Enabled && choice < 7 => it.versioning = Versioning::Enabled,
            _ => it.settings.lifecycle = Some(Lifecycle { rules: rules.clone(), ..Lifecycle::default() }),
        };
        self.store.buckets.configure(ARCHIVE, &author(self.store), change).await
    }

    async fn put_version(&self, key: &str) -> Result {
        self.ensure_archive().await?;
        let content = if self.world.chance(0.7) { self.small_content() } else { self.new_content() };
        let is_locked = self.store.buckets.get(ARCHIVE).await?.object_lock && self.world.chance(0.5);
        let attributes =
            Attributes { tags: self.some_tags(), lock: is_locked.then(|| self.some_lock()), ..attributes(content) };
        let upload = self.send((ARCHIVE, key), &bytes_of(content), &Condition::Always).await?;
        let object = upload.commit(attributes, &Condition::Always).await?;
        self.world.watch.lock().archive.acknowledged.insert(object.record.version);
        Ok(())
    }

    async fn hide(&self, key: &str) -> Result {
        *self.world.watch.lock().archive.deletes.entry(key.to_owned()).or_default() += 1;
        let marker = self.store.catalog.delete(ARCHIVE, key, &Condition::Always).await?.marker;
        self.world.watch.lock().archive.acknowledged.extend(marker.map(|it| it.record.version));
        Ok(())
    }

    pub async fn delete_version(&self, object: &Object, bypass: bool) -> Result {
        *self.world.watch.lock().archive.requested.entry(object.record.version.clone()).or_default() |= bypass;
        let (id, was_acknowledged) = (object.version().parse().unwrap(), self.is_acknowledged(object));
        let outcome = self
            .store
            .catalog
            .delete_version(
                ObjectName::new(ARCHIVE, &object.key),
                &id,
                VersionRemoval { condition: &Condition::Always, bypass_governance: bypass, write: None },
                &author(self.store),
            )
            .await;
        match &outcome {
            Err(failure) if failure.kind == ErrorKind::Locked => self.world.count("delete refused by a lock"),
            Ok(deleted) if !deleted.existed => {
                assert!(!was_acknowledged || self.has_gone(object), "a delete missed {object:?}")
            }
            _ => {}
        }
        outcome.map(drop)
    }

    /// Lifts its hold and deletes it, which fails until its retention is over.
    pub async fn give_up(&self, object: Object) -> Result {
        if object.lock().legal_hold() {
            let lift =
                |it: &Object| Ok(Attributes { lock: Some(Lock { legal_hold: None, ..it.lock() }), ..it.attributes() });
            self.store
                .catalog
                .amend(
                    ObjectName::new(ARCHIVE, &object.key),
                    Amendment { version: Some(&object.version().parse()?), bypass_governance: false },
                    &author(self.store),
                    lift,
                )
                .await?;
        }
        self.delete_version(&object, true).await
    }

    async fn amend(&self, object: &Object) -> Result {
        let (tags, lock) = (self.some_tags(), self.world.chance(0.6).then(|| self.some_lock()));
        let change =
            |it: &Object| Ok(Attributes { tags: tags.clone(), lock: lock.or(it.attributes().lock), ..it.attributes() });
        self.store
            .catalog
            .amend(
                ObjectName::new(ARCHIVE, &object.key),
                Amendment { version: Some(&object.version().parse()?), bypass_governance: false },
                &author(self.store),
                change,
            )
            .await
            .map(drop)
    }

    async fn get_version(&self, object: &Object) -> Result {
        let was_acknowledged = self.is_acknowledged(object);
        let (id, since) =
            (if object.record.named { object.version().parse()? } else { VersionId::Null }, self.world.now());
        let found = self.store.catalog.look_up(ObjectName::new(ARCHIVE, &object.key), Some(&id)).await?;
        let is_it = found.as_ref().is_some_and(|it| it.record.version == object.record.version);
        assert!(is_it || !was_acknowledged || self.has_gone(object), "a read of {object:?} gave {found:?}");
        match found.filter(|it| !it.record.marker) {
            Some(found) => self.get_found(ARCHIVE, found, since).await,
            None => Ok(()),
        }
    }

    fn is_acknowledged(&self, object: &Object) -> bool {
        self.world.watch.lock().archive.acknowledged.contains(&object.record.version)
    }

    fn has_gone(&self, object: &Object) -> bool {
        self.world.watch.lock().archive.gone.contains(&object.record.version)
    }

    /// It must have every version that was there throughout, once each and in order.
    async fn list_versions(&self) -> Result {
        let mut expected = self.world.watch.lock().archive.acknowledged.clone();
        let (mut listed, mut next) = (Vec::new(), Some((String::new(), None::<String>)));
        while let Some((key, version)) = next {
            let query = ListQuery { after: &key, limit: self.world.draw(1..=4), ..ListQuery::default() };
            let page = self
                .store
                .catalog
                .list_versions(ARCHIVE, query, version.map(|it| it.parse().unwrap()).as_ref())
                .await?;
            listed.extend(page.versions);
            next = page.next;
        }
        let positions: Vec<_> = listed.iter().map(|it| (&it.key, !it.record.order)).collect();
        assert!(positions.is_sorted_by(|one, next| one < next), "a listing of versions is out of order: {positions:?}");
        let archive = &self.world.watch.lock().archive;
        expected.retain(|it| !archive.gone.contains(it) && !listed.iter().any(|object| object.record.version == it));
        assert!(expected.is_empty(), "a listing of versions missed {expected:?}");
        Ok(())
    }
}
