//! `tamarack bench`: a closed loop of puts, then of gets, and if asked, gets and repair after a loss.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bytes::Bytes;
use futures::TryStreamExt;
use serde::Serialize;
use serde_json::json;
use tamarack_client::{Client, GetOptions};
use tamarack_code::Profile;
use tamarack_site::local::LocalCluster;
use tamarack_terminal::output::{Output, table};
use tamarack_terminal::signals::interruptible;
use tamarack_terminal::units::{parse_duration, parse_size, size};
use tamarack_terminal::waiting::until_healthy;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

const MOST_BYTES: u64 = 4 << 30;
/// Each object is another window on one random buffer, so no two neighbours are alike and nothing
/// is generated while the clock runs.
const WINDOWS: usize = 1 << 20;
const MIB: f64 = (1 << 20) as f64;
const PATIENCE: Duration = Duration::from_secs(120);

/// The flags of `tamarack bench`.
#[derive(clap::Args)]
pub struct Args {
    /// The size of each object, up to 4 GiB
    #[arg(long, default_value = "4MiB", value_parser = parse_size)]
    size: u64,
    /// Requests at once
    #[arg(long, default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..=256))]
    concurrency: u16,
    /// How long each phase runs
    #[arg(long, default_value = "10", value_name = "N", value_parser = parse_duration)]
    seconds: Duration,
    /// Put at least this many objects, however long that takes
    #[arg(long, default_value_t = 0, value_name = "N")]
    objects: usize,
    /// The erasure code of its bucket [default: the cluster's]
    #[arg(long, value_name = "P")]
    profile: Option<Profile>,
    /// Leave the bucket and its objects behind
    #[arg(long)]
    keep: bool,
    /// Also measure degraded gets and repair, by killing and ERASING a rack of the local cluster in DIR
    #[arg(long, value_name = "DIR", requires = "rack", conflicts_with = "lose")]
    cluster: Option<PathBuf>,
    /// The rack, or the nodes, to erase
    #[arg(long, value_delimiter = ',', requires = "cluster")]
    rack: Vec<String>,
    /// For any other cluster: a shell command that takes nodes down
    #[arg(long, value_name = "COMMAND", requires = "replace")]
    lose: Option<String>,
    /// A shell command that brings them back empty
    #[arg(long, value_name = "COMMAND", requires = "lose")]
    replace: Option<String>,
    /// Keep reading during the repair, and report those gets too
    #[arg(long)]
    get_during_repair: bool,
}

#[derive(Serialize)]
struct Figures {
    ops: usize,
    mib_per_s: f64,
    ops_per_s: f64,
    p50_ms: f64,
    p99_ms: f64,
}

#[derive(Clone, Copy)]
enum Phase {
    /// Of at least this many objects.
    Put(usize),
    /// Of this many objects.
    Get(usize),
}

struct Load {
    client: Client,
    bucket: String,
    random: Bytes,
    object_bytes: usize,
    concurrency: u16,
}

impl Load {
    async fn operate(&self, phase: Phase, number: usize) -> Result<()> {
        let number = if let Phase::Get(objects) = phase { number % objects } else { number };
        let key = format!("{number:010}");
        let start = number * 4099 % WINDOWS;
        let mut bytes = self.random.slice(start..start + self.object_bytes);
        if let Phase::Put(_) = phase {
            return Ok(self.client.put(&self.bucket, &key, bytes).await.map(drop)?);
        }
        let mut download = self.client.get_stream(&self.bucket, &key, &GetOptions::default()).await?;
        while let Some(chunk) = download.chunk().await? {
            ensure!(bytes.split_to(chunk.len().min(bytes.len())) == chunk, "object {key} came back with other bytes");
        }
        ensure!(bytes.is_empty(), "object {key} came back short");
        Ok(())
    }

    /// Runs until `end`, and counts the time that the last requests take to finish.
    async fn run(self: &Arc<Self>, phase: Phase, end: impl Future<Output = Result<()>>) -> Result<Figures> {
        let next = Arc::new(AtomicUsize::new(0));
        let stop = CancellationToken::new();
        let started = Instant::now();
        let mut workers = JoinSet::new();
        for _ in 0..self.concurrency {
            let load = Arc::clone(self);
            let next = Arc::clone(&next);
            let stop = stop.clone();
            workers.spawn(async move {
                let mut times = Vec::new();
                let _stop_all = stop.clone().drop_guard();
                let least = if let Phase::Put(objects) = phase { objects } else { 0 };
                while times.is_empty() || !stop.is_cancelled() || next.load(Relaxed) < least {
                    let began = Instant::now();
                    load.operate(phase, next.fetch_add(1, Relaxed)).await?;
                    times.push(began.elapsed());
                }
                anyhow::Ok(times)
            });
        }
        stop.run_until_cancelled(end).await.transpose()?;
        stop.cancel();
        let mut times = workers.join_all().await.into_iter().collect::<Result<Vec<_>>>()?.concat();
        let ops_per_s = times.len() as f64 / started.elapsed().as_secs_f64();
        times.sort_unstable();
        let percentile = |percent: usize| times[(times.len() * percent).div_ceil(100) - 1].as_secs_f64() * 1e3;
        Ok(Figures {
            ops: times.len(),
            mib_per_s: ops_per_s * self.object_bytes as f64 / MIB,
            ops_per_s,
            p50_ms: percentile(50),
            p99_ms: percentile(99),
        })
    }

