//! A cluster's folder of secrets. Each change can be made again, if it was cut short.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use tamarack_objects::{RootKey, RootKeys};
use tamarack_rpc::certificate::Facts;
use tamarack_rpc::certified::Certified;
use tamarack_rpc::credentials::files;
use tamarack_rpc::identity::{AUTHORITY_FILE, Identity, Role};
use tamarack_rpc::signer::{LIFETIME, Signed};
use tamarack_rpc::trust::certificates;
use tamarack_terminal::text_file::{read, write_private};
use tamarack_terminal::units::now_unix_ms;

use super::authority::{Authorities, certified_names};
use super::root_key::ROOT_KEY_FILE;
use crate::model::names::AUTHORITY_FOLDER;

/// What new certificates get.
#[derive(Clone, Copy)]
pub(super) struct Terms<'a> {
    /// Further names for a coordinator.
    pub(super) hosts: &'a [String],
    pub(super) lifetime: Duration,
}

pub(super) struct Secrets {
    directory: PathBuf,
    authorities: Authorities,
    issued: BTreeMap<Identity, Facts>,
    /// Two commands at once would each undo the other's change.
    _lock: File,
}

fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
    let paths = fs::read_dir(folder).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    paths.with_context(|| format!("cannot read {}", folder.display()))
}

/// The racks' folders, and the coordinators'.
fn folders(directory: &Path) -> Result<Vec<PathBuf>> {
    let is_rack = |it: &PathBuf| !it.ends_with(AUTHORITY_FOLDER) && it.join(AUTHORITY_FILE).exists();
    Ok(entries(directory)?.into_iter().filter(is_rack).collect())
}

/// Every daemon that has a certificate in its place. Other files are the operator's.
pub(super) fn issued(directory: &Path) -> Result<BTreeMap<Identity, Facts>> {
    let mut issued = BTreeMap::new();
    for folder in folders(directory)? {
        for path in entries(&folder)?.into_iter().filter(|it| it.extension().is_some_and(|it| it == "crt")) {
            let pem = read(&path)?;
            let broken = |reason| anyhow!("{} {reason}; delete it, and a new one can be made", path.display());
            let chain = certificates(&pem).map_err(broken)?;
            let holder = Identity::of_certificate(&chain[0]);
            if let Some(holder) = holder.filter(|it| files(&directory.join(&it.rack), &it.name)[0] == path) {
                issued.insert(holder, Facts::of_chain(&chain).map_err(broken)?);
            }
        }
    }
    Ok(issued)
}

impl Secrets {
    pub(super) fn open(directory: &Path) -> Result<Self> {
        let folder = directory.join(AUTHORITY_FOLDER);
        ensure!(
            folder.join(AUTHORITY_FILE).exists(),
            "there is no {}; give the folder that has it, such as DIR/secrets",
            folder.display()
        );
        Self::open_or_make(directory)
    }

    pub(super) fn open_or_make(directory: &Path) -> Result<Self> {
        let lock =
            || fs::create_dir_all(directory).and_then(|()| File::open(directory)).and_then(|it| it.lock().map(|()| it));
        let _lock = lock().with_context(|| format!("cannot use {}", directory.display()))?;
        let folder = directory.join(AUTHORITY_FOLDER);
        let name = directory.display();
        let authorities = if folder.join(AUTHORITY_FILE).exists() {
            Authorities::open(&folder)?
        } else {
            ensure!(
                folders(directory)?.is_empty(),
                "{name} has certificates but not their authority; put its {AUTHORITY_FOLDER} folder back"
            );
            let mut first = Authorities::new(&folder);
            first.add().map(|()| first)?
        };
        let issued = issued(directory)?;
        // Handing out a `ca.crt` from an old backup, or from another cluster, would cut the daemons off.
        if let Some((daemon, _)) = issued.iter().find(|(_, it)| !authorities.names().contains(&&*it.status.authority)) {
            bail!(
                "the certificate of {} in {name} is from an authority that {} does not have; put the right one back",
                daemon.name,
                folder.display()
            );
        }
        Ok(Self { directory: directory.to_owned(), authorities, issued, _lock })
    }

    pub(super) fn folders(&self) -> Result<Vec<PathBuf>> {
        folders(&self.directory)
    }

    fn files(&self, daemon: &Identity) -> [PathBuf; 2] {
        files(&self.directory.join(&daemon.rack), &daemon.name)
    }

    /// The daemons that these names of daemons and racks stand for, or with no names all.
    pub(super) fn select(&self, names: &[String]) -> Result<Vec<Identity>> {
        let means = |name: &String, daemon: &Identity| {
            daemon.name == *name || (daemon.rack == *name && daemon.role != Role::Coordinator)
        };
        if let Some(name) = names.iter().find(|name| !self.issued.keys().any(|daemon| means(name, daemon))) {
            bail!("{} has no certificate of a daemon or a rack {name:?}", self.directory.display());
        }
        Ok(self
            .issued
            .keys()
            .filter(|daemon| names.is_empty() || names.iter().any(|name| means(name, daemon)))
            .cloned()
            .collect())
    }

