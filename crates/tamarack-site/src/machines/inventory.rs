//! A few machines and their disks, as `setup` was told of them. It is kept, so that a later run can only add to it.

use std::collections::BTreeSet;

use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tamarack_cluster::{Hardware, ProfileChoice};
use tamarack_code::Profile;
use tamarack_terminal::text_file::{read, write_private};

use super::args::{Args, Machine};
use crate::model::values::{check_directories, own_domains};
use crate::model::{Rack, Site};

const SITE_FILE: &str = "site.json";
/// The systemd units hide these, make them read-only, or put a folder in their place that is erased at each stop.
const UNFIT_FOLDERS: [&str; 8] = ["/tmp", "/var/tmp", "/run", "/home", "/root", "/usr", "/etc", "/boot"];

#[derive(Serialize, Deserialize)]
pub(super) struct Inventory {
    pub(super) machines: Vec<Machine>,
    /// As `--data` has them.
    data: Vec<PathBuf>,
    profile: String,
    /// The database's URL.
    pub(super) metadata: Option<String>,
    pub(super) https: Option<HttpsFiles>,
    #[serde(default)]
    pub(super) scheme: Scheme,
    #[serde(default)]
    s3_domains: Vec<String>,
    #[serde(default)]
    pub(super) trusted_proxies: Vec<String>,
}

/// The operator's certificate and its key, as paths on the machines. `site.json` has them as a list of two.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "[PathBuf; 2]", into = "[PathBuf; 2]")]
pub(super) struct HttpsFiles {
    pub(super) certificate: PathBuf,
    pub(super) key: PathBuf,
}

impl From<[PathBuf; 2]> for HttpsFiles {
    fn from([certificate, key]: [PathBuf; 2]) -> Self {
        Self { certificate, key }
    }
}

impl From<HttpsFiles> for [PathBuf; 2] {
    fn from(files: HttpsFiles) -> Self {
        [files.certificate, files.key]
    }
}

/// What S3 and the dashboard speak, unless the operator has a certificate for them.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Scheme {
    Https,
    Plain,
    /// Plain HTTP, in a site whose file is older than this choice. Turning TLS on unasked would cut its clients off.
    #[default]
    Unchosen,
}

/// The machine that an entry of `--data` is for, unless it is for all, and its directory.
fn owner_and_directory(entry: &Path) -> (Option<&str>, &Path) {
    let owned = entry.to_str().filter(|_| entry.is_relative()).and_then(|text| text.split_once('='));
    owned.map_or((None, entry), |(machine, directory)| (Some(machine), directory.as_ref()))
}

fn check_disks(data: &[PathBuf]) -> Result<()> {
    check_directories(data)?;
    for path in data {
        let is_plain =
            path.to_str().is_some_and(|it| it == it.trim()) && !path.components().any(|it| it == Component::ParentDir);
        ensure!(path.is_absolute() && is_plain, "--data takes absolute paths, in UTF-8, as they are on the machines");
        if let Some(folder) = UNFIT_FOLDERS.iter().find(|folder| path.starts_with(folder)) {
            anyhow::bail!("the service cannot keep data under {folder}; mount the disks under /mnt or /srv");
        }
    }
    Ok(())
}

impl Inventory {
    /// What `args` leave out is as it was at the last run in their directory.
    pub(super) fn new(mut args: Args) -> Result<Self> {
        let file = args.directory.join(SITE_FILE);
        let load =
            || serde_json::from_str::<Self>(&read(&file)?).with_context(|| format!("cannot use {}", file.display()));
        let old = file.exists().then(load).transpose()?;
        if let Some(old) = &old {
            args.machine = if args.machine.is_empty() { old.machines.clone() } else { args.machine };
            args.data = if args.data.is_empty() { old.data.clone() } else { args.data };
        }
        ensure!(
            !args.machine.is_empty() && !args.data.is_empty(),
            "name the machines with --machine, and their disks with --data"
        );
        let is_fit = |path: &PathBuf| {
            path.is_absolute()
                && path.to_str().is_some()
                && !["/home", "/root", "/tmp"].iter().any(|it| path.starts_with(it))
        };
        ensure!(
            args.https_cert.iter().chain(&args.https_key).all(is_fit),
            "--https-cert and --https-key take absolute paths as they are on the machines, outside /home, /root and /tmp"
        );
        let machines = args.machine.len();
        let names: BTreeSet<&String> = args.machine.iter().map(|it| &it.name).collect();
        let hosts: BTreeSet<&String> = args.machine.iter().map(|it| &it.host).collect();
        ensure!(names.len() == machines && hosts.len() == machines, "each machine needs its own name and address");

        let profile = args.profile.or(old.as_ref().map(Self::profile).transpose()?).unwrap_or(ProfileChoice::Auto);
        let scheme = (args.https.then_some(Scheme::Https)).or(args.plain_http.then_some(Scheme::Plain));
        let given_certificate =
            args.https_cert.zip(args.https_key).map(|(certificate, key)| HttpsFiles { certificate, key });
        let kept_certificate = old.as_ref().filter(|_| scheme.is_none()).and_then(|it| it.https.clone());
        let proxies = args.trusted_proxy.map(|networks| networks.iter().map(ToString::to_string).collect());
        let inventory = Self {
            machines: args.machine,
            data: args.data,
            profile: profile.to_string(),
            metadata: args.metadata.or(old.as_ref().and_then(|it| it.metadata.clone())),
            https: given_certificate.or(kept_certificate),
            scheme: scheme.or(old.as_ref().map(|it| it.scheme)).unwrap_or(Scheme::Https),
            s3_domains: args.s3_domain.or(old.as_ref().map(|it| it.s3_domains.clone())).unwrap_or_default(),
            trusted_proxies: proxies.or(old.as_ref().map(|it| it.trusted_proxies.clone())).unwrap_or_default(),
        };
        old.map_or(Ok(()), |old| inventory.check_extends(&old, &file))?;
        inventory.check()?;
        Ok(inventory)
    }

