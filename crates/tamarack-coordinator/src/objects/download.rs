//! A range of one version of an object, as a stream.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{self, BoxStream, Stream, StreamExt, TryStreamExt};
use tamarack_rpc::api;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::ids::{BlobId, StripeId};
use tamarack_rpc::store::Blob;
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio_util::task::AbortOnDropHandle;

use super::Object;
use super::limits::{IDLE_DEADLINE, SMALL_BYTES};
use super::stripes::stripe_id;
use crate::session::Pin;
use crate::{Coordinator, Result, joined};

const STRIPES_IN_FLIGHT: usize = 3;
const CHUNK_BYTES: usize = 1 << 20;
/// A client that takes no chunk for this long has nothing more read ahead for it.
const STALL: Duration = Duration::from_secs(2);

/// An object's bytes, in chunks of at most 1 MiB. It ends early only with an error.
pub type Body = BoxStream<'static, Result<Bytes>>;

/// One version of an object, whose shards are kept for as long as this lives.
pub struct Download {
    /// The version.
    pub object: Object,
    reader: Arc<Reader>,
}

struct Reader {
    coordinator: Arc<Coordinator>,
    name: String,
    request: RequestId,
    _pin: Pin,
    _place: OwnedSemaphorePermit,
}

/// The bytes of an object of `size` that a request's range means. Its end is cut to the size.
pub fn resolve_range(range: api::Range, size: u64) -> Result<Range<u64>> {
    let invalid = |why: String| Err(ErrorKind::InvalidRange.because(why));
    match range {
        api::Range { start: 0, end: None, last: None } => Ok(0..size),
        api::Range { start: 0, end: None, last: Some(last @ 1..) } => Ok(size.saturating_sub(last)..size),
        api::Range { last: Some(_), .. } => invalid("a range of the last bytes takes only a count above 0".into()),
        api::Range { start, .. } if start >= size => {
            invalid(format!("the range starts at byte {start}, and the object has {size} bytes"))
        }
        api::Range { start, end: Some(end), .. } if end < start => {
            invalid(format!("the range ends at {end}, before its start at {start}"))
        }
        api::Range { start, end, .. } => Ok(start..end.unwrap_or(size).min(size)),
    }
}

impl Coordinator {
    /// Opens the current version of an object.
    pub async fn download(self: &Arc<Self>, bucket: &str, key: &str, request: RequestId) -> Result<Download> {
        let (place, object) = (self.load.admit_download()?, self.stat(bucket, key).await?);
        let pin = self.session.pin(BlobId::from_bytes(&object.record.version).unwrap_or_default());
        let name = format!("{bucket}/{key}");
        Ok(Download {
            object,
            reader: Arc::new(Reader { coordinator: Arc::clone(self), name, request, _pin: pin, _place: place }),
        })
    }
}

impl Download {
    /// Reads `range` a stripe at a time, holding no share of the budget for reads between them. A copy
    /// that held one while it waited for its upload's share could deadlock with other copies.
    pub fn read_lazily(&self, range: Range<u64>) -> Body {
        let reader = Arc::clone(&self.reader);
        let read = move |(id, run)| {
            let reader = Arc::clone(&reader);
            async move { Ok::<_, Failure>(stream::iter(reader.read_stripe(id, run).await?).map(Ok)) }
        };
        stream::iter(runs(self.object.record.blobs.clone(), range)).then(read).try_flatten().boxed()
    }

    /// Reads `range`. The first chunk is read before this returns, so that most failures come here,
    /// before a response has begun.
    pub async fn read(&self, range: Range<u64>) -> Result<Body> {
        let (reader, small) = (Arc::clone(&self.reader), range.end - range.start <= SMALL_BYTES as u64);
        let blobs = self.object.record.blobs.clone();
        if small {
            let reads = runs(blobs, range).map(|(id, run)| reader.read_stripe(id, run));
            let reads = futures::future::try_join_all(reads).await?;
            return Ok(stream::iter((!reads.is_empty()).then(|| Ok(reads.concat().concat().into()))).boxed());
        }
        let (chunks, mut receiver) = mpsc::channel(1);
        let mut task = Some(AbortOnDropHandle::new(tokio::spawn(reader.pump(blobs, range, chunks))));
        let mut body =
            stream::poll_fn(move |context| match (std::task::ready!(receiver.poll_recv(context)), &mut task) {
                (Some(chunk), _) => std::task::Poll::Ready(Some(Ok(chunk))),
                (None, None) => std::task::Poll::Ready(None),
                (None, Some(running)) => {
                    let outcome = joined(std::task::ready!(std::pin::Pin::new(running).poll(context)));
                    task = None;
                    std::task::Poll::Ready(outcome.err().map(Err))
                }
            });
        let first = body.next().await.transpose()?;
        Ok(stream::iter(first.map(Ok)).chain(body).boxed())
    }
}

