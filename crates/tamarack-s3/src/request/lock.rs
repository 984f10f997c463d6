//! The retention and the legal hold that a request asks for.

use http::HeaderMap;
use tamarack_rpc::store::{Lock, LockMode};

use crate::protocol::error::{Result, s3_error};
use crate::protocol::headers::text;
use crate::protocol::time::parse_time;
use crate::protocol::xml::choose;

pub(crate) const MODES: [(&str, LockMode); 2] =
    [("GOVERNANCE", LockMode::Governance), ("COMPLIANCE", LockMode::Compliance)];
pub(crate) const HOLDS: [(&str, bool); 2] = [("ON", true), ("OFF", false)];

pub(crate) fn retention(mode: Option<LockMode>, date: Option<&str>) -> Result<Lock> {
    let malformed = || s3_error!(InvalidArgument, "The date of a retention must be like 2030-01-31T00:00:00Z.");
    let until_unix_ms = date.map(|it| parse_time(it).filter(|it| *it > 0).ok_or_else(malformed)).transpose()?;
    if mode.is_some() != date.is_some() {
        return Err(s3_error!(InvalidArgument, "A retention needs both a mode and a date."));
    }
    Ok(Lock { mode: mode.unwrap_or_default().into(), until_unix_ms: until_unix_ms.unwrap_or(0), legal_hold: None })
}

/// The lock that a new object's headers ask for.
pub(crate) fn of_headers(headers: &HeaderMap) -> Result<Option<Lock>> {
    fn header<T: Copy>(headers: &HeaderMap, name: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        let chosen = text(headers, name).map(|word| choose(name, word, choices)).transpose();
        chosen.map_err(|why| s3_error!(InvalidArgument, "{why}."))
    }
    let date = text(headers, "x-amz-object-lock-retain-until-date");
    let lock = retention(header(headers, "x-amz-object-lock-mode", &MODES)?, date)?;
    let lock = Lock { legal_hold: header(headers, "x-amz-object-lock-legal-hold", &HOLDS)?, ..lock };
    Ok(Some(lock).filter(|it| *it != Lock::default()))
}
