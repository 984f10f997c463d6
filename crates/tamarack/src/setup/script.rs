//! One machine's script, with the files that it writes.

use std::path::Path;

use anyhow::Result;
use tamarack_rpc::identity::{AUTHORITY_FILE, Identity};
use tamarack_rpc::meter::COORDINATOR;
use toml::Value;

use super::site::{Machine, Scheme, Site};
use crate::certs::ROOT_KEY_FILE;
use crate::daemon::RELAYER_PORT;
use crate::exports::{DEFAULT_PORT, Ports, shell_word};
use crate::shape;
use crate::text_file::read;

const SCRIPT: &str = include_str!("script.sh");
const RACK_UNIT: &str = include_str!("../../../../deploy/systemd/tamarack-rack@.service");
const DATABASE_FILE: &str = "metadata.url";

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

fn everywhere(port: u16) -> Value {
    format!("0.0.0.0:{port}").into()
}

pub(super) fn script(site: &Site, index: usize, secrets: &Path) -> Result<String> {
    let Machine { name, host } = &site.machines[index];
    let hosts = site.coordinator_hosts();
    let disks: Vec<String> = site.data.iter().map(|path| path.to_string_lossy().into_owned()).collect();
    let mut install = Install::default();
    install.secret(AUTHORITY_FILE, &read(&secrets.join(name).join(AUTHORITY_FILE))?);
    install.certificate(secrets, &shape::relayer(name, 1))?;
    let mut keys = vec![
        ("data", disks.clone().into()),
        ("listen", everywhere(RELAYER_PORT)),
        ("advertise", format!("{host}:{RELAYER_PORT}").into()),
        ("metrics-listen", everywhere(Ports(RELAYER_PORT).metrics())),
        ("coordinator", Vec::from_iter(hosts.iter().map(|host| format!("{host}:{DEFAULT_PORT}"))).into()),
        ("credentials", "secrets".into()),
        ("offline", "offline".into()),
    ];
    let coordinator = shape::coordinator(index + 1);
    install.certificate(secrets, &coordinator)?;
    install.secret(ROOT_KEY_FILE, &read(&secrets.join(COORDINATOR).join(ROOT_KEY_FILE))?);
    site.metadata.iter().for_each(|url| install.secret(DATABASE_FILE, url));
    keys.extend(coordinator_keys(site, &coordinator.name, host)?);
    let config: String = keys.into_iter().map(|(key, value)| format!("{key} = {value}\n")).collect();
    install.setting(&format!("/etc/tamarack/{name}.toml"), &config);
    install.setting("/etc/systemd/system/tamarack-rack@.service", RACK_UNIT);
    let fields = [
        ("NAME", name.clone()),
        ("SECRETS", install.secrets.join("\n")),
        ("SETTINGS", install.settings.join("\n")),
        ("UNIT", format!("tamarack-rack@{name}")),
        ("COORDINATOR", coordinator.name),
        ("DISKS", Vec::from_iter(disks.iter().map(|disk| shell_word(disk))).join(" ")),
    ];
    // In one pass, so that a path is never taken for a field.
    let fill = |part| fields.iter().find(|(field, _)| *field == part).map(|(_, value)| &**value);
    Ok(SCRIPT.split("@@").map(|part| fill(part).unwrap_or(part)).collect())
}

fn coordinator_keys(site: &Site, name: &str, host: &str) -> Result<Vec<(&'static str, Value)>> {
    let ports = Ports(DEFAULT_PORT);
    let mut keys = vec![
        ("coordinator-name", name.into()),
        match site.metadata {
            Some(_) => ("metadata-file", format!("secrets/{DATABASE_FILE}").into()),
            None => ("coordinator-data", format!("/var/lib/tamarack/{name}").into()),
        },
        ("profile", site.profile()?.to_string().into()),
        ("coordinator-listen", everywhere(ports.0)),
        ("coordinator-advertise", format!("{host}:{}", ports.0).into()),
        ("s3-listen", everywhere(ports.s3())),
        ("s3-domain", site.s3_domains().into()),
        ("dashboard-listen", everywhere(ports.dashboard())),
        ("coordinator-metrics-listen", everywhere(ports.metrics())),
        ("root-key", format!("secrets/{ROOT_KEY_FILE}").into()),
    ];
    let path = |path: &Path| Value::from(&*path.to_string_lossy());
    match (&site.https, site.scheme) {
        (Some((certificate, key)), _) => keys.extend([("https-cert", path(certificate)), ("https-key", path(key))]),
        (None, Scheme::Https) => keys.push(("https", true.into())),
        (None, Scheme::Plain) => keys.push(("plain-http", true.into())),
        (None, Scheme::Unchosen) => {}
    }
    if !site.trusted_proxies.is_empty() {
        keys.push(("trusted-proxy", site.trusted_proxies.clone().into()));
    }
    keys.extend(site.write_racks.map(|racks| ("write-racks", Value::from(racks as i64))));
    Ok(keys)
}
