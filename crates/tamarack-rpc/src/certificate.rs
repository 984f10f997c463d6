//! What a certificate says.

use std::net::IpAddr;
use std::time::{Duration, UNIX_EPOCH};

use rustls::pki_types::CertificateDer;
use x509_cert::der::Decode;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{BasicConstraints, SubjectAltName};

use crate::api::CertificateStatus;
use crate::trust::issued_unix_ms;

const ISSUER_PREFIX: &str = "Tamarack issuer ";
/// A certificate is due for renewal for the last quarter of its life, and for no longer than this.
const LONGEST_WARNING_MS: u64 = 60 * 24 * 3600 * 1000;

/// What one certificate says.
#[derive(Debug, Clone)]
pub struct Facts {
    /// The name of its holder, as [`CertificateStatus::authority`] would have it.
    pub subject: String,
    /// The host names and addresses that it is good for.
    pub names: Vec<String>,
    /// Its public key.
    pub public_key: Vec<u8>,
    /// Its times and its authority.
    pub status: CertificateStatus,
    /// When it becomes valid.
    pub starts_unix_ms: u64,
    /// It is an authority that may sign issuers. Those of releases before 0.3.0 may not.
    pub may_have_issuers: bool,
}

fn name_of(name: GeneralName) -> Option<String> {
    match name {
        GeneralName::DnsName(name) => Some(name.to_string()),
        GeneralName::IpAddress(bytes) => {
            let v4 = <[u8; 4]>::try_from(bytes.as_bytes()).map(IpAddr::from);
            v4.or_else(|_| <[u8; 16]>::try_from(bytes.as_bytes()).map(IpAddr::from)).ok().map(|it| it.to_string())
        }
        _ => None,
    }
}

impl Facts {
    /// An error goes on from the name of the file.
    pub fn of(certificate: &CertificateDer<'_>) -> Result<Self, String> {
        let broken = |error| format!("has a broken certificate: {error}");
        let it = x509_cert::Certificate::from_der(certificate).map_err(broken)?.tbs_certificate;
        let [start, end] =
            [it.validity.not_before, it.validity.not_after].map(|it| it.to_unix_duration().as_millis() as u64);
        let issued_unix_ms = issued_unix_ms(certificate);
        // Another authority's serial number may only look like one of ours.
        let born = if (start..end).contains(&issued_unix_ms) { issued_unix_ms } else { start };
        let plain = |name: String| name.trim_start_matches("CN=").to_owned();
        let names = it.get::<SubjectAltName>().map_err(broken)?.map(|(_, names)| names.0).unwrap_or_default();
        let constraints = it.get::<BasicConstraints>().map_err(broken)?.map(|(_, constraints)| constraints);
        Ok(Self {
            starts_unix_ms: start,
            may_have_issuers: constraints.is_some_and(|it| it.ca && it.path_len_constraint != Some(0)),
            subject: plain(it.subject.to_string()),
            names: names.into_iter().filter_map(name_of).collect(),
            public_key: it.subject_public_key_info.subject_public_key.raw_bytes().to_vec(),
            status: CertificateStatus {
                authority: plain(it.issuer.to_string()),
                issued_unix_ms,
                renew_unix_ms: end - (end.saturating_sub(born) / 4).min(LONGEST_WARNING_MS),
                expires_unix_ms: end,
            },
        })
    }

    /// Of the first certificate of `chain`. Under an issuer it renews itself, so it has that one's authority, and is due when
    /// that is.
    pub fn of_chain(chain: &[CertificateDer<'_>]) -> Result<Self, String> {
        let mut facts = Self::of(&chain[0])?;
        if let Some(issuer) = chain.get(1).and_then(|it| Self::of(it).ok()).filter(Self::is_issuer) {
            facts.status = CertificateStatus { expires_unix_ms: facts.status.expires_unix_ms, ..issuer.status };
        }
        Ok(facts)
    }

    /// Whether it is that of an [issuer](crate::signer).
    pub fn is_issuer(&self) -> bool {
        self.subject.starts_with(ISSUER_PREFIX)
    }

    pub(crate) fn new_issuers_name() -> String {
        format!("{ISSUER_PREFIX}{:016x}", rand::random::<u64>())
    }
}

/// A date for people.
pub fn date(unix_ms: u64) -> String {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(unix_ms)).to_string()
}
