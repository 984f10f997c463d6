//! Reads a long range at the client's own pace.
//!
//! A prompt client has whole stripes read ahead for it, out of a budget that all share. One that lets
//! a stripe wait gives them up. It then gets short runs, each fetched only when it has made room, in
//! turn with the other slow clients.

use std::ops::Range;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{self, Stream, StreamExt};
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::extents::{StripeRun, runs};
use tamarack_rpc::store::Extent;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::Result;
use crate::limits::IDLE_DEADLINE;
use crate::reading::reader::Reader;
use crate::task::joined;

const STRIPES_IN_FLIGHT: usize = 3;
/// Beside more slow clients than this, a new one is likely to be slow too, and reading far ahead for it a waste.
const CROWD: usize = 8;
pub(super) const CHUNK_BYTES: usize = 1 << 20;
/// A client is slow if it takes longer than this over one stripe, and prompt again if it takes less
/// for this many bytes.
const PATIENCE: Duration = Duration::from_millis(250);
const PROMPT_BYTES: usize = 8 << 20;
const LONGEST_TURN: Duration = Duration::from_millis(50);

struct Pump {
    reader: Arc<Reader>,
    extents: Vec<Extent>,
    /// What has not been sent.
    range: Range<u64>,
    chunks: mpsc::Sender<Bytes>,
}

/// The work runs in a task of its own, so that a client that stops reading cannot hold memory for ever.
pub(crate) fn start(reader: Arc<Reader>, extents: Vec<Extent>, range: Range<u64>) -> impl Stream<Item = Result<Bytes>> {
    let (chunks, mut receiver) = mpsc::channel(1);
    let mut task = Some(AbortOnDropHandle::new(tokio::spawn(Pump { reader, extents, range, chunks }.run())));
    stream::poll_fn(move |context| match (ready!(receiver.poll_recv(context)), &mut task) {
        (Some(chunk), _) => Poll::Ready(Some(Ok(chunk))),
        (None, None) => Poll::Ready(None),
        (None, Some(running)) => {
            let outcome = joined(ready!(std::pin::Pin::new(running).poll(context)));
            task = None;
            Poll::Ready(outcome.err().map(Err))
        }
    })
}

impl Pump {
    async fn run(mut self) -> Result<()> {
        while !self.range.is_empty() {
            self.send_while_prompt().await?;
            self.send_while_slow().await?;
        }
        Ok(())
    }

    async fn send_while_prompt(&mut self) -> Result<()> {
        let crowded = Arc::strong_count(&self.reader.load.slow_lane) > CROWD;
        let reader = Arc::clone(&self.reader);
        let read = move |run: StripeRun| {
            let reader = Arc::clone(&reader);
            async move {
                // Taken in order, so a later stripe never holds the room that an earlier one waits for.
                let room = reader.load.reading.take(run.bytes.len()).await?;
                let read = AbortOnDropHandle::new(tokio::spawn(async move { reader.read_stripe(run).await }));
                Ok::<_, Failure>((joined(read.await)?, room))
            }
        };
        let stripes = stream::iter(runs(self.extents.clone(), self.range.clone())).map(read);
        let mut stripes = std::pin::pin!(stripes.buffered(if crowded { 1 } else { STRIPES_IN_FLIGHT }));
        while let Some((pieces, _room)) = stripes.next().await.transpose()? {
            let deadline = Instant::now() + PATIENCE;
            for piece in &pieces {
                for chunk in piece.chunks(CHUNK_BYTES) {
                    let Ok(Ok(place)) = tokio::time::timeout_at(deadline, self.chunks.reserve()).await else {
                        return Ok(());
                    };
                    place.send(piece.slice_ref(chunk));
                    self.range.start += chunk.len() as u64;
                }
            }
        }
        Ok(())
    }

    async fn send_while_slow(&mut self) -> Result<()> {
        let lane = Arc::clone(&self.reader.load.slow_lane);
        let small_bytes = self.reader.load.small_bytes;
        let mut waited = Duration::ZERO;
        let mut prompt_bytes = 0;
        for StripeRun { stripe, bytes: run } in runs(self.extents.clone(), self.range.clone()) {
            for start in run.clone().step_by(small_bytes) {
                let chunk = start..run.end.min(start + small_bytes);
                let started = Instant::now();
                let idle = || ErrorKind::Unavailable.because(format!("the download was idle for {IDLE_DEADLINE:?}"));
                let place =
                    timeout(IDLE_DEADLINE, self.chunks.reserve()).await.ok().and_then(Result::ok).ok_or_else(idle)?;
                // Waiting for a turn counts too, or a long queue would make every client in it look prompt.
                let turn = lane.acquire().await;
                (waited, prompt_bytes) = (waited + started.elapsed(), prompt_bytes + chunk.len());
                let mut read = std::pin::pin!(self.reader.read_stripe(StripeRun { stripe, bytes: chunk.clone() }));
                // A fetch from a slow rack gives up its turn, so that it does not stop the queue.
                let pieces = timeout(LONGEST_TURN, &mut read).await;
                drop(turn);
                let pieces = if let Ok(pieces) = pieces { pieces } else { read.await };
                place.send(pieces?.concat().into());
                self.range.start += chunk.len() as u64;
                if waited > PATIENCE {
                    (waited, prompt_bytes) = (Duration::ZERO, 0);
                } else if prompt_bytes >= PROMPT_BYTES {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}
