//! Metadata behind one narrow interface: ordered reads, and conditional commits to several keys.
//!
//! | Module | Job |
//! |---|---|
//! | `keys`, `transaction` | where each record lives; a change to several of them |
//! | `embedded`, `digest` | sled; noticing records that it has lost |
//! | `journal`, `checkpoint`, `replay` | its copy on the nodes; keeping that short; rebuilding from it |
//! | `postgres`, `postgres_tls` | the back end that several coordinators share |

mod checkpoint;
mod digest;
pub(crate) mod embedded;
mod journal;
pub(crate) mod keys;
pub(crate) mod postgres;
mod postgres_tls;
mod replay;

mod transaction;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::ids::successor;
use tamarack_rpc::internal::KeyRange;
use tamarack_rpc::record;
use tokio::sync::{mpsc, oneshot};

use crate::Result;
pub(crate) use transaction::Transaction;

const QUEUED_COMMITS: usize = 2048;
const BATCH_BYTES: usize = 1 << 20;
const COMMIT_DEADLINE: Duration = Duration::from_secs(25);
/// Longer than the database lets a statement run.
const UNKNOWN_OUTCOME_HOLD: Duration = Duration::from_secs(60);
/// Records that background work reads at a time.
pub(crate) const PAGE: usize = 1000;

/// A record, with the bytes that a later commit can check it against.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Stored<M> {
    pub(crate) record: M,
    bytes: Bytes,
}

impl<M: Message + Default> Stored<M> {
    pub(crate) fn decode(bytes: Bytes) -> Result<Self> {
        Ok(Self { record: record::decode(&bytes)?, bytes })
    }
}

/// What came of a transaction.
#[must_use = "if a check did not hold, nothing was written"]
pub(crate) struct Commit(bool);

impl Commit {
    /// Whether the checks held, and so the writes are durable.
    pub(crate) fn applied(self) -> bool {
        self.0
    }
}

#[tonic::async_trait]
pub(crate) trait Backend: Send + Sync + 'static {
    async fn get(&self, keys: Vec<Bytes>) -> Result<Vec<Option<Bytes>>>;

    /// Up to `limit` entries, in the order of their keys' bytes.
    async fn scan(&self, range: KeyRange, limit: usize) -> Result<Vec<(Bytes, Bytes)>>;

    /// Tries each transaction in order, and returns once those that applied are durable. After any
    /// error but `OutcomeUnknown`, none has applied.
    async fn commit(&self, batch: &[Transaction]) -> Result<Vec<bool>>;

    /// A position that the history has durably reached.
    fn position(&self) -> u64;

    /// The highest position that any node can rightly have seen.
    async fn latest_position(&self) -> Result<u64>;
}

struct Queued {
    transaction: Transaction,
    /// Set by the writer when it starts on the transaction, or by the caller when it gives up.
    claimed: Arc<AtomicBool>,
    reply: oneshot::Sender<Result<bool>>,
}

/// Typed reads of a back end, and commits that share its syncs.
pub(crate) struct Metadata {
    pub(crate) backend: Arc<dyn Backend>,
    queue: mpsc::Sender<Queued>,
}

impl Metadata {
    pub(crate) fn new(backend: Arc<dyn Backend>) -> Self {
        let (queue, queued) = mpsc::channel(QUEUED_COMMITS);
        tokio::spawn(write_batches(Arc::clone(&backend), queued));
        Self { backend, queue }
    }

    pub(crate) async fn get<M: Message + Default>(&self, key: &[u8]) -> Result<Option<Stored<M>>> {
        Ok(self.get_many(vec![Bytes::copy_from_slice(key)]).await?.pop().flatten())
    }

    pub(crate) async fn get_many<M: Message + Default>(&self, keys: Vec<Bytes>) -> Result<Vec<Option<Stored<M>>>> {
        self.backend.get(keys).await?.into_iter().map(|value| value.map(Stored::decode).transpose()).collect()
    }

    /// Several numbers; 0 for an absent one.
    pub(crate) async fn numbers<const N: usize>(&self, keys: [&[u8]; N]) -> Result<[u64; N]> {
        let values = self.backend.get(keys.map(Bytes::copy_from_slice).to_vec()).await?;
        let mut numbers = [0; N];
        for (number, value) in numbers.iter_mut().zip(values) {
            *number = value.map_or(Ok(0), |value| record::decode_number(&value))?;
        }
        Ok(numbers)
    }

    pub(crate) async fn number(&self, key: &[u8]) -> Result<u64> {
        Ok(self.numbers([key]).await?[0])
    }

