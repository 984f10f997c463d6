//! Signing certificates.
//!
//! A cluster's *authority* signs an *issuer* for each daemon or machine, and that signs the certificates which are shown in
//! handshakes. A daemon holds its issuer's key, so it renews its certificate by itself. An issuer lasts as long as the
//! authority, and revoking it ends all that it has signed or ever will.

use std::net::IpAddr;
use std::time::{Duration, UNIX_EPOCH};

use pem::{EncodeConfig, LineEnding, Pem};
use rcgen::{
    BasicConstraints, CertificateParams, CidrSubnet, DnType, ExtendedKeyUsagePurpose, GeneralSubtree, IsCa, Issuer,
    KeyPair, KeyUsagePurpose, NameConstraints, PKCS_ECDSA_P256_SHA256,
};
use rustls::pki_types::CertificateDer;
use tamarack_host::Host;

use crate::certificate::{Facts, date};
use crate::trust::{certificates, pem_lines, serial_number};

/// How long a daemon's certificate lasts, unless an operator says otherwise.
pub const LIFETIME: Duration = Duration::from_secs(730 * DAY_MS / 1000);
const DAY_MS: u64 = 24 * 3600 * 1000;
const AUTHORITY_LIFETIME_MS: u64 = 20 * 365 * DAY_MS;
/// A new authority or issuer is good from this long ago, for machines whose clocks are slow.
const BACKDATING_MS: u64 = DAY_MS;
/// How far ahead a certificate that a daemon signs itself is good, at most. The rest of [`LONGEST_VALIDITY_MS`] lies in the past,
/// so that the others accept it though the daemon's clock is a year fast.
pub const RENEWAL_LIFETIME: Duration = Duration::from_secs(365 * DAY_MS / 1000);
/// Apple's clients refuse a certificate that is good for over 825 days.
const LONGEST_VALIDITY_MS: u64 = 820 * DAY_MS;

/// Certificates and their keys, as PEM.
#[derive(Clone, PartialEq, Eq)]
pub struct Signed {
    /// The holder's own comes first.
    pub certificate: String,
    /// In the same order.
    pub key: String,
}

/// An authority or an issuer, with its key.
pub struct Signer {
    /// Its certificate.
    pub certificate: CertificateDer<'static>,
    /// What that says.
    pub facts: Facts,
    key: KeyPair,
}

type Result<T, E = String> = std::result::Result<T, E>;

fn explain(error: rcgen::Error) -> String {
    format!("cannot make a certificate: {error}")
}

/// rcgen would choose P-384, for which ring has no fast code, and every connection pays for it.
fn new_key() -> Result<KeyPair> {
    KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256).map_err(explain)
}

fn now_ms() -> u64 {
    Host::real().clock_unix_ms()
}

fn params(subject: &str, names: &[String], issued_unix_ms: u64, valid_ms: [u64; 2]) -> Result<CertificateParams> {
    let mut params = CertificateParams::new(names).map_err(explain)?;
    params.distinguished_name.push(DnType::CommonName, subject);
    params.serial_number = Some(serial_number(issued_unix_ms, rand::random()).into());
    [params.not_before, params.not_after] = valid_ms.map(|ms| (UNIX_EPOCH + Duration::from_millis(ms)).into());
    params.use_authority_key_identifier_extension = true;
    Ok(params)
}

/// For a certificate that signs others, with up to `depth` more such between it and a daemon's.
fn signing(mut params: CertificateParams, depth: u8) -> CertificateParams {
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(depth));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    params
}

/// Keeps an issuer to `names`. One that has an address among them is left free to sign any address, since BoringSSL, and so
/// most gRPC clients, would refuse a certificate with an address under any constraint on addresses.
fn only_for(names: &[String]) -> NameConstraints {
    let (addresses, hosts): (Vec<_>, Vec<_>) = names.iter().partition(|name| name.parse::<IpAddr>().is_ok());
    let subtree = |host: &String| GeneralSubtree::DnsName(host.trim_start_matches("*.").to_owned());
    let every_address = [CidrSubnet::from_v4_prefix([0; 4], 0), CidrSubnet::from_v6_prefix([0; 16], 0)];
    NameConstraints {
        permitted_subtrees: hosts.into_iter().map(subtree).collect(),
        excluded_subtrees: every_address
            .into_iter()
            .filter(|_| addresses.is_empty())
            .map(GeneralSubtree::IpAddress)
            .collect(),
    }
}

impl Signer {
    fn new(certificate: &rcgen::Certificate, key: KeyPair) -> Result<Self> {
        Ok(Self { facts: Facts::of(certificate.der())?, certificate: certificate.der().clone(), key })
    }