    async fn clean_up(&self) -> Result<()> {
        let delete = |object: tamarack_client::Object| async move {
            self.client.delete(&self.bucket, &object.key).await.map(drop)
        };
        self.client.list(&self.bucket, "").try_for_each_concurrent(256, delete).await?;
        Ok(self.client.delete_bucket(&self.bucket).await?)
    }
}

impl Args {
    /// Measures in a bucket of its own, on the cluster of `client` or else the one that `--cluster` names.
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        ensure!(self.size <= MOST_BYTES, "--size can be at most {}", size(MOST_BYTES));
        let cluster = self.cluster.as_deref().map(LocalCluster::open).transpose()?;
        cluster.iter().try_for_each(|cluster| cluster.select(&self.rack).map(drop))?;
        let client = cluster.as_ref().map_or(Ok(client.clone()), LocalCluster::client)?;
        let mut random = vec![0u8; self.size as usize + WINDOWS];
        let bucket = format!("bench-{:08x}", rand::random::<u32>());
        rand::fill(&mut random[..]);
        client.create_bucket_with_profile(&bucket, &self.profile.map(|it| it.to_string()).unwrap_or_default()).await?;
        let load = Arc::new(Load {
            client,
            bucket,
            random: random.into(),
            object_bytes: self.size as usize,
            concurrency: self.concurrency,
        });
        let outcome = interruptible(self.measure(&load, cluster.as_ref(), output)).await;
        outcome.and(if self.keep { Ok(()) } else { interruptible(load.clean_up()).await })
    }

    async fn measure(&self, load: &Arc<Load>, cluster: Option<&LocalCluster>, output: Output) -> Result<()> {
        let timer = || async {
            tokio::time::sleep(self.seconds).await;
            Ok(())
        };
        let put = load.run(Phase::Put(self.objects), timer()).await?;
        let get = Phase::Get(put.ops);
        let admin = load.client.admin();
        let mut phases = vec![("put", put), ("get", load.run(get, timer()).await?)];
        let mut repair = None;
        if cluster.is_some() || self.lose.is_some() {
            // Erasing nodes is safe only from full health.
            until_healthy(&admin, PATIENCE).await?;
            match cluster {
                Some(cluster) => cluster.kill(&cluster.select(&self.rack)?).await?,
                None => shell(self.lose.as_deref()).await?,
            }
            admin.status().await?;
            phases.push(("degraded_get", load.run(get, timer()).await?));
            match cluster {
                Some(cluster) => cluster.wipe(&cluster.select(&self.rack)?).await?,
                None => shell(self.replace.as_deref()).await?,
            }
            let healed = async { until_healthy(&admin, PATIENCE).await.map(drop) };
            match self.get_during_repair {
                true => phases.push(("get_during_repair", load.run(get, healed).await?)),
                false => healed.await?,
            }
            repair = admin.traffic().await?.repairs.into_iter().next();
        }
        let mut value = json!({ "size": self.size, "concurrency": self.concurrency });
        phases.iter().for_each(|(name, figures)| value[name] = json!(figures));
        let row = |(name, it): &(&str, Figures)| {
            let [mib, ops, p50, p99] =
                [it.mib_per_s, it.ops_per_s, it.p50_ms, it.p99_ms].map(|figure| format!("{figure:.1}"));
            [name.replace('_', " "), mib, ops, p50, p99]
        };
        let mut text = format!("{} objects, {} at once\n\n", size(self.size), self.concurrency);
        text += &table(["PHASE", ">MiB/s", ">OPS/s", ">P50 ms", ">P99 ms"], phases.iter().map(row));
        if let Some(episode) = repair {
            let seconds = episode.finished_unix_ms.saturating_sub(episode.started_unix_ms).max(1) as f64 / 1e3;
            let traffic = episode.traffic.unwrap_or_default();
            let rebuilt_bytes = traffic.rebuilt_bytes;
            let cross_rack_bytes = traffic.cross_rack_bytes;
            let mib_per_s = rebuilt_bytes as f64 / MIB / seconds;
            value["repair"] = json!({ "mib_per_s": mib_per_s, "seconds": seconds, "stripes": episode.stripes, "rebuilt_bytes": rebuilt_bytes, "cross_rack_bytes": cross_rack_bytes });
            text += &format!(
                "\n\nrepair: {} rebuilt in {seconds:.1} s, {mib_per_s:.1} MiB/s, with {} across racks",
                size(rebuilt_bytes),
                size(cross_rack_bytes)
            );
        }
        output.report(value, || text);
        Ok(())
    }
}

async fn shell(command: Option<&str>) -> Result<()> {
    let command = command.unwrap_or_default();
    let status = tokio::process::Command::new("sh").args(["-c", command]).stdout(std::io::stderr()).status().await?;
    ensure!(status.success(), "{command:?} failed with {status}");
    Ok(())
}
