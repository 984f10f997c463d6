//! What is killed: a compose project's containers, or a local cluster's processes.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use tamarack_client::{Builder, Client};
use tokio::process::Command;

use crate::local::LocalCluster;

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
    let (ids, mut found) = (ids.context(ADVICE)?, BTreeMap::new());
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
    pub(super) async fn open(directory: Option<&Path>) -> Result<(Self, Client)> {
        if let Some(cluster) = directory.map(LocalCluster::open).transpose()? {
            ensure!(cluster.stopped().is_empty(), "not all of the cluster is running; `tamarack cluster up` starts it");
            let client = cluster.client()?;
            return Ok((Self::Processes(cluster.into()), client));
        }
        let containers = containers().await?;
        let exports = run("docker", &["exec", &containers["coordinator"], "tamarack", "env"]).await?;
        let variable = |name: &str| {
            let value = exports.split("export ").find_map(|line| line.strip_prefix(name)?.strip_prefix('='));
            value
                .map(|it| it.trim().trim_matches('\''))
                .with_context(|| format!("the coordinator's `tamarack env` has no {name}"))
        };
        let client = Builder::default().endpoints(variable("TAMARACK_ENDPOINT")?).authority(variable("TAMARACK_CA")?);
        Ok((Self::Containers(containers), client.access_key(variable("TAMARACK_ACCESS_KEY")?).build()?))
    }

    pub(super) fn names(&self) -> Vec<String> {
        match self {
            Self::Containers(containers) => containers.keys().cloned().collect(),
            Self::Processes(cluster) => cluster.daemons().into_iter().map(|it| it.name).collect(),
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