    /// Gives every folder, and those of `daemons`, the authorities' `ca.crt`.
    fn hand_out(&self, daemons: &[Identity]) -> Result<()> {
        let trust = self.authorities.trust();
        let new = daemons.iter().map(|it| self.directory.join(&it.rack));
        let files = self.folders()?.into_iter().chain(new).map(|folder| folder.join(AUTHORITY_FILE));
        files.filter(|file| read(file).ok().as_ref() != Some(&trust)).try_for_each(|file| write_private(&file, &trust))
    }

    fn is_good(&self, daemon: &Identity, terms: Terms<'_>) -> bool {
        let [file, key_file] = self.files(daemon);
        let Some(Facts { status, names, .. }) = self.issued.get(daemon) else { return false };
        // A key may have been moved to its daemon's machine. One that is here and does not fit is from a renewal that was cut short.
        let fits = |key: String| {
            let certified = read(&file).ok().and_then(|pem| Certified::parse((&file, &pem), (&key_file, &key)).ok());
            certified.is_some_and(|it| now_unix_ms() < it.status.renew_unix_ms)
        };
        now_unix_ms() < status.renew_unix_ms
            && (daemon.role != Role::Coordinator || terms.hosts.iter().all(|host| names.contains(host)))
            && !self.authorities.is_revoked(daemon, status.issued_unix_ms)
            && read(&key_file).map_or(true, fits)
    }

    /// Makes whatever is missing, renews what is due or lacks a name, and returns the names of the daemons that got a certificate.
    pub(super) fn provide(&mut self, daemons: &[Identity], terms: Terms<'_>) -> Result<Vec<String>> {
        for daemon in daemons {
            ensure!(!["ca", "root"].contains(&&*daemon.name), "a daemon cannot be named {:?}", daemon.name);
            let [file, _] = self.files(daemon);
            ensure!(
                self.issued.contains_key(daemon) || !file.exists(),
                "{} is another daemon's; choose another name",
                file.display()
            );
        }
        self.hand_out(daemons)?;
        let root_key = daemons
            .iter()
            .find(|it| it.role == Role::Coordinator)
            .map(|it| self.directory.join(&it.rack).join(ROOT_KEY_FILE));
        if let Some(file) = root_key.filter(|it| !it.exists()) {
            write_private(&file, &RootKeys::from(RootKey::generate()).to_text())?;
        }
        self.renew(&Vec::from_iter(daemons.iter().filter(|it| !self.is_good(it, terms)).cloned()), terms)
    }

    /// A certificate keeps the names that it had. It gets a new key and a new issuer.
    pub(super) fn renew(&mut self, daemons: &[Identity], terms: Terms<'_>) -> Result<Vec<String>> {
        for daemon in daemons {
            let old = self.issued.get(daemon).into_iter().flat_map(|it| &it.names);
            let names = certified_names(daemon, old.chain(terms.hosts));
            let Signed { certificate, key } = self.authorities.sign(daemon, &names, terms.lifetime)?;
            let [file, key_file] = self.files(daemon);
            write_private(&key_file, &key).and_then(|()| write_private(&file, &certificate))?;
        }
        Ok(daemons.iter().map(|it| it.name.clone()).collect())
    }

    /// Also deletes the daemons' files. Otherwise a renewal of all would give them new certificates, and let them in
    /// again.
    pub(super) fn revoke(&mut self, daemons: &[Identity]) -> Result<()> {
        self.authorities.revoke(daemons.iter().map(|it| (it, self.issued[it].status.issued_unix_ms)))?;
        self.hand_out(&[])?;
        let mut files = daemons.iter().flat_map(|it| self.files(it).into_iter().rev()).filter(|it| it.exists());
        files.try_for_each(|file| fs::remove_file(&file).with_context(|| format!("cannot remove {}", file.display())))
    }

    pub(super) fn add_authority(&mut self) -> Result<()> {
        if self.authorities.is_switched() {
            ensure!(
                self.authorities.names().len() == 1,
                "a replacement is under way; finish it with --authority retire"
            );
            self.authorities.add()?;
        }
        self.hand_out(&[])
    }

    /// The daemons whose certificates are not from the authority that signs.
    fn behind(&self) -> Vec<Identity> {
        self.issued
            .iter()
            .filter(|(_, it)| it.status.authority != self.authorities.names()[0])
            .map(|(it, _)| it.clone())
            .collect()
    }

    pub(super) fn switch_authority(&mut self, terms: Terms<'_>) -> Result<Vec<String>> {
        ensure!(self.authorities.names().len() > 1, "there is no new authority; make one with --authority add");
        self.authorities.switch()?;
        self.hand_out(&[])?;
        self.renew(&self.behind(), terms)
    }

    pub(super) fn retire_authorities(&mut self) -> Result<()> {
        ensure!(
            self.authorities.is_switched() && self.behind().is_empty(),
            "the old authority is still in use; run --authority switch first"
        );
        self.authorities.retire()?;
        self.hand_out(&[])
    }
}

/// Makes whatever is missing, and renews what is due. Coordinators are certified for `hosts` too.
pub fn issue(directory: &Path, daemons: &[Identity], hosts: &[String]) -> Result<()> {
    Secrets::open_or_make(directory)?.provide(daemons, Terms { hosts, lifetime: LIFETIME }).map(drop)
}
