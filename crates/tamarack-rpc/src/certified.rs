//! A certificate together with its key, renewed if it is due and can be.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{Error, ServerConfig};
use tamarack_host::Host;

use crate::api::CertificateStatus;
use crate::certificate::Facts;
use crate::signer::{RENEWAL_LIFETIME, Signer};
use crate::trust::{certificates, crypto, pem_lines};

/// A chain of certificates, and the key of its first.
pub struct Certified {
    pub(crate) key: Arc<CertifiedKey>,
    /// Of the first.
    pub status: CertificateStatus,
    /// While the clock is in this range, the first needs no renewal or cannot have one.
    pub(crate) fresh_unix_ms: Range<u64>,
}

impl Certified {
    /// From the PEM text of two files, which may be the same. If they have an issuer with its key, and the certificate is near
    /// its end, a new one takes its place. That is kept only in memory, so the files can be read-only.
    pub fn parse(chain: (&Path, &str), key: (&Path, &str)) -> Result<Self, String> {
        let as_given = Self::parse_as_given(chain, key)?;
        let issuer = as_given.key.cert.get(1).and_then(|issuer| Signer::find(issuer, key.1));
        let Facts { subject, names, status, starts_unix_ms, .. } = Facts::of(&as_given.key.cert[0])?;
        let Some(issuer) = issuer.filter(|it| it.facts.is_issuer()) else {
            return Ok(Self {
                status: CertificateStatus { renew_unix_ms: status.renew_unix_ms, ..as_given.status },
                ..as_given
            });
        };
        let lifetime_ms =
            status.expires_unix_ms.saturating_sub(status.issued_unix_ms).min(RENEWAL_LIFETIME.as_millis() as u64);
        let fresh_unix_ms = starts_unix_ms..status.expires_unix_ms - lifetime_ms / 2;
        let now = Host::real().clock_unix_ms();
        if fresh_unix_ms.contains(&now) {
            return Ok(Self { fresh_unix_ms, ..as_given });
        }
        let renewed = issuer.certify(&subject, &names, status.issued_unix_ms, Duration::from_millis(lifetime_ms))?;
        let renewed = Self::parse_as_given((chain.0, &renewed.certificate), (key.0, &renewed.key))?;
        Ok(Self { fresh_unix_ms: Facts::of(&renewed.key.cert[0])?.starts_unix_ms..now + lifetime_ms / 2, ..renewed })
    }

    fn parse_as_given((chain_file, chain): (&Path, &str), (key_file, key): (&Path, &str)) -> Result<Self, String> {
        let (chain_file, key_file) = (chain_file.display(), key_file.display());
        let chain = certificates(chain).map_err(|reason| format!("{chain_file} {reason}"))?;
        let status = Facts::of_chain(&chain).map_err(|reason| format!("{chain_file} {reason}"))?.status;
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
        Ok(Self { key: Arc::new(key), status, fresh_unix_ms: 0..u64::MAX })
    }

    /// For serving with this certificate to the `callers` that pass.
    pub fn server_config(&self, callers: Arc<dyn ClientCertVerifier>) -> Result<ServerConfig, String> {
        let builder = ServerConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions();
        let builder = builder.map_err(|error| error.to_string())?.with_client_cert_verifier(callers);
        Ok(builder.with_cert_resolver(Arc::new(SingleCertAndKey::from(Arc::clone(&self.key)))))
    }
}
