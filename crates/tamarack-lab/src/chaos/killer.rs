//! The rounds of kills.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futures::future::try_join_all;
use rand::Rng;
use rand::rngs::StdRng;
use serde::Serialize;
use tamarack_client::Client;
use tamarack_terminal::output::Output;
use tamarack_terminal::waiting::until_healthy;

use super::target::Target;
use super::victims::{Tolerance, Victim};

const PAUSE_MS: std::ops::Range<u64> = 1000..3000;
/// How long a repair may make no progress.
pub(super) const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Serialize)]
pub(super) struct Event {
    seconds: f64,
    pub(super) action: &'static str,
    name: String,
}

/// Kills in rounds. A round's victims are killed one by one and then started one by one.
pub(super) struct Killer<'a> {
    pub(super) target: &'a Target,
    pub(super) coordinators: Vec<Client>,
    pub(super) candidates: Vec<Victim>,
    pub(super) tolerance: Tolerance,
    pub(super) random: StdRng,
    pub(super) started: Instant,
    pub(super) time: Duration,
    pub(super) output: Output,
    /// All that may have been killed and not started. A name is added before the kill, so that an interrupted run
    /// leaves nothing down.
    pub(super) down: Vec<String>,
    pub(super) events: Vec<Event>,
}

impl Killer<'_> {
    pub(super) async fn run(&mut self) -> Result<()> {
        for round in 0.. {
            let mut victims = self.tolerance.draw(&self.candidates, &mut self.random);
            // The coordinator is drawn first. Rotating the list kills it before the others in some rounds, and after
            // them in others.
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
