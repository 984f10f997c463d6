//! The limit on cross-rack traffic that repairs and moves share, and their deference to clients.

use std::time::{Duration, Instant};

use tamarack_rpc::api::{ConfigureRequest, Settings};
use tamarack_rpc::error::ErrorKind;
use tokio::sync::Mutex;

use crate::metadata::{Transaction, keys};
use crate::{Coordinator, Result, Retries};

const DEFAULTS: Settings = Settings { repair_bytes_per_s: 256 << 20, scrub_bytes_per_s: 32 << 20 };
/// Clients count as busy for this long after they last touched a stripe.
const BUSY: Duration = Duration::from_millis(500);
/// While they are, batches run one at a time, each followed by this many times as long a rest.
const RESTS: u32 = 3;
const LONGEST_REST: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// A changed limit takes effect within this time.
const RECHECK: Duration = Duration::from_millis(200);

/// Bytes that have been moved and not yet paid for with time.
#[derive(Debug, Default)]
pub(super) struct Debt {
    bytes: f64,
    paid: Option<Instant>,
}

impl Debt {
    /// Pays for the time that has passed, and returns how much longer the rest takes at `bytes_per_s`.
    pub(super) fn wait(&mut self, bytes_per_s: u64) -> Duration {
        let rate = bytes_per_s as f64;
        let elapsed = self.paid.replace(Instant::now()).map_or(0.0, |paid| paid.elapsed().as_secs_f64());
        // A little credit makes up for sleeps that run long.
        self.bytes = if bytes_per_s == 0 { 0.0 } else { (self.bytes - elapsed * rate).max(-rate / 50.0) };
        if self.bytes > 0.0 { Duration::from_secs_f64(self.bytes / rate) } else { Duration::ZERO }
    }

    pub(super) fn add(&mut self, bytes: u64) {
        self.bytes += bytes as f64;
    }
}

#[derive(Debug, Default)]
pub(crate) struct Pacer {
    debt: Mutex<Debt>,
    /// The clients' count of stripes, and when it last grew.
    clients: Mutex<(u64, Option<Instant>)>,
}

impl Coordinator {
    pub(crate) async fn settings(&self) -> Result<Settings> {
        Ok(self.metadata.get(keys::SETTINGS).await?.map_or(DEFAULTS, |stored| stored.record))
    }

    pub(crate) async fn configure(&self, request: ConfigureRequest) -> Result<Settings> {
        let mut retries = Retries::new();
        loop {
            self.racks.serving()?;
            let stored = self.metadata.get::<Settings>(keys::SETTINGS).await?;
            let old = stored.as_ref().map_or(DEFAULTS, |stored| stored.record);
            let new = Settings {
                repair_bytes_per_s: request.repair_bytes_per_s.unwrap_or(old.repair_bytes_per_s),
                scrub_bytes_per_s: request.scrub_bytes_per_s.unwrap_or(old.scrub_bytes_per_s),
            };
            let mut transaction = Transaction::journalled();
            transaction.check(keys::SETTINGS, stored.as_ref()).put(keys::SETTINGS, &new);
            if new == old || self.metadata.commit(transaction).await?.applied() {
                return Ok(new);
            }
            retries.again()?;
        }
    }

    /// Runs one batch of background work when its turn comes. Under a low limit that can take hours, in
    /// which other work may become possible or more urgent, so it then fails as `Overloaded`, to be planned again.
    pub(super) async fn paced<T>(&self, cross_rack_bytes: usize, work: impl Future<Output = T>) -> Result<T> {
        if cross_rack_bytes > 0 {
            let mut debt = self.pacer.debt.lock().await;
            while let wait = debt.wait(self.settings().await?.repair_bytes_per_s)
                && !wait.is_zero()
            {
                if wait > LONGEST_WAIT {
                    drop(debt);
                    tokio::time::sleep(LONGEST_REST).await;
                    return Err(ErrorKind::Overloaded.because("it is waiting for the rate limit"));
                }
                tokio::time::sleep(RECHECK.min(wait)).await;
            }
            debt.add(cross_rack_bytes as u64);
        }
        let (mut clients, stripes) = (self.pacer.clients.lock().await, self.load.client_stripes());
        if clients.0 != stripes {
            *clients = (stripes, Some(Instant::now()));
        }
        if clients.1.is_none_or(|seen| seen.elapsed() > BUSY) {
            drop(clients);
            return Ok(work.await);
        }
        let (started, done) = (Instant::now(), work.await);
        tokio::time::sleep(LONGEST_REST.min(started.elapsed() * RESTS)).await;
        Ok(done)
    }
}
