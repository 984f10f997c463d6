//! Expiry by a bucket's lifecycle rules.
//!
//! The commit that writes a version also enters it in the *schedule*, [`DUE`], under the time at which a rule will
//! expire it. So the worker reads only what is due. New rules get a schedule of their own, which one *survey* of the
//! bucket fills. An entry is only a reminder: the version is judged afresh in the commit that deletes it.
//!
//! Two things fall due without time passing: an old version, once enough newer ones have been replaced, and a delete
//! marker, once it is alone. Those *wait* at the end of the schedule, and a change to their key adds a *nudge* at its start.

use std::collections::BTreeMap;

use tamarack_metadata::tables::DUE;
use tamarack_metadata::{ObjectName, Transaction, VersionKey};
use tamarack_rpc::store::{Lifecycle, LifecycleRule, ObjectRecord};

pub(crate) const NUDGE: u64 = 0;
pub(crate) const WAITING: u64 = u64::MAX;

/// One bucket's rules.
#[derive(Debug)]
pub struct Schedule {
    pub(crate) token: u64,
    rules: Vec<LifecycleRule>,
    day_ms: u64,
}

fn covers(rule: &LifecycleRule, key: &str, record: &ObjectRecord) -> bool {
    let none = BTreeMap::new();
    let tags = record.attributes.as_ref().map_or(&none, |it| &it.tags);
    key.starts_with(&rule.prefix)
        && rule.tags.iter().all(|(name, value)| tags.get(name) == Some(value))
        && rule.larger_than.is_none_or(|bytes| record.size > bytes)
        && rule.smaller_than.is_none_or(|bytes| record.size < bytes)
}

impl Schedule {
    pub(crate) fn new(Lifecycle { token, rules, .. }: &Lifecycle, day_ms: u64) -> Self {
        Self { token: *token, rules: rules.clone(), day_ms }
    }

    /// The first rule to expire a version, and when it does so, in Unix milliseconds.
    pub fn expiry(&self, key: &str, record: &ObjectRecord) -> Option<(u64, &LifecycleRule)> {
        self.deadlines(key, record).min_by_key(|(at, _)| *at)
    }

    /// The same for an upload in parts that began at `created`.
    pub fn abort(&self, key: &str, created: u64) -> Option<(u64, &LifecycleRule)> {
        let rules = self.rules.iter().filter(|rule| key.starts_with(&rule.prefix));
        rules.filter_map(|rule| Some((self.days_after(created, rule.upload_days?), rule))).min_by_key(|(at, _)| *at)
    }

    /// As in S3, an age is rounded up to the next midnight of UTC.
    fn days_after(&self, start: u64, days: u32) -> u64 {
        match days {
            0 => start,
            _ => start.div_ceil(self.day_ms).saturating_add(days.into()).saturating_mul(self.day_ms),
        }
    }

    /// Each rule that expires a version as it now is, and from when, unless its neighbours keep it.
    pub(crate) fn deadlines(&self, key: &str, record: &ObjectRecord) -> impl Iterator<Item = (u64, &LifecycleRule)> {
        self.rules.iter().filter(move |rule| covers(rule, key, record)).filter_map(|rule| {
            let at = match record.replaced_unix_ms {
                0 if record.marker && rule.lone_markers => record.modified_unix_ms,
                0 => rule.days.map(|days| self.days_after(record.modified_unix_ms, days)).or(rule.date_unix_ms)?,
                replaced => self.days_after(replaced, rule.noncurrent_days?),
            };
            Some((at.clamp(NUDGE + 1, WAITING - 1), rule))
        })
    }

    pub(crate) fn entry(&self, at: u64, name: ObjectName<'_>, order: u64) -> ((u64, u64), VersionKey) {
        ((self.token, at), name.version(order))
    }

