//! `tamarack chaos`: random kills under load, and then a check of every byte.
//!
//! | Module | Job |
//! |---|---|
//! | `target` | the containers or processes, and how to kill and start them |
//! | `load` | the clients, which know what each key may hold |

mod load;
mod target;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use serde::Serialize;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::client::removal::empty_and_remove;
use crate::client::waiting::until_healthy;
use crate::interruptible;
use crate::output::Output;
use crate::units::{counted, parse_duration, size};
use load::{Load, Tally};
use target::Target;

const MOST_DOWN: usize = 3;
const PAUSE_MS: std::ops::Range<u64> = 1000..3000;
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
pub(crate) struct Args {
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

#[derive(Serialize)]
struct Event {
    seconds: f64,
    action: &'static str,
    name: String,
}

impl Args {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        let (target, client) = Target::open(self.cluster.as_deref()).await?;
        until_healthy(&client.admin(), PATIENCE / 4).await.context("the cluster must be healthy to begin with")?;
        let (seed, bucket) = (self.seed.unwrap_or_else(rand::random), format!("chaos-{:08x}", rand::random::<u32>()));
        client.create_bucket(&bucket).await?;
        let (mut load, mut down, mut events) = (Load::new(&client, &bucket), Vec::new(), Vec::new());
        let count = target.names().len();
        output.say(&format!(
            "Killing up to {MOST_DOWN} of {count} at a time, for {:?}, with seed {seed}, while clients write and read",
            self.seconds
        ));
        let stop = CancellationToken::new();
        let killing = async {
            let _stop = stop.clone().drop_guard();
            kill_at_random(&target, (self.seconds, seed), &mut down, &mut events, output).await
        };
        let outcome = interruptible(async { tokio::join!(killing, load.run(&stop)).0 }).await;
        for name in &down {
            target.start(name).await.with_context(|| format!("{} may still be down", down.join(", ")))?;
        }
        outcome.with_context(|| format!("all is running again, and bucket {bucket} is left"))?;

        output.say("All are running again; waiting for repair, and reading everything back");
        let health = interruptible(until_healthy(&client.admin(), PATIENCE)).await;
        let Tally { puts, put_bytes, gets, failed_requests, verified_objects, verified_bytes, losses } =
            load.verify().await;
        let kills = events.iter().filter(|it| it.action == "killed").count() as u64;
        let survived = losses.is_empty() && verified_objects > 0;
        let value = json!({
            "seed": seed, "events": events, "puts": puts, "gets": gets, "failed_requests": failed_requests,
            "verified_objects": verified_objects, "verified_bytes": verified_bytes, "losses": losses, "survived": survived,
        });
        output.report(value, || {
            let verdict = if survived { "Every byte survived" } else { "NOT every byte is known to have survived" };
            format!(
                "\n{}, {} ({}) and {}; {} failed while a daemon was away\n{verdict}: {} ({}) read back as last written",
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
        empty_and_remove(&client, &bucket).await
    }
}

/// Whatever happens, `down` has all that may have been killed and not started.
async fn kill_at_random(
    target: &Target,
    (time, seed): (Duration, u32),
    down: &mut Vec<String>,
    events: &mut Vec<Event>,
    output: Output,
) -> Result<()> {
    let (mut random, started) = (StdRng::seed_from_u64(seed.into()), Instant::now());
    loop {
        tokio::time::sleep(
            Duration::from_millis(random.random_range(PAUSE_MS)).min(time.saturating_sub(started.elapsed())),
        )
        .await;
        if started.elapsed() >= time {
            return Ok(());
        }
        let up = Vec::from_iter(target.names().into_iter().filter(|it| !down.contains(it)));
        let (action, name) = match up.choose(&mut random).filter(|_| random.random_range(0..MOST_DOWN) >= down.len()) {
            Some(victim) => {
                down.push(victim.clone());
                target.kill(victim).await.map(|()| ("killed", victim.clone()))?
            }
            None => target.start(&down[0]).await.map(|()| ("started", down.remove(0)))?,
        };
        let seconds = started.elapsed().as_secs_f64();
        output.say(&format!("{seconds:5.1} s  {action} {name}"));
        events.push(Event { seconds, action, name });
    }
}
