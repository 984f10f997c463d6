//! A daemon's TLS: its certificate and key, and whom it trusts. They follow their files while it runs.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{CertificateError, ClientConfig, Error, ServerConfig};

use crate::api::CertificateStatus;
use crate::certificate::date;
use crate::certified::Certified;
use crate::identity::AUTHORITY_FILE;
use crate::reload::{Perishable, Reloading};
use crate::signer::Signed;
use crate::trust::{Trust, crypto};

/// One state of the files.
pub struct Loaded {
    pub(crate) client: Arc<ClientConfig>,
    pub(crate) server: Arc<ServerConfig>,
    pub(crate) certificate: CertificateStatus,
    pub(crate) trust: Arc<Trust>,
    callers: Arc<dyn ClientCertVerifier>,
    fresh_unix_ms: Range<u64>,
}

impl Perishable for Loaded {
    fn fresh_unix_ms(&self) -> Range<u64> {
        self.fresh_unix_ms.clone()
    }
}

/// A daemon's credentials as they are now.
pub type Credentials = Reloading<Loaded>;

/// Where the daemon `name` has its certificate and its key.
pub fn files(directory: &Path, name: &str) -> [PathBuf; 2] {
    ["crt", "key"].map(|extension| directory.join(format!("{name}.{extension}")))
}

/// Follows `ca.crt`, `NAME.crt` and `NAME.key` in `directory`.
pub fn load(directory: &Path, name: &str) -> io::Result<Credentials> {
    let [certificate, key] = files(directory, name);
    Reloading::start("credentials", [directory.join(AUTHORITY_FILE), certificate, key], Loaded::parse).map_err(
        |error| io::Error::other(format!("{error}; `tamarack certs` makes and renews a cluster's certificates")),
    )
}

/// For a daemon that holds its `own` certificate in memory. It believes those that `trust` gives, which may change.
pub fn in_memory(own: Signed, trust: impl Fn() -> String + Send + 'static) -> io::Result<Credentials> {
    let names = ["the roll of machines", "this machine's certificate", "its key"].map(PathBuf::from);
    let read = move || Ok([trust(), own.certificate.clone(), own.key.clone()]);
    Reloading::follow("credentials", read, move |texts| Loaded::parse(&names, texts))
}

impl Loaded {
    /// It refuses a certificate that the daemon itself would not believe, since taking that would cut it off.
    fn parse([trust_file, file, key_file]: &[PathBuf; 3], [trust, chain, key]: &[String; 3]) -> Result<Self, String> {
        let trust = Arc::new(Trust::parse(trust).map_err(|reason| format!("{} {reason}", trust_file.display()))?);
        let own = Certified::parse((file, chain), (key_file, key))?;
        // Callers without a certificate may connect, for health checks and with access keys. The guard decides what they may call.
        let callers =
            WebPkiClientVerifier::builder_with_provider(trust.roots.clone(), crypto()).allow_unauthenticated();
        let callers = callers.build().map_err(|error| error.to_string())?;
        let mut server = own.server_config(callers.clone())?;
        server.alpn_protocols = vec![b"h2".into()];
        let client = trust.clone().client_config(Some(own.key.clone())).map_err(|error| error.to_string())?;
        let loaded = Self {
            client,
            server: Arc::new(server),
            certificate: own.status,
            trust,
            callers,
            fresh_unix_ms: own.fresh_unix_ms,
        };
        let fault = match loaded.check(&own.key.cert) {
            Ok(()) => return Ok(loaded),
            Err(Error::InvalidCertificate(CertificateError::Revoked)) => "has been revoked".into(),
            Err(Error::InvalidCertificate(CertificateError::ExpiredContext { .. })) => {
                format!("expired at {}", date(loaded.certificate.expires_unix_ms))
            }
            Err(Error::InvalidCertificate(CertificateError::NotValidYetContext { .. })) => {
                "is not valid yet by this machine's clock".into()
            }
            Err(_) => format!("is not from an authority in {}", trust_file.display()),
        };
        Err(format!("{} {fault}", file.display()))
    }

    /// Fails unless a caller with these certificates is to be believed now. One with none passes.
    pub(crate) fn check(&self, chain: &[CertificateDer<'_>]) -> Result<(), Error> {
        let Some((first, rest)) = chain.split_first() else { return Ok(()) };
        self.trust.check_revocation(chain)?;
        self.callers.verify_client_cert(first, rest, UnixTime::now()).map(drop)
    }
}
