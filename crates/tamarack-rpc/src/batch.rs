//! Merges small calls to one peer into fewer, larger ones, without ever waiting to fill a batch:
//! whatever queued up during one call goes out in the next.

use std::sync::Arc;

use futures::future::{BoxFuture, FutureExt};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tonic::Status;

/// Items of more bytes than this gain nothing from company, and go out alone at once.
const SMALL_BYTES: usize = 128 << 10;
const BATCH_ITEMS: usize = 64;
const QUEUED_ITEMS: usize = 256;
const CALLS_IN_FLIGHT: usize = 1;

type Call<I, O> = dyn Fn(Vec<I>) -> BoxFuture<'static, Result<Vec<O>, Status>> + Send + Sync;
type Waiting<I, O> = (I, oneshot::Sender<Result<O, Status>>);

/// Sends items of type `I`, and gets an `O` for each.
pub struct Batcher<I, O> {
    call: Arc<Call<I, O>>,
    queue: mpsc::Sender<Waiting<I, O>>,
}

impl<I: Send + 'static, O: Send + 'static> Batcher<I, O> {
    /// `call` sends a batch and returns one result for each item, in order.
    pub fn new<F>(call: impl Fn(Vec<I>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Vec<O>, Status>> + Send + 'static,
    {
        let call: Arc<Call<I, O>> = Arc::new(move |items| call(items).boxed());
        let (queue, waiting) = mpsc::channel(QUEUED_ITEMS);
        tokio::spawn(dispatch(waiting, Arc::clone(&call)));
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
) {
    let turns = Arc::new(Semaphore::new(CALLS_IN_FLIGHT));
    while let Ok(turn) = Arc::clone(&turns).acquire_owned().await {
        let mut batch = Vec::new();
        if waiting.recv_many(&mut batch, BATCH_ITEMS).await == 0 {
            return;
        }
        let (items, mut replies): (Vec<I>, Vec<_>) = batch.into_iter().filter(|(_, reply)| !reply.is_closed()).unzip();
        if items.is_empty() {
            continue;
        }
        let results = call(items);
        tokio::spawn(async move {
            let _turn = turn;
            let abandoned = futures::future::join_all(replies.iter_mut().map(oneshot::Sender::closed));
            let results = tokio::select! {
                results = results => results,
                _ = abandoned => return,
            };
            // A send fails only if that caller has stopped waiting.
            match results {
                Ok(results) => replies.into_iter().zip(results).for_each(|(to, it)| drop(to.send(Ok(it)))),
                Err(status) => replies.into_iter().for_each(|to| drop(to.send(Err(status.clone())))),
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::Batcher;

    #[tokio::test]
    async fn waiting_items_share_a_call_and_each_gets_its_own_answer() {
        let batcher =
            Batcher::new(
                |items: Vec<usize>| async move { Ok(items.iter().map(|item| (item * 2, items.len())).collect()) },
            );
        let answers = futures::future::try_join_all((0..10).map(|item| batcher.send(item, 1))).await;
        assert_eq!(answers.unwrap(), (0..10).map(|item| (item * 2, 10)).collect::<Vec<_>>());
    }
}
