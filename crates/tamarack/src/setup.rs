//! `tamarack setup`: for each of a few machines, a script that makes it a rack, with its secrets and systemd units.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::json;
use tamarack_code::Profile;
use tamarack_objects::WriteQuorum;
use tamarack_rpc::identity::{AUTHORITY_FILE, Identity, check_name};
use tamarack_rpc::meter::COORDINATOR;
use toml::Value;

use crate::certs::{ROOT_KEY_FILE, check_rack, issue, read_root_key, write_private};
use crate::daemon::{RELAYER_PORT, address, check_directories, data_directory};
use crate::exports::{DEFAULT_PORT, Ports, exports, shell_word};
use crate::output::Output;
use crate::shape::{self, ShapeArgs};
use crate::text_file::read;

const SCRIPT: &str = include_str!("setup.sh");
const RACK_UNIT: &str = include_str!("../../../deploy/systemd/tamarack-rack@.service");
const COORDINATOR_UNIT: &str = include_str!("../../../deploy/systemd/tamarack-coordinator@.service");
const MOST_NODES: usize = 100_000;
/// With a database, this many of the first machines run a coordinator.
const MOST_COORDINATORS: usize = 3;
const DATABASE_FILE: &str = "metadata.url";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where to keep the secrets and write the scripts. Run it again there to add a machine or a disk
    directory: PathBuf,
    /// Each machine's name, with its address if the others cannot reach it by that name. The first runs the coordinator
    #[arg(long, required = true, num_args = 1.., value_delimiter = ',', value_name = "NAME[=HOST]", value_parser = machine)]
    machine: Vec<Machine>,
    /// A data directory on each disk, the same on every machine
    #[arg(long, required = true, num_args = 1.., value_name = "DIR", value_parser = data_directory())]
    data: Vec<PathBuf>,
    /// The erasure code [default: one that survives a machine, or two of five and more, and then a disk in each other]
    #[arg(long, value_name = "P")]
    profile: Option<Profile>,
    /// The machines that a put needs; see `tamarack coordinator --help` [default: data-racks + 1]
    #[arg(long, value_name = "N")]
    write_racks: Option<usize>,
    /// Keep the metadata in PostgreSQL, and run a coordinator on each of the first three machines
    #[arg(long, env = "TAMARACK_METADATA", hide_env_values = true, value_name = "URL")]
    metadata: Option<String>,
}

#[derive(Clone)]
struct Machine {
    name: String,
    host: String,
}

