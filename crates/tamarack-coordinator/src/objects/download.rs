//! A range of one version of an object, as a stream.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{self, BoxStream, Stream, StreamExt, TryStreamExt};
use tamarack_rpc::api;
use tamarack_rpc::checksum::Tally;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::ids::{BlobId, StripeId};
use tamarack_rpc::store::Blob;
use tokio::sync::OwnedSemaphorePermit;

use super::limits::SMALL_BYTES;
use super::stripes::stripe_id;
use super::{Object, pump};
use crate::session::Pin;
use crate::{Coordinator, Result};

/// An object's bytes, in chunks of at most 1 MiB. It ends early only with an error.
pub type Body = BoxStream<'static, Result<Bytes>>;

/// One version of an object, whose shards are kept for as long as this lives.
pub struct Download {
    /// The version.
    pub object: Object,
    reader: Arc<Reader>,
}

pub(super) struct Reader {
    pub(super) coordinator: Arc<Coordinator>,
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
        self.checked(
            &range,
            stream::iter(runs(self.object.record.blobs.clone(), range.clone())).then(read).try_flatten(),
        )
    }

    /// Reads `range`. The first chunk is read before this returns, so that most failures come here,
    /// before a response has begun.
    pub async fn read(&self, range: Range<u64>) -> Result<Body> {
        let (reader, blobs) = (Arc::clone(&self.reader), self.object.record.blobs.clone());
        let mut body = if range.end - range.start <= SMALL_BYTES as u64 {
            let reads = runs(blobs, range.clone()).map(|(id, run)| reader.read_stripe(id, run));
            let reads = futures::future::try_join_all(reads).await?;
            self.checked(&range, stream::iter((!reads.is_empty()).then(|| Ok(reads.concat().concat().into()))))
        } else {
            self.checked(&range, pump::start(reader, blobs, range.clone()))
        };
        let first = body.next().await.transpose()?;
        Ok(stream::iter(first.map(Ok)).chain(body).boxed())
    }

    /// If `range` is the whole object, its last chunk is passed on only once all match the checksum of the put.
    fn checked(&self, range: &Range<u64>, chunks: impl Stream<Item = Result<Bytes>> + Send + 'static) -> Body {
        let (size, expected, mut tally) = (self.object.size, self.object.record.crc64, Tally::default());
        if *range != (0..size) {
            return chunks.boxed();
        }
        let name = self.reader.name.clone();
        let check = move |chunk: Result<Bytes>| {
            tally.update(chunk.as_ref().map_err(Failure::clone)?);
            if tally.bytes() >= size && tally.crc64() != expected {
                tracing::error!(object = ?name, "an object does not match its checksum");
                return Err(ErrorKind::Internal.because(format!("{name:?} does not match the checksum of its put")));
            }
            chunk
        };
        chunks.map(check).boxed()
    }
}

/// Each stripe that `range` touches, with the part of it that is wanted.
pub(super) fn runs(blobs: Vec<Blob>, range: Range<u64>) -> impl Iterator<Item = (StripeId, Range<usize>)> + Send {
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
    /// A second try sees the slots that moved, and the nodes that came back, during the first. A third
    /// looks for shards wherever they may be.
    pub(super) async fn read_stripe(&self, id: StripeId, run: Range<usize>) -> Result<Vec<Bytes>> {
        let (coordinator, request) = (&self.coordinator, self.request);
        coordinator.load.count_stripe();
        let mut outcome = coordinator.gather(&coordinator.racks.serving()?, id, run.clone(), request).await;
        if outcome.is_err() {
            tokio::time::sleep(Duration::from_millis(100)).await;
            let topology = coordinator.refresh_map().await?;
            outcome = coordinator.gather(&topology, id, run.clone(), request).await;
            if outcome.is_err() {
                // Boxed, so that what is hardly ever needed does not make every read's future larger.
                outcome = Box::pin(coordinator.gather_survivors(&topology, id, run, request)).await.or(outcome);
            }
        }
        outcome.map_err(|failure| Failure { message: format!("cannot read {:?}: {failure}", self.name), ..failure })
    }
}
