//! Whom to believe: the authorities in a cluster's `ca.crt`, less the certificates that it revokes.
//!
//! A line `revoked FULL_NAME UNIX_MS` ends every certificate that was issued to that daemon up to that time. It stands
//! outside the PEM blocks, where other programs pass over it. Unlike a CRL it needs no list of all that a daemon was ever
//! issued, and travels in the one file that daemons and clients have already.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    CertificateError, CipherSuite, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};

use crate::checksum::Tally;
use crate::identity::Identity;

/// The first word of a revocation.
pub const REVOKED: &str = "revoked";

/// The cryptography of every TLS connection. AES-128 comes first, since it takes fewer rounds.
#[allow(deprecated, reason = "ring has no post-quantum key exchange, but it builds with a C compiler alone")]
pub fn crypto() -> Arc<CryptoProvider> {
    let mut provider = rustls::crypto::ring::default_provider();
    provider.cipher_suites.sort_by_key(|it| it.suite() != CipherSuite::TLS13_AES_128_GCM_SHA256);
    Arc::new(provider)
}

/// A serial number that says when its certificate was issued. Its start of validity is set back, for clocks that are slow.
pub fn serial_number(issued_unix_ms: u64, random: u64) -> Vec<u8> {
    [&issued_unix_ms.to_be_bytes()[2..], &random.to_be_bytes()].concat()
}

/// Reads [`serial_number`]. A certificate that has another kind counts as issued at 0.
pub fn issued_unix_ms(certificate: &CertificateDer<'_>) -> u64 {
    match webpki::EndEntityCert::try_from(certificate) {
        Ok(it) if it.serial().len() == 14 => it.serial()[..6].iter().fold(0, |ms, byte| ms << 8 | u64::from(*byte)),
        _ => 0,
    }
}

/// PEM text with each marker on a line of its own. Joining files leaves a byte-order mark or the last marker of one before
/// the first of the next, and a parser then passes over that block.
pub fn pem_lines(text: &str) -> String {
    let text = text.replace('\u{feff}', "").replace("-----BEGIN", "\n-----BEGIN").replace("-----END", "\n-----END");
    let split = |line: &str| match line.strip_prefix("-----").and_then(|it| it.split_once("-----")) {
        Some((label, rest)) if !rest.is_empty() => format!("-----{label}-----\n{}\n", rest.trim()),
        _ => format!("{line}\n"),
    };
    text.lines().map(str::trim).filter(|line| !line.is_empty()).map(split).collect()
}

/// The certificates in PEM text, of which there must be one at least. None is left out in silence.
pub fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let pem = pem_lines(pem);
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    let found = found.map_err(|_| "has a PEM block that is cut off or damaged")?;
    let markers = |word: &str| pem.lines().filter(|it| it.contains(word) && it.contains(" CERTIFICATE-")).count();
    match markers("-BEGIN ").max(markers("-END ")) {
        0 => Err("has no PEM certificate".into()),
        count if count == found.len() => Ok(found),
        _ => Err("has a certificate that does not stand between -----BEGIN CERTIFICATE----- and its END".into()),
    }
}

