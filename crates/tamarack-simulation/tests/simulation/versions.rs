//! What must hold of versions, locks and expiry: at each commit, every second, and at the end.
//!
//! It has its own reading of the lifecycle rules, which looks at every version and knows nothing of the schedule.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use tamarack_metadata::tables::{BUCKET_SETTINGS, DUE, HISTORIES, VERSIONS};
use tamarack_metadata::{Memory, Name, ObjectName, VersionKey};
use tamarack_rpc::store::{LifecycleRule, Lock, LockMode, ObjectRecord};

use crate::archivist::ARCHIVE;
use crate::clocks::{SKEW_MS, START_UNIX_MS};
use crate::daemons::DAY;
use crate::truth::{all, every_version, read};
use crate::world::World;

type Version = (VersionKey, ObjectRecord);

/// What clients have asked and been told, and what has become of it.
#[derive(Default)]
pub struct Archive {
    pub acknowledged: BTreeSet<Bytes>,
    pub gone: BTreeSet<Bytes>,
    /// The versions whose deletion was asked for, and whether ever with a bypass of governance.
    pub requested: BTreeMap<Bytes, bool>,
    /// The plain deletes of each key that have been asked for.
    pub deletes: BTreeMap<String, u64>,
    /// The objects that have gone from each key with no rule to explain it.
    hidden: BTreeMap<String, BTreeSet<Bytes>>,
}

pub struct Snapshot {
    pub versions: Vec<Version>,
    rules: Vec<LifecycleRule>,
}

fn lock_of(record: &ObjectRecord) -> Lock {
    record.attributes.as_ref().and_then(|it| it.lock).unwrap_or_default()
}

fn of_key<'a>(versions: &'a [Version], name: &VersionKey) -> impl Iterator<Item = &'a ObjectRecord> {
    versions.iter().filter(move |it| it.0.name() == name.name()).map(|it| &it.1)
}

impl Snapshot {
    pub fn of(records: &Memory) -> Self {
        let lifecycle = read(records, &BUCKET_SETTINGS.at(&ARCHIVE.to_owned())).and_then(|it| it.record.lifecycle);
        Self { versions: every_version(records), rules: lifecycle.unwrap_or_default().rules }
    }

    /// Whether some rule says that a version should expire by `now`.
    fn is_due(&self, (name, record): &Version, now: u64) -> bool {
        let tags = record.attributes.clone().unwrap_or_default().tags;
        let has_aged = |since: u64, days: Option<u32>| {
            days.is_some_and(|it| since + u64::from(it) * DAY.as_millis() as u64 <= now)
        };
        let newer =
            of_key(&self.versions, name).filter(|it| it.order > record.order && it.replaced_unix_ms != 0).count();
        let says_so = |rule: &LifecycleRule| match (record.replaced_unix_ms, record.marker) {
            (0, false) => has_aged(record.modified_unix_ms, rule.days),
            (0, true) => {
                of_key(&self.versions, name).count() == 1
                    && (rule.lone_markers || has_aged(record.modified_unix_ms, rule.days))
            }
            (replaced, _) => has_aged(replaced, rule.noncurrent_days) && newer >= rule.keep_versions as usize,
        };
        let covers =
            |rule: &&LifecycleRule| name.key.starts_with(&rule.prefix) && (rule.tags.is_empty() || rule.tags == tags);
        name.bucket == ARCHIVE && self.rules.iter().filter(covers).any(says_so)
    }
}

