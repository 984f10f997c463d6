//! A range of one version of an object, as a stream.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream, Stream, StreamExt, TryStreamExt};
use tamarack_cluster::Sessions;
use tamarack_rpc::api;
use tamarack_rpc::checksum::Tally;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::store::Member;

use crate::gather::Gatherer;
use crate::load::Load;
use crate::object::{Condition, Object, ids_to_pin};
use crate::reader::{Reader, runs};
use crate::{Result, pump};

/// An object's bytes, in chunks of at most 1 MiB. It ends early only with an error.
pub type Body = BoxStream<'static, Result<Bytes>>;

/// One version of an object, whose shards are kept for as long as this lives.
pub struct Download {
    /// The version.
    pub object: Object,
    pub(crate) reader: Arc<Reader>,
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

/// Opens objects for reading.
pub struct Downloads {
    sessions: Arc<Sessions>,
    gatherer: Arc<Gatherer>,
    load: Arc<Load>,
}

impl Downloads {
    pub(crate) fn new(sessions: Arc<Sessions>, gatherer: Arc<Gatherer>, load: Arc<Load>) -> Self {
        Self { sessions, gatherer, load }
    }

    /// Opens a version that has just been looked up. Nothing may be awaited in between, or it could be collected first.
    pub fn open(&self, bucket: &str, object: Object, request: RequestId) -> Result<Download> {
        let reader = Reader {
            gatherer: Arc::clone(&self.gatherer),
            load: Arc::clone(&self.load),
            name: format!("{bucket}/{}", object.key),
            request,
            _pins: ids_to_pin(&object.record)?.into_iter().map(|id| self.sessions.pin(id)).collect(),
            _place: self.load.admit_download()?,
        };
        Ok(Download { object, reader: Arc::new(reader) })
    }
}

impl Download {
    /// Whether this is the object at `key` in `bucket`.
    pub fn is_of(&self, (bucket, key): (&str, &str)) -> bool {
        self.reader.name.split_once('/') == Some((bucket, key))
    }

    /// The condition under which to commit a copy of this to `target`, for a request that `asked` for another.
    ///
    /// A copy onto itself writes back the bytes that it read, so it would undo any write made meanwhile. It
    /// must therefore find this very version at its commit, and what was asked is checked against that now.
    pub fn copy_condition(&self, target: (&str, &str), asked: &Condition) -> Result<Condition> {
        if !self.is_of(target) {
            return Ok(asked.clone());
        }
        asked.check(&self.object.key, Some(&self.object))?;
        Ok(Condition::Version(self.object.version()))
    }

    /// Reads `range` a stripe at a time, holding no share of the budget for reads between them. A copy
    /// that held one while it waited for its upload's share could deadlock with other copies.
    pub fn read_lazily(&self, range: Range<u64>) -> Body {
        if let Some(member) = self.object.record.member {
            return self.member_body(member, range);
        }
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
    pub fn read<'a>(&'a self, range: Range<u64>) -> BoxFuture<'a, Result<Body>> {
        Box::pin(async move {
            let (reader, blobs) = (Arc::clone(&self.reader), self.object.record.blobs.clone());
            let mut body = if let Some(member) = self.object.record.member {
                self.member_body(member, range)
            } else if range.end - range.start <= reader.load.small_bytes as u64 {
                let reads = runs(blobs, range.clone()).map(|(id, run)| reader.read_stripe(id, run));
                let reads = futures::future::try_join_all(reads).await?;
                self.checked(&range, stream::iter((!reads.is_empty()).then(|| Ok(reads.concat().concat().into()))))
            } else {
                self.checked(&range, pump::start(reader, blobs, range.clone()))
            };
            let first = body.next().await.transpose()?;
            Ok(stream::iter(first.map(Ok)).chain(body).boxed())
        })
    }

    /// A member is read whole, however short the range, so that its checksum shows that the bytes are its own.
    fn member_body(&self, member: Member, range: Range<u64>) -> Body {
        let (reader, crc64, wanted) = (Arc::clone(&self.reader), self.object.record.crc64, !range.is_empty());
        let read =
            async move { Ok(reader.read_member(member, crc64).await?.slice(range.start as usize..range.end as usize)) };
        stream::once(read).take(wanted.into()).boxed()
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