    /// For the commit that writes `record`. `token` tells this entry from an earlier one in its place.
    pub(crate) fn enter(&self, transaction: &mut Transaction, name: ObjectName<'_>, record: &ObjectRecord, token: u64) {
        if let Some((at, _)) = self.expiry(name.key, record) {
            transaction.put_number(&DUE.at(&self.entry(at, name, record.order)), token);
        }
        if record.replaced_unix_ms != 0 {
            self.nudge(transaction, name, token, |rule| rule.keep_versions > 0);
        }
    }

    /// For the commit that deletes or rewrites it.
    pub(crate) fn leave(&self, transaction: &mut Transaction, name: ObjectName<'_>, record: &ObjectRecord, token: u64) {
        if let Some((at, _)) = self.expiry(name.key, record) {
            let can_wait = record.marker || record.replaced_unix_ms != 0;
            for at in [at].into_iter().chain(can_wait.then_some(WAITING)) {
                transaction.delete(&DUE.at(&self.entry(at, name, record.order)));
            }
        }
        if record.replaced_unix_ms != 0 {
            self.nudge(transaction, name, token, |it| {
                it.lone_markers || it.days.is_some() || it.date_unix_ms.is_some()
            });
        }
    }

    fn nudge(
        &self,
        transaction: &mut Transaction,
        name: ObjectName<'_>,
        token: u64,
        cares: fn(&LifecycleRule) -> bool,
    ) {
        if self.rules.iter().any(|rule| cares(rule) && name.key.starts_with(&rule.prefix)) {
            transaction.put_number(&DUE.at(&self.entry(NUDGE, name, 0)), token);
        }
    }

    /// What the prefixes of all rules begin with.
    pub(crate) fn common_prefix(&self) -> &str {
        let first = self.rules.first().map_or("", |rule| &rule.prefix);
        let is_common = |end: &usize| {
            first.get(..*end).is_some_and(|start| self.rules.iter().all(|rule| rule.prefix.starts_with(start)))
        };
        &first[..(0..=first.len()).rev().find(is_common).unwrap_or(0)]
    }
}

#[cfg(test)]
mod tests {
    use tamarack_rpc::store::Attributes;

    use super::*;

    const DAY: u64 = 1000;

    fn due(rule: LifecycleRule, key: &str, record: &ObjectRecord) -> Option<u64> {
        let schedule = Schedule::new(&Lifecycle { rules: vec![rule], ..Lifecycle::default() }, DAY);
        schedule.expiry(key, record).map(|(at, _)| at)
    }

    #[test]
    fn an_age_ends_at_a_midnight_and_an_old_version_counts_from_its_replacement() {
        let rule = LifecycleRule { days: Some(3), noncurrent_days: Some(1), ..LifecycleRule::default() };
        let current = ObjectRecord { modified_unix_ms: 10 * DAY + 1, ..ObjectRecord::default() };
        assert_eq!(due(rule.clone(), "k", &current), Some(14 * DAY));
        assert_eq!(due(rule, "k", &ObjectRecord { replaced_unix_ms: 20 * DAY + 1, ..current }), Some(22 * DAY));
    }

    #[test]
    fn a_rule_covers_only_what_passes_every_part_of_its_filter() {
        let tags = |value: &str| BTreeMap::from([("kind".to_owned(), value.to_owned())]);
        let (larger_than, smaller_than, days) = (Some(10), Some(20), Some(1));
        let rule = LifecycleRule {
            prefix: "logs/".into(),
            tags: tags("a"),
            larger_than,
            smaller_than,
            days,
            ..Default::default()
        };
        let cases =
            [("logs/k", "a", 11), ("log", "a", 11), ("logs/k", "b", 11), ("logs/k", "a", 10), ("logs/k", "a", 20)];
        let covered = cases.map(|(key, tag, length)| {
            let attributes = Some(Attributes { tags: tags(tag), ..Attributes::default() });
            let record = ObjectRecord { attributes, size: length, ..Default::default() };
            due(rule.clone(), key, &record).is_some()
        });
        assert_eq!(covered, [true, false, false, false, false]);
    }
}
