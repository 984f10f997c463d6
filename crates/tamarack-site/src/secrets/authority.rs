//! A cluster's authorities, with their keys and what they have revoked.
//!
//! `ca.crt` is what daemons trust, and its first certificate is the one that signs. `ca.key` has a key for each, in any
//! order. It gains a key before `ca.crt` needs that, and loses one afterwards, so a crash between the two does no harm.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow, ensure};
use tamarack_rpc::certificate::date;
use tamarack_rpc::identity::{ANY_SERVER_NAME, AUTHORITY_FILE, Identity, Role};
use tamarack_rpc::signer::{Signed, Signer};
use tamarack_rpc::trust::{REVOKED, Trust};
use tamarack_terminal::text_file::{read, write_private};
use tamarack_terminal::units::now_unix_ms;

const KEY_FILE: &str = "ca.key";

pub(super) struct Authorities {
    folder: PathBuf,
    all: Vec<Signer>,
    revoked: BTreeMap<String, u64>,
}

/// The names in a daemon's certificate. A coordinator's also has the `hosts` under which clients reach it.
pub(crate) fn certified_names<'a>(daemon: &'a Identity, hosts: impl Iterator<Item = &'a String>) -> Vec<String> {
    let mut names = vec![daemon.full_name(), daemon.server_name(), ANY_SERVER_NAME.to_owned()];
    if daemon.role == Role::Coordinator {
        for name in ["localhost", "127.0.0.1", &daemon.name].into_iter().chain(hosts.map(|it| &**it)) {
            names.extend((!names.iter().any(|it| it == name)).then(|| name.to_owned()));
        }
    }
    names
}

impl Authorities {
    /// With none yet, and nothing written.
    pub(super) fn new(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), all: Vec::new(), revoked: BTreeMap::new() }
    }

    pub(super) fn open(folder: &Path) -> Result<Self> {
        let file = folder.join(AUTHORITY_FILE);
        let key_file = folder.join(KEY_FILE);
        let Trust { authorities, revoked, .. } =
            Trust::parse(&read(&file)?).map_err(|reason| anyhow!("{} {reason}", file.display()))?;
        let keys = read(&key_file)?;
        let authority = |(number, certificate)| {
            Signer::find(certificate, &keys).with_context(|| {
                format!("{} lacks the key of certificate {number} of {}", key_file.display(), file.display())
            })
        };
        let all = (1..).zip(&authorities).map(authority).collect::<Result<_>>()?;
        Ok(Self { folder: folder.to_owned(), all, revoked })
    }

    /// What every daemon's `ca.crt` should hold.
    pub(super) fn trust(&self) -> String {
        let revocations = self.revoked.iter().map(|(name, unix_ms)| format!("{REVOKED} {name} {unix_ms}\n"));
        self.all.iter().map(|it| it.to_text().certificate).chain(revocations).collect()
    }

    /// The one that signs comes first.
    pub(super) fn names(&self) -> Vec<&str> {
        self.all.iter().map(|it| &*it.facts.subject).collect()
    }

    fn save_trust(&self) -> Result<()> {
        write_private(&self.folder.join(AUTHORITY_FILE), &self.trust())
    }

    fn save_keys(&self) -> Result<()> {
        write_private(&self.folder.join(KEY_FILE), &self.all.iter().map(|it| it.to_text().key).collect::<String>())
    }

    /// Whether the one that signs is the newest.
    pub(super) fn is_switched(&self) -> bool {
        self.all.iter().all(|it| it.facts.status.issued_unix_ms <= self.all[0].facts.status.issued_unix_ms)
    }

    /// Makes one that is trusted, and signs only if it is the first.
    pub(super) fn add(&mut self) -> Result<()> {
        let issued = self.all.iter().map(|it| it.facts.status.issued_unix_ms + 1).fold(now_unix_ms(), u64::max);
        self.all.push(Signer::new_authority(issued).map_err(Error::msg)?);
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

    /// Makes a key, and a certificate for it with these `names`. It renews itself, unless the authority is too old for that.
    pub(super) fn sign(&self, daemon: &Identity, names: &[String], lifetime: Duration) -> Result<Signed> {
        let authority = &self.all[0];
        let end = authority.facts.status.expires_unix_ms;
        ensure!(
            u128::from(now_unix_ms()) + lifetime.as_millis() <= end.into(),
            "a certificate cannot outlast its authority, which ends at {}; give a shorter --lifetime, or begin to replace that with --authority add",
            date(end)
        );
        let issued = self.revoked.get(&daemon.full_name()).map_or(0, |until| until + 1).max(now_unix_ms());
        let issuer = authority
            .facts
            .may_have_issuers
            .then(|| authority.new_issuer_for(names, issued))
            .transpose()
            .map_err(Error::msg)?;
        issuer.as_ref().unwrap_or(authority).certify(&daemon.name, names, issued, lifetime).map_err(Error::msg)
    }
}