/// Why a server's certificate was not believed, with the cure.
#[derive(Debug, thiserror::Error)]
#[error("its certificate {0}")]
pub struct Distrust(&'static str);

impl Distrust {
    /// If that is why a handshake has failed.
    pub fn of(error: &std::io::Error) -> Option<Self> {
        use CertificateError::*;
        let Error::InvalidCertificate(fault) = error.get_ref()?.downcast_ref()? else { return None };
        Some(Self(match fault {
            Expired | ExpiredContext { .. } => {
                "has expired by this machine's clock; run `tamarack certs DIR --renew`, and copy the files to the daemons"
            }
            NotValidYet | NotValidYetContext { .. } => "is not valid yet by this machine's clock; set the clock right",
            Revoked => "has been revoked; give that daemon a new one with `tamarack certs`",
            UnknownIssuer | BadSignature => "is from an unknown authority; use that cluster's ca.crt, as TAMARACK_CA",
            NotValidForName | NotValidForNameContext { .. } => "is another daemon's; check the address",
            _ => return None,
        }))
    }
}

/// What a `ca.crt` says.
#[derive(Debug)]
pub struct Trust {
    /// The authorities.
    pub authorities: Vec<CertificateDer<'static>>,
    /// By full name, the time of issue up to which a daemon's certificates are revoked.
    pub revoked: BTreeMap<String, u64>,
    /// The authorities, as rustls takes them.
    pub roots: Arc<RootCertStore>,
    servers: Arc<WebPkiServerVerifier>,
}

impl Trust {
    /// An error goes on from the name of the file.
    pub fn parse(text: &str) -> Result<Self, String> {
        let (authorities, mut roots, mut revoked) = (certificates(text)?, RootCertStore::empty(), BTreeMap::new());
        for line in pem_lines(text).lines() {
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                [REVOKED, name, time] if let Ok(unix_ms) = time.parse::<u64>() => {
                    let latest = revoked.entry(name.to_owned()).or_insert(0);
                    *latest = unix_ms.max(*latest);
                }
                [REVOKED, ..] => return Err(format!("has a broken revocation: {line:?}")),
                _ => {}
            }
        }
        for (number, authority) in (1..).zip(&authorities) {
            roots
                .add(authority.clone())
                .map_err(|_| format!("has a certificate that cannot be read, number {number}"))?;
        }
        let roots = Arc::new(roots);
        let servers = WebPkiServerVerifier::builder_with_provider(roots.clone(), crypto()).build();
        Ok(Self { authorities, revoked, roots, servers: servers.map_err(|_| "has no certificate that can be read")? })
    }

    /// The same for two files that say the same, however they were saved.
    pub fn digest(&self) -> String {
        let (mut tally, mut authorities) =
            (Tally::default(), Vec::from_iter(self.authorities.iter().map(|it| &it[..])));
        authorities.sort();
        authorities.into_iter().for_each(|it| tally.update(it));
        self.revoked.iter().for_each(|(name, unix_ms)| tally.update(format!("{name} {unix_ms}").as_bytes()));
        format!("{:016x}", tally.crc64())
    }

    /// Fails if any certificate of `chain` has been revoked. A daemon can sign itself a later one, but only under its issuer.
    pub fn check_revocation(&self, chain: &[CertificateDer<'_>]) -> Result<(), Error> {
        let is_revoked = |certificate: &CertificateDer<'_>| {
            let until = Identity::of_certificate(certificate).and_then(|holder| self.revoked.get(&holder.full_name()));
            until.is_some_and(|until| issued_unix_ms(certificate) <= *until)
        };
        if chain.iter().any(is_revoked) { Err(CertificateError::Revoked.into()) } else { Ok(()) }
    }

    /// For calling daemons over gRPC. A daemon shows its `own` certificate.
    pub fn client_config(self: Arc<Self>, own: Option<Arc<CertifiedKey>>) -> Result<Arc<ClientConfig>, Error> {
        let builder = ClientConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions()?;
        let builder = builder.dangerous().with_custom_certificate_verifier(self);
        let mut config = match own {
            Some(own) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own))),
            None => builder.with_no_client_auth(),
        };
        // A session that is resumed would not be checked against the time.
        config.resumption = rustls::client::Resumption::disabled();
        config.alpn_protocols = vec![b"h2".into()];
        Ok(Arc::new(config))
    }
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check_revocation(std::slice::from_ref(certificate)).and(self.check_revocation(intermediates))?;
        self.servers.verify_server_cert(certificate, intermediates, name, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.servers.verify_tls12_signature(message, certificate, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.servers.verify_tls13_signature(message, certificate, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.servers.supported_verify_schemes()
    }
}
