//! A cluster's authorities, with their keys and what they have revoked.
//!
//! `ca.crt` is what daemons trust, and its first certificate is the one that signs. `ca.key` has a key for each, in any
//! order. It gains a key before `ca.crt` needs that, and loses one afterwards, so a crash between the two does no harm.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, anyhow, ensure};
use pem::{EncodeConfig, LineEnding};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose,
    PKCS_ECDSA_P256_SHA256,
};
use tamarack_rpc::certificate::{Facts, date};
use tamarack_rpc::identity::{AUTHORITY_FILE, Identity};
use tamarack_rpc::trust::{REVOKED, Trust, certificates, pem_lines, serial_number};
use tamarack_terminal::text_file::{read, write_private};
use tamarack_terminal::units::{now_unix_ms, time};

const KEY_FILE: &str = "ca.key";
const LIFETIME: Duration = Duration::from_secs(20 * 365 * 24 * 3600);
/// A certificate is good from this long before it is made, for machines whose clocks are slow.
const BACKDATING: Duration = Duration::from_secs(24 * 3600);

struct Authority {
    pem: String,
    facts: Facts,
    key: KeyPair,
}

/// A daemon's new certificate and its key, as PEM.
pub(super) struct Signed {
    pub(super) certificate: String,
    pub(super) key: String,
}

pub(super) struct Authorities {
    folder: PathBuf,
    all: Vec<Authority>,
    revoked: BTreeMap<String, u64>,
}

/// rcgen would choose P-384, for which ring has no fast code, and every connection pays for it.
fn new_key() -> Result<KeyPair> {
    Ok(KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?)
}

/// Of the first certificate in PEM text.
pub(super) fn facts(pem: &str) -> Result<Facts, String> {
    Facts::of(&certificates(pem)?[0])
}

/// Each block of the PEM text of `file`, as text of its own.
fn pem_blocks(text: &str, file: &Path) -> Result<Vec<String>> {
    let blocks = pem::parse_many(text).with_context(|| format!("{} has a damaged PEM block", file.display()))?;
    let config = EncodeConfig::new().set_line_ending(LineEnding::LF);
    Ok(blocks.iter().map(|block| pem::encode_config(block, config)).collect())
}

fn params(name: &str, names: Vec<String>, issued_unix_ms: u64, lifetime: Duration) -> Result<CertificateParams> {
    let mut params = CertificateParams::new(names)?;
    let now = SystemTime::now();
    params.distinguished_name.push(DnType::CommonName, name);
    params.serial_number = Some(serial_number(issued_unix_ms, rand::random()).into());
    params.not_before = (now - BACKDATING).into();
    params.not_after = (now + lifetime).into();
    Ok(params)
}

