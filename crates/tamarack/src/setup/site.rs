//! A few machines and their disks, as `setup` was told of them. It is kept, so that a later run can only add to it.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use serde::{Deserialize, Serialize};
use tamarack_code::Profile;
use tamarack_objects::WriteQuorum;
use tamarack_rpc::identity::check_name;
use tamarack_rpc::meter::COORDINATOR;

use super::Args;
use crate::certs::check_rack;
use crate::daemon::{RELAYER_PORT, address, check_directories};
use crate::shape::{self, ShapeArgs};
use crate::text_file::{read, write_private};

const SITE_FILE: &str = "site.json";
const MOST_NODES: usize = 100_000;
/// The systemd units hide these, make them read-only, or put a folder in their place that is erased at each stop.
const UNFIT_FOLDERS: [&str; 8] = ["/tmp", "/var/tmp", "/run", "/home", "/root", "/usr", "/etc", "/boot"];

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Machine {
    pub(super) name: String,
    pub(super) host: String,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Site {
    pub(super) machines: Vec<Machine>,
    pub(super) data: Vec<PathBuf>,
    profile: String,
    pub(super) write_racks: Option<usize>,
    /// The database's URL.
    pub(super) metadata: Option<String>,
    /// The operator's certificate and its key, as paths on the machines.
    pub(super) https: Option<(PathBuf, PathBuf)>,
    #[serde(default)]
    pub(super) scheme: Scheme,
    #[serde(default)]
    s3_domains: Vec<String>,
    #[serde(default)]
    pub(super) trusted_proxies: Vec<String>,
}

/// What S3 and the dashboard speak, unless the operator has a certificate for them.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Scheme {
    Https,
    Plain,
    /// Plain HTTP, in a site whose file does not say. Its clients would be cut off by a change that nobody asked for.
    #[default]
    Unchosen,
}

pub(super) fn domain(text: &str) -> Result<String, String> {
    let is_label = |label: &str| !label.is_empty() && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
    let name = text.trim().trim_matches('.').to_ascii_lowercase();
    let is_fit = name.split('.').all(is_label) && name.parse::<IpAddr>().is_err();
    is_fit.then_some(name).ok_or_else(|| format!("{text:?} is not a domain, such as s3.example.com"))
}

pub(super) fn machine(text: &str) -> Result<Machine, String> {
    let (name, host) = text.split_once('=').unwrap_or((text, text));
    check_rack(name)
        .and(check_name(&shape::relayer(name, 1).name))
        .map_err(|it| format!("{it}; or write NAME=HOST"))?;
    if name.starts_with(COORDINATOR) {
        return Err(format!("a machine's name cannot start with {COORDINATOR:?}"));
    }
    let is_plain = !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || ".-".contains(c));
    let checked = address(&format!("{host}:{RELAYER_PORT}")).ok().filter(|_| is_plain);
    checked.ok_or_else(|| format!("{host:?} is not a host name or an IPv4 address"))?;
    Ok(Machine { name: name.to_owned(), host: host.to_owned() })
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

impl Site {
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
        let kept_certificate = old.as_ref().filter(|_| scheme.is_none()).and_then(|it| it.https.clone());
        let proxies = args.trusted_proxy.map(|networks| networks.iter().map(ToString::to_string).collect());
        let site = Self {
            machines: args.machine,
            data: args.data,
            profile: profile.to_string(),
            write_racks: args.write_racks.or(old.as_ref().and_then(|it| it.write_racks)),
            metadata: args.metadata.or(old.as_ref().and_then(|it| it.metadata.clone())),
            https: args.https_cert.zip(args.https_key).or(kept_certificate),
            scheme: scheme.or(old.as_ref().map(|it| it.scheme)).unwrap_or(Scheme::Https),
            s3_domains: args.s3_domain.or(old.as_ref().map(|it| it.s3_domains.clone())).unwrap_or_default(),
            trusted_proxies: proxies.or(old.as_ref().map(|it| it.trusted_proxies.clone())).unwrap_or_default(),
        };
        old.map_or(Ok(()), |old| site.check_extends(&old, &file))?;
        ShapeArgs::sized(Some(machines), Some(disks)).resolve(profile, None, MOST_NODES)?;
        site.write_quorum().map(|_| site)
    }

    /// Coordinators and nodes are named by their place in the lists.
    fn check_extends(&self, old: &Self, file: &Path) -> Result<()> {
        let names = |site: &Self| Vec::from_iter(site.machines.iter().map(|it| it.name.clone()));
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

    pub(super) fn profile(&self) -> Result<Profile> {
        Ok(self.profile.parse()?)
    }

    pub(super) fn write_quorum(&self) -> Result<WriteQuorum> {
        WriteQuorum::new(self.write_racks, self.profile()?).map_err(|reason| anyhow!(reason))
    }

    /// The machines' own names are among them, so that no bucket's name can make one of those ambiguous.
    pub(super) fn s3_domains(&self) -> Vec<String> {
        let hosts = self.machines.iter().filter_map(|it| domain(&it.host).ok()).filter(|it| it.contains('.'));
        ["localhost".to_owned()].into_iter().chain(self.s3_domains.iter().cloned()).chain(hosts).collect()
    }

    /// All under which an HTTPS client may reach a coordinator.
    pub(super) fn certified_names(&self) -> Vec<String> {
        let domains = self.s3_domains.iter().flat_map(|it| [it.clone(), format!("*.{it}")]);
        self.coordinator_hosts().into_iter().chain(domains).collect()
    }

    pub(super) fn coordinator_hosts(&self) -> Vec<String> {
        self.machines.iter().map(|it| it.host.clone()).collect()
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
