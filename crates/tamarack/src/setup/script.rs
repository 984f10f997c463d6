//! One machine's script, with the files that it writes.

use std::path::Path;

use anyhow::Result;
use tamarack_rpc::identity::{AUTHORITY_FILE, Identity};
use tamarack_rpc::meter::COORDINATOR;
use toml::Value;

use super::site::{Machine, Site};
use crate::certs::ROOT_KEY_FILE;
use crate::daemon::RELAYER_PORT;
use crate::exports::{DEFAULT_PORT, Ports, shell_word};
use crate::shape;
use crate::text_file::read;

const SCRIPT: &str = include_str!("script.sh");
const RACK_UNIT: &str = include_str!("../../../../deploy/systemd/tamarack-rack@.service");
const COORDINATOR_UNIT: &str = include_str!("../../../../deploy/systemd/tamarack-coordinator@.service");
const DATABASE_FILE: &str = "metadata.url";

/// What one machine gets.
#[derive(Default)]
struct Install {
    secrets: Vec<String>,
    settings: Vec<String>,
    units: Vec<String>,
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

    fn service(&mut self, (command, unit): (&str, &str), name: &str, keys: Vec<(&str, Value)>) {
        let config: String = keys.into_iter().map(|(key, value)| format!("{key} = {value}\n")).collect();
        self.setting(&format!("/etc/tamarack/{name}.toml"), &config);
        self.setting(&format!("/etc/systemd/system/tamarack-{command}@.service"), unit);
        self.units.push(format!("tamarack-{command}@{name}"));
    }
}

fn everywhere(port: u16) -> Value {
    format!("0.0.0.0:{port}").into()
}

pub(super) fn script(site: &Site, index: usize, secrets: &Path) -> Result<String> {
    let (Machine { name, host }, hosts) = (&site.machines[index], site.coordinator_hosts());
    let disks: Vec<String> = site.data.iter().map(|path| path.to_string_lossy().into_owned()).collect();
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
        add_coordinator(site, &mut install, (&shape::coordinator(index + 1), host), secrets)?;
    }
    let fields = [
        ("NAME", name.clone()),
        ("SECRETS", install.secrets.join("\n")),
        ("SETTINGS", install.settings.join("\n")),
        ("UNITS", install.units.join(" ")),
        ("DISKS", Vec::from_iter(disks.iter().map(|disk| shell_word(disk))).join(" ")),
    ];
    // In one pass, so that a path is never taken for a field.
    let fill = |part| fields.iter().find(|(field, _)| *field == part).map(|(_, value)| &**value);
    Ok(SCRIPT.split("@@").map(|part| fill(part).unwrap_or(part)).collect())
}

fn add_coordinator(
    site: &Site,
    install: &mut Install,
    (daemon, host): (&Identity, &str),
    secrets: &Path,
) -> Result<()> {
    install.certificate(secrets, daemon)?;
    install.secret(ROOT_KEY_FILE, &read(&secrets.join(COORDINATOR).join(ROOT_KEY_FILE))?);
    site.metadata.iter().for_each(|url| install.secret(DATABASE_FILE, url));
    let ports = Ports(DEFAULT_PORT);
    let mut keys = vec![
        match site.metadata {
            Some(_) => ("metadata-file", format!("secrets/{DATABASE_FILE}").into()),
            None => ("data", format!("/var/lib/tamarack/{}", daemon.name).into()),
        },
        ("profile", site.profile()?.to_string().into()),
        ("listen", everywhere(ports.0)),
        ("advertise", format!("{host}:{}", ports.0).into()),
        ("s3-listen", everywhere(ports.s3())),
        ("dashboard-listen", everywhere(ports.dashboard())),
        ("metrics-listen", everywhere(ports.metrics())),
        ("credentials", "secrets".into()),
        ("root-key", format!("secrets/{ROOT_KEY_FILE}").into()),
    ];
    let path = |path: &Path| Value::from(&*path.to_string_lossy());
    keys.extend(
        site.https.iter().flat_map(|(certificate, key)| [("https-cert", path(certificate)), ("https-key", path(key))]),
    );
    keys.extend(site.write_racks.map(|racks| ("write-racks", Value::from(racks as i64))));
    install.service((COORDINATOR, COORDINATOR_UNIT), &daemon.name, keys);
    Ok(())
}
