//! Versioning, and object lock on buckets and versions.

use http::{HeaderMap, StatusCode};
use s3s::{HttpResponse, s3_error};
use tamarack_objects::{Store, check_locking};
use tamarack_rpc::api::Versioning;
use tamarack_rpc::store::{Attributes, Lock, LockMode, Locking};

use super::{Call, absent};
use crate::attributes::{format_time, parse_time};
use crate::error::{Error, Result, coded, invalid_as};
use crate::headers::text;
use crate::xml::{Element, choose, malformed, word_for};

const STATES: [(&str, Versioning); 2] = [("Enabled", Versioning::Enabled), ("Suspended", Versioning::Suspended)];
pub(crate) const MODES: [(&str, LockMode); 2] =
    [("GOVERNANCE", LockMode::Governance), ("COMPLIANCE", LockMode::Compliance)];
pub(crate) const HOLDS: [(&str, bool); 2] = [("ON", true), ("OFF", false)];

/// No status means that versioning has never been on.
pub(super) async fn get_versioning(call: &Call<'_>) -> Result<HttpResponse> {
    let status = word_for(call.configuration().await?.versioning, &STATES);
    Ok(Element::new("VersioningConfiguration").maybe("Status", status).into())
}

pub(super) async fn put_versioning(call: &Call<'_>) -> Result<HttpResponse> {
    let root = Element::parse(call.body, "VersioningConfiguration")?;
    for spelling in ["MfaDelete", "MFADelete"] {
        root.only("Status MfaDelete MFADelete")?.choice(spelling, &[("Disabled", ())])?;
    }
    let versioning = root.choice("Status", &STATES)?.ok_or_else(|| root.lacks("Status"))?;
    call.configure(StatusCode::OK, &|it| it.versioning = versioning).await
}

pub(crate) async fn require_locking(store: &Store, bucket: &str) -> Result<()> {
    let missing =
        || s3_error!(InvalidRequest, "The bucket has no object lock; enable versioning, and then object lock.");
    Ok(store.buckets.configuration(bucket).await?.locking.map(drop).ok_or_else(missing)?)
}

pub(super) async fn get_configuration(call: &Call<'_>) -> Result<HttpResponse> {
    let locking = call.configuration().await?.locking;
    let locking = locking.ok_or_else(|| absent("ObjectLockConfigurationNotFoundError", "object lock"))?;
    let rule = word_for(locking.mode(), &MODES).map(|mode| {
        let [days, years] = [locking.days, locking.years].map(|it| Some(it).filter(|it| *it > 0));
        Element::new("Rule")
            .with([Element::new("DefaultRetention").leaf("Mode", mode).maybe("Days", days).maybe("Years", years)])
    });
    Ok(Element::new("ObjectLockConfiguration").leaf("ObjectLockEnabled", "Enabled").with(rule).into())
}

pub(super) async fn put_configuration(call: &Call<'_>) -> Result<HttpResponse> {
    let (root, mut locking) = (Element::parse(call.body, "ObjectLockConfiguration")?, Locking::default());
    let enabled = root.only("ObjectLockEnabled Rule")?.choice("ObjectLockEnabled", &[("Enabled", ())])?;
    enabled.ok_or_else(|| root.lacks("ObjectLockEnabled"))?;
    if let Some(rule) = root.child("Rule")? {
        let default =
            rule.only("DefaultRetention")?.child("DefaultRetention")?.ok_or_else(|| rule.lacks("DefaultRetention"))?;
        let mode = default.only("Mode Days Years")?.choice("Mode", &MODES)?.ok_or_else(|| default.lacks("Mode"))?;
        let lengths = [default.number::<i64>("Days")?, default.number("Years")?];
        if lengths.iter().flatten().count() != 1 {
            return Err(malformed("<DefaultRetention> needs either <Days> or <Years>"));
        }
        let [days, years] = lengths.map(|it| it.unwrap_or(0).try_into().unwrap_or(u32::MAX));
        locking = Locking { mode: mode.into(), days, years };
        check_locking(locking).map_err(invalid_as("InvalidRetentionPeriod"))?;
    }
    call.configure(StatusCode::OK, &|it| it.locking = Some(locking)).await
}