    /// `certificate`, if its key is among those in the PEM text `keys`.
    pub fn find(certificate: &CertificateDer<'static>, keys: &str) -> Option<Self> {
        let facts = Facts::of(certificate).ok()?;
        let blocks = pem::parse_many(pem_lines(keys)).ok()?;
        let mut keys = blocks.iter().filter_map(|block| KeyPair::try_from(block.contents()).ok());
        let key = keys.find(|key| key.public_key_raw() == facts.public_key)?;
        Some(Self { certificate: certificate.clone(), facts, key })
    }

    /// Reads what [`to_text`](Self::to_text) gives.
    pub fn from_text(Signed { certificate, key }: &Signed) -> Result<Self> {
        Self::find(&certificates(certificate)?[0], key).ok_or_else(|| "has a certificate without its key".into())
    }

    /// Its certificate and its key.
    pub fn to_text(&self) -> Signed {
        let block = Pem::new("CERTIFICATE", self.certificate.to_vec());
        let certificate = pem::encode_config(&block, EncodeConfig::new().set_line_ending(LineEnding::LF));
        Signed { certificate, key: self.key.serialize_pem() }
    }

    fn self_signed(subject: &str, issued_unix_ms: u64, depth: u8) -> Result<Self> {
        let valid_ms = [now_ms().saturating_sub(BACKDATING_MS), now_ms() + AUTHORITY_LIFETIME_MS];
        let key = new_key()?;
        let certificate =
            signing(params(subject, &[], issued_unix_ms, valid_ms)?, depth).self_signed(&key).map_err(explain)?;
        Self::new(&certificate, key)
    }

    /// A new authority.
    pub fn new_authority(issued_unix_ms: u64) -> Result<Self> {
        let subject = format!("Tamarack authority {} {:04x}", &date(issued_unix_ms)[..10], rand::random::<u16>());
        Self::self_signed(&subject, issued_unix_ms, 1)
    }

    /// A new issuer for all the daemons of a machine. No authority has [endorsed](Self::endorse) it yet.
    pub fn new_issuer() -> Result<Self> {
        Self::self_signed(&Facts::new_issuers_name(), now_ms(), 0)
    }

    fn sign(&self, subject: &CertificateParams, key: &KeyPair) -> Result<rcgen::Certificate> {
        let own = Issuer::new(params(&self.facts.subject, &[], 0, [0, 0])?, &self.key);
        subject.signed_by(key, &own).map_err(explain)
    }

    /// The same `issuer`, with a certificate from this authority.
    pub fn endorse(&self, issuer: Self) -> Result<Self> {
        let Facts { subject, status, starts_unix_ms, .. } = &issuer.facts;
        let valid_ms = [*starts_unix_ms, self.facts.status.expires_unix_ms];
        let certificate =
            self.sign(&signing(params(subject, &[], status.issued_unix_ms, valid_ms)?, 0), &issuer.key)?;
        Self::new(&certificate, issuer.key)
    }

    /// A new issuer under this authority, which can sign only for `names`. It carries the first of them, and so is revoked
    /// together with that daemon.
    pub fn new_issuer_for(&self, names: &[String], issued_unix_ms: u64) -> Result<Self> {
        let valid_ms = [now_ms().saturating_sub(BACKDATING_MS), self.facts.status.expires_unix_ms];
        let mut subject = signing(params(&Facts::new_issuers_name(), &names[..1], issued_unix_ms, valid_ms)?, 0);
        subject.name_constraints = Some(only_for(names));
        let key = new_key()?;
        Self::new(&self.sign(&subject, &key)?, key)
    }

    /// A new key for the daemon `name`, with a certificate for its `names`. An issuer adds its own two, so that the daemon
    /// can do this again.
    pub fn certify(&self, name: &str, names: &[String], issued_unix_ms: u64, lifetime: Duration) -> Result<Signed> {
        let end = now_ms().saturating_add(lifetime.as_millis() as u64).min(self.facts.status.expires_unix_ms);
        let start = end
            .saturating_sub(LONGEST_VALIDITY_MS)
            .min(now_ms().saturating_sub(BACKDATING_MS))
            .max(self.facts.starts_unix_ms);
        let mut subject = params(name, names, issued_unix_ms, [start, end])?;
        subject.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let key = new_key()?;
        let mut signed = Signed { certificate: self.sign(&subject, &key)?.pem(), key: key.serialize_pem() };
        if self.facts.is_issuer() {
            let own = self.to_text();
            signed.certificate += &own.certificate;
            signed.key += &own.key;
        }
        Ok(signed)
    }
}
