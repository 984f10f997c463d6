//! Concurrent clients that write down what they did and saw, and a model that judges it.
//!
//! Each key is a register. Every put has bytes of its own, so a read names the write that it saw.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::TryStreamExt;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tamarack_client::{Client, Error, ErrorKind};
use tamarack_rpc::checksum::crc64;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::{BUCKET, Cluster, STRIPE, data, until};

const WORKERS: u64 = 3;
const KEYS: usize = 24;
const NEVER: u64 = u64::MAX;

/// `value` is the checksum of the bytes, or `None` for a key that is absent. Times are ticks.
#[derive(Debug, Clone, Copy)]
struct Event {
    value: Option<u64>,
    start: u64,
    end: u64,
}

#[derive(Default)]
struct Register {
    /// One whose outcome is unknown never ends.
    writes: Vec<Event>,
    reads: Vec<Event>,
}

impl Register {
    /// A read that no order of the writes explains.
    fn violation(&self) -> Option<Event> {
        let mut writes = [&[Event { value: None, start: 0, end: 0 }], &self.writes[..]].concat();
        // A put has taken effect by the time that anyone has seen it.
        for write in writes.iter_mut().filter(|write| write.value.is_some()) {
            write.end = self
                .reads
                .iter()
                .filter(|read| read.value == write.value)
                .fold(write.end, |end, read| end.min(read.end));
        }
        let explains = |write: &Event, read: &Event| {
            let replaced = || writes.iter().any(|later| write.end < later.start && later.end < read.start);
            write.value == read.value && write.start < read.end && !replaced()
        };
        self.reads.iter().copied().find(|read| !writes.iter().any(|write| explains(write, read)))
    }
}

struct History {
    prefix: String,
    largest: usize,
    clock: AtomicU64,
    /// Tries of all kinds, and puts that were acknowledged.
    tries: AtomicU64,
    puts: AtomicU64,
    registers: Mutex<BTreeMap<String, Register>>,
}

impl History {
    fn tick(&self) -> u64 {
        self.clock.fetch_add(1, SeqCst) + 1
    }

    fn saw(&self, key: &str, value: Option<u64>, start: u64) {
        let event = Event { value, start, end: self.tick() };
        self.registers.lock().unwrap().entry(key.to_owned()).or_default().reads.push(event);
    }

    /// A write that is said to have changed nothing is left out, so seeing it is a violation.
    fn wrote<T>(&self, key: &str, value: Option<u64>, start: u64, outcome: Result<T, Error>) {
        let end = match outcome {
            Ok(_) => self.tick(),
            Err(error) if error.kind() == ErrorKind::OutcomeUnknown => NEVER,
            Err(error) => return assert!(error.is_retryable() || error.kind() == ErrorKind::BadUpload, "{error}"),
        };
        self.puts.fetch_add(u64::from(value.is_some() && end != NEVER), SeqCst);
        self.registers.lock().unwrap().entry(key.to_owned()).or_default().writes.push(Event { value, start, end });
    }

    fn keys(&self) -> impl Iterator<Item = String> {
        (0..KEYS).map(|index| format!("{}{index}", self.prefix))
    }

    async fn get(&self, client: &Client, key: &str) -> Result<(), Error> {
        let start = self.tick();
        match client.get(BUCKET, key).await {
            Ok(bytes) => self.saw(key, Some(crc64(&bytes)), start),
            Err(error) if error.kind() == ErrorKind::NoSuchKey => self.saw(key, None, start),
            Err(error) => return Err(error),
        }
        Ok(())
    }

    async fn list(&self, client: &Client) -> Result<(), Error> {
        let start = self.tick();
        let listed: BTreeMap<_, _> =
            client.list(BUCKET, &self.prefix).map_ok(|it| (it.key, it.crc64)).try_collect().await?;
        self.keys().for_each(|key| self.saw(&key, listed.get(&key).copied(), start));
        Ok(())
    }

    async fn step(&self, client: &Client, random: &mut StdRng) {
        let (key, start) = (self.keys().nth(random.random_range(0..KEYS)).unwrap(), self.tick());
        let read = match random.random_range(0..10) {
            0..4 => {
                let most = [200, 20_000, 300_000, 300_000, usize::MAX][random.random_range(0..5)].min(self.largest);
                let bytes = data(random.random(), random.random_range(16..most));
                return self.wrote(&key, Some(crc64(&bytes)), start, client.put(BUCKET, &key, bytes).await);
            }
            4 => return self.wrote(&key, None, start, client.delete(BUCKET, &key).await),
            5 => self.list(client).await,
            _ => self.get(client, &key).await,
        };
        // A download that has to resume finds that the object has been replaced.
        assert!(
            read.as_ref().err().is_none_or(|it| it.is_retryable() || it.kind() == ErrorKind::ConditionFailed),
            "{read:?}"
        );
    }
}

