//! The queue of commits. Those that wait together go to the store as one batch, and share its sync.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use tamarack_rpc::error::ErrorKind;
use tokio::sync::{mpsc, oneshot};

use crate::{Result, Store, Transaction};

const QUEUED_COMMITS: usize = 2048;
const BATCH_BYTES: usize = 1 << 20;
const COMMIT_DEADLINE: Duration = Duration::from_secs(25);
/// A batch that got no answer may yet take effect, for as long as the database lets a statement run. This is longer.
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
    pub(crate) fn new(store: Store) -> Self {
        let (queue, queued) = mpsc::channel(QUEUED_COMMITS);
        tokio::spawn(write_batches(store, queued));
        Self(queue)
    }

    /// Returns whether each transaction's checks held. They go into one batch, with nothing between them.
    pub(crate) async fn commit(&self, transactions: Vec<Transaction>) -> Result<Vec<bool>> {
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

async fn write_batches(store: Store, mut queue: mpsc::Receiver<Queued>) {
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
        match store.backend().commit(&batch).await {
            Ok(applied) => replies.into_iter().for_each(|(to, own)| drop(to.send(Ok(applied[own].to_vec())))),
            Err(failure) => {
                if failure.kind == ErrorKind::OutcomeUnknown {
                    let held: Vec<_> = batch.into_iter().filter_map(|transaction| transaction.held).collect();
                    tokio::spawn(async move {
                        tokio::time::sleep(UNKNOWN_OUTCOME_HOLD).await;
                        drop(held);
                    });
                }
                replies.into_iter().for_each(|(to, _)| drop(to.send(Err(failure.clone()))));
            }
        }
    }
}
