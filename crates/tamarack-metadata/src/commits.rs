//! The queue of commits. Those that wait together go to the store as one batch, and share its sync.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use tamarack_rpc::error::ErrorKind;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use crate::backend::Backend;
use crate::{COMMIT_BYTES, Result, Transaction};

const QUEUED_COMMITS: usize = 2048;
const BATCH_BYTES: usize = 1 << 20;
const COMMIT_DEADLINE: Duration = Duration::from_secs(25);
/// A batch that got no answer may yet take effect. In Raft that ends when a later batch is applied, and in a database
/// once it has let the statement run for as long as it will, which is less than this. Its guards are kept for both.
const UNKNOWN_OUTCOME_HOLD: Duration = Duration::from_secs(60);

struct Queued {
    transactions: Vec<Transaction>,
    /// Set by the writer when it starts on them, or by the caller when it gives up.
    claimed: Arc<AtomicBool>,
    reply: oneshot::Sender<Result<Vec<bool>>>,
}

#[derive(Clone)]
pub(crate) struct Commits(mpsc::Sender<Queued>);

impl Commits {
    pub(crate) fn new(backend: Arc<dyn Backend>) -> Self {
        let (queue, queued) = mpsc::channel(QUEUED_COMMITS);
        tokio::spawn(write_batches(backend, queued));
        Self(queue)
    }

    /// Returns whether each transaction's checks held. They go into one batch, with nothing between them.
    pub(crate) async fn commit(&self, transactions: Vec<Transaction>) -> Result<Vec<bool>> {
        let bytes: usize = transactions.iter().map(Transaction::bytes).sum();
        if bytes > COMMIT_BYTES {
            let message = format!("a change of {bytes} bytes to the metadata is over the limit of {COMMIT_BYTES}");
            return Err(ErrorKind::Invalid.because(message));
        }
        let (claimed, (reply, outcome)) = (Arc::new(AtomicBool::new(false)), oneshot::channel());
        let queued = Queued { transactions, claimed: Arc::clone(&claimed), reply };
        let attempt = async {
            self.0.send(queued).await.ok()?;
            outcome.await.ok()
        };
        match tokio::time::timeout(COMMIT_DEADLINE, attempt).await {
            Ok(Some(outcome)) => outcome,
            _ if claimed.swap(true, SeqCst) => {
                Err(ErrorKind::OutcomeUnknown.because("the metadata did not confirm the change in time"))
            }
            // The writer will now pass over it, so it is sure not to happen.
            _ => Err(ErrorKind::Overloaded.because("too many changes are waiting for the metadata; try again")),
        }
    }
}

async fn write_batches(backend: Arc<dyn Backend>, mut queue: mpsc::Receiver<Queued>) {
    let mut in_doubt = Vec::new();
    while let Some(first) = queue.recv().await {
        let (mut batch, mut replies, mut bytes, mut next) = (Vec::new(), Vec::new(), 0, Some(first));
        while let Some(Queued { transactions, claimed, reply }) = next {
            if !claimed.swap(true, SeqCst) {
                bytes += transactions.iter().map(Transaction::bytes).sum::<usize>();
                replies.push((reply, batch.len()..batch.len() + transactions.len()));
                batch.extend(transactions);
            }
            next = if bytes < BATCH_BYTES { queue.try_recv().ok() } else { None };
        }
        // A send fails only if that caller has stopped waiting.
        match backend.commit(&batch).await {
            Ok(applied) => {
                in_doubt.retain(|(since, _): &(Instant, _)| since.elapsed() < UNKNOWN_OUTCOME_HOLD);
                replies.into_iter().for_each(|(to, own)| drop(to.send(Ok(applied[own].to_vec()))));
            }
            Err(failure) => {
                if failure.kind == ErrorKind::OutcomeUnknown {
                    let guards = batch.into_iter().filter_map(|transaction| transaction.held);
                    in_doubt.extend(guards.map(|guard| (Instant::now(), guard)));
                }
                replies.into_iter().for_each(|(to, _)| drop(to.send(Err(failure.clone()))));
            }
        }
    }
}
