//! Times, as headers and documents spell them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use time::OffsetDateTime;
use time::format_description::well_known::{Rfc2822, Rfc3339};

/// The end of the year 9999, past which HTTP has no dates.
const LAST_SECOND: u64 = 253_402_300_799;

/// S3 keeps whole seconds, and `If-Modified-Since` compares them.
pub(crate) fn whole_seconds(unix_ms: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs((unix_ms / 1000).min(LAST_SECOND))
}

pub(crate) fn http_date(unix_ms: u64) -> String {
    httpdate::fmt_http_date(whole_seconds(unix_ms))
}

/// Unix milliseconds in ISO 8601.
pub(crate) fn format_time(unix_ms: u64) -> String {
    humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(unix_ms)).to_string()
}

/// The same in whole seconds, so that it agrees with [`http_date`].
pub(crate) fn format_seconds(unix_ms: u64) -> String {
    humantime::format_rfc3339_millis(whole_seconds(unix_ms)).to_string()
}

/// ISO 8601 in Unix milliseconds, rounded up.
pub(crate) fn parse_time(text: &str) -> Option<u64> {
    let nanoseconds = u128::try_from(OffsetDateTime::parse(text, &Rfc3339).ok()?.unix_timestamp_nanos()).ok()?;
    nanoseconds.div_ceil(1_000_000).try_into().ok()
}

/// A date in a header: any of HTTP's three forms, mail's looser one that Java and .NET write, or ISO 8601.
pub(crate) fn parse_date(text: &str) -> Option<SystemTime> {
    let text = text.strip_suffix(" UTC").map_or(text.to_owned(), |local| format!("{local} GMT"));
    let loose = OffsetDateTime::parse(&text, &Rfc2822).or_else(|_| OffsetDateTime::parse(&text, &Rfc3339));
    loose.map(SystemTime::from).ok().or_else(|| httpdate::parse_http_date(&text).ok())
}