fn machine(text: &str) -> Result<Machine, String> {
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

/// What one machine gets.
#[derive(Default)]
struct Install {
    commands: Vec<String>,
    units: Vec<String>,
}

impl Install {
    fn write(&mut self, path: &str, (owner, mode): (&str, &str), text: &str) {
        self.commands.push(format!("  write {path} {owner} {mode} {}", shell_word(text)));
    }

    fn secret(&mut self, file: &str, text: &str) {
        self.write(&format!("/etc/tamarack/secrets/{file}"), ("tamarack", "600"), text);
    }

    fn certificate(&mut self, secrets: &Path, daemon: &Identity) -> Result<()> {
        for file in ["crt", "key"].map(|extension| format!("{}.{extension}", daemon.name)) {
            self.secret(&file, &read(&secrets.join(&daemon.rack).join(&file))?);
        }
        Ok(())
    }

    fn service(&mut self, (command, unit): (&str, &str), name: &str, keys: Vec<(&str, Value)>) {
        let config: String = keys.into_iter().map(|(key, value)| format!("{key} = {value}\n")).collect();
        self.write(&format!("/etc/tamarack/{name}.toml"), ("root", "644"), &config);
        self.write(&format!("/etc/systemd/system/tamarack-{command}@.service"), ("root", "644"), unit);
        self.units.push(format!("tamarack-{command}@{name}"));
    }
}

fn everywhere(port: u16) -> Value {
    format!("0.0.0.0:{port}").into()
}

impl Args {
    pub(crate) fn run(self, output: Output) -> Result<()> {
        let (machines, disks) = (self.machine.len(), self.data.len());
        let names: BTreeSet<&String> = self.machine.iter().map(|it| &it.name).collect();
        let hosts: BTreeSet<&String> = self.machine.iter().map(|it| &it.host).collect();
        ensure!(names.len() == machines && hosts.len() == machines, "each machine needs its own name and address");
        check_directories(&self.data)?;
        let is_plain = |path: &PathBuf| path.is_absolute() && path.to_str().is_some_and(|it| it == it.trim());
        ensure!(self.data.iter().all(is_plain), "--data takes absolute paths, in UTF-8, as they are on the machines");
        let profile = self.profile.or_else(|| choose_profile(machines, disks)).context(
            "a cluster needs at least two machines with two disks each; on one machine, run `tamarack standalone`",
        )?;
        ShapeArgs::sized(Some(machines), Some(disks)).resolve(profile, None, MOST_NODES)?;
        let write_racks = WriteQuorum::new(self.write_racks, profile).map_err(|it| anyhow!(it))?.racks(profile);

        let (secrets, hosts) = (self.directory.join("secrets"), self.coordinator_hosts());
        let relayers = self.machine.iter().map(|it| shape::relayer(&it.name, 1));
        issue(&secrets, &Vec::from_iter((1..=hosts.len()).map(shape::coordinator).chain(relayers)), &hosts)?;
        let own = secrets.join(COORDINATOR);
        let coordinators: Vec<_> = hosts.iter().map(|host| (&**host, Ports(DEFAULT_PORT))).collect();
        let (authority, key) = (read(&own.join(AUTHORITY_FILE))?, read_root_key(&own.join(ROOT_KEY_FILE))?);
        let env = self.directory.join("env");
        write_private(&env, &exports(&coordinators, Some(&authority), &key, false))?;
        let mut scripts = Vec::new();
        for (index, machine) in self.machine.iter().enumerate() {
            scripts.push(self.directory.join(format!("{}.sh", machine.name)));
            write_private(&scripts[index], &self.script(index, profile, &secrets)?)?;
        }

        let value =
            json!({ "profile": profile.to_string(), "write_racks": write_racks, "scripts": scripts, "env": env });
        output.report(value, || self.advice(profile, write_racks, &scripts, &env));
        Ok(())
    }

    fn coordinator_hosts(&self) -> Vec<String> {
        let count = if self.metadata.is_some() { MOST_COORDINATORS } else { 1 };
        self.machine.iter().take(count).map(|it| it.host.clone()).collect()
    }

    fn script(&self, index: usize, profile: Profile, secrets: &Path) -> Result<String> {
        let (Machine { name, host }, hosts) = (&self.machine[index], self.coordinator_hosts());
        let disks: Vec<String> = self.data.iter().map(|path| path.to_string_lossy().into_owned()).collect();
        let mut install = Install::default();
        install.secret(AUTHORITY_FILE, &read(&secrets.join(name).join(AUTHORITY_FILE))?);
        install.certificate(secrets, &shape::relayer(name, 1))?;
        let keys = vec![
            ("data", disks.clone().into()),
            ("listen", everywhere(RELAYER_PORT)),
            ("advertise", format!("{host}:{RELAYER_PORT}").into()),
            ("metrics-listen", everywhere(Ports(RELAYER_PORT).metrics())),
            ("coordinator", Vec::from_iter(hosts.iter().map(|host| format!("{host}:{DEFAULT_PORT}"))).into()),
            ("credentials", "secrets".into()),
            ("offline", "offline".into()),
        ];
        install.service(("rack", RACK_UNIT), name, keys);
        if index < hosts.len() {
            self.add_coordinator(&mut install, &shape::coordinator(index + 1), profile, secrets)?;
        }
        let fields = [
            ("NAME", name.clone()),
            ("FILES", install.commands.join("\n")),
            ("UNITS", install.units.join(" ")),
            ("DISKS", Vec::from_iter(disks.iter().map(|disk| shell_word(disk))).join(" ")),
        ];
        // In one pass, so that a path is never taken for a field.
        let fill = |part| fields.iter().find(|(field, _)| *field == part).map(|(_, value)| &**value);
        Ok(SCRIPT.split("@@").map(|part| fill(part).unwrap_or(part)).collect())
    }

    fn add_coordinator(
        &self,
        install: &mut Install,
        daemon: &Identity,
        profile: Profile,
        secrets: &Path,
    ) -> Result<()> {
        install.certificate(secrets, daemon)?;
        install.secret(ROOT_KEY_FILE, &read(&secrets.join(COORDINATOR).join(ROOT_KEY_FILE))?);
        self.metadata.iter().for_each(|url| install.secret(DATABASE_FILE, url));
        let ports = Ports(DEFAULT_PORT);
        let mut keys = vec![
            match self.metadata {
                Some(_) => ("metadata-file", format!("secrets/{DATABASE_FILE}").into()),
                None => ("data", format!("/var/lib/tamarack/{}", daemon.name).into()),
            },
            ("profile", profile.to_string().into()),
            ("listen", everywhere(ports.0)),
            ("s3-listen", everywhere(ports.s3())),
            ("dashboard-listen", everywhere(ports.dashboard())),
            ("metrics-listen", everywhere(ports.metrics())),
            ("credentials", "secrets".into()),
            ("root-key", format!("secrets/{ROOT_KEY_FILE}").into()),
        ];
        keys.extend(self.write_racks.map(|racks| ("write-racks", Value::from(racks as i64))));
        install.service((COORDINATOR, COORDINATOR_UNIT), &daemon.name, keys);
        Ok(())
    }

    fn advice(&self, profile: Profile, write_racks: usize, scripts: &[PathBuf], env: &Path) -> String {
        let (racks, data_racks) = (profile.racks(), profile.data_racks());
        let overhead = profile.shards() as f64 / profile.data_shards() as f64;
        let mut lines = vec![
            format!("Profile {profile} stores {overhead:.2} bytes for each byte."),
            format!("Of a stripe's {racks} machines, a read needs {data_racks} and a write {write_racks}."),
        ];
        if write_racks == racks && self.write_racks.is_none() {
            lines.push(format!("So writes stop while a machine is down, unless you add --write-racks {data_racks}."));
        }
        if self.metadata.is_none() {
            let first = &self.machine[0].name;
            lines.push(format!(
                "{first} runs the only coordinator, so nothing is served while it is down; several need --metadata."
            ));
        }
        lines.push("\nWith tamarack in /usr/local/bin on each machine, run:".into());
        let word = |path: &Path| shell_word(&path.to_string_lossy());
        lines.extend(
            self.machine
                .iter()
                .zip(scripts)
                .map(|(it, script)| format!("  ssh {} sudo sh < {}", it.host, word(script))),
        );
        lines.push(format!(
            "  . {} && tamarack status",
            word(&Path::new(".").join(env.strip_prefix(".").unwrap_or(env)))
        ));
        lines.join("\n")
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
