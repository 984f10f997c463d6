//! Judges the database's certificate as `psql` does.
//!
//! PostgreSQL's manual has its readers make certificates that the web's rules refuse: one that is its own authority, or one
//! of X.509 version 1, and either with its host in the common name alone. webpki decides wherever it can read the
//! certificate as a server's. Only those two kinds are traced to their authority here.

use std::net::IpAddr;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{
    CertificateDer, ServerName, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime,
};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use tamarack_rpc::certificate::Facts;
use webpki::RawPublicKeyEntity;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::{BasicConstraints, KeyUsage, NameConstraints};
use x509_cert::{Certificate, Version};

/// The most authorities between a server's certificate and one in `sslrootcert`.
const MOST_INTERMEDIATES: usize = 4;

type Verified<T> = Result<T, Error>;

pub(super) fn read_authorities(path: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let bytes = std::fs::read(path).map_err(|error| format!("cannot read {path}: {error}"))?;
    let text = tamarack_host::text::decode(&bytes).map_err(|error| format!("cannot read {path}: {error}"))?;
    tamarack_rpc::trust::certificates(&text).map_err(|reason| format!("{path}, the sslrootcert, {reason}"))
}

#[derive(Debug)]
pub(super) struct Verifier {
    /// Without them, the connection is encrypted but the server is not identified.
    pub(super) authorities: Option<Vec<CertificateDer<'static>>>,
    pub(super) checks_name: bool,
    pub(super) algorithms: WebPkiSupportedAlgorithms,
}

fn parse(certificate: &CertificateDer<'_>) -> Verified<Certificate> {
    Ok(Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding)?)
}

fn public_key(certificate: &Certificate) -> Verified<SubjectPublicKeyInfoDer<'static>> {
    let key = certificate.tbs_certificate.subject_public_key_info.to_der();
    Ok(key.map_err(|_| CertificateError::BadEncoding)?.into())
}

/// Whether the holder of `signer` has signed `message`, by one of these `algorithms`.
fn has_signed(
    signer: &Certificate,
    algorithms: &[&dyn SignatureVerificationAlgorithm],
    message: &[u8],
    signature: &[u8],
) -> bool {
    let Ok(key) = public_key(signer) else { return false };
    let Ok(key) = RawPublicKeyEntity::try_from(&key) else { return false };
    algorithms.iter().any(|it| key.verify_signature(*it, message, signature).is_ok())
}

fn check_dates(certificate: &Certificate, now: UnixTime) -> Verified<()> {
    let validity = certificate.tbs_certificate.validity;
    match now.as_secs() {
        now if now < validity.not_before.to_unix_duration().as_secs() => Err(CertificateError::NotValidYet.into()),
        now if now > validity.not_after.to_unix_duration().as_secs() => Err(CertificateError::Expired.into()),
        _ => Ok(()),
    }
}

/// Whether it may sign for a chain with `below` more authorities in it. Limits on names are not checked here, so an
/// authority that has any may not.
fn may_sign(certificate: &Certificate, below: usize) -> bool {
    let it = &certificate.tbs_certificate;
    let has_room = |limit: u8| below <= limit.into();
    matches!(it.get::<BasicConstraints>(), Ok(Some((_, it))) if it.ca && it.path_len_constraint.is_none_or(has_room))
        && it.get::<KeyUsage>().is_ok_and(|usage| usage.is_none_or(|(_, it)| it.key_cert_sign()))
        && matches!(it.get::<NameConstraints>(), Ok(None))
}

/// As in libpq, the common name counts unless an alternative name of the host's own kind is given.
fn check_name(certificate: &CertificateDer<'_>, server: &ServerName<'_>) -> Verified<()> {
    let (host, is_address) = (server.to_str().to_ascii_lowercase(), |name: &str| name.parse::<IpAddr>().is_ok());
    let mut names = Facts::of(certificate).map_err(|_| CertificateError::BadEncoding)?.names;
    if names.iter().all(|it| is_address(it) != is_address(&host)) {
        let subject = parse(certificate)?.tbs_certificate.subject;
        let common = subject.0.iter().flat_map(|it| it.0.iter()).find(|it| it.oid == COMMON_NAME);
        names.extend(common.map(|it| String::from_utf8_lossy(it.value.value()).into_owned()));
    }
    let domain = host.split_once('.').map(|(_, domain)| domain).filter(|_| !is_address(&host));
    let fits = |name: String| name == host || name.strip_prefix("*.").is_some_and(|it| Some(it) == domain);
    if names.iter().map(|it| it.to_ascii_lowercase()).any(fits) {
        return Ok(());
    }
    Err(CertificateError::NotValidForNameContext { expected: server.to_owned(), presented: names }.into())
}

impl Verifier {
    fn has_issued(&self, issuer: &Certificate, certificate: &Certificate) -> bool {
        let Ok(signed) = certificate.tbs_certificate.to_der() else { return false };
        issuer.tbs_certificate.subject == certificate.tbs_certificate.issuer
            && has_signed(issuer, self.algorithms.all, &signed, certificate.signature.raw_bytes())
    }

    /// Follows `certificate` up through `intermediates`, until one of `authorities` is it or has issued it.
    fn trace(
        &self,
        certificate: &Certificate,
        intermediates: &[Certificate],
        authorities: &[Certificate],
        now: UnixTime,
    ) -> Verified<()> {
        let mut link = certificate;
        for below in 0..=MOST_INTERMEDIATES {
            check_dates(link, now)?;
            if authorities.contains(link) {
                return Ok(());
            }
            let mut issuers = authorities.iter().chain(intermediates);
            link = issuers
                .find(|it| may_sign(it, below) && self.has_issued(it, link))
                .ok_or(CertificateError::UnknownIssuer)?;
        }
        Err(CertificateError::UnknownIssuer.into())
    }

    fn check_chain(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        authorities: &[CertificateDer<'static>],
        now: UnixTime,
    ) -> Verified<()> {
        let own = parse(certificate)?;
        if own.tbs_certificate.version == Version::V1 || authorities.contains(certificate) {
            let all = |list: &[CertificateDer<'_>]| list.iter().map(parse).collect::<Verified<Vec<_>>>();
            return self.trace(&own, &all(intermediates)?, &all(authorities)?, now);
        }
        let (certificate, mut roots) = (ParsedCertificate::try_from(certificate)?, RootCertStore::empty());
        roots.add_parsable_certificates(authorities.iter().cloned());
        verify_server_cert_signed_by_trust_anchor(&certificate, &roots, intermediates, now, self.algorithms.all)
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Verified<ServerCertVerified> {
        if let Some(authorities) = &self.authorities {
            self.check_chain(certificate, intermediates, authorities, now)?;
            if self.checks_name {
                check_name(certificate, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        let algorithms = self.algorithms.mapping.iter().find(|(scheme, _)| *scheme == signed.scheme);
        match has_signed(&parse(certificate)?, algorithms.map_or(&[], |it| it.1), message, signed.signature()) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        crypto::verify_tls13_signature_with_raw_key(
            message,
            &public_key(&parse(certificate)?)?,
            signed,
            &self.algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
