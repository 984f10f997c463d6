//! Merges small calls to one peer into fewer, larger ones: whatever queued up during one call
//! goes out in the next. An item for an idle peer never waits for company.

use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, FutureExt};
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;
use tonic::Status;

/// Items of more bytes than this gain nothing from company, and go out alone at once.
const SMALL_BYTES: usize = 128 << 10;
const BATCH_ITEMS: usize = 64;
const QUEUED_ITEMS: usize = 256;
/// A batch of this many items shows that callers are queueing.
const BUSY_ITEMS: usize = 4;
/// Timers tick in milliseconds, so a shorter rest would last longer than the call did.
const SHORTEST_REST: Duration = Duration::from_millis(2);

type Results<O> = BoxFuture<'static, Result<Vec<O>, Status>>;
type Call<I, O> = dyn Fn(Vec<I>) -> Results<O> + Send + Sync;
type Reply<O> = oneshot::Sender<Result<O, Status>>;
type Waiting<I, O> = (I, Reply<O>);

/// Sends items of type `I`, and gets an `O` for each.
pub struct Batcher<I, O> {
    call: Arc<Call<I, O>>,
    queue: mpsc::Sender<Waiting<I, O>>,
}

impl<I: Send + 'static, O: Send + 'static> Batcher<I, O> {
    /// `call` sends a batch and returns one result for each item, in order.
    ///
    /// A busy batcher rests after each call for as long as the call took, up to `longest_rest`,
    /// so that the next batch is fuller. That pays where one call fans out into many.
    pub fn new<F>(longest_rest: Duration, call: impl Fn(Vec<I>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Vec<O>, Status>> + Send + 'static,
    {
        let call: Arc<Call<I, O>> = Arc::new(move |items| call(items).boxed());
        let (queue, waiting) = mpsc::channel(QUEUED_ITEMS);
        tokio::spawn(dispatch(waiting, Arc::clone(&call), longest_rest));
        Self { call, queue }
    }

    /// Sends one item, which moves about `bytes` of payload.
    pub async fn send(&self, item: I, bytes: usize) -> Result<O, Status> {
        let unanswered = || Status::internal("the peer left an item unanswered");
        if bytes > SMALL_BYTES {
            return (self.call)(vec![item]).await?.pop().ok_or_else(unanswered);
        }
        let (reply, result) = oneshot::channel();
        self.queue.send((item, reply)).await.map_err(|_| unanswered())?;
        result.await.map_err(|_| unanswered())?
    }
}

async fn dispatch<I: Send + 'static, O: Send + 'static>(
    mut waiting: mpsc::Receiver<Waiting<I, O>>,
    call: Arc<Call<I, O>>,
    longest_rest: Duration,
) {
    let mut batch = Vec::new();
    while waiting.recv_many(&mut batch, BATCH_ITEMS).await > 0 {
        let (items, replies): (Vec<I>, Vec<_>) = batch.drain(..).filter(|(_, reply)| !reply.is_closed()).unzip();
        if items.is_empty() {
            continue;
        }
        let (count, started) = (items.len(), Instant::now());
        // In a task of its own, a call that panics fails only its own items.
        drop(tokio::spawn(answer(call(items), replies)).await);
        let rest = started.elapsed().min(longest_rest);
        if (BUSY_ITEMS..BATCH_ITEMS).contains(&count) && rest >= SHORTEST_REST {
            tokio::time::sleep(rest).await;
        }
    }
}

async fn answer<O>(results: Results<O>, mut replies: Vec<Reply<O>>) {
    let abandoned = futures::future::join_all(replies.iter_mut().map(oneshot::Sender::closed));
    let results = tokio::select! {
        biased;
        results = results => results,
        _ = abandoned => return,
    };
    // A send fails only if that caller has stopped waiting.
    match results {
        Ok(results) => replies.into_iter().zip(results).for_each(|(to, it)| drop(to.send(Ok(it)))),
        Err(status) => replies.into_iter().for_each(|to| drop(to.send(Err(status.clone())))),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::Batcher;

    #[tokio::test]
    async fn waiting_items_share_a_call_and_each_gets_its_own_answer() {
        let double = |items: Vec<usize>| async move { Ok(items.iter().map(|item| (item * 2, items.len())).collect()) };
        let batcher = Batcher::new(Duration::ZERO, double);
        let answers = futures::future::try_join_all((0..10).map(|item| batcher.send(item, 1))).await;
        assert_eq!(answers.unwrap(), (0..10).map(|item| (item * 2, 10)).collect::<Vec<_>>());
    }

    #[tokio::test]
    async fn a_call_that_panics_leaves_the_batcher_working() {
        let divide = |items: Vec<usize>| async move { Ok(items.iter().map(|item| 2 / item).collect()) };
        let batcher = Batcher::new(Duration::ZERO, divide);
        assert!(batcher.send(0, 1).await.is_err());
        assert_eq!(batcher.send(2, 1).await.unwrap(), 1);
    }
}