    /// The data directories of the machine `name`.
    pub(super) fn disks(&self, name: &str) -> Vec<PathBuf> {
        let entries = self.data.iter().map(|entry| owner_and_directory(entry));
        entries
            .filter(|(owner, _)| owner.is_none_or(|it| it == name))
            .map(|(_, directory)| directory.to_owned())
            .collect()
    }

    /// The profile that new buckets get, if the disks are all of one size.
    pub(super) fn expected_profile(&self) -> Result<Profile> {
        self.profile()?.fixed().or(self.hardware().fitted()).context("no profile fits these machines")
    }

    fn hardware(&self) -> Hardware {
        Hardware::of(self.machines.iter().flat_map(|it| self.disks(&it.name).into_iter().map(|_| (&it.name, 1 << 40))))
    }

    fn check(&self) -> Result<()> {
        let mut owners = self.data.iter().filter_map(|entry| owner_and_directory(entry).0);
        if let Some(stranger) = owners.find(|owner| self.machines.iter().all(|it| it.name != *owner)) {
            anyhow::bail!("--data names the machine {stranger:?}, which --machine does not");
        }
        for Machine { name, .. } in &self.machines {
            ensure!(!self.disks(name).is_empty(), "the machine {name} has no disk; add {name}=DIR to --data");
            check_disks(&self.disks(name))?;
        }
        let profile = self.expected_profile()?;
        ensure!(
            self.hardware().holds(profile),
            "too few machines or disks: profile {profile} needs {} machines of {} disks; `tamarack plan` lists what fits",
            profile.racks(),
            profile.width()
        );
        Ok(())
    }

    /// Coordinators and nodes are named by their place in the lists, so a change of order would give a daemon the data
    /// of another.
    fn check_extends(&self, old: &Self, file: &Path) -> Result<()> {
        let names = |inventory: &Self| Vec::from_iter(inventory.machines.iter().map(|it| it.name.clone()));
        let advice = format!("; if that cluster was never started, delete {}", file.display());
        ensure!(names(self).starts_with(&names(old)), "--machine must begin with {}{advice}", names(old).join(" "));
        for Machine { name, .. } in &old.machines {
            let disks = old.disks(name);
            ensure!(
                self.disks(name).starts_with(&disks),
                "--data must begin with {disks:?} for the machine {name}{advice}"
            );
        }
        ensure!(
            self.metadata.is_none() || old.metadata.is_some(),
            "this cluster keeps its metadata on its own machines. Move it with `tamarack migrate`, and then put the URL in {}",
            file.display()
        );
        Ok(())
    }

    pub(super) fn save(&self, directory: &Path) -> Result<()> {
        write_private(&directory.join(SITE_FILE), &(serde_json::to_string_pretty(self)? + "\n"))
    }

    fn profile(&self) -> Result<ProfileChoice> {
        Ok(self.profile.parse()?)
    }

    /// Each machine is a rack, and has a coordinator.
    pub(super) fn site(&self) -> Result<Site> {
        let racks = self
            .machines
            .iter()
            .map(|machine| Rack::new(machine.name.clone(), 1, self.disks(&machine.name).len()))
            .collect();
        Ok(Site::new(self.profile()?, self.machines.len(), racks))
    }

    /// The machines' own names are among them.
    pub(super) fn s3_domains(&self) -> Vec<String> {
        let hosts = own_domains(self.machines.iter().map(|it| &it.host));
        ["localhost".to_owned()].into_iter().chain(self.s3_domains.iter().cloned()).chain(hosts).collect()
    }

    /// Every name under which an HTTPS client may reach a coordinator.
    pub(super) fn certified_names(&self) -> Vec<String> {
        let domains = self.s3_domains.iter().flat_map(|it| [it.clone(), format!("*.{it}")]);
        self.machines.iter().map(|it| it.host.clone()).chain(domains).collect()
    }
}