/// Each stripe that `range` touches, with the part of it that is wanted.
fn runs(blobs: Vec<Blob>, range: Range<u64>) -> impl Iterator<Item = (StripeId, Range<usize>)> + Send {
    let mut offset = 0;
    blobs.into_iter().flat_map(move |blob| {
        let within = |position: u64| position.saturating_sub(offset).min(blob.size);
        let (start, end, length) = (within(range.start), within(range.end), u64::from(blob.stripe_bytes.max(1)));
        offset += blob.size;
        let indexes = if start < end { start / length..end.div_ceil(length) } else { 0..0 };
        indexes.map(move |index| {
            let within = |position: u64| position.saturating_sub(index * length).min(length) as usize;
            (stripe_id(&blob, index as u32), within(start)..within(end))
        })
    })
}

impl Reader {
    /// Runs in a task of its own, so that a client that stops reading cannot hold memory for ever.
    async fn pump(self: Arc<Self>, blobs: Vec<Blob>, mut range: Range<u64>, chunks: mpsc::Sender<Bytes>) -> Result<()> {
        range.start += Arc::clone(&self).send_until_stalled(runs(blobs.clone(), range.clone()), &chunks).await?;
        // The rest is read only as the client makes room, so it holds no share of the budget meanwhile.
        for (id, run) in runs(blobs, range) {
            for start in run.clone().step_by(CHUNK_BYTES) {
                let place = tokio::time::timeout(IDLE_DEADLINE, chunks.reserve()).await.ok().and_then(Result::ok);
                let idle = || ErrorKind::Unavailable.because(format!("the download was idle for {IDLE_DEADLINE:?}"));
                let (place, chunk) = (place.ok_or_else(idle)?, start..run.end.min(start + CHUNK_BYTES));
                let _room = self.coordinator.load.reading.take(chunk.len()).await?;
                place.send(self.read_stripe(id, chunk).await?.concat().into());
            }
        }
        Ok(())
    }

    /// Returns how many bytes the client has taken.
    async fn send_until_stalled(
        self: Arc<Self>,
        runs: impl Iterator<Item = (StripeId, Range<usize>)>,
        chunks: &mpsc::Sender<Bytes>,
    ) -> Result<u64> {
        let (mut stripes, mut sent_bytes) = (std::pin::pin!(self.read_ahead(runs)), 0);
        while let Some((pieces, _room)) = stripes.next().await.transpose()? {
            for piece in &pieces {
                for chunk in piece.chunks(CHUNK_BYTES) {
                    if chunks.send_timeout(piece.slice_ref(chunk), STALL).await.is_err() {
                        return Ok(sent_bytes);
                    }
                    sent_bytes += chunk.len() as u64;
                }
            }
        }
        Ok(sent_bytes)
    }

    fn read_ahead(
        self: Arc<Self>,
        runs: impl Iterator<Item = (StripeId, Range<usize>)>,
    ) -> impl Stream<Item = Result<(Vec<Bytes>, Option<OwnedSemaphorePermit>)>> {
        let read = move |(id, run): (StripeId, Range<usize>)| {
            let reader = Arc::clone(&self);
            async move {
                // Taken in order, so a later stripe never holds the room that an earlier one waits for.
                let room = reader.coordinator.load.reading.take(run.len()).await?;
                let read = AbortOnDropHandle::new(tokio::spawn(async move { reader.read_stripe(id, run).await }));
                Ok((joined(read.await)?, room))
            }
        };
        stream::iter(runs).map(read).buffered(STRIPES_IN_FLIGHT)
    }

    /// A second try sees the slots that moved, and the nodes that came back, during the first.
    async fn read_stripe(&self, id: StripeId, run: Range<usize>) -> Result<Vec<Bytes>> {
        let coordinator = &self.coordinator;
        coordinator.load.count_stripe();
        let mut outcome = coordinator.gather(&coordinator.racks.serving()?, id, run.clone(), self.request).await;
        if outcome.is_err() {
            tokio::time::sleep(Duration::from_millis(100)).await;
            outcome = coordinator.gather(&coordinator.refresh_map().await?, id, run, self.request).await;
        }
        outcome.map_err(|failure| Failure { message: format!("cannot read {:?}: {failure}", self.name), ..failure })
    }
}
