//! Up, down, kill, start and wipe.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures::future::{join_all, try_join_all};
use rustix::process::Signal;
use tamarack_client::Client;
use tamarack_client::admin::{Access, ClusterStatus, Health, NodeState};
use tamarack_objects::{EVERY_BUCKET, RootKey};
use tamarack_rpc::identity::{AUTHORITY_FILE, Identity, Role};
use tamarack_rpc::meter::COORDINATOR;

use super::manifest::{DATABASE_FILE, Manifest, Settings};
use super::process::Process;
use super::switch::Switch;
use crate::certs::{ROOT_KEY_FILE, issue, read_root_key};
use crate::client::waiting::nodes;
use crate::exports::{Web, endpoints, exports};
use crate::processes::{Processes, Unit};
use crate::text_file::{read, write_private};

const MANIFEST_FILE: &str = "cluster.json";
/// How long daemons that have started get to report, and then a cluster to count its shards.
const JOIN_DEADLINE: Duration = Duration::from_secs(30);
const HEALTH_PATIENCE: Duration = Duration::from_secs(8);
/// For this long, a node that says it cannot start may be speaking of an earlier try.
const RETRY_PATIENCE: Duration = Duration::from_secs(3);

/// Marks a failure of some nodes, without which the rest of the cluster may well serve.
#[derive(Debug)]
pub(super) struct PartlyUp;

impl std::fmt::Display for PartlyUp {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("not every node is up")
    }
}

pub(crate) struct LocalCluster {
    directory: PathBuf,
    manifest: Manifest,
    units: Vec<Unit>,
    /// Whatever is running was started by an earlier release.
    is_upgrading: bool,
    /// Daemons started from here stop when this process has gone.
    pub(crate) attached: bool,
}

/// Whether a kill of the `named` daemons ends this process, and not only some of its nodes.
fn is_killed(unit: &Unit, named: &[Identity]) -> bool {
    unit.nodes().all(|it| named.contains(it))
        || unit.daemons.iter().any(|it| it.role != Role::Node && named.contains(it))
}

impl LocalCluster {
    pub(crate) fn open(directory: &Path) -> Result<Self> {
        let file = directory.join(MANIFEST_FILE);
        ensure!(file.exists(), "there is no cluster in {}; `tamarack cluster up` makes one", directory.display());
        let manifest = Manifest::parse(&read(&file)?).with_context(|| format!("cannot use {}", file.display()))?;
        let units = manifest.processes.units(manifest.shape);
        Ok(Self { directory: directory.canonicalize()?, manifest, units, is_upgrading: false, attached: false })
    }

    /// Writes down what the cluster should be, and makes its secrets. It starts nothing.
    pub(crate) fn prepare(directory: &Path, settings: Settings) -> Result<Self> {
        let old = directory.join(MANIFEST_FILE).exists().then(|| Self::open(directory)).transpose()?;
        if old.is_none()
            && fs::read_dir(directory)
                .is_ok_and(|mut entries| entries.any(|it| it.is_ok_and(|it| it.file_name() != "lost+found")))
        {
            bail!("{} has files in it but no cluster; choose a new or empty directory", directory.display());
        }
        let running = old.as_ref().is_some_and(Self::is_running);
        let is_upgrading = old.as_ref().is_some_and(|old| old.manifest.is_outdated());
        let manifest = Manifest::new(old.map(|old| old.manifest), &settings, running)?;
        write_private(&directory.join(MANIFEST_FILE), &(serde_json::to_string_pretty(&manifest)? + "\n"))?;
        let cluster = Self { is_upgrading, ..Self::open(directory)? };
        issue(&cluster.directory.join("secrets"), &manifest.shape.daemons(), &[])?;
        if let Some(url) = &settings.metadata {
            write_private(&cluster.secret(DATABASE_FILE), url)?;
        }
        let authority = manifest.tls.then(|| cluster.secret(AUTHORITY_FILE).to_string_lossy().into_owned());
        write_private(
            &directory.join("env"),
            &exports(&manifest.coordinators(), authority.as_deref(), &cluster.root_key()?, &Web::Plain),
        )?;
        Ok(cluster)
    }

