//! A few machines and their disks, as `setup` was told of them. It is kept, so that a later run can only add to it.

use std::collections::BTreeSet;

use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tamarack_code::Profile;
use tamarack_terminal::text_file::{read, write_private};

use super::args::{Args, Machine, domain};
use crate::model::values::check_directories;
use crate::model::{Rack, ShapeArgs, Site};

const SITE_FILE: &str = "site.json";
const MOST_NODES: usize = 100_000;
/// The systemd units hide these, make them read-only, or put a folder in their place that is erased at each stop.
const UNFIT_FOLDERS: [&str; 8] = ["/tmp", "/var/tmp", "/run", "/home", "/root", "/usr", "/etc", "/boot"];

#[derive(Serialize, Deserialize)]
pub(super) struct Inventory {
    pub(super) machines: Vec<Machine>,
    pub(super) data: Vec<PathBuf>,
    profile: String,
    write_racks: Option<usize>,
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

/// The profile with the fewest parities that the help of `--profile` describes.
fn choose_profile(machines: usize, disks: usize) -> Option<Profile> {
    let shapes = (2..=machines.min(10)).rev().flat_map(|racks| (2..=disks.min(8)).map(move |width| (racks, width)));
    let profile = |(racks, width): (usize, usize)| {
        Profile::new(racks, width, width - 1, racks - if machines < 5 { 1 } else { 2 }, racks - 1).ok()
    };
    shapes.filter_map(profile).min_by_key(|it| it.shards() * 1000 / it.data_shards())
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
        let disks = args.data.len();
        let names: BTreeSet<&String> = args.machine.iter().map(|it| &it.name).collect();
        let hosts: BTreeSet<&String> = args.machine.iter().map(|it| &it.host).collect();
        ensure!(names.len() == machines && hosts.len() == machines, "each machine needs its own name and address");
        check_disks(&args.data)?;
        let profile = args.profile.or(old.as_ref().map(Self::profile).transpose()?);
        let profile = profile.or_else(|| choose_profile(machines, disks)).context(
            "a cluster needs at least two machines with two disks each; on one machine, run `tamarack standalone`",
        )?;
        let scheme = (args.https.then_some(Scheme::Https)).or(args.plain_http.then_some(Scheme::Plain));
        let given_certificate =
            args.https_cert.zip(args.https_key).map(|(certificate, key)| HttpsFiles { certificate, key });
        let kept_certificate = old.as_ref().filter(|_| scheme.is_none()).and_then(|it| it.https.clone());
        let proxies = args.trusted_proxy.map(|networks| networks.iter().map(ToString::to_string).collect());
        let inventory = Self {
            machines: args.machine,
            data: args.data,
            profile: profile.to_string(),
            write_racks: args.write_racks.or(old.as_ref().and_then(|it| it.write_racks)),
            metadata: args.metadata.or(old.as_ref().and_then(|it| it.metadata.clone())),
            https: given_certificate.or(kept_certificate),
            scheme: scheme.or(old.as_ref().map(|it| it.scheme)).unwrap_or(Scheme::Https),
            s3_domains: args.s3_domain.or(old.as_ref().map(|it| it.s3_domains.clone())).unwrap_or_default(),
            trusted_proxies: proxies.or(old.as_ref().map(|it| it.trusted_proxies.clone())).unwrap_or_default(),
        };
        old.map_or(Ok(()), |old| inventory.check_extends(&old, &file))?;
        ShapeArgs::sized(Some(machines), Some(disks)).resolve(profile, None, MOST_NODES)?;
        inventory.site()?.write_quorum()?;
        Ok(inventory)
    }

    /// Coordinators and nodes are named by their place in the lists, so a change of order would give a daemon the data
    /// of another.
    fn check_extends(&self, old: &Self, file: &Path) -> Result<()> {
        let names = |inventory: &Self| Vec::from_iter(inventory.machines.iter().map(|it| it.name.clone()));
        let advice = format!("; if that cluster was never started, delete {}", file.display());
        ensure!(names(self).starts_with(&names(old)), "--machine must begin with {}{advice}", names(old).join(" "));
        ensure!(self.data.starts_with(&old.data), "--data must begin with {:?}{advice}", old.data);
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

    fn profile(&self) -> Result<Profile> {
        Ok(self.profile.parse()?)
    }

    /// Each machine is a rack, and has a coordinator.
    pub(super) fn site(&self) -> Result<Site> {
        let racks = self.machines.iter().map(|machine| Rack::new(machine.name.clone(), 1, self.data.len())).collect();
        Ok(Site::new(self.profile()?, self.machines.len(), racks).with_write_racks(self.write_racks))
    }

    /// The machines' own names are among them. Otherwise `m1.example.com` would be taken for the bucket `m1` of the
    /// domain `example.com`.
    pub(super) fn s3_domains(&self) -> Vec<String> {
        let hosts = self.machines.iter().filter_map(|it| domain(&it.host).ok()).filter(|it| it.contains('.'));
        ["localhost".to_owned()].into_iter().chain(self.s3_domains.iter().cloned()).chain(hosts).collect()
    }

    /// Every name under which an HTTPS client may reach a coordinator.
    pub(super) fn certified_names(&self) -> Vec<String> {
        let domains = self.s3_domains.iter().flat_map(|it| [it.clone(), format!("*.{it}")]);
        self.machines.iter().map(|it| it.host.clone()).chain(domains).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_shape_of_two_by_two_or_more_gets_a_profile_that_fits_and_spares_a_machine() {
        for (machines, disks) in (1..40).flat_map(|machines| (1..14).map(move |disks| (machines, disks))) {
            let profile = choose_profile(machines, disks);
            assert_eq!(profile.is_some(), machines > 1 && disks > 1, "{machines} of {disks}");
            let spare = if machines < 5 { 1 } else { 2 };
            assert!(profile.is_none_or(|it| it.racks() <= machines
                && it.width() <= disks
                && it.racks() - it.data_racks() == spare));
        }
        assert_eq!(choose_profile(3, 4).unwrap().to_string(), "racks=3,width=4,locality=3,data-racks=2,helpers=2");
    }
}
