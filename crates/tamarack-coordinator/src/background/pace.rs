//! The limit on cross-rack traffic that repairs and moves share, and their deference to clients.

use std::time::{Duration, Instant};

use tamarack_rpc::api::{ConfigureRequest, Settings};

use crate::metadata::{Transaction, keys};
use crate::{Coordinator, Result, Retries};

const DEFAULTS: Settings = Settings { repair_bytes_per_s: 256 << 20, scrub_bytes_per_s: 32 << 20 };
/// Clients count as busy for this long after they last touched a stripe.
const BUSY: Duration = Duration::from_millis(500);
/// While they are, batches run one at a time, each followed by this many times as long a rest.
const RESTS: u32 = 3;
const LONGEST_REST: Duration = Duration::from_secs(1);
/// A changed limit takes effect within this time.
const RECHECK: Duration = Duration::from_millis(200);

#[derive(Debug, Default)]
pub(crate) struct Pacer {
    /// Bytes that have been sent and not yet paid for with time.
    debt_bytes: f64,
    paid: Option<Instant>,
    client_stripes: u64,
    clients_seen: Option<Instant>,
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
            if new == old || self.metadata.commit(transaction).await? {
                return Ok(new);
            }
            retries.again()?;
        }
    }

    /// Runs one batch of background work when its turn comes.
    pub(super) async fn paced<T>(&self, cross_rack_bytes: usize, work: impl Future<Output = T>) -> Result<T> {
        let mut pacer = self.pacer.lock().await;
        if cross_rack_bytes > 0 {
            loop {
                let rate = self.settings().await?.repair_bytes_per_s as f64;
                let elapsed = pacer.paid.replace(Instant::now()).map_or(0.0, |paid| paid.elapsed().as_secs_f64());
                // A little credit makes up for sleeps that run long.
                pacer.debt_bytes = (pacer.debt_bytes - elapsed * rate).max(-rate / 50.0);
                if rate == 0.0 || pacer.debt_bytes <= 0.0 {
                    pacer.debt_bytes = if rate == 0.0 { 0.0 } else { pacer.debt_bytes + cross_rack_bytes as f64 };
                    break;
                }
                tokio::time::sleep(RECHECK.min(Duration::from_secs_f64(pacer.debt_bytes / rate))).await;
            }
        }
        let client_stripes = self.load.client_stripes();
        if std::mem::replace(&mut pacer.client_stripes, client_stripes) != client_stripes {
            pacer.clients_seen = Some(Instant::now());
        }
        if pacer.clients_seen.is_none_or(|seen| seen.elapsed() > BUSY) {
            drop(pacer);
            return Ok(work.await);
        }
        let (started, done) = (Instant::now(), work.await);
        tokio::time::sleep(LONGEST_REST.min(started.elapsed() * RESTS)).await;
        Ok(done)
    }
}
