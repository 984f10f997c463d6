//! Versioning, and object lock on buckets and versions.

use http::StatusCode;
use tamarack_objects::check_locking;
use tamarack_rpc::api::Versioning;
use tamarack_rpc::store::{Attributes, Lock, Locking};

use crate::access::rights::require_locking;
use crate::operations::call::Call;
use crate::operations::settings::change::{amend, configure};
use crate::protocol::error::{Code, Error, Result, invalid_as, s3_error};
use crate::protocol::time::format_time;
use crate::protocol::xml::{Element, malformed, word_for};
use crate::request::lock::{HOLDS, MODES, retention};
use crate::response::Response;

const STATES: [(&str, Versioning); 2] = [("Enabled", Versioning::Enabled), ("Suspended", Versioning::Suspended)];

/// No status means that versioning has never been on.
pub(crate) async fn get_versioning(call: &Call<'_>) -> Result<Response> {
    let status = word_for(call.configuration().await?.versioning, &STATES);
    Ok(Element::new("VersioningConfiguration").maybe("Status", status).into())
}

pub(crate) async fn put_versioning(call: &Call<'_>) -> Result<Response> {
    let root = Element::parse(call.document, "VersioningConfiguration")?;
    for spelling in ["MfaDelete", "MFADelete"] {
        root.only("Status MfaDelete MFADelete")?.choice(spelling, &[("Disabled", ())])?;
    }
    let versioning = root.choice("Status", &STATES)?.ok_or_else(|| root.lacks("Status"))?;
    configure(call, StatusCode::OK, &|it| it.versioning = versioning).await
}

pub(crate) async fn get_configuration(call: &Call<'_>) -> Result<Response> {
    let locking = call.configuration().await?.locking;
    let locking =
        locking.ok_or_else(|| s3_error!(ObjectLockConfigurationNotFoundError, "The bucket has no object lock."))?;
    let rule = word_for(locking.mode(), &MODES).map(|mode| {
        let [days, years] = [locking.days, locking.years].map(|it| Some(it).filter(|it| *it > 0));
        Element::new("Rule")
            .with([Element::new("DefaultRetention").leaf("Mode", mode).maybe("Days", days).maybe("Years", years)])
    });
    Ok(Element::new("ObjectLockConfiguration").leaf("ObjectLockEnabled", "Enabled").with(rule).into())
}

pub(crate) async fn put_configuration(call: &Call<'_>) -> Result<Response> {
    let root = Element::parse(call.document, "ObjectLockConfiguration")?;
    let mut locking = Locking::default();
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
        check_locking(locking).map_err(invalid_as(Code::InvalidRetentionPeriod))?;
    }
    configure(call, StatusCode::OK, &|it| it.locking = Some(locking)).await
}

fn not_set(what: &str) -> Error {
    s3_error!(NoSuchObjectLockConfiguration, "The version has no {what}.")
}

async fn lock_of(call: &Call<'_>) -> Result<Lock> {
    require_locking(call.store, call.name.bucket).await?;
    Ok(call.object().await?.lock())
}

pub(crate) async fn get_retention(call: &Call<'_>) -> Result<Response> {
    let lock = lock_of(call).await?;
    let mode = word_for(lock.mode(), &MODES).ok_or_else(|| not_set("retention"))?;
    Ok(Element::new("Retention").leaf("Mode", mode).leaf("RetainUntilDate", format_time(lock.until_unix_ms)).into())
}

/// An empty document takes the retention away.
pub(crate) async fn put_retention(call: &Call<'_>) -> Result<Response> {
    let root = Element::parse(call.document, "Retention ObjectLockRetention")?;
    let new = retention(root.only("Mode RetainUntilDate")?.choice("Mode", &MODES)?, root.word_of("RetainUntilDate")?)?;
    change(call, new, &|old| Lock { legal_hold: old.legal_hold, ..new }).await
}

pub(crate) async fn get_legal_hold(call: &Call<'_>) -> Result<Response> {
    let status = lock_of(call).await?.legal_hold.and_then(|it| word_for(it, &HOLDS));
    Ok(Element::new("LegalHold").leaf("Status", status.ok_or_else(|| not_set("legal hold"))?).into())
}

pub(crate) async fn put_legal_hold(call: &Call<'_>) -> Result<Response> {
    let root = Element::parse(call.document, "LegalHold ObjectLockLegalHold")?;
    let legal_hold = Some(root.only("Status")?.choice("Status", &HOLDS)?.ok_or_else(|| root.lacks("Status"))?);
    change(call, Lock { legal_hold, ..Lock::default() }, &|old| Lock { legal_hold, ..old }).await
}

async fn change(call: &Call<'_>, requested: Lock, changed: &(dyn Fn(Lock) -> Lock + Sync)) -> Result<Response> {
    let requested = Attributes { lock: Some(requested), ..Attributes::default() };
    amend(call, StatusCode::OK, &requested, &|it| it.lock = Some(changed(it.lock.unwrap_or_default()))).await
}
