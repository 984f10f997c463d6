//! What is killed: a compose project's containers, or a local cluster's processes.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tamarack_client::admin::ClusterStatus;
use tamarack_client::{Builder, Client};
use tamarack_rpc::identity::{Identity, Role};
use tamarack_site::local::LocalCluster;
use tokio::process::Command;

use super::victims::Victim;

const REQUEST_DEADLINE: Duration = Duration::from_secs(90);

pub(super) struct Clients {
    /// It fails over among the coordinators.
    pub(super) of_all: Client,
    /// One for each coordinator that has a port.
    pub(super) of_each: Vec<Client>,
}

impl Clients {
    fn new(endpoints: &str, connect: impl Fn(&str) -> Result<Client>) -> Result<Self> {
        Ok(Self { of_all: connect(endpoints)?, of_each: endpoints.split(',').map(connect).collect::<Result<_>>()? })
    }
}

pub(super) enum Target {
    /// Each running container's id, by its service.
    Containers(BTreeMap<String, String>),
    Processes(Box<LocalCluster>),
}

async fn run(program: &str, words: &[&str]) -> Result<String> {
    let output = Command::new(program).args(words).output().await.with_context(|| format!("cannot run {program}"))?;
    ensure!(
        output.status.success(),
        "`{program} {}` failed: {}",
        words.join(" "),
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

async fn containers() -> Result<BTreeMap<String, String>> {
    const ADVICE: &str =
        "run this beside docker-compose.yml after `docker compose up -d`, or give a local cluster with --cluster DIR";
    let ids = match run("docker", &["compose", "version"]).await {
        Ok(_) => run("docker", &["compose", "ps", "-q"]).await,
        Err(_) => run("docker-compose", &["ps", "-q"]).await,
    };
    let ids = ids.context(ADVICE)?;
    let mut found = BTreeMap::new();
    // Other services of the project, such as a database, are left alone.
    let format = r#"{{.State.Running}} {{.Path}} {{index .Config.Labels "com.docker.compose.service"}}"#;
    for id in ids.split_whitespace() {
        let line = run("docker", &["inspect", "--format", format, id]).await?;
        found.extend(line.trim().strip_prefix("true tamarack ").map(|service| (service.to_owned(), id.to_owned())));
    }
    ensure!(found.contains_key("coordinator"), "no coordinator's container is running; {ADVICE}");
    Ok(found)
}

impl Target {
    /// The client's settings come from the target itself, so the load is sure to be on the cluster that is killed.
    pub(super) async fn open(directory: Option<&Path>) -> Result<(Self, Clients)> {
        if let Some(cluster) = directory.map(LocalCluster::open).transpose()? {
            ensure!(cluster.stopped().is_empty(), "not all of the cluster is running; `tamarack cluster up` starts it");
            let clients = Clients::new(&cluster.endpoints(), |it| cluster.client_of(it, REQUEST_DEADLINE))?;
            return Ok((Self::Processes(cluster.into()), clients));
        }
        let containers = containers().await?;
        let exports = run("docker", &["exec", &containers["coordinator"], "tamarack", "env"]).await?;
        let words =
            shlex::split(&exports).context("the coordinator's `tamarack env` has a quote that is not closed")?;
        let variable = |name: &str| {
            let value = words.iter().find_map(|word| word.strip_prefix(name)?.strip_prefix('='));
            value.with_context(|| format!("the coordinator's `tamarack env` has no {name}"))
        };
        let connect = |endpoints: &str| {
            let builder = Builder::default().endpoints(endpoints).authority(variable("TAMARACK_CA")?);
            Ok(builder.access_key(variable("TAMARACK_ACCESS_KEY")?).timeout(REQUEST_DEADLINE).build()?)
        };
        Ok((Self::Containers(containers), Clients::new(variable("TAMARACK_ENDPOINT")?, connect)?))
    }

    /// The daemons that are running, by a `status` of the cluster while it is healthy.
    pub(super) fn daemons(&self, status: &ClusterStatus) -> Vec<Identity> {
        if let Self::Processes(cluster) = self {
            return cluster.daemons();
        }
        let roles = [Role::Coordinator, Role::Relayer, Role::Node];
        let up = status.daemons.iter().filter(|it| it.up);
        up.filter_map(|it| {
            Some(Identity::new(roles.into_iter().find(|role| role.word() == it.role)?, &it.rack, &it.name))
        })
        .collect()
    }

    pub(super) fn victims(&self, daemons: &[Identity]) -> Vec<Victim> {
        match self {
            Self::Processes(cluster) => {
                daemons.iter().map(|it| Victim { name: it.name.clone(), daemons: cluster.killed_with(it) }).collect()
            }
            Self::Containers(containers) => {
                // A daemon is in the container with its name, or else its rack's, or else the one that runs them all.
                let is_in = |service: &str, daemon: &Identity| {
                    let own = [&daemon.name, &daemon.rack].into_iter().find(|name| containers.contains_key(*name));
                    own.map_or("coordinator", |name| name) == service
                };
                let victim = |name: &String| Victim {
                    name: name.clone(),
                    daemons: daemons.iter().filter(|it| is_in(name, it)).cloned().collect(),
                };
                containers.keys().map(victim).collect()
            }
        }
    }

    pub(super) async fn kill(&self, name: &str) -> Result<()> {
        match self {
            Self::Containers(containers) => run("docker", &["kill", &containers[name]]).await.map(drop),
            Self::Processes(cluster) => cluster.kill(&cluster.select(&[name.to_owned()])?).await,
        }
    }

    pub(super) async fn start(&self, name: &str) -> Result<()> {
        match self {
            Self::Containers(containers) => run("docker", &["start", &containers[name]]).await.map(drop),
            Self::Processes(cluster) => cluster.start(&cluster.select(&[name.to_owned()])?).await,
        }
    }
}
