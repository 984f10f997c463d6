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
use tamarack_terminal::text_file::{read, write_private};
use tamarack_terminal::waiting::nodes;

use super::config::{self, DATABASE_FILE};
use super::handle::Handle;
use super::manifest::{Manifest, Settings};
use super::switch::Switch;
use crate::environment::{Environment, Web, endpoints};
use crate::model::{Process, Sharing, Site};
use crate::secrets::{ROOT_KEY_FILE, issue, read_root_key};

const MANIFEST_FILE: &str = "cluster.json";
/// How long daemons that have started get to report, and then a cluster to count its shards.
const JOIN_DEADLINE: Duration = Duration::from_secs(30);
const HEALTH_PATIENCE: Duration = Duration::from_secs(8);
/// For this long, a node that says it cannot start may be speaking of an earlier try.
const RETRY_PATIENCE: Duration = Duration::from_secs(3);

/// Marks a failure of some nodes, without which the rest of the cluster may well serve.
#[derive(Debug, thiserror::Error)]
#[error("not every node is up")]
pub struct PartlyUp;

/// The cluster in one directory, whether or not it is running.
pub struct LocalCluster {
    directory: PathBuf,
    manifest: Manifest,
    site: Site,
    processes: Vec<Process>,
    /// Whatever is running was started by an earlier release.
    is_upgrading: bool,
    /// Daemons started from here stop when this process has gone.
    pub attached: bool,
}

/// Whether a kill of the `named` daemons ends this process, and not only some of its nodes.
fn is_killed(process: &Process, named: &[Identity]) -> bool {
    process.nodes().all(|it| named.contains(it))
        || process.daemons.iter().any(|it| it.role != Role::Node && named.contains(it))
}

impl LocalCluster {
    /// The cluster that has been made in `directory`.
    pub fn open(directory: &Path) -> Result<Self> {
        let file = directory.join(MANIFEST_FILE);
        ensure!(file.exists(), "there is no cluster in {}; `tamarack cluster up` makes one", directory.display());
        let manifest = Manifest::parse(&read(&file)?).with_context(|| format!("cannot use {}", file.display()))?;
        let site = manifest.site()?;
        let processes = site.processes(manifest.processes);
        Ok(Self {
            directory: directory.canonicalize()?,
            manifest,
            site,
            processes,
            is_upgrading: false,
            attached: false,
        })
    }

    /// Writes down what the cluster should be, and makes its secrets. It starts nothing.
    pub fn prepare(directory: &Path, settings: Settings) -> Result<Self> {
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
        issue(&cluster.directory.join("secrets"), &cluster.site.daemons(), &[])?;
        if let Some(url) = &settings.metadata {
            write_private(&cluster.secret(DATABASE_FILE), url)?;
        }
        let authority = manifest.tls.then(|| cluster.secret(AUTHORITY_FILE).to_string_lossy().into_owned());
        let environment =
            Environment { coordinators: manifest.coordinators(), authority, key: cluster.root_key()?, web: Web::Plain };
        write_private(&directory.join("env"), &environment.exports())?;
        Ok(cluster)
    }

    fn secret(&self, file: &str) -> PathBuf {
        self.directory.join("secrets").join(COORDINATOR).join(file)
    }

    fn root_key(&self) -> Result<RootKey> {
        read_root_key(&self.secret(ROOT_KEY_FILE))
    }

    fn handle<'a>(&'a self, process: &'a Process) -> Handle<'a> {
        Handle { directory: &self.directory, process }
    }

    fn switch(&self, node: &Identity) -> Switch {
        Switch::of(&self.directory, &node.name)
    }

    /// The switches of the nodes among `daemons` that share a process.
    fn switches(&self, daemons: &[Identity]) -> Vec<Switch> {
        let shared = self.processes.iter().filter(|process| process.is_shared()).flat_map(Process::nodes);
        shared.filter(|node| daemons.contains(node)).map(|node| self.switch(node)).collect()
    }

    /// The processes that run any of `daemons`.
    fn processes_of<'a>(&'a self, daemons: &'a [Identity]) -> impl Iterator<Item = &'a Process> {
        self.processes.iter().filter(|process| process.daemons.iter().any(|daemon| daemons.contains(daemon)))
    }

