//! `tamarack demo`: the whole product in a minute, on real processes.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use tamarack_client::{Client, GetOptions, PutOptions};
use tamarack_code::{Code, Damage, Profile, SlotSet};
use tamarack_site::local::{LocalCluster, Settings};
use tamarack_site::model::DEFAULT_COORDINATORS;
use tamarack_terminal::output::{Output, table, transfer_progress};
use tamarack_terminal::signals::interruptible;
use tamarack_terminal::units::{counted, size};
use tamarack_terminal::waiting::{nodes, until_healthy};
use tokio::io::AsyncReadExt;

use crate::forecast::{figure, node_name};

const BUCKET: &str = "demo";
const KEY: &str = "file";

/// The flags of `tamarack demo`.
#[derive(clap::Args)]
pub struct Args {
    /// The file to store [default: this program]
    file: Option<PathBuf>,
    /// The erasure code
    #[arg(long, default_value = "laptop", value_name = "P")]
    profile: Profile,
}

#[derive(Serialize)]
struct Loss {
    name: String,
    nodes: Vec<String>,
    rebuilt_bytes: u64,
    cross_rack_bytes: u64,
    cross_rack_wire_bytes: u64,
    cross_rack_shards_per_stripe: f64,
    bound_bytes: u64,
    conventional_bytes: u64,
    read_bytes: u64,
    read_shards_per_stripe: f64,
    conventional_read_bytes: u64,
}

impl Args {
    /// Starts a cluster in a temporary directory, takes the tour, and stops the cluster.
    pub async fn run(self, output: Output) -> Result<()> {
        let file = self.file.map_or_else(std::env::current_exe, Ok)?;
        let kind = std::fs::metadata(&file).with_context(|| format!("cannot read {}", file.display()))?;
        ensure!(
            kind.is_file() && kind.len() > 0,
            "{} is empty or not a plain file, so there would be nothing to repair",
            file.display()
        );
        let directory = tempfile::Builder::new().prefix("tamarack-demo-").tempdir()?;
        let mut cluster = LocalCluster::prepare(directory.path(), Settings::private(self.profile))?;
        cluster.attached = true;
        let outcome = interruptible(tour(&cluster, self.profile, &file, kind.len(), output)).await;
        cluster.down().await.and(outcome)
    }
}

/// The losses that the profile survives, each with its name. Racks are taken from the second on.
fn losses(profile: Profile) -> Vec<(String, SlotSet)> {
    let rack = |number: usize| profile.rack_slots(number % profile.racks());
    let beyond = profile.width() - profile.locality() + 1;
    let mut losses = vec![("one node".to_owned(), rack(1).iter().take(1).collect())];
    if beyond < profile.width() {
        let count = if beyond == 2 { "two".to_owned() } else { beyond.to_string() };
        losses.push((format!("{count} nodes of a rack"), rack(1).iter().take(beyond).collect()));
    }
    losses.push(("a whole rack".into(), rack(2)));
    losses.extend((profile.racks() >= profile.data_racks() + 2).then(|| ("two racks".into(), rack(3) | rack(4))));
    losses
}