    fn secret(&self, file: &str) -> PathBuf {
        self.directory.join("secrets").join(COORDINATOR).join(file)
    }

    fn root_key(&self) -> Result<RootKey> {
        read_root_key(&self.secret(ROOT_KEY_FILE))
    }

    fn process<'a>(&'a self, unit: &'a Unit) -> Process<'a> {
        Process { directory: &self.directory, unit }
    }

    fn switch(&self, node: &Identity) -> Switch {
        Switch::of(&self.directory, &node.name)
    }

    /// Of those of `daemons` that are nodes and share a process.
    fn switches(&self, daemons: &[Identity]) -> Vec<Switch> {
        let shared = self.units.iter().filter(|unit| unit.is_shared()).flat_map(Unit::nodes);
        shared.filter(|node| daemons.contains(node)).map(|node| self.switch(node)).collect()
    }

    /// The processes that run any of `daemons`.
    fn units_of<'a>(&'a self, daemons: &'a [Identity]) -> impl Iterator<Item = &'a Unit> {
        self.units.iter().filter(|unit| unit.daemons.iter().any(|daemon| daemons.contains(daemon)))
    }

    /// Those that it would have with another `--processes`, and may still be running from an earlier start.
    fn other_units(&self) -> Vec<Unit> {
        let all = Processes::ALL.into_iter().flat_map(|processes| processes.units(self.manifest.shape));
        all.filter(|unit| self.units.iter().all(|own| own.name != unit.name)).collect()
    }

    fn is_up(&self, unit: &Unit) -> bool {
        self.process(unit).pid().is_some()
    }

    pub(crate) fn is_running(&self) -> bool {
        self.units.iter().chain(&self.other_units()).any(|unit| self.is_up(unit))
    }

    /// The names of its processes that are not running.
    pub(crate) fn stopped(&self) -> Vec<&str> {
        self.units.iter().filter(|unit| !self.is_up(unit)).map(|unit| &*unit.name).collect()
    }

    /// Those that its processes run.
    pub(crate) fn daemons(&self) -> Vec<Identity> {
        self.units.iter().flat_map(|unit| unit.daemons.clone()).collect()
    }

    /// The daemons that stop when `daemon` alone is killed.
    pub(crate) fn killed_with(&self, daemon: &Identity) -> Vec<Identity> {
        let named = std::slice::from_ref(daemon);
        let unit = self.units_of(named).find(|unit| is_killed(unit, named));
        unit.map_or(named, |unit| &unit.daemons).to_vec()
    }

    pub(crate) fn endpoints(&self) -> String {
        endpoints(&self.manifest.coordinators(), self.manifest.tls)
    }

    pub(crate) fn client(&self) -> Result<Client> {
        self.client_of(&self.endpoints(), Duration::from_secs(90))
    }

    pub(crate) fn client_of(&self, endpoints: &str, timeout: Duration) -> Result<Client> {
        let RootKey { id, secret } = self.root_key()?;
        let builder = Client::builder().endpoints(endpoints).access_key(format!("{id}:{secret}")).timeout(timeout);
        Ok(if self.manifest.tls { builder.authority(read(&self.secret(AUTHORITY_FILE))?) } else { builder }.build()?)
    }

    /// The daemons that `names` stand for.
    pub(crate) fn select(&self, names: &[String]) -> Result<Vec<Identity>> {
        let means = |name: &String, daemon: &Identity| {
            daemon.name == *name || (daemon.role == Role::Node && daemon.rack == *name)
        };
        let mut daemons = self.manifest.shape.daemons();
        let shape = self.manifest.shape;
        if let Some(name) = names.iter().find(|name| !daemons.iter().any(|daemon| means(name, daemon))) {
            bail!(
                "this cluster has no {name:?}: it has {2}, r1-relayer to r{0}-relayer, and r1n1 to r{0}n{1}",
                shape.racks,
                shape.nodes_per_rack,
                Vec::from_iter(shape.coordinators().into_iter().map(|it| it.name)).join(", ")
            );
        }
        daemons.retain(|daemon| names.iter().any(|name| means(name, daemon)));
        Ok(daemons)
    }

