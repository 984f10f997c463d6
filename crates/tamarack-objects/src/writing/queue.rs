//! Decides which puts share a pack: those that arrive while the one before is on its way. A put that finds nothing on
//! its way goes at once.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use parking_lot::Mutex;
use tamarack_metadata::with_earlier_read_points;
use tamarack_rpc::error::ErrorKind;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::task::JoinError;
use tokio::time::{Instant, timeout, timeout_at};

use crate::writing::small_puts::{Committer, Outcome, PutCommitter, SmallPut, Waiting};

const QUEUED_PUTS: usize = 256;
const PACKS_IN_FLIGHT: usize = 8;
/// A pack that takes longer than this is held up by some node, and the next does not wait for it.
const PATIENCE: Duration = Duration::from_millis(100);
/// Clients that shared a pack mostly come back at once with their next puts. The next pack waits for them as long as
/// the last one took, and at most this long. Otherwise they would fall into two crowds, which each pay for a pack.
const LONGEST_WAIT_FOR_CROWD: Duration = Duration::from_millis(10);

pub(crate) struct PutQueue<C = PutCommitter> {
    committer: Arc<C>,
    /// By pool.
    lanes: Mutex<BTreeMap<u32, mpsc::Sender<Waiting>>>,
}

/// The puts of one pool.
struct Lane<C> {
    committer: Arc<C>,
    full_weight: usize,
    queue: mpsc::Receiver<Waiting>,
    /// In the order of their arrival.
    waiting: Vec<Waiting>,
}

impl<C: Committer> PutQueue<C> {
    pub(crate) fn new(committer: C) -> Self {
        Self { committer: Arc::new(committer), lanes: Mutex::default() }
    }

    /// Returns once the object is coded, durable and recorded. `full_weight` is that of its pool's packs.
    pub(crate) async fn put(&self, put: SmallPut, full_weight: usize) -> Outcome {
        let pool = put.bucket.record.pool;
        let (reply, outcome) = oneshot::channel();
        let start = || {
            let (sender, queue) = mpsc::channel(QUEUED_PUTS);
            tokio::spawn(
                Lane { committer: Arc::clone(&self.committer), full_weight, queue, waiting: Vec::new() }.run(),
            );
            sender
        };
        let lane = self.lanes.lock().entry(pool).or_insert_with(start).clone();
        // If the lane has gone, so has `reply`.
        drop(lane.send(Waiting { put, reply }).await);
        outcome
            .await
            .unwrap_or_else(|_| Err(ErrorKind::OutcomeUnknown.because("the task that wrote its pack has failed")))
    }
}

/// A send fails only if that client has stopped waiting. If the task has failed, the replies went with it.
fn answer(written: Result<Vec<(Waiting, Outcome)>, JoinError>) {
    written.into_iter().flatten().for_each(|(it, outcome)| drop(it.reply.send(outcome)));
}

impl<C: Committer> Lane<C> {
    async fn run(mut self) {
        let turns = Arc::new(Semaphore::new(PACKS_IN_FLIGHT));
        while !self.waiting.is_empty() || self.receive().await {
            let turn = Arc::clone(&turns).acquire_owned().await;
            if !self.queue.is_empty() {
                self.receive().await;
            }
            let (puts, weight) = self.take_one_pack();
            if puts.is_empty() {
                continue;
            }
            let committer = Arc::clone(&self.committer);
            let count = puts.len();
            let started = Instant::now();
            let mut writing = tokio::spawn(async move {
                // Each put has looked up its bucket.
                let _turn = turn;
                let outcomes = with_earlier_read_points(committer.commit(&puts)).await;
                puts.into_iter().zip(outcomes.unwrap_or_else(|failure| vec![Err(failure); count])).collect()
            });
            // In a pack of that weight the bytes cost more than the calls and the syncs, so company would gain little.
            if weight < self.full_weight / 4
                && let Ok(written) = timeout(PATIENCE, &mut writing).await
            {
                // Counted before the answers go out, or a client that is back at once would count twice, and be waited for in vain.
                let crowd = count + self.waiting.len() + self.queue.len();
                answer(written);
                self.await_crowd(crowd, started.elapsed().min(LONGEST_WAIT_FOR_CROWD)).await;
            } else {
                tokio::spawn(writing.map(answer));
            }
        }
    }

    /// Waits for one put, takes all that there are, and returns whether there may be more.
    async fn receive(&mut self) -> bool {
        let room = QUEUED_PUTS.saturating_sub(self.waiting.len());
        self.queue.recv_many(&mut self.waiting, room).await > 0
    }

    async fn await_crowd(&mut self, crowd: usize, patience: Duration) {
        let deadline = Instant::now() + patience;
        while self.waiting.len() < crowd && timeout_at(deadline, self.receive()).await == Ok(true) {}
    }

    /// The first puts that fit in a pack, and their weight. Of two for one key the later must wait, since it
    /// replaces the earlier, and its condition is judged by that.
    fn take_one_pack(&mut self) -> (Vec<Waiting>, usize) {
        let mut names = BTreeSet::new();
        let mut weight = 0;
        let fits = |it: &mut Waiting| {
            let room = weight == 0 || weight + it.put.weight() <= self.full_weight;
            let fits = names.insert((it.put.bucket_name.clone(), it.put.key.clone())) && room;
            weight += if fits { it.put.weight() } else { 0 };
            fits
        };
        self.waiting.retain(|it| !it.reply.is_closed());
        (self.waiting.extract_if(.., fits).collect(), weight)
    }
}

#[cfg(test)]
mod tests {
    use tamarack_metadata::Value;
    use tamarack_rpc::record;
    use tamarack_rpc::store::BucketRecord;

    use super::*;

    const PACK_TIME: Duration = Duration::from_millis(8);

    /// Notes how many puts each pack has.
    impl Committer for Mutex<Vec<usize>> {
        async fn commit(&self, puts: &[Waiting]) -> crate::Result<Vec<Outcome>> {
            self.lock().push(puts.len());
            tokio::time::sleep(PACK_TIME).await;
            Ok(vec![Ok(None); puts.len()])
        }
    }

    fn put(client: usize) -> SmallPut {
        SmallPut {
            request: Default::default(),
            bucket_name: "bucket".into(),
            bucket: BucketRecord::from_stored(record::encode(&BucketRecord::default())).unwrap(),
            key: client.to_string(),
            group: 0,
            bytes: "bytes".into(),
            record: Default::default(),
            condition: crate::Condition::Always,
            write: None,
        }
    }

    #[tokio::test(start_paused = true)]
    async fn clients_that_are_back_at_once_share_each_pack_and_wait_for_nobody() {
        for clients in [1, 32] {
            let (queue, started) = (Arc::new(PutQueue::new(Mutex::new(Vec::new()))), Instant::now());
            let client = |client| {
                let queue = Arc::clone(&queue);
                tokio::spawn(async move {
                    for _ in 0..10 {
                        queue.put(put(client), 1 << 20).await.unwrap();
                    }
                })
            };
            futures::future::try_join_all((0..clients).map(client)).await.unwrap();
            assert_eq!((queue.committer.lock().clone(), started.elapsed()), (vec![clients; 10], 10 * PACK_TIME));
        }
    }
}
