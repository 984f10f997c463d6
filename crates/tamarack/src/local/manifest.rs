//! What a local cluster is, and the settings that each of its processes gets.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, TcpListener};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};
use tamarack_code::Profile;
use tamarack_objects::WriteQuorum;
use tamarack_rpc::identity::{Identity, Role};
use toml::Value;

use super::switch::OFFLINE_FOLDER;
use crate::certs::ROOT_KEY_FILE;
use crate::exports::{DEFAULT_PORT, Ports};
use crate::processes::{Processes, Unit};
use crate::shape::{Shape, ShapeArgs};
use crate::units::{parse_duration, parse_spill};

const FORMAT: u32 = 2;
const MOST_NODES: usize = 400;
/// Below the ports that the kernel hands to outgoing connections, which could take one of ours
/// while its daemon is down.
const FREE_PORTS: std::ops::Range<u16> = 10_000..32_000;
pub(super) const DATABASE_FILE: &str = "metadata.url";

/// On an existing cluster, what is not given stays as it was.
#[derive(clap::Args)]
pub(crate) struct Settings {
    #[command(flatten)]
    shape: ShapeArgs,
    /// Which daemons share a process. The data is the same, so this can change at any start [default: per-daemon]
    #[arg(long, value_name = "HOW")]
    processes: Option<Processes>,
    /// The racks that a put needs; see `tamarack coordinator --help` [default: data-racks + 1]
    #[arg(long, env = "TAMARACK_WRITE_RACKS", value_name = "N")]
    write_racks: Option<usize>,
    /// The first coordinator's port; the others follow it. 0 picks free ones [default: 7420]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(..=64_000))]
    port: Option<u16>,
    /// Keep the metadata in PostgreSQL
    #[arg(long, env = "TAMARACK_METADATA", hide_env_values = true, value_name = "URL")]
    pub(super) metadata: Option<String>,
    /// Speak gRPC in plain text. Access keys are still needed
    #[arg(long)]
    no_tls: bool,
    /// Keep larger shards in segment files; "never" keeps every symbol in sled
    #[arg(long, env = "TAMARACK_SPILL_ABOVE", value_name = "SIZE", value_parser = |text: &str| parse_spill(text).map(|_| text.to_owned()))]
    spill_above: Option<String>,
    /// How long a node may be silent before its slots move to a spare
    #[arg(long, env = "TAMARACK_GRACE", value_name = "TIME", value_parser = duration)]
    grace: Option<String>,
    /// How long a rack may have no relayer before it is rebuilt on another
    #[arg(long, env = "TAMARACK_RACK_GRACE", value_name = "TIME", value_parser = duration)]
    rack_grace: Option<String>,
}

fn duration(text: &str) -> Result<String, String> {
    parse_duration(text).map(|_| text.to_owned())
}

