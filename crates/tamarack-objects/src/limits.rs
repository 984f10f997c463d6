//! What is refused. docs/reference/configuration.md lists it for users.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::limits::{KEY_BYTES, METADATA_BYTES, OBJECT_BYTES};
use tamarack_rpc::store::{Attributes, BucketSettings, LockMode, Locking};

use crate::Result;

/// How long a client may leave a transfer idle.
pub const IDLE_DEADLINE: Duration = Duration::from_secs(60);
/// The tags of one object.
pub const OBJECT_TAGS: usize = 10;
/// The tags of one bucket.
pub const BUCKET_TAGS: usize = 50;
const HEADER_BYTES: usize = 4096;
/// The longest default retention.
const RETENTION_YEARS: u32 = 100;
const TAG_NAME_CHARACTERS: usize = 128;
const TAG_VALUE_CHARACTERS: usize = 256;

/// Fails unless a bucket may have this name. The rules are S3's, so that every bucket can be reached through either API.
pub fn check_bucket_name(name: &str) -> Result<()> {
    let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let label = |it: &str| it.starts_with(plain) && it.ends_with(plain) && it.chars().all(|c| plain(c) || c == '-');
    if (3..=63).contains(&name.len()) && name.split('.').all(label) && name.parse::<Ipv4Addr>().is_err() {
        return Ok(());
    }
    Err(ErrorKind::Invalid.because(format!(
        "{:?} is not a valid bucket name: use 3 to 63 lower-case letters, digits, and inner dots and hyphens",
        name.chars().take(80).collect::<String>()
    )))
}

pub(crate) fn check_key(key: &str) -> Result<()> {
    match key.len() {
        0 => Err(ErrorKind::Invalid.because("the key is empty")),
        1..=KEY_BYTES => Ok(()),
        bytes => {
            Err(ErrorKind::Invalid.because(format!("the key is {bytes} bytes long, and the limit is {KEY_BYTES}")))
        }
    }
}

/// Names and values must be able to travel as HTTP headers.
pub(crate) fn check_attributes(attributes: &Attributes) -> Result<()> {
    for (pairs, limit, what) in
        [(&attributes.metadata, METADATA_BYTES, "metadata is"), (&attributes.headers, HEADER_BYTES, "headers are")]
    {
        let bytes: usize = pairs.iter().map(|(name, value)| name.len() + value.len()).sum();
        if bytes > limit {
            return Err(ErrorKind::Invalid.because(format!("the {what} {bytes} bytes long, and the limit is {limit}")));
        }
    }
    let allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "._-".contains(c);
    let has_control = |value: &str| value.chars().any(|c| c.is_ascii_control() && c != '\t');
    for (name, value) in &attributes.metadata {
        if name.is_empty() || !name.chars().all(allowed) {
            let advice = "use lower-case letters, digits, dots, hyphens and underscores";
            return Err(ErrorKind::Invalid.because(format!("{name:?} is not a valid metadata name: {advice}")));
        }
        if has_control(value) {
            return Err(ErrorKind::Invalid.because(format!("the value of metadata {name:?} has a control character")));
        }
    }
    if let Some((name, _)) = attributes.headers.iter().find(|(_, value)| has_control(value)) {
        return Err(ErrorKind::Invalid.because(format!("the {name} has a control character")));
    }
    check_tags(&attributes.tags, OBJECT_TAGS)
}

/// Fails if there are more than `limit`, or one breaks S3's rules.
pub fn check_tags(tags: &BTreeMap<String, String>, limit: usize) -> Result<()> {
    let invalid = |why: String| Err(ErrorKind::Invalid.because(why));
    if tags.len() > limit {
        return invalid(format!("there are {} tags, and the limit is {limit}", tags.len()));
    }
    for (name, value) in tags {
        let shown: String = name.chars().take(TAG_NAME_CHARACTERS).collect();
        if name.is_empty() || shown != *name || value.chars().count() > TAG_VALUE_CHARACTERS {
            return invalid(format!(
                "tag {shown:?} must have a name of 1 to {TAG_NAME_CHARACTERS} characters, and a value of at most {TAG_VALUE_CHARACTERS}"
            ));
        } else if name.chars().chain(value.chars()).any(char::is_control) {
            return invalid(format!("tag {shown:?} has a control character"));
        }
    }
    Ok(())
}

/// Fails unless a bucket's default retention is none, or has a mode and a length.
pub fn check_locking(it: Locking) -> Result<()> {
    let is_valid = match (it.mode(), it.days, it.years) {
        (LockMode::Unspecified, days, years) => days == 0 && years == 0,
        (_, days, 0) => (1..=365 * RETENTION_YEARS).contains(&days),
        (_, days, years) => days == 0 && years <= RETENTION_YEARS,
    };
    let message = || format!("a default retention needs a mode, and lasts from 1 day to {RETENTION_YEARS} years");
    is_valid.then_some(()).ok_or_else(|| ErrorKind::Invalid.because(message()))
}

pub(crate) fn check_settings(settings: &BucketSettings, locking: Option<Locking>) -> Result<()> {
    check_tags(&settings.tags, BUCKET_TAGS)?;
    locking.map_or(Ok(()), check_locking)
}

pub(crate) fn check_size(bytes: u64) -> Result<()> {
    if bytes <= OBJECT_BYTES { Ok(()) } else { Err(ErrorKind::Invalid.because("an object can be at most 5 TiB")) }
}
