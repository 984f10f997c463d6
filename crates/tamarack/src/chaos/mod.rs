//! `tamarack chaos`: random kills under load, and then a check of every byte.
//!
//! | Module | Job |
//! |---|---|
//! | `target` | the containers or processes, and how to kill and start them |
//! | `victims` | which of them may be away together |
//! | `load` | the clients, which know what each key may hold |

mod load;
mod target;
mod victims;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde::Serialize;
use serde_json::json;
use tamarack_client::Client;
use tokio_util::sync::CancellationToken;

use crate::client::removal::empty_and_remove;
use crate::client::waiting::until_healthy;
use crate::interruptible;
use crate::output::Output;
use crate::units::{counted, parse_duration, size};
use load::{Load, Tally};
use target::{Clients, Target};
use victims::{MOST_DOWN, Tolerance, Victim};

const FAILURES_SHOWN: usize = 5;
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

/// Kills in rounds. A round's victims are killed one by one and then started one by one.
struct Killer<'a> {
    target: &'a Target,
    coordinators: Vec<Client>,
    candidates: Vec<Victim>,
    tolerance: Tolerance,
    random: StdRng,
    started: Instant,
    time: Duration,
    output: Output,
    /// Whatever happens, this has all that may have been killed and not started.
    down: Vec<String>,
    events: Vec<Event>,
}

impl Killer<'_> {
    async fn run(&mut self) -> Result<()> {
        for round in 0.. {
            let mut victims = self.tolerance.draw(&self.candidates, &mut self.random);
            // So the coordinator dies before the others in some rounds, and after them in others.
            let turn = round % victims.len();
            victims.rotate_left(turn);
            for Victim { name, .. } in &victims {
                if !self.pause().await {
                    return Ok(());
                }
                self.down.push(name.clone());
                self.target.kill(name).await?;
                self.note("killed", name);
            }
            for Victim { name, .. } in &victims {
                if !self.pause().await {
                    return Ok(());
                }
                self.target.start(name).await?;
                self.down.retain(|it| it != name);
                self.note("started", name);
            }
            // A daemon that has started is of no use until it has caught up, so the next round waits for that.
            let healing =
                try_join_all(self.coordinators.iter().map(async |it| until_healthy(&it.admin(), PATIENCE).await));
            match tokio::time::timeout(self.time_left(), healing).await {
                Ok(healed) => drop(healed.context("the cluster did not heal between two rounds of kills")?),
                Err(_) => break,
            }
        }
        Ok(())
    }

    fn time_left(&self) -> Duration {
        self.time.saturating_sub(self.started.elapsed())
    }

    /// Returns whether there is time left after it.
    async fn pause(&mut self) -> bool {
        let pause = Duration::from_millis(self.random.random_range(PAUSE_MS));
        tokio::time::sleep(pause.min(self.time_left())).await;
        !self.time_left().is_zero()
    }

    fn note(&mut self, action: &'static str, name: &str) {
        let seconds = self.started.elapsed().as_secs_f64();
        self.output.say(&format!("{seconds:5.1} s  {action} {name}"));
        self.events.push(Event { seconds, action, name: name.to_owned() });
    }
}
