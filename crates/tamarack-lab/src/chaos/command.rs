//! The flags of `tamarack chaos`, one run of it, and its verdict.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use rand::SeedableRng;
use rand::rngs::StdRng;
use serde_json::json;

use tamarack_terminal::batch::empty_and_remove;
use tamarack_terminal::output::Output;
use tamarack_terminal::signals::interruptible;
use tamarack_terminal::units::{counted, parse_duration, size};
use tamarack_terminal::waiting::until_healthy;
use tokio_util::sync::CancellationToken;

use super::killer::{Killer, PATIENCE};
use super::load::{Load, Tally};
use super::target::{Clients, Target};
use super::victims::{MOST_DOWN, Tolerance};

const FAILURES_SHOWN: usize = 5;

/// The flags of `tamarack chaos`.
#[derive(clap::Args)]
pub struct Args {
    /// Kill the processes of the local cluster in DIR, in place of the containers of the compose file in this directory
    #[arg(long, value_name = "DIR")]
    cluster: Option<PathBuf>,
    /// How long the killing goes on
    #[arg(long, default_value = "60", value_name = "N", value_parser = parse_duration)]
    seconds: Duration,
    /// Choose the victims as the run with this seed did
    #[arg(long, value_name = "N")]
    seed: Option<u32>,
}

impl Args {
    /// Kills and checks. It fails if a byte was lost or a request failed.
    pub async fn run(self, output: Output) -> Result<()> {
        let (target, Clients { of_all: client, of_each: coordinators }) = Target::open(self.cluster.as_deref()).await?;
        let status = until_healthy(&client.admin(), PATIENCE / 4).await;
        let status = status.context("the cluster must be healthy to begin with")?;
        let daemons = target.daemons(&status);
        let mut candidates = target.victims(&daemons);
        let tolerance = Tolerance::new(&status, daemons)?;
        candidates.retain(|it| tolerance.bears(std::slice::from_ref(it)));
        ensure!(
            !candidates.is_empty(),
            "this cluster stops serving if any one of its processes is killed; try one with a process for each daemon"
        );
        let seed = self.seed.unwrap_or_else(rand::random);
        let bucket = format!("chaos-{:08x}", rand::random::<u32>());
        client.create_bucket(&bucket).await?;
        let mut load = Load::new(&client, &bucket);
        let count = candidates.len();
        let mut killer = Killer {
            target: &target,
            coordinators,
            candidates,
            tolerance,
            random: StdRng::seed_from_u64(seed.into()),
            started: Instant::now(),
            time: self.seconds,
            output,
            down: Vec::new(),
            events: Vec::new(),
        };
        output.say(&format!(
            "Killing up to {MOST_DOWN} of {count} at a time, for {:?}, with seed {seed}, while clients write and read",
            self.seconds
        ));
        let stop = CancellationToken::new();
        let killing = async {
            let _stop = stop.clone().drop_guard();
            killer.run().await
        };
        let outcome = interruptible(async { tokio::join!(killing, load.run(&stop)).0 }).await;
        let Killer { down, events, .. } = killer;
        for name in &down {
            target.start(name).await.with_context(|| format!("{} may still be down", down.join(", ")))?;
        }
        outcome.with_context(|| format!("all is running again, and bucket {bucket} is left"))?;

        output.say("All are running again; waiting for repair, and reading everything back");
        let health = interruptible(until_healthy(&client.admin(), PATIENCE)).await;
        let Tally { puts, put_bytes, gets, failures, verified_objects, verified_bytes, losses } = load.verify().await;
        let failed_requests = failures.len() as u64;
        let kills = events.iter().filter(|it| it.action == "killed").count() as u64;
        let survived = losses.is_empty() && verified_objects > 0;
        let value = json!({
            "seed": seed, "events": events, "puts": puts, "gets": gets, "failed_requests": failed_requests,
            "verified_objects": verified_objects, "verified_bytes": verified_bytes, "losses": losses, "survived": survived,
        });
        output.report(value, || {
            let verdict = if survived { "Every byte survived" } else { "NOT every byte is known to have survived" };
            format!(
                "\n{}, {} ({}) and {}; {} failed\n{verdict}: {} ({}) read back as last written",
                counted(kills, "kill"),
                counted(puts, "put"),
                size(put_bytes),
                counted(gets, "get"),
                counted(failed_requests, "request"),
                counted(verified_objects, "object"),
                size(verified_bytes)
            )
        });
        ensure!(losses.is_empty(), "bucket {bucket} is left as it is:\n{}", losses.join("\n"));
        ensure!(survived, "no put succeeded, so nothing was checked");
        health?;
        empty_and_remove(&client, &bucket).await?;
        ensure!(
            failures.is_empty(),
            "{} failed, though enough daemons were up to serve. The first:\n{}",
            counted(failed_requests, "request"),
            failures[..failures.len().min(FAILURES_SHOWN)].join("\n")
        );
        Ok(())
    }
}