async fn tour(cluster: &LocalCluster, profile: Profile, file: &Path, bytes: u64, output: Output) -> Result<()> {
    output.say(&format!(
        "Starting {} nodes, {} relayers and {} coordinators, with profile {profile}",
        profile.shards(),
        profile.racks(),
        DEFAULT_COORDINATORS
    ));
    cluster.up().await?;
    let client = cluster.client()?;
    let code = Code::new(profile);
    let admin = client.admin();
    let bar = transfer_progress(Some(bytes));
    client.create_bucket(BUCKET).await?;
    client.put_file(BUCKET, KEY, file, &PutOptions::default().on_progress(move |bytes| bar.inc(bytes))).await?;
    let status = until_healthy(&admin, Duration::from_secs(60)).await?;
    // One shard of each stripe, which is what each node holds.
    let node_bytes = nodes(&status).map(|node| node.shard_bytes).max().unwrap_or(0);
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    output.say(&format!(
        "Stored {name:?}: {} in {}, {} on each node\n",
        size(bytes),
        counted(status.stripes.unwrap_or_default().total, "stripe"),
        size(node_bytes)
    ));

    let mut results = Vec::new();
    for (name, slots) in losses(profile) {
        let nodes: Vec<String> = slots.iter().map(|slot| node_name(profile, slot)).collect();
        let daemons = cluster.select(&nodes)?;
        let before = admin.traffic().await?.repair.unwrap_or_default();
        cluster.kill(&daemons).await?;
        verify(&client, file).await.with_context(|| format!("after losing {name}"))?;
        let started = Instant::now();
        cluster.wipe(&daemons).await?;
        admin.repair().await?;
        until_healthy(&admin, Duration::from_secs(60)).await?;
        let seconds = started.elapsed().as_secs_f64();
        let after = admin.traffic().await?.repair.unwrap_or_default();
        verify(&client, file).await.with_context(|| format!("after repairing {name}"))?;
        let shown =
            if nodes.len() > 6 { format!("{} to {}", nodes[0], nodes[nodes.len() - 1]) } else { nodes.join(" ") };
        output.say(&format!("Lost {name} ({shown}): read back intact, repaired in {seconds:.1} s, verified"));

        let loss = Loss {
            rebuilt_bytes: after.rebuilt_bytes - before.rebuilt_bytes,
            cross_rack_bytes: after.cross_rack_bytes - before.cross_rack_bytes,
            cross_rack_wire_bytes: after.cross_rack_wire_bytes - before.cross_rack_wire_bytes,
            cross_rack_shards_per_stripe: (after.cross_rack_bytes - before.cross_rack_bytes) as f64 / node_bytes as f64,
            bound_bytes: after.bound_bytes - before.bound_bytes,
            conventional_bytes: after.conventional_bytes - before.conventional_bytes,
            read_bytes: after.read_bytes - before.read_bytes,
            read_shards_per_stripe: (after.read_bytes - before.read_bytes) as f64 / node_bytes as f64,
            conventional_read_bytes: after.conventional_read_bytes - before.conventional_read_bytes,
            name,
            nodes,
        };
        let planned =
            code.plan(&Damage::new(profile, slots))?.cross_rack_symbols() as u64 * (node_bytes / profile.rows() as u64);
        ensure!(
            loss.cross_rack_bytes == planned,
            "the meter counted {} cross-rack bytes, and the plan has {planned}",
            loss.cross_rack_bytes
        );
        ensure!(
            loss.rebuilt_bytes == node_bytes * slots.len() as u64,
            "{} bytes were rebuilt, which is not what was lost",
            loss.rebuilt_bytes
        );
        results.push(loss);
    }
    let value = serde_json::json!({ "profile": profile.to_string(), "file_bytes": bytes, "losses": results });
    output.report(value, || describe(&results, node_bytes));
    Ok(())
}

fn describe(results: &[Loss], node_bytes: u64) -> String {
    let shards = |bytes: u64| figure(bytes as f64 / node_bytes as f64);
    let row = |it: &Loss| {
        let both = |bytes| format!("{} = {:>2}", size(bytes), shards(bytes));
        let [bound, conventional, conventional_read] =
            [it.bound_bytes, it.conventional_bytes, it.conventional_read_bytes].map(shards);
        [
            it.name.clone(),
            size(it.rebuilt_bytes),
            both(it.cross_rack_bytes),
            bound,
            conventional,
            both(it.read_bytes),
            conventional_read,
        ]
    };
    let headings = ["LOSS", ">REBUILT", ">CROSS-RACK", ">BOUND", ">CONVENTIONAL", ">DISK READS", ">CONVENTIONAL"];
    format!(
        "\n{}\n\nPlain numbers are shards of each stripe. The bound and conventional repair are computed, and all else is measured.",
        table(headings, results.iter().map(row))
    )
}

async fn verify(client: &Client, path: &Path) -> Result<()> {
    let mut download = client.get_stream(BUCKET, KEY, &GetOptions::default()).await?;
    let mut file = tokio::fs::File::open(path).await?;
    let bar = transfer_progress(Some(download.object().size));
    let mut expected = Vec::new();
    while let Some(chunk) = download.chunk().await? {
        expected.resize(chunk.len(), 0);
        ensure!(
            file.read_exact(&mut expected).await.is_ok() && chunk == expected,
            "the bytes read back differ from the file"
        );
        bar.inc(chunk.len() as u64);
    }
    ensure!(file.read(&mut [0]).await? == 0, "the object is shorter than the file");
    Ok(())
}