    /// The processes that it would have with another `--processes`, which may still be running from an earlier start.
    fn other_processes(&self) -> Vec<Process> {
        let all = Sharing::ALL.into_iter().flat_map(|sharing| self.site.processes(sharing));
        all.filter(|process| self.processes.iter().all(|own| own.name != process.name)).collect()
    }

    fn is_up(&self, process: &Process) -> bool {
        self.handle(process).pid().is_some()
    }

    /// Whether any of its processes is running.
    pub fn is_running(&self) -> bool {
        self.processes.iter().chain(&self.other_processes()).any(|process| self.is_up(process))
    }

    /// The names of its processes that are not running.
    pub fn stopped(&self) -> Vec<&str> {
        self.processes.iter().filter(|process| !self.is_up(process)).map(|process| &*process.name).collect()
    }

    /// The daemons that its processes run.
    pub fn daemons(&self) -> Vec<Identity> {
        self.processes.iter().flat_map(|process| process.daemons.clone()).collect()
    }

    /// The daemons that stop when `daemon` alone is killed.
    pub fn killed_with(&self, daemon: &Identity) -> Vec<Identity> {
        let named = std::slice::from_ref(daemon);
        let process = self.processes_of(named).find(|process| is_killed(process, named));
        process.map_or(named, |process| &process.daemons).to_vec()
    }

    /// The coordinators' gRPC URLs, separated by commas.
    pub fn endpoints(&self) -> String {
        endpoints(&self.manifest.coordinators(), self.manifest.tls)
    }

    /// A client of all the coordinators, with the root key.
    pub fn client(&self) -> Result<Client> {
        self.client_of(&self.endpoints(), Duration::from_secs(90))
    }

    /// The same for some of its [`endpoints`](Self::endpoints).
    pub fn client_of(&self, endpoints: &str, timeout: Duration) -> Result<Client> {
        let RootKey { id, secret } = self.root_key()?;
        let builder = Client::builder().endpoints(endpoints).access_key(format!("{id}:{secret}")).timeout(timeout);
        Ok(if self.manifest.tls { builder.authority(read(&self.secret(AUTHORITY_FILE))?) } else { builder }.build()?)
    }

    /// The daemons that `names` stand for.
    pub fn select(&self, names: &[String]) -> Result<Vec<Identity>> {
        let means = |name: &String, daemon: &Identity| {
            daemon.name == *name || (daemon.role == Role::Node && daemon.rack == *name)
        };
        let mut daemons = self.site.daemons();
        let shape = self.manifest.shape;
        if let Some(name) = names.iter().find(|name| !daemons.iter().any(|daemon| means(name, daemon))) {
            bail!(
                "this cluster has no {name:?}: it has {2}, r1-relayer to r{0}-relayer, and r1n1 to r{0}n{1}",
                shape.racks,
                shape.nodes_per_rack,
                Vec::from_iter(self.site.coordinators.iter().map(|it| &*it.name)).join(", ")
            );
        }
        daemons.retain(|daemon| names.iter().any(|name| means(name, daemon)));
        Ok(daemons)
    }

