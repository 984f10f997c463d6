//! The TOML file of one process of a local cluster. Its paths are relative to `DIR/config`, so that the cluster can be
//! moved.

use std::net::Ipv4Addr;

use tamarack_rpc::identity::{Identity, Role};

use super::manifest::Manifest;
use super::switch::OFFLINE_FOLDER;
use crate::model::{Kind, Layout, Ports, Process, Site};
use crate::secrets::ROOT_KEY_FILE;

/// It holds the database's URL, among the coordinators' secrets.
pub(super) const DATABASE_FILE: &str = "metadata.url";
const LOOPBACK: Ipv4Addr = Ipv4Addr::LOCALHOST;

struct OnThisMachine<'a>(&'a Manifest);

impl Layout for OnThisMachine<'_> {
    fn address(&self, daemon: &Identity) -> String {
        format!("{LOOPBACK}:{}", self.0.port(daemon))
    }

    fn data(&self, daemon: &Identity) -> Option<String> {
        let is_in_database = daemon.role == Role::Coordinator && self.0.postgres;
        (!is_in_database).then(|| format!("../{}", daemon.name))
    }
}

pub(super) fn text(manifest: &Manifest, site: &Site, process: &Process) -> String {
    let daemon = process.main_daemon();
    let port = manifest.port(daemon);
    let secrets = format!("../secrets/{}", daemon.rack);
    let mut flags = site.flags(process, &OnThisMachine(manifest));
    if process.kind == Kind::Standalone {
        flags.set("data", "..");
    }
    flags.set_listener("listen", LOOPBACK, port);
    if manifest.tls {
        flags.set("credentials", &*secrets);
    }
    if daemon.role == Role::Coordinator {
        flags.serve_clients(LOOPBACK, Ports(port), format!("{secrets}/{ROOT_KEY_FILE}"));
        flags.set_listener("metrics-listen", LOOPBACK, Ports(port).metrics());
        if manifest.postgres {
            flags.set("metadata-file", format!("{secrets}/{DATABASE_FILE}"));
        }
        flags.set_if_given("grace", manifest.grace.as_deref());
        flags.set_if_given("rack-grace", manifest.rack_grace.as_deref());
    } else {
        flags.set_listener("metrics-listen", LOOPBACK, 0);
    }
    if process.nodes().next().is_some() {
        flags.set_if_given("spill-above", manifest.spill_above.as_deref());
    }
    if process.is_shared() {
        flags.set("offline", format!("../{OFFLINE_FOLDER}"));
    }
    format!("# `tamarack cluster up` writes this file afresh.\n{}", flags.to_toml())
}