/// Puts, overwrites, gets, listings and deletes, until [`check`](Self::check).
pub struct Load {
    history: Arc<History>,
    stop: CancellationToken,
    workers: JoinSet<()>,
}

impl Load {
    pub fn start(cluster: &Cluster, seed: u64) -> Self {
        Self::with_sizes(cluster, seed, STRIPE * 3 / 2)
    }

    /// Objects too small to upset a count of bytes.
    pub fn small(cluster: &Cluster, seed: u64) -> Self {
        Self::with_sizes(cluster, seed, 2000)
    }

    fn with_sizes(cluster: &Cluster, seed: u64, largest: usize) -> Self {
        let (clock, tries, puts, registers) = Default::default();
        let history = Arc::new(History { prefix: format!("load-{seed}/"), largest, clock, tries, puts, registers });
        let (stop, mut workers) = (CancellationToken::new(), JoinSet::new());
        for worker in 0..WORKERS {
            let client = cluster.builder().timeout(Duration::from_secs(30)).retry_for(Duration::ZERO).build().unwrap();
            let (history, stop, mut random) =
                (history.clone(), stop.clone(), StdRng::seed_from_u64(seed * WORKERS + worker));
            workers.spawn(async move {
                while !stop.is_cancelled() {
                    history.step(&client, &mut random).await;
                    history.tries.fetch_add(1, SeqCst);
                    tokio::time::sleep(Duration::from_millis(40)).await;
                }
            });
        }
        Self { history, stop, workers }
    }

    async fn wait_for(&self, what: &str, counter: &AtomicU64, more: u64) {
        let goal = counter.load(SeqCst) + more;
        until(what, async || counter.load(SeqCst) >= goal).await;
    }

    /// Waits for more requests to end, however they do.
    pub async fn tries(&self, more: u64) {
        self.wait_for("requests end", &self.history.tries, more).await;
    }

    /// Waits for more puts to be acknowledged.
    pub async fn puts(&self, more: u64) {
        self.wait_for("puts succeed", &self.history.puts, more).await;
    }

    /// Requires the cluster to heal, every key to be readable, and the whole history to make sense.
    pub async fn check(self, cluster: &Cluster) {
        self.puts(1).await;
        self.stop.cancel();
        self.workers.join_all().await;
        let status = cluster
            .status_when("repair ends", |it| it.problems.is_empty() || !it.unrecoverable_objects.is_empty())
            .await;
        let (history, client) = (&self.history, cluster.client());
        for key in history.keys() {
            history.get(&client, &key).await.unwrap_or_else(|error| panic!("an acknowledged write is lost: {error}"));
        }
        history.list(&client).await.unwrap();
        for (key, register) in history.registers.lock().unwrap().iter() {
            assert!(register.violation().is_none(), "{key}: {:?} against {:?}", register.violation(), register.writes);
        }
        eprintln!("{:?} puts in {:?} requests; {:?}", history.puts, history.tries, status.problems);
        cluster.healthy().await;
    }
}

#[test]
fn the_model_catches_lost_stale_invented_and_resurrected_values() {
    let event = |(value, start, end)| Event { value, start, end };
    let writes = [(Some(1), 1, 2), (Some(2), 3, 6), (None, 10, 11), (Some(3), 20, NEVER)].map(event).to_vec();
    let sound = |reads: &[_]| {
        Register { writes: writes.clone(), reads: reads.iter().copied().map(event).collect() }.violation().is_none()
    };
    assert!(sound(&[(Some(1), 4, 5), (Some(2), 7, 8), (None, 21, 22), (Some(3), 23, 24)]));
    for read in [(None, 7, 8), (Some(1), 7, 8), (Some(9), 7, 8), (Some(2), 12, 13), (Some(3), 12, 13)] {
        assert!(!sound(&[read]), "{read:?}");
    }
    assert!(!sound(&[(Some(3), 21, 22), (None, 23, 24)]));
}
