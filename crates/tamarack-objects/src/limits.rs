//! What is refused. docs/limits.md lists it for users.

use std::net::Ipv4Addr;
use std::time::Duration;

use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::limits::{KEY_BYTES, METADATA_BYTES, OBJECT_BYTES};
use tamarack_rpc::store::Attributes;

use crate::Result;

/// How long a client may leave a transfer idle.
pub const IDLE_DEADLINE: Duration = Duration::from_secs(60);
const HEADER_BYTES: usize = 4096;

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
    for (name, value) in &attributes.metadata {
        if name.is_empty() || !name.chars().all(allowed) {
            let advice = "use lower-case letters, digits, dots, hyphens and underscores";
            return Err(ErrorKind::Invalid.because(format!("{name:?} is not a valid metadata name: {advice}")));
        }
        if value.chars().any(|c| c.is_ascii_control() && c != '\t') {
            return Err(ErrorKind::Invalid.because(format!("the value of metadata {name:?} has a control character")));
        }
    }
    Ok(())
}

pub(crate) fn check_size(bytes: u64) -> Result<()> {
    if bytes <= OBJECT_BYTES { Ok(()) } else { Err(ErrorKind::Invalid.because("an object can be at most 5 TiB")) }
}
