//! What a certificate says, and a certificate together with its key.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{Error, ServerConfig};
use x509_cert::der::Decode;
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;

use crate::api::CertificateStatus;
use crate::trust::{certificates, crypto, issued_unix_ms, pem_lines};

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
        Ok(Self {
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
}

/// A date for people.
pub fn date(unix_ms: u64) -> String {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(unix_ms)).to_string()
}

/// A chain of certificates, and the key of its first.
pub struct Certified {
    pub(crate) key: Arc<CertifiedKey>,
    /// Of the first.
    pub status: CertificateStatus,
}

impl Certified {
    /// From the PEM text of two files, which may be the same.
    pub fn parse((chain_file, chain): (&Path, &str), (key_file, key): (&Path, &str)) -> Result<Self, String> {
        let (chain_file, key_file) = (chain_file.display(), key_file.display());
        let chain = certificates(chain).map_err(|reason| format!("{chain_file} {reason}"))?;
        let status = Facts::of(&chain[0]).map_err(|reason| format!("{chain_file} {reason}"))?.status;
        let key = PrivateKeyDer::from_pem_slice(pem_lines(key).as_bytes())
            .map_err(|_| format!("{key_file} has no PEM private key, or only one with a passphrase"))?;
        let key = CertifiedKey::from_der(chain, key, &crypto()).map_err(|error| match error {
            Error::InconsistentKeys(_) => format!("{key_file} is not the key of the first certificate in {chain_file}"),
            Error::InvalidCertificate(_) => format!(
                "the first certificate in {chain_file} cannot be served; it must be X.509 version 3, which `openssl x509 -req` \
                 makes only with -extfile"
            ),
            _ => format!(
                "{key_file} has a kind of key that is not supported; use ECDSA with P-256 or P-384, Ed25519, or RSA with \
                 2,048 to 4,096 bits"
            ),
        })?;
        Ok(Self { key: Arc::new(key), status })
    }

    /// For serving with this certificate to the `callers` that pass.
    pub fn server_config(&self, callers: Arc<dyn ClientCertVerifier>) -> Result<ServerConfig, String> {
        let builder = ServerConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions();
        let builder = builder.map_err(|error| error.to_string())?.with_client_cert_verifier(callers);
        Ok(builder.with_cert_resolver(Arc::new(SingleCertAndKey::from(Arc::clone(&self.key)))))
    }
}