fn retention(mode: Option<LockMode>, date: Option<&str>) -> Result<Lock> {
    let malformed = || s3_error!(InvalidArgument, "The date of a retention must be like 2030-01-31T00:00:00Z.");
    let until_unix_ms = date.map(|it| parse_time(it).filter(|it| *it > 0).ok_or_else(malformed)).transpose()?;
    if mode.is_some() != date.is_some() {
        return Err(s3_error!(InvalidArgument, "A retention needs both a mode and a date.").into());
    }
    Ok(Lock { mode: mode.unwrap_or_default().into(), until_unix_ms: until_unix_ms.unwrap_or(0), legal_hold: None })
}

/// The lock that a new object's headers ask for.
pub(crate) fn of_headers(headers: &HeaderMap) -> Result<Option<Lock>> {
    fn header<T: Copy>(headers: &HeaderMap, name: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        let chosen = text(headers, name).map(|word| choose(name, word, choices)).transpose();
        chosen.map_err(|why| s3_error!(InvalidArgument, "{why}.").into())
    }
    let date = text(headers, "x-amz-object-lock-retain-until-date");
    let lock = retention(header(headers, "x-amz-object-lock-mode", &MODES)?, date)?;
    let lock = Lock { legal_hold: header(headers, "x-amz-object-lock-legal-hold", &HOLDS)?, ..lock };
    Ok(Some(lock).filter(|it| *it != Lock::default()))
}

fn not_set(what: &str) -> Error {
    coded(StatusCode::NOT_FOUND, "NoSuchObjectLockConfiguration", format!("The version has no {what}.")).into()
}

async fn lock_of(call: &Call<'_>) -> Result<Lock> {
    require_locking(call.store, call.ask.bucket).await?;
    Ok(call.object().await?.lock())
}

pub(super) async fn get_retention(call: &Call<'_>) -> Result<HttpResponse> {
    let lock = lock_of(call).await?;
    let mode = word_for(lock.mode(), &MODES).ok_or_else(|| not_set("retention"))?;
    Ok(Element::new("Retention").leaf("Mode", mode).leaf("RetainUntilDate", format_time(lock.until_unix_ms)).into())
}

/// An empty one takes the retention away.
pub(super) async fn put_retention(call: &Call<'_>) -> Result<HttpResponse> {
    let root = Element::parse(call.body, "Retention ObjectLockRetention")?;
    let new = retention(root.only("Mode RetainUntilDate")?.choice("Mode", &MODES)?, root.word_of("RetainUntilDate")?)?;
    change(call, new, &|old| Lock { legal_hold: old.legal_hold, ..new }).await
}

pub(super) async fn get_legal_hold(call: &Call<'_>) -> Result<HttpResponse> {
    let status = lock_of(call).await?.legal_hold.and_then(|it| word_for(it, &HOLDS));
    Ok(Element::new("LegalHold").leaf("Status", status.ok_or_else(|| not_set("legal hold"))?).into())
}

pub(super) async fn put_legal_hold(call: &Call<'_>) -> Result<HttpResponse> {
    let root = Element::parse(call.body, "LegalHold ObjectLockLegalHold")?;
    let legal_hold = Some(root.only("Status")?.choice("Status", &HOLDS)?.ok_or_else(|| root.lacks("Status"))?);
    change(call, Lock { legal_hold, ..Lock::default() }, &|old| Lock { legal_hold, ..old }).await
}

async fn change(call: &Call<'_>, requested: Lock, changed: &(dyn Fn(Lock) -> Lock + Sync)) -> Result<HttpResponse> {
    let requested = Attributes { lock: Some(requested), ..Attributes::default() };
    call.amend(StatusCode::OK, &requested, &|it| it.lock = Some(changed(it.lock.unwrap_or_default()))).await
}
