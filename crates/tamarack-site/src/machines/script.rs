//! One machine's script, with the files that it writes.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tamarack_rpc::identity::{AUTHORITY_FILE, COORDINATOR, Identity, Role};
use tamarack_terminal::shell::{path_word, shell_word};
use tamarack_terminal::text_file::read;

use super::args::Machine;
use super::inventory::{Inventory, Scheme};
use crate::model::{DEFAULT_PORT, Flags, Layout, Ports, Process, RELAYER_PORT, Site};
use crate::secrets::ROOT_KEY_FILE;

const SCRIPT: &str = include_str!("script.sh");
const RACK_UNIT: &str = include_str!("../../../../deploy/systemd/tamarack-rack@.service");
const DATABASE_FILE: &str = "metadata.url";
const EVERYWHERE: Ipv4Addr = Ipv4Addr::UNSPECIFIED;

/// What one machine gets.
#[derive(Default)]
struct Install {
    secrets: Vec<String>,
    settings: Vec<String>,
}

impl Install {
    fn setting(&mut self, path: &str, text: &str) {
        self.settings.push(format!("  write {path} root 644 {}", shell_word(text)));
    }

    fn secret(&mut self, file: &str, text: &str) {
        self.secrets.push(format!("  write /etc/tamarack/secrets/{file} tamarack 600 {}", shell_word(text)));
    }

    fn certificate(&mut self, secrets: &Path, daemon: &Identity) -> Result<()> {
        for file in ["crt", "key"].map(|extension| format!("{}.{extension}", daemon.name)) {
            self.secret(&file, &read(&secrets.join(&daemon.rack).join(&file))?);
        }
        Ok(())
    }
}

/// The script of `machine`, which runs `process`.
pub(super) struct Script<'a> {
    pub(super) inventory: &'a Inventory,
    pub(super) site: &'a Site,
    pub(super) machine: &'a Machine,
    pub(super) process: &'a Process,
}

impl Layout for Script<'_> {
    fn address(&self, daemon: &Identity) -> String {
        // Each machine has the coordinator and the rack that have its place in the lists.
        let mut machines = self.inventory.machines.iter().zip(&self.site.coordinators);
        let found = machines.find(|(machine, coordinator)| *coordinator == daemon || machine.name == daemon.rack);
        let host = found.map_or(&daemon.name, |(machine, _)| &machine.host);
        format!("{host}:{}", if daemon.role == Role::Coordinator { DEFAULT_PORT } else { RELAYER_PORT })
    }

    fn data(&self, daemon: &Identity) -> Option<String> {
        if daemon.role == Role::Coordinator {
            return self.inventory.metadata.is_none().then(|| format!("/var/lib/tamarack/{}", daemon.name));
        }
        let (_, disk) =
            self.process.nodes().zip(self.inventory.disks(&self.machine.name)).find(|(node, _)| *node == daemon)?;
        Some(disk.to_string_lossy().into_owned())
    }
}

impl Script<'_> {
    /// It has copies of the machine's files from the site's folder of `secrets`.
    pub(super) fn text(&self, secrets: &Path) -> Result<String> {
        let name = &self.machine.name;
        let coordinator = self.process.coordinator().with_context(|| format!("{name} has no coordinator"))?;
        let mut install = Install::default();
        install.secret(AUTHORITY_FILE, &read(&secrets.join(name).join(AUTHORITY_FILE))?);
        install.certificate(secrets, self.process.main_daemon())?;
        install.certificate(secrets, coordinator)?;
        install.secret(ROOT_KEY_FILE, &read(&secrets.join(COORDINATOR).join(ROOT_KEY_FILE))?);
        self.inventory.metadata.iter().for_each(|url| install.secret(DATABASE_FILE, url));
        install.setting(&format!("/etc/tamarack/{name}.toml"), &self.flags(coordinator).to_toml());
        install.setting("/etc/systemd/system/tamarack-rack@.service", RACK_UNIT);
        let disks = self.inventory.disks(name);
        let as_toml = |disk: &PathBuf| shell_word(&toml::Value::from(&*disk.to_string_lossy()).to_string());
        let fields = [
            ("NAME", name.clone()),
            ("SECRETS", install.secrets.join("\n")),
            ("SETTINGS", install.settings.join("\n")),
            ("UNIT", format!("tamarack-rack@{name}")),
            ("COORDINATOR", coordinator.name.clone()),
            ("DISKS", Vec::from_iter(disks.iter().map(|disk| path_word(disk))).join(" ")),
            ("DISKS_AS_TOML", Vec::from_iter(disks.iter().map(as_toml)).join(" ")),
        ];
        // The fields are filled in one pass, so that a path with `@@` in it is never taken for another field.
        let fill = |part| fields.iter().find(|(field, _)| *field == part).map(|(_, value)| &**value);
        Ok(SCRIPT.split("@@").map(|part| fill(part).unwrap_or(part)).collect())
    }

    /// Relative paths are below `/etc/tamarack`, where the TOML file is.
    fn flags(&self, coordinator: &Identity) -> Flags {
        let inventory = self.inventory;
        let mut flags = self.site.flags(self.process, self);
        flags.set_listener("listen", EVERYWHERE, RELAYER_PORT);
        flags.set("advertise", self.address(self.process.main_daemon()));
        flags.set_listener("metrics-listen", EVERYWHERE, Ports(RELAYER_PORT).metrics());
        flags.set("credentials", "secrets");
        flags.set("offline", "offline");

        let ports = Ports(DEFAULT_PORT);
        flags.set_listener("coordinator-listen", EVERYWHERE, ports.grpc());
        flags.set("coordinator-advertise", self.address(coordinator));
        flags.set_listener("coordinator-metrics-listen", EVERYWHERE, ports.metrics());
        if inventory.metadata.is_some() {
            flags.set("metadata-file", format!("secrets/{DATABASE_FILE}"));
        }
        flags.serve_clients(EVERYWHERE, ports, format!("secrets/{ROOT_KEY_FILE}"));
        flags.set("s3-domain", inventory.s3_domains());
        match (&inventory.https, inventory.scheme) {
            (Some(files), _) => {
                flags.set("https-cert", &*files.certificate.to_string_lossy());
                flags.set("https-key", &*files.key.to_string_lossy());
            }
            (None, Scheme::Https) => flags.set("https", true),
            (None, Scheme::Plain) => flags.set("plain-http", true),
            (None, Scheme::Unchosen) => {}
        }
        if !inventory.trusted_proxies.is_empty() {
            flags.set("trusted-proxy", inventory.trusted_proxies.clone());
        }
        flags
    }
}