impl Settings {
    /// For a cluster that nobody else will connect to.
    pub(crate) fn private(profile: Profile) -> Self {
        Self {
            shape: ShapeArgs::of(profile),
            processes: None,
            write_racks: None,
            port: Some(0),
            metadata: None,
            no_tls: false,
            spill_above: None,
            grace: None,
            rack_grace: None,
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Manifest {
    format: u32,
    profile: String,
    pub(super) shape: Shape,
    #[serde(default)]
    pub(super) processes: Processes,
    /// Otherwise it grows to the number that suits its processes.
    #[serde(default)]
    coordinators_are_chosen: bool,
    write_racks: Option<usize>,
    pub(super) tls: bool,
    pub(super) postgres: bool,
    /// Where ports are taken from, in order; 0 to pick them at random.
    first_port: u16,
    /// Of each coordinator and relayer. Nodes take any port, and tell their relayers.
    ports: BTreeMap<String, u16>,
    spill_above: Option<String>,
    grace: Option<String>,
    rack_grace: Option<String>,
}

impl Manifest {
    pub(super) fn parse(text: &str) -> Result<Self> {
        let value: serde_json::Value = serde_json::from_str(text)?;
        ensure!(
            value["format"].as_u64().is_none_or(|it| it <= FORMAT.into()),
            "it has format {}, and this version reads format {FORMAT}; upgrade Tamarack",
            value["format"]
        );
        let manifest: Self = serde_json::from_str(text)?;
        let portless = manifest
            .shape
            .daemons()
            .into_iter()
            .find(|it| it.role != Role::Node && !manifest.ports.contains_key(&it.name));
        portless.map_or(Ok(manifest), |daemon| bail!("it has no port for {}", daemon.name))
    }

    /// `old` with the settings that are given. With `running`, ports that are taken may be its own.
    pub(super) fn new(old: Option<Self>, settings: &Settings, running: bool) -> Result<Self> {
        let profile = match &old {
            Some(old) => old.profile.parse()?,
            None => settings.shape.profile(),
        };
        ensure!(
            settings.shape.profile.is_none_or(|it| it == profile),
            "this cluster was made with profile {profile}; a bucket can have another, with `tamarack mb --profile`"
        );
        let mut shape = settings.shape.resolve(profile, old.as_ref().map(|old| old.shape), MOST_NODES)?;
        let processes = settings.processes.or(old.as_ref().map(|old| old.processes)).unwrap_or_default();
        // In format 1, only a cluster on PostgreSQL had a choice.
        let coordinators_are_chosen = settings.shape.coordinators.is_some()
            || old.as_ref().is_some_and(|old| old.coordinators_are_chosen || (old.format == 1 && old.postgres));
        if !coordinators_are_chosen {
            let existing = old.as_ref().map_or(0, |old| old.shape.coordinators);
            shape.coordinators = processes.default_coordinators().max(existing);
        }
        WriteQuorum::new(settings.write_racks, profile).map_err(|reason| anyhow!(reason))?;
        let (write_racks, spill_above, grace, rack_grace, ports) = Default::default();
        let profile = profile.to_string();
        let new = || Self {
            format: FORMAT,
            profile,
            shape,
            processes,
            coordinators_are_chosen,
            write_racks,
            tls: true,
            postgres: false,
            first_port: DEFAULT_PORT,
            ports,
            spill_above,
            grace,
            rack_grace,
        };
        let mut it = old.unwrap_or_else(new);
        let daemons = shape.daemons();
        ensure!(
            it.shape.daemons().iter().all(|daemon| daemons.contains(daemon)),
            "a cluster cannot shrink; `tamarack drain` empties a node or a rack"
        );
        it.shape = shape;
        it.format = FORMAT;
        it.processes = processes;
        it.coordinators_are_chosen = coordinators_are_chosen;
        it.write_racks = settings.write_racks.or(it.write_racks);
        it.tls &= !settings.no_tls;
        it.postgres |= settings.metadata.is_some();
        it.spill_above = settings.spill_above.clone().or(it.spill_above);
        it.grace = settings.grace.clone().or(it.grace);
        it.rack_grace = settings.rack_grace.clone().or(it.rack_grace);
        if let Some(port) = settings.port.filter(|port| *port != it.first_port && !(running && *port == 0)) {
            it.first_port = port;
            it.ports.clear();
        }
        if it.first_port == 0 && !running && !it.ports.iter().all(|(name, port)| are_free(*port, port_count(name))) {
            it.ports.clear();
        }
        for daemon in daemons.iter().filter(|daemon| daemon.role != Role::Node) {
            it.assign_port(&daemon.name)?;
        }
        Ok(it)
    }

    fn assign_port(&mut self, name: &str) -> Result<()> {
        if self.ports.contains_key(name) {
            return Ok(());
        }
        let next = self.ports.iter().map(|(name, port)| port + port_count(name)).max().unwrap_or(self.first_port);
        let unassigned = |port: &u16| self.ports.values().all(|other| other.abs_diff(*port) >= Ports::COUNT);
        let mut random = (0..1000).map(|_| rand::random_range(FREE_PORTS)).filter(unassigned);
        let port = if self.first_port == 0 {
            random.find(|port| are_free(*port, port_count(name))).context("no port is free")?
        } else {
            next
        };
        self.ports.insert(name.to_owned(), port);
        Ok(())
    }

    /// Whether an earlier release wrote it, whose daemons cannot run beside this one's.
    pub(super) fn is_outdated(&self) -> bool {
        self.format < FORMAT
    }

    /// Where the coordinators listen. Of those that share a process, only the first does.
    pub(super) fn coordinators(&self) -> Vec<(&'static str, Ports)> {
        let listening = if self.processes == Processes::One { 1 } else { self.shape.coordinators };
        self.shape.coordinators().iter().take(listening).map(|it| ("127.0.0.1", Ports(self.ports[&it.name]))).collect()
    }

    /// A process's TOML file. Its paths are relative to `DIR/config`, so the cluster can be moved.
    pub(super) fn config(&self, unit: &Unit) -> String {
        let text = |text: &str| Some(Value::from(text));
        let local = |port: u16| text(&format!("127.0.0.1:{port}"));
        let addresses = |daemons: Vec<Identity>| {
            text(&daemons.iter().map(|it| format!("127.0.0.1:{}", self.ports[&it.name])).collect::<Vec<_>>().join(","))
        };
        let given = |it: &Option<String>| it.as_deref().and_then(text);
        let count = |it: usize| Value::from(it as i64);
        let Identity { name, rack, role } = &unit.daemons[0];
        let port = self.ports.get(name).copied().unwrap_or(0);
        let secrets = format!("../secrets/{rack}");
        let data = |daemon: &Identity| format!("../{}", daemon.name);
        let mut keys = vec![
            ("name", text(name).filter(|_| unit.command != "rack")),
            ("listen", local(port)),
            ("credentials", text(&secrets).filter(|_| self.tls)),
        ];
        keys.extend(match role {
            Role::Node => vec![
                ("rack", text(rack)),
                ("data", text(&data(&unit.daemons[0]))),
                ("relayer", addresses(self.shape.relayers(rack))),
            ],
            Role::Relayer => vec![
                ("rack", text(rack)),
                ("coordinator", addresses(self.shape.coordinators())),
                ("data", unit.is_shared().then(|| unit.nodes().map(data).collect::<Vec<_>>().into())),
            ],
            Role::Coordinator => vec![
                ("metadata-file", text(&format!("{secrets}/{DATABASE_FILE}")).filter(|_| self.postgres)),
                (
                    "data",
                    if unit.is_shared() {
                        text("..")
                    } else {
                        text(&data(&unit.daemons[0])).filter(|_| !self.postgres)
                    },
                ),
                ("profile", text(&self.profile)),
                ("root-key", text(&format!("{secrets}/{ROOT_KEY_FILE}"))),
                ("s3-listen", local(Ports(port).s3())),
                ("dashboard-listen", local(Ports(port).dashboard())),
                ("grace", given(&self.grace)),
                ("rack-grace", given(&self.rack_grace)),
                ("write-racks", self.write_racks.map(count)),
                ("coordinators", unit.is_shared().then(|| count(self.shape.coordinators))),
                ("racks", unit.is_shared().then(|| count(self.shape.racks))),
                ("nodes-per-rack", unit.is_shared().then(|| count(self.shape.nodes_per_rack))),
            ],
        });
        keys.extend([
            ("spill-above", unit.nodes().next().and(given(&self.spill_above))),
            ("offline", text(&format!("../{OFFLINE_FOLDER}")).filter(|_| unit.is_shared())),
            ("metrics-listen", local(if *role == Role::Coordinator { Ports(port).metrics() } else { 0 })),
        ]);
        let lines = keys.into_iter().filter_map(|(key, value)| Some(format!("{key} = {}\n", value?)));
        lines.fold("# `tamarack cluster up` writes this file afresh.\n".to_owned(), |text, line| text + &line)
    }
}

fn port_count(name: &str) -> u16 {
    if name.starts_with("coordinator") { Ports::COUNT } else { 1 }
}

fn are_free(first: u16, count: u16) -> bool {
    (first..first + count).all(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok())
}
