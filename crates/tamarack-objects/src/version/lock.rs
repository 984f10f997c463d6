//! Object lock. An edit is the only way to take a version away, and it asks here each time.

use std::time::{Duration, UNIX_EPOCH};

use tamarack_host::Date;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::store::{BucketRecord, Lock, LockMode, Locking, ObjectRecord};

use crate::Result;

/// A day of the calendar, whatever a day is to lifecycle rules.
pub const DAY_MS: u64 = 24 * 3600 * 1000;
/// Later dates could not be written in ISO 8601.
const YEAR_9999_MS: u64 = 253_370_764_800_000;

pub(crate) fn lock_of(record: &ObjectRecord) -> Lock {
    record.attributes.as_ref().and_then(|it| it.lock).unwrap_or_default()
}

/// Rounded up, so that a retention in years never ends before the calendar says.
fn years_ms(years: u32) -> u64 {
    (365 * u64::from(years) + u64::from(years).div_ceil(4)) * DAY_MS
}

fn retained(key: &str, lock: Lock, now: Date) -> Failure {
    let until = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(lock.until_unix_ms));
    let way_out = match lock.mode() {
        _ if lock.until_unix_ms <= now.latest => {
            "which has passed by some clocks, but not surely; see `tamarack status`"
        }
        LockMode::Governance => "in governance mode, which an admin can ask to bypass",
        _ => "in compliance mode, which nobody can lift",
    };
    ErrorKind::Locked.because(format!("this version of {key:?} is retained until {until}, {way_out}"))
}

fn binds(lock: Lock, now: Date, bypass: bool) -> bool {
    lock.until_unix_ms > now.earliest && !(bypass && lock.mode() == LockMode::Governance)
}

/// Fails unless a version may be deleted. `bypass` is for a caller who may, and has asked to, bypass governance.
pub(crate) fn check_removal(key: &str, lock: Lock, now: Date, bypass: bool) -> Result<()> {
    if lock.legal_hold() {
        return Err(ErrorKind::Locked.because(format!("this version of {key:?} is under a legal hold")));
    }
    if binds(lock, now, bypass) { Err(retained(key, lock, now)) } else { Ok(()) }
}

/// Fails unless a version's lock may become `new`. Retention that binds can only be extended.
pub(crate) fn check_change(key: &str, old: Lock, new: Lock, now: Date, bypass: bool) -> Result<()> {
    let weakens = new.mode != old.mode || new.until_unix_ms < old.until_unix_ms;
    if weakens && binds(old, now, bypass) { Err(retained(key, old, now)) } else { Ok(()) }
}

/// Fails unless a writer may ask for `lock` in this bucket. Retention that ends at `kept_until` is not new.
pub(crate) fn check_request(bucket: &BucketRecord, lock: Lock, now: u64, kept_until: u64) -> Result<()> {
    let invalid = |why: &str| Err(ErrorKind::Invalid.because(why));
    if bucket.locking.is_none() {
        invalid("this bucket has no object lock; enable versioning, and then object lock")
    } else if (lock.mode() == LockMode::Unspecified) != (lock.until_unix_ms == 0) {
        invalid("a retention needs both a mode and a date")
    } else if ![0, kept_until].contains(&lock.until_unix_ms) && !(now..YEAR_9999_MS).contains(&lock.until_unix_ms) {
        invalid("a retention must end in the future, and before the year 9999")
    } else {
        Ok(())
    }
}

/// Gives a new version its bucket's retention, unless it has its own.
pub(crate) fn apply_default(record: &mut ObjectRecord, locking: Locking, now: u64) {
    let lock = lock_of(record);
    if !record.marker && lock.mode() == LockMode::Unspecified && locking.mode() != LockMode::Unspecified {
        let until_unix_ms = now + u64::from(locking.days) * DAY_MS + years_ms(locking.years);
        record.attributes.get_or_insert_default().lock = Some(Lock { mode: locking.mode, until_unix_ms, ..lock });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn until(mode: LockMode, until_unix_ms: u64) -> Lock {
        Lock { mode: mode.into(), until_unix_ms, legal_hold: None }
    }

    #[test]
    fn only_time_ends_compliance_and_nothing_bypasses_a_hold() {
        let held = Lock { legal_hold: Some(true), ..until(LockMode::Governance, 10) };
        for (lock, removable) in [
            (until(LockMode::Governance, 10), [false, true, true]),
            (until(LockMode::Compliance, 10), [false, false, true]),
            (held, [false; 3]),
        ] {
            let tries = [(9, false), (9, true), (10, false)];
            assert_eq!(
                tries.map(|(now, bypass)| check_removal("k", lock, Date::exactly(now), bypass).is_ok()),
                removable
            );
        }
    }

    #[test]
    fn retention_that_binds_can_only_be_extended() {
        let old = until(LockMode::Compliance, 10);
        let news = [until(LockMode::Compliance, 11), until(LockMode::Compliance, 9), until(LockMode::Governance, 11)];
        assert_eq!(news.map(|new| check_change("k", old, new, Date::exactly(5), true).is_ok()), [true, false, false]);
    }
}
