//! A running cluster, of processes or of containers, that cleans up after itself.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use tamarack_client::admin::{Admin, ClusterStatus, Health, NodeStatus, RepairTraffic};
use tamarack_client::{Builder, Client};
use tempfile::TempDir;

use super::compose::Compose;
use super::ports::Ports;
use super::{COORDINATORS, data, fetch, files, succeeds, tamarack, until};

pub const BUCKET: &str = "test";
/// Keys of [`BUCKET`], and their bytes.
pub type Objects = Vec<(String, Bytes)>;

pub struct Cluster {
    pub(super) compose: Option<Compose>,
    pub env: BTreeMap<String, String>,
    root: TempDir,
    ports: Ports,
}

impl Cluster {
    /// With nothing running yet.
    pub fn prepare() -> Self {
        Self {
            compose: None,
            env: BTreeMap::new(),
            root: tempfile::Builder::new().prefix("tamarack-test-").tempdir().unwrap(),
            ports: Ports::reserve(),
        }
    }

    /// The first coordinator's port. Those that follow it are this cluster's too.
    pub fn port(&self) -> u16 {
        self.ports.first()
    }

    /// A local cluster with these flags of `cluster up`, and an empty [`BUCKET`].
    pub async fn up(flags: &str) -> Self {
        Self::prepare().started(flags).await
    }

    pub async fn started(mut self, flags: &str) -> Self {
        self.resume(flags);
        self.with_bucket().await
    }

    pub async fn on(compose: Compose) -> Self {
        let mut cluster = Self::prepare();
        cluster.connect_with(&compose.exports());
        cluster.compose = Some(compose);
        cluster.with_bucket().await
    }

    async fn with_bucket(self) -> Self {
        until("the bucket is made", async || self.client().create_bucket(BUCKET).await.is_ok()).await;
        self.healthy().await;
        self
    }

    /// For a local cluster that another binary has started.
    pub async fn adopted(mut self) -> Self {
        self.connect_with(&std::fs::read_to_string(self.path("env")).unwrap());
        self.with_bucket().await
    }

    pub fn resume(&mut self, flags: &str) {
        self.run(&format!("cluster up cluster --detach --port {} {flags}", self.port()));
        self.connect_with(&std::fs::read_to_string(self.path("env")).unwrap());
    }

    /// Has clients use these `export` lines.
    pub fn connect_with(&mut self, exports: &str) {
        let variables = exports.split("export ").filter_map(|line| line.trim().split_once('='));
        self.env.extend(variables.map(|(name, value)| (name.to_owned(), value.trim_matches('\'').to_owned())));
    }

    /// A path in the cluster's directory.
    pub fn path(&self, relative: &str) -> PathBuf {
        self.scratch("cluster").join(relative)
    }

    /// A path in the folder that commands run in.
    pub fn scratch(&self, relative: &str) -> PathBuf {
        self.root.path().join(relative)
    }

    /// Any program, set up as a client of this cluster.
    pub fn program(&self, mut command: Command, words: &str) -> Command {
        command.args(words.split_whitespace()).envs(&self.env).current_dir(self.root.path());
        command.env("AWS_EC2_METADATA_DISABLED", "true").env("no_proxy", "*");
        command
    }

    pub fn command(&self, words: &str) -> Command {
        self.program(tamarack(), words)
    }

    #[track_caller]
    pub fn run(&self, words: &str) -> String {
        succeeds(&mut self.command(words))
    }

    #[track_caller]
    pub fn json(&self, words: &str) -> serde_json::Value {
        serde_json::from_str(&self.run(&format!("{words} --json"))).unwrap()
    }

    pub fn builder(&self) -> Builder {
        self.keyless_builder().access_key(&self.env["TAMARACK_ACCESS_KEY"])
    }

    pub fn keyless_builder(&self) -> Builder {
        let builder = Client::builder().endpoints(&self.env["TAMARACK_ENDPOINT"]);
        let authority = Some(&self.env["TAMARACK_CA"]).filter(|it| !it.is_empty());
        authority.into_iter().fold(builder, Builder::authority)
    }

    pub fn client(&self) -> Client {
        self.builder().retry_for(Duration::from_secs(20)).build().unwrap()
    }

    /// A client that gives the first answer that it gets.
    pub fn impatient(&self) -> Client {
        self.builder().retry_for(Duration::ZERO).build().unwrap()
    }

    pub fn admin(&self) -> Admin {
        self.client().admin()
    }

    /// It asks only this one of the default coordinators.
    pub fn admin_of(&self, coordinator: &str) -> Admin {
        let mut endpoints = COORDINATORS.into_iter().zip(self.env["TAMARACK_ENDPOINT"].split(','));
        let (_, endpoint) = endpoints.find(|(name, _)| *name == coordinator).unwrap();
        self.builder().endpoints(endpoint).build().unwrap().admin()
    }