    /// Starts what is not running, and restarts what has new settings.
    pub(crate) async fn up(&self) -> Result<ClusterStatus> {
        let daemons = self.manifest.shape.daemons();
        let others = self.other_units();
        if self.is_upgrading || others.iter().any(|unit| self.is_up(unit)) {
            self.down().await?;
        }
        others.iter().for_each(|unit| self.process(unit).forget());
        self.switches(&daemons).iter().try_for_each(Switch::turn_on)?;
        for role in [Role::Coordinator, Role::Relayer, Role::Node] {
            let start = |unit| async move {
                let process = self.process(unit);
                let config = self.manifest.config(unit);
                if fs::read_to_string(process.config_file()).ok().as_ref() != Some(&config) {
                    process.stop(Signal::TERM).await?;
                    write_private(&process.config_file(), &config)?;
                }
                process.start(self.attached).await
            };
            let outcomes = join_all(self.units.iter().filter(|unit| unit.daemons[0].role == role).map(start)).await;
            let some_nodes_run = role == Role::Node && outcomes.iter().any(Result::is_ok);
            match outcomes.into_iter().collect::<Result<()>>() {
                Err(error) if some_nodes_run => return Err(error.context(PartlyUp)),
                outcome => outcome?,
            }
        }
        self.await_reports(&daemons).await?;
        let admin = self.client()?.admin();
        let started = Instant::now();
        loop {
            let status = admin.status().await?;
            if status.health() == Health::Healthy || status.needs_recovery || started.elapsed() > HEALTH_PATIENCE {
                return Ok(status);
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    pub(crate) async fn start(&self, daemons: &[Identity]) -> Result<()> {
        self.switches(daemons).iter().try_for_each(Switch::turn_on)?;
        let stopped = self.units_of(daemons).filter(|unit| !self.is_up(unit));
        let started: Vec<Identity> = stopped.flat_map(|unit| &unit.daemons).chain(daemons).cloned().collect();
        let start = |unit| async move { self.process(unit).start(self.attached).await };
        join_all(self.units_of(daemons).map(start)).await.into_iter().collect::<Result<()>>()?;
        // What is running may be frozen, so this waits for only so long, and then is content.
        match tokio::time::timeout(HEALTH_PATIENCE, self.await_reports(&started)).await {
            Ok(Err(error)) if error.is::<PartlyUp>() => Err(error),
            _ => Ok(()),
        }
    }

    /// Waits until each running coordinator has heard from `started`, and from all that is behind them.
    async fn await_reports(&self, started: &[Identity]) -> Result<()> {
        let running = self.units.iter().filter(|unit| self.is_up(unit));
        let running: Vec<Identity> = running
            .flat_map(|unit| unit.daemons.iter().filter(|it| !unit.is_shared() || !self.switch(it).is_off()))
            .cloned()
            .collect();
        let has_door = |rack: &str| running.iter().any(|it| it.role == Role::Relayer && it.rack == rack);
        let concerned = |daemon: &Identity| {
            started.iter().any(|it| {
                it == daemon || it.role == Role::Coordinator || (it.role == Role::Relayer && it.rack == daemon.rack)
            })
        };
        let expected: Vec<&Identity> =
            running.iter().filter(|it| it.role != Role::Coordinator && has_door(&it.rack) && concerned(it)).collect();
        let coordinators = self.manifest.shape.coordinators();
        let began = Instant::now();
        for (_, address) in coordinators.iter().zip(self.manifest.coordinators()).filter(|(it, _)| running.contains(it))
        {
            let admin = self.client_of(&endpoints(&[address], self.manifest.tls), HEALTH_PATIENCE)?.admin();
            loop {
                let status = match admin.status().await {
                    // The coordinators may still be electing a leader.
                    Err(error) if error.is_retryable() && began.elapsed() < JOIN_DEADLINE => {
                        tokio::time::sleep(Duration::from_millis(50)).await;
                        continue;
                    }
                    status => status?,
                };
                let relayers =
                    status.racks.iter().flat_map(|rack| &rack.relayers).filter(|it| it.up).map(|it| &it.name);
                let up: Vec<&String> = nodes(&status)
                    .filter(|it| it.state() == NodeState::Up)
                    .map(|it| &it.name)
                    .chain(relayers)
                    .collect();
                let Some(silent) = expected.iter().find(|it| !up.contains(&&it.name)) else { break };
                let excuse = nodes(&status).find(|it| it.name == silent.name).map(|it| &*it.complaint);
                if let Some(reason) = excuse.and_then(|it| it.strip_prefix("cannot start: "))
                    && began.elapsed() > RETRY_PATIENCE
                {
                    return Err(anyhow!("{} did not start: {reason}", silent.name).context(PartlyUp));
                }
                for unit in self.units_of(std::slice::from_ref(silent)) {
                    let log = self.process(unit).log_file();
                    let may_yet = began.elapsed() < JOIN_DEADLINE && self.is_up(unit);
                    ensure!(may_yet, "{} has not joined; see {}", silent.name, log.display());
                }
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        }
        Ok(())
    }

    /// Returns the names of the daemons that were running.
    async fn stop(&self, units: Vec<&Unit>, signal: Signal) -> Result<Vec<String>> {
        let stop = |unit| async move { anyhow::Ok(self.process(unit).stop(signal).await?.then_some(unit)) };
        let stopped = try_join_all(units.into_iter().map(stop)).await?;
        Ok(stopped.into_iter().flatten().flat_map(|unit| &unit.daemons).map(|it| it.name.clone()).collect())
    }

    /// A node that shares its process stays off until it is started by name, whatever happens to the process.
    pub(crate) async fn kill(&self, daemons: &[Identity]) -> Result<()> {
        let switches = self.switches(daemons);
        self.stop(self.units_of(daemons).filter(|unit| is_killed(unit, daemons)).collect(), Signal::KILL).await?;
        switches.iter().try_for_each(Switch::turn_off)?;
        try_join_all(switches.iter().map(Switch::await_stop)).await.map(drop)
    }

    pub(crate) async fn wipe(&self, daemons: &[Identity]) -> Result<()> {
        self.kill(daemons).await?;
        for path in daemons.iter().map(|daemon| self.directory.join(&daemon.name)) {
            // A directory that is a mount point is emptied, and stays.
            match fs::remove_dir_all(&path) {
                Err(error) if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ResourceBusy) => {
                    return Err(error).with_context(|| format!("cannot erase {}", path.display()));
                }
                _ => {}
            }
        }
        self.start(daemons).await
    }

    /// Stops the coordinators first, since they read the relayers' meters and write a last backup to the nodes.
    pub(crate) async fn down(&self) -> Result<Vec<String>> {
        let units = [self.units.clone(), self.other_units()].concat();
        let (coordinators, others) = units.iter().partition(|unit| unit.daemons[0].role == Role::Coordinator);
        Ok([self.stop(coordinators, Signal::TERM).await?, self.stop(others, Signal::TERM).await?].concat())
    }

    /// The link holds a key that can only read, in the part that a browser never sends. If no such key
    /// can be made now, the page asks for one.
    pub(crate) async fn dashboard_link(&self) -> String {
        let key = async {
            let file = self.secret("dashboard.key");
            let admin = self.client()?.admin();
            let keys = admin.keys().await?;
            if let Some(key) = read_root_key(&file).ok().filter(|old| keys.iter().any(|key| key.id == old.id)) {
                return Ok(format!("{}:{}", key.id, key.secret));
            }
            let made = admin.create_key("dashboard", &[(EVERY_BUCKET, Access::Read)]).await?;
            let key = format!("{}:{}", made.key.unwrap_or_default().id, made.secret);
            write_private(&file, &key).map(|()| key)
        };
        let key = tokio::time::timeout(Duration::from_secs(2), key).await.ok().and_then(Result::ok);
        format!(
            "http://127.0.0.1:{}/{}",
            self.manifest.coordinators()[0].1.dashboard(),
            key.map(|key| format!("#key={key}")).unwrap_or_default()
        )
    }
}
