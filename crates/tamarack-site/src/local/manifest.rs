//! What a local cluster is: the flags that `cluster up` has been given so far, and the ports that it has chosen.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, TcpListener};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use tamarack_code::Profile;

use tamarack_rpc::identity::{Identity, Role};
use tamarack_terminal::units::parse_duration;

use crate::environment::Endpoint;
use crate::model::values::parse_spill;
use crate::model::{DEFAULT_PORT, Ports, Shape, ShapeArgs, Sharing, Site, names};

const FORMAT: u32 = 2;
const MOST_NODES: usize = 400;
/// These lie below the ports that the kernel gives to outgoing connections. Otherwise such a connection could take a
/// daemon's port while that daemon is down.
const FREE_PORTS: std::ops::Range<u16> = 10_000..32_000;

/// On an existing cluster, what is not given stays as it was.
#[derive(clap::Args)]
pub struct Settings {
    #[command(flatten)]
    shape: ShapeArgs,
    /// Which daemons share a process. The data is the same, so this can change at any start [default: per-daemon]
    #[arg(long, value_name = "HOW")]
    processes: Option<Sharing>,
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
    pub fn private(profile: Profile) -> Self {
        Self {
            shape: ShapeArgs::of(profile),
            processes: None,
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
    pub(super) processes: Sharing,
    /// Whether `--coordinators` was ever given. If not, their number grows to the default for `processes`.
    #[serde(default)]
    coordinators_are_chosen: bool,
    pub(super) tls: bool,
    pub(super) postgres: bool,
    /// Where ports are taken from, in order; 0 to pick them at random.
    first_port: u16,
    /// Of each coordinator and relayer. Nodes take any port, and tell their relayers.
    ports: BTreeMap<String, u16>,
    pub(super) spill_above: Option<String>,
    pub(super) grace: Option<String>,
    pub(super) rack_grace: Option<String>,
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
            .site()?
            .daemons()
            .into_iter()
            .find(|it| it.role != Role::Node && !manifest.ports.contains_key(&it.name));
        portless.map_or(Ok(manifest), |daemon| bail!("it has no port for {}", daemon.name))
    }

    /// `old` with the settings that are given. While the cluster is `running`, its ports are kept even though they are
    /// in use.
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

        let new = || Self {
            format: FORMAT,
            profile: profile.to_string(),
            shape,
            processes,
            coordinators_are_chosen,
            tls: true,
            postgres: false,
            first_port: DEFAULT_PORT,
            ports: BTreeMap::new(),
            spill_above: None,
            grace: None,
            rack_grace: None,
        };
        let mut it = old.unwrap_or_else(new);
        let daemons = Site::of_shape(profile, shape).daemons();
        ensure!(
            it.site()?.daemons().iter().all(|daemon| daemons.contains(daemon)),
            "a cluster cannot shrink; `tamarack drain` empties a node or a rack"
        );
        it.shape = shape;
        it.format = FORMAT;
        it.processes = processes;
        it.coordinators_are_chosen = coordinators_are_chosen;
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

    pub(super) fn site(&self) -> Result<Site> {
        Ok(Site::of_shape(self.profile.parse()?, self.shape))
    }

    /// A node has 0, which stands for any port that is free.
    pub(super) fn port(&self, daemon: &Identity) -> u16 {
        self.ports.get(&daemon.name).copied().unwrap_or(0)
    }

    /// Where the coordinators listen. Of those that share a process, only the first does.
    pub(super) fn coordinators(&self) -> Vec<Endpoint> {
        let listening = if self.processes == Sharing::One { 1 } else { self.shape.coordinators };
        let endpoint = |number| Endpoint::new("127.0.0.1", Ports(self.port(&names::coordinator(number))));
        (1..=listening).map(endpoint).collect()
    }
}

fn port_count(name: &str) -> u16 {
    if name.starts_with("coordinator") { Ports::COUNT } else { 1 }
}

fn are_free(first: u16, count: u16) -> bool {
    (first..first + count).all(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok())
}