/// No lock is broken, and a version goes only if a client or a rule says so.
pub fn check_change(world: &World, archive: &mut Archive, before: &Snapshot, after: &[Version]) {
    // The latest date that a clock which is right may have.
    let now = START_UNIX_MS + world.now().as_millis() as u64 + SKEW_MS;
    for version @ (name, old) in before.versions.iter().filter(|it| it.0.bucket == ARCHIVE) {
        let (lock, requested) = (lock_of(old), archive.requested.get(&old.version).copied());
        let has_new = |kind: fn(&ObjectRecord) -> bool| {
            of_key(after, name)
                .any(|it| kind(it) && of_key(&before.versions, name).all(|known| known.version != it.version))
        };
        let mut explain_hiding = || match before.is_due(version, now) {
            true => world.count("object expired"),
            false => {
                let hidden = archive.hidden.entry(name.key.clone()).or_default();
                hidden.insert(old.version.clone());
                let asked = archive.deletes.get(&name.key).copied().unwrap_or(0);
                assert!(hidden.len() as u64 <= asked, "{name:?} was deleted, and neither a client nor a rule says so");
            }
        };
        let is_current = old.replaced_unix_ms == 0 && !old.marker;
        if let Some(new) = of_key(after, name).find(|it| it.version == old.version) {
            let is_kept = lock_of(new).mode == lock.mode && lock_of(new).until_unix_ms >= lock.until_unix_ms;
            assert!(is_kept || lock.until_unix_ms <= now, "the retention of {name:?} was weakened");
            if old.replaced_unix_ms != 0 && new.replaced_unix_ms == 0 {
                world.count("version became current again");
            } else if is_current && new.replaced_unix_ms != 0 && !has_new(|it| !it.marker) {
                explain_hiding();
            }
            continue;
        }
        let is_bypassed = lock.mode() == LockMode::Governance && requested == Some(true);
        assert!(
            !lock.legal_hold() && (lock.until_unix_ms <= now || is_bypassed),
            "{name:?} was deleted under {lock:?}"
        );
        if requested.is_some() {
            world.count("version deleted");
        } else if !old.named && has_new(|it| !it.named) {
            world.count("null version replaced");
        } else if is_current && old.order == 0 && of_key(after, name).next().is_none() {
            explain_hiding();
        } else {
            assert!(
                !is_current && before.is_due(version, now),
                "{name:?} has gone, and neither a client nor a rule says so"
            );
            world.count(if old.replaced_unix_ms == 0 { "delete marker expired" } else { "old version expired" });
        }
        archive.gone.insert(old.version.clone());
    }
}

/// Each key has one newest version and at most one null version, and its history says which they are.
pub fn check_records(records: &Memory) {
    let (versions, history) = (every_version(records), all(records, VERSIONS.scan()));
    for (name, record) in &versions {
        assert!(record.modified_unix_ms >= START_UNIX_MS, "{name:?} has its date from a clock that had gone back");
        let newest = of_key(&versions, name).max_by_key(|it| it.order).unwrap();
        assert_eq!(record.replaced_unix_ms == 0, record == newest, "{name:?} is wrong about being the newest");
        assert!(of_key(&versions, name).filter(|it| !it.named).count() <= 1, "{name:?} has two null versions");
        assert_eq!(of_key(&versions, name).filter(|it| it.order == record.order).count(), 1, "{name:?} is there twice");
    }
    for (name, stored) in &history {
        let head = read(records, &HISTORIES.at(&(Name(name.bucket.clone()), name.key.clone()))).unwrap().record;
        let newest = of_key(&versions, name).max_by_key(|it| it.order).unwrap();
        let null = of_key(&versions, name)
            .find(|it| !it.named && history.iter().any(|(at, _)| at.name() == name.name() && at.order == it.order));
        assert_eq!(
            (head.marker.as_ref(), head.null_order),
            (Some(newest).filter(|it| it.marker), null.map(|it| it.order))
        );
        assert!(head.last_order >= newest.order && (!stored.record.stub || name.order == newest.order), "{name:?}");
    }
    for ((bucket, key), _) in all(records, HISTORIES.scan()) {
        assert!(
            versions.iter().any(|it| it.0.name() == ObjectName::new(&bucket.0, &key)),
            "the history of {key} has outlived it"
        );
    }
}

/// Anything that the rules have yet to expire, or that is left in the schedule for no reason.
pub fn discrepancy(records: &Memory) -> Option<String> {
    let now = Snapshot::of(records);
    let is_held = |(_, it): &Version| lock_of(it).legal_hold() && it.replaced_unix_ms != 0;
    let due = now.versions.iter().find(|it| now.is_due(it, u64::MAX) && !is_held(it));
    let is_stale =
        |((_, at), name): &((u64, u64), VersionKey)| *at != u64::MAX || now.versions.iter().all(|it| it.0 != *name);
    let stale = all(records, DUE.scan()).into_iter().map(|it| it.0).find(is_stale);
    due.map(|it| format!("{it:?} has not expired")).or(stale.map(|it| format!("{it:?} is still in the schedule")))
}