impl Authorities {
    /// With none yet, and nothing written.
    pub(super) fn new(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), all: Vec::new(), revoked: BTreeMap::new() }
    }

    pub(super) fn open(folder: &Path) -> Result<Self> {
        let file = folder.join(AUTHORITY_FILE);
        let key_file = folder.join(KEY_FILE);
        let text = pem_lines(&read(&file)?);
        let broken = |reason| anyhow!("{} {reason}", file.display());
        let revoked = Trust::parse(&text).map_err(broken)?.revoked;
        let keys = pem_blocks(&pem_lines(&read(&key_file)?), &key_file)?;
        let authority = |pem: String| {
            let facts = facts(&pem).map_err(broken)?;
            let key = keys
                .iter()
                .filter_map(|it| KeyPair::from_pem(it).ok())
                .find(|it| it.public_key_raw() == facts.public_key);
            let key = key.with_context(|| format!("{} lacks the key of {:?}", key_file.display(), facts.subject))?;
            Ok(Authority { pem, facts, key })
        };
        let all = pem_blocks(&text, &file)?.into_iter().map(authority).collect::<Result<_>>()?;
        Ok(Self { folder: folder.to_owned(), all, revoked })
    }

    /// What every daemon's `ca.crt` should hold.
    pub(super) fn trust(&self) -> String {
        let revocations = self.revoked.iter().map(|(name, unix_ms)| format!("{REVOKED} {name} {unix_ms}\n"));
        self.all.iter().map(|it| it.pem.clone()).chain(revocations).collect()
    }

    /// The one that signs comes first.
    pub(super) fn names(&self) -> Vec<&str> {
        self.all.iter().map(|it| &*it.facts.subject).collect()
    }

    fn save_trust(&self) -> Result<()> {
        write_private(&self.folder.join(AUTHORITY_FILE), &self.trust())
    }

    fn save_keys(&self) -> Result<()> {
        write_private(
            &self.folder.join(KEY_FILE),
            &self.all.iter().map(|it| it.key.serialize_pem()).collect::<String>(),
        )
    }

    /// Whether the one that signs is the newest.
    pub(super) fn is_switched(&self) -> bool {
        self.all.iter().all(|it| it.facts.status.issued_unix_ms <= self.all[0].facts.status.issued_unix_ms)
    }

    /// Makes one that is trusted, and signs only if it is the first.
    pub(super) fn add(&mut self) -> Result<()> {
        let issued = self.all.iter().map(|it| it.facts.status.issued_unix_ms + 1).fold(now_unix_ms(), u64::max);
        let name = format!("Tamarack authority {} {:04x}", &time(issued)[..10], rand::random::<u16>());
        let mut params = params(&name, Vec::new(), issued, LIFETIME)?;
        let key = new_key()?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let pem = params.self_signed(&key)?.pem();
        self.all.push(Authority { facts: facts(&pem).map_err(|reason| anyhow!(reason))?, pem, key });
        self.save_keys().and_then(|()| self.save_trust())
    }

    /// Makes the newest authority the one that signs.
    pub(super) fn switch(&mut self) -> Result<()> {
        self.all.sort_by_key(|it| std::cmp::Reverse(it.facts.status.issued_unix_ms));
        self.save_trust()
    }

    /// Keeps only the one that signs.
    pub(super) fn retire(&mut self) -> Result<()> {
        self.all.truncate(1);
        self.save_trust().and_then(|()| self.save_keys())
    }

    /// Ends the certificates that these daemons have had. Each comes with the time of issue of its latest one. If a
    /// fast clock has put that in the future, revoking only up to now would miss it.
    pub(super) fn revoke<'a>(&mut self, daemons: impl Iterator<Item = (&'a Identity, u64)>) -> Result<()> {
        self.revoked.extend(daemons.map(|(daemon, issued)| (daemon.full_name(), issued.max(now_unix_ms()))));
        self.save_trust()
    }

    pub(super) fn is_revoked(&self, daemon: &Identity, issued_unix_ms: u64) -> bool {
        self.revoked.get(&daemon.full_name()).is_some_and(|until| issued_unix_ms <= *until)
    }

    /// Makes a key, and a certificate for it with these `names`.
    pub(super) fn sign(&self, daemon: &Identity, names: Vec<String>, lifetime: Duration) -> Result<Signed> {
        let Authority { facts, key: signing_key, .. } = &self.all[0];
        let end = facts.status.expires_unix_ms;
        ensure!(
            SystemTime::now() + lifetime <= UNIX_EPOCH + Duration::from_millis(end),
            "a certificate cannot outlast its authority, which ends at {}; give a shorter --lifetime, or begin to replace that with --authority add",
            date(end)
        );
        let issued = self.revoked.get(&daemon.full_name()).map_or(0, |until| until + 1).max(now_unix_ms());
        let mut subject = params(&daemon.name, names, issued, lifetime)?;
        let key = new_key()?;
        subject.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        subject.use_authority_key_identifier_extension = true;
        let issuer = Issuer::new(params(&facts.subject, Vec::new(), 0, lifetime)?, signing_key);
        Ok(Signed { certificate: subject.signed_by(&key, &issuer)?.pem(), key: key.serialize_pem() })
    }
}