    pub async fn status_when(&self, what: &str, holds: impl Fn(&ClusterStatus) -> bool) -> ClusterStatus {
        let (admin, mut last) = (self.admin(), ClusterStatus::default());
        until(what, async || {
            let Ok(status) = admin.status().await else { return false };
            if status.problems.len() != last.problems.len() {
                eprintln!("waiting until {what}: {:?}", status.problems);
            }
            last = status;
            holds(&last)
        })
        .await;
        last
    }

    pub async fn healthy(&self) -> ClusterStatus {
        self.status_when("the cluster is healthy", |status| status.health() == Health::Healthy).await
    }

    /// The coordinator that leads background work.
    pub async fn leader(&self) -> String {
        let is_up = |status: &ClusterStatus| status.daemons.iter().any(|it| it.up && it.name == status.leader);
        self.status_when("a coordinator leads", is_up).await.leader
    }

    pub async fn nodes(&self) -> BTreeMap<String, NodeStatus> {
        let racks = self.admin().status().await.unwrap().racks;
        racks.into_iter().flat_map(|rack| rack.nodes).map(|node| (node.name.clone(), node)).collect()
    }

    pub async fn repaired(&self) -> RepairTraffic {
        self.admin().traffic().await.unwrap().repair.unwrap()
    }

    /// The traffic of the repairs that `damage` leads to.
    pub async fn repair_after(&self, damage: impl AsyncFnOnce()) -> RepairTraffic {
        self.healthy().await;
        self.repair_during(damage).await
    }

    /// The nodes may be down already.
    pub async fn repair_after_wiping(&self, names: &str) -> RepairTraffic {
        self.repair_during(async || self.wipe(names)).await
    }

    async fn repair_during(&self, damage: impl AsyncFnOnce()) -> RepairTraffic {
        let before = self.repaired().await;
        damage().await;
        self.admin().repair().await.unwrap();
        self.healthy().await;
        let after = self.repaired().await;
        RepairTraffic {
            cross_rack_bytes: after.cross_rack_bytes - before.cross_rack_bytes,
            cross_rack_wire_bytes: after.cross_rack_wire_bytes - before.cross_rack_wire_bytes,
            in_rack_bytes: after.in_rack_bytes - before.in_rack_bytes,
            rebuilt_bytes: after.rebuilt_bytes - before.rebuilt_bytes,
            bound_bytes: after.bound_bytes - before.bound_bytes,
            conventional_bytes: after.conventional_bytes - before.conventional_bytes,
            read_bytes: after.read_bytes - before.read_bytes,
            conventional_read_bytes: after.conventional_read_bytes - before.conventional_read_bytes,
        }
    }

    /// Stores an object of each size, under `prefix`.
    pub async fn fill(&self, prefix: &str, sizes: impl IntoIterator<Item = usize>) -> Objects {
        let seed = tamarack_rpc::checksum::crc64(prefix.as_bytes());
        let object = |(index, size)| (format!("{prefix}{index}"), data(seed ^ index as u64, size));
        let (client, objects): (_, Objects) = (self.client(), sizes.into_iter().enumerate().map(object).collect());
        let puts = stream::iter(&objects).map(|(key, bytes)| client.put(BUCKET, key, bytes.clone()));
        puts.buffer_unordered(8).try_collect::<Vec<_>>().await.unwrap();
        objects
    }

    pub async fn verify(&self, objects: &[(String, Bytes)]) {
        let client = &self.client();
        let check = async |(key, bytes): &(String, Bytes)| {
            assert!(client.get(BUCKET, key).await.unwrap() == bytes, "{key} came back with other bytes");
        };
        stream::iter(objects).for_each_concurrent(8, check).await;
    }

    pub async fn keys(&self) -> Vec<String> {
        self.client().list(BUCKET, "").map_ok(|object| object.key).try_collect().await.unwrap()
    }

    /// A local daemon's own Prometheus page.
    pub fn metrics(&self, daemon: &str) -> String {
        self.metrics_route(daemon, "/metrics")
    }

    pub fn metrics_route(&self, daemon: &str, route: &str) -> String {
        let log = self.log(daemon);
        let address = log.rsplit_once("http://").unwrap().1.split('/').next().unwrap();
        fetch(address, route)
    }

    /// For what only one of them logs, such as the leader.
    pub fn coordinator_logs(&self) -> String {
        COORDINATORS.map(|name| self.log(name)).concat()
    }

    pub fn log(&self, daemon: &str) -> String {
        std::fs::read_to_string(self.path(&format!("logs/{}.log", self.process_of(daemon)))).unwrap()
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        for log in files(&self.path("logs")).into_iter().filter(|_| std::thread::panicking()) {
            let text = std::fs::read_to_string(&log).unwrap_or_default();
            let lines: Vec<&str> = text.lines().filter(|line| !line.contains(" INFO ")).collect();
            for line in &lines[lines.len().saturating_sub(15)..] {
                eprintln!("{}: {line}", log.file_stem().unwrap_or_default().display());
            }
        }
        drop(self.command("cluster down cluster").output());
    }
}