    /// The next `limit` records of `range`, which then starts after them.
    pub(crate) async fn page<M: Message + Default>(
        &self,
        range: &mut KeyRange,
        limit: usize,
    ) -> Result<Vec<(Bytes, Stored<M>)>> {
        let entries = self.raw_page(range, limit).await?;
        entries.into_iter().map(|(key, value)| Ok((key, Stored::decode(value)?))).collect()
    }

    /// Every record under a prefix whose records do not grow in number with the objects stored.
    pub(crate) async fn all<M: Message + Default>(&self, prefix: &[u8]) -> Result<Vec<(Bytes, Stored<M>)>> {
        self.raw_all(prefix).await?.into_iter().map(|(key, value)| Ok((key, Stored::decode(value)?))).collect()
    }

    /// As [`all`](Self::all), for numbers.
    pub(crate) async fn all_numbers(&self, prefix: &[u8]) -> Result<Vec<(Bytes, u64)>> {
        self.raw_all(prefix).await?.into_iter().map(|(key, value)| Ok((key, record::decode_number(&value)?))).collect()
    }

    async fn raw_page(&self, range: &mut KeyRange, limit: usize) -> Result<Vec<(Bytes, Bytes)>> {
        let entries = self.backend.scan(range.clone(), limit).await?;
        if let Some((last, _)) = entries.last() {
            range.start = successor(last).into();
        }
        Ok(entries)
    }

    async fn raw_all(&self, prefix: &[u8]) -> Result<Vec<(Bytes, Bytes)>> {
        let (mut range, mut entries) = (KeyRange::of_prefix(prefix), Vec::new());
        loop {
            let page = self.raw_page(&mut range, PAGE).await?;
            let done = page.len() < PAGE;
            entries.extend(page);
            if done {
                return Ok(entries);
            }
        }
    }

    /// Commits a transaction, and fails if its checks do not hold.
    pub(crate) async fn require(&self, transaction: Transaction) -> Result<()> {
        let conflict = || ErrorKind::Unavailable.because("another change came first; try again");
        self.commit(transaction).await?.applied().then_some(()).ok_or_else(conflict)
    }

    /// Commits a transaction for a caller that will look again anyway, and so need not know if it applied.
    pub(crate) async fn attempt(&self, transaction: Transaction) -> Result<()> {
        self.commit(transaction).await.map(|_| ())
    }

    pub(crate) async fn commit(&self, transaction: Transaction) -> Result<Commit> {
        let (claimed, (reply, outcome)) = (Arc::new(AtomicBool::new(false)), oneshot::channel());
        let queued = Queued { transaction, claimed: Arc::clone(&claimed), reply };
        let attempt = async {
            self.queue.send(queued).await.ok()?;
            outcome.await.ok()
        };
        tokio::time::timeout(COMMIT_DEADLINE, attempt)
            .await
            .ok()
            .flatten()
            .unwrap_or_else(|| {
                Err(if claimed.swap(true, SeqCst) {
                    ErrorKind::OutcomeUnknown.because("the metadata did not confirm the change in time")
                } else {
                    ErrorKind::Overloaded.because("too many changes are waiting for the metadata; try again")
                })
            })
            .map(Commit)
    }
}

async fn write_batches(backend: Arc<dyn Backend>, mut queue: mpsc::Receiver<Queued>) {
    while let Some(first) = queue.recv().await {
        let (mut batch, mut replies, mut bytes, mut next) = (Vec::new(), Vec::new(), 0, Some(first));
        while let Some(Queued { transaction, claimed, reply }) = next {
            if !claimed.swap(true, SeqCst) {
                bytes += transaction.bytes();
                batch.push(transaction);
                replies.push(reply);
            }
            next = if bytes < BATCH_BYTES { queue.try_recv().ok() } else { None };
        }
        // A send fails only if that caller has stopped waiting.
        match backend.commit(&batch).await {
            Ok(applied) => replies.into_iter().zip(applied).for_each(|(to, it)| drop(to.send(Ok(it)))),
            Err(failure) => {
                if failure.kind == ErrorKind::OutcomeUnknown {
                    let held: Vec<_> = batch.into_iter().filter_map(|transaction| transaction.held).collect();
                    tokio::spawn(async move {
                        tokio::time::sleep(UNKNOWN_OUTCOME_HOLD).await;
                        drop(held);
                    });
                }
                replies.into_iter().for_each(|to| drop(to.send(Err::<bool, Failure>(failure.clone()))));
            }
        }
    }
}