    /// Starts what is not running, and restarts what has new settings.
    pub async fn up(&self) -> Result<ClusterStatus> {
        let daemons = self.site.daemons();
        let others = self.other_processes();
        if self.is_upgrading || others.iter().any(|process| self.is_up(process)) {
            self.down().await?;
        }
        others.iter().for_each(|process| self.handle(process).forget());
        self.switches(&daemons).iter().try_for_each(Switch::turn_on)?;
        for role in [Role::Coordinator, Role::Relayer, Role::Node] {
            let start = |process| async move {
                let handle = self.handle(process);
                let config = config::text(&self.manifest, &self.site, process);
                if fs::read_to_string(handle.config_file()).ok().as_ref() != Some(&config) {
                    handle.stop(Signal::TERM).await?;
                    write_private(&handle.config_file(), &config)?;
                }
                handle.start(self.attached).await
            };
            let outcomes =
                join_all(self.processes.iter().filter(|process| process.main_daemon().role == role).map(start)).await;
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

    /// Starts those of `daemons` that are not running.
    pub async fn start(&self, daemons: &[Identity]) -> Result<()> {
        self.switches(daemons).iter().try_for_each(Switch::turn_on)?;
        let stopped = self.processes_of(daemons).filter(|process| !self.is_up(process));
        let started: Vec<Identity> = stopped.flat_map(|process| &process.daemons).chain(daemons).cloned().collect();
        let start = |process| async move { self.handle(process).start(self.attached).await };
        join_all(self.processes_of(daemons).map(start)).await.into_iter().collect::<Result<()>>()?;
        // A daemon that was running already may be frozen, and never report. So running out of time is not an error.
        match tokio::time::timeout(HEALTH_PATIENCE, self.await_reports(&started)).await {
            Ok(Err(error)) if error.is::<PartlyUp>() => Err(error),
            _ => Ok(()),
        }
    }

    /// Waits until each running coordinator has heard from `started`, and from the daemons that report through those.
    async fn await_reports(&self, started: &[Identity]) -> Result<()> {
        let running = self.processes.iter().filter(|process| self.is_up(process));
        let running: Vec<Identity> = running
            .flat_map(|process| process.daemons.iter().filter(|it| !process.is_shared() || !self.switch(it).is_off()))
            .cloned()
            .collect();
        let has_relayer = |rack: &str| running.iter().any(|it| it.role == Role::Relayer && it.rack == rack);
        let concerned = |daemon: &Identity| {
            started.iter().any(|it| {
                it == daemon || it.role == Role::Coordinator || (it.role == Role::Relayer && it.rack == daemon.rack)
            })
        };
        let expected: Vec<&Identity> = running
            .iter()
            .filter(|it| it.role != Role::Coordinator && has_relayer(&it.rack) && concerned(it))
            .collect();
        let coordinators = &self.site.coordinators;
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
                for process in self.processes_of(std::slice::from_ref(silent)) {
                    let log = self.handle(process).log_file();
                    let may_yet = began.elapsed() < JOIN_DEADLINE && self.is_up(process);
                    ensure!(may_yet, "{} has not joined; see {}", silent.name, log.display());
                }
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        }
        Ok(())
    }

    /// Returns the names of the daemons that were running.
    async fn stop(&self, processes: Vec<&Process>, signal: Signal) -> Result<Vec<String>> {
        let stop = |process| async move { anyhow::Ok(self.handle(process).stop(signal).await?.then_some(process)) };
        let stopped = try_join_all(processes.into_iter().map(stop)).await?;
        Ok(stopped.into_iter().flatten().flat_map(|process| &process.daemons).map(|it| it.name.clone()).collect())
    }

    /// Stops daemons as a crash would. A node that shares its process stays off until it is started by name, whatever
    /// happens to the process.
    pub async fn kill(&self, daemons: &[Identity]) -> Result<()> {
        let switches = self.switches(daemons);
        self.stop(self.processes_of(daemons).filter(|process| is_killed(process, daemons)).collect(), Signal::KILL)
            .await?;
        switches.iter().try_for_each(Switch::turn_off)?;
        try_join_all(switches.iter().map(Switch::await_stop)).await.map(drop)
    }

    /// Kills daemons, erases their data, and starts them empty.
    pub async fn wipe(&self, daemons: &[Identity]) -> Result<()> {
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

    /// Stops everything, and returns the names of the daemons that were running. The coordinators go first, since they
    /// read the relayers' meters and write a last backup to the nodes.
    pub async fn down(&self) -> Result<Vec<String>> {
        let processes = [self.processes.clone(), self.other_processes()].concat();
        let (coordinators, others) =
            processes.iter().partition(|process| process.main_daemon().role == Role::Coordinator);
        Ok([self.stop(coordinators, Signal::TERM).await?, self.stop(others, Signal::TERM).await?].concat())
    }

    /// The link holds a read-only key in its fragment, which a browser never sends. If no such key
    /// can be made now, the page asks for one.
    pub async fn dashboard_link(&self) -> String {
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
            self.manifest.coordinators()[0].ports.dashboard(),
            key.map(|key| format!("#key={key}")).unwrap_or_default()
        )
    }
}
