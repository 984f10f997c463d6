//! A range of one version of an object, as a stream.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use tamarack_cluster::Sessions;
use tamarack_keyring::{CustomerKey, Keyring, Keys};
use tamarack_metadata::ObjectName;
use tamarack_rpc::api;
use tamarack_rpc::checksum::Tally;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::extents::{self, StripeRun, runs};
use tamarack_rpc::guard::RequestId;

use crate::Result;
use crate::encryption::layout::Layout;
use crate::extents::ownership::blobs_to_pin;
use crate::foundation::Foundation;
use crate::load::Load;
use crate::reading::gather::Gatherer;
use crate::reading::reader::Reader;
use crate::reading::{decrypting, pump};
use crate::version::condition::Condition;
use crate::version::object::Object;

/// An object's bytes, in chunks of at most 1 MiB. It ends early only with an error.
pub type Body = BoxStream<'static, Result<Bytes>>;

/// One version of an object, whose shards are kept for as long as this lives.
pub struct Download {
    /// The version.
    pub object: Object,
    pub(crate) reader: Arc<Reader>,
    keys: Arc<Keys>,
    customer: Option<CustomerKey>,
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
    keyring: Arc<Keyring>,
    gatherer: Arc<Gatherer>,
    load: Arc<Load>,
}

impl Downloads {
    pub(crate) fn new(below: &Foundation, gatherer: Arc<Gatherer>, load: Arc<Load>) -> Self {
        Self { sessions: below.sessions.clone(), keyring: below.keyring.clone(), gatherer, load }
    }

    /// Fails unless a request that has sent this `customer` key, if any, could decrypt a version that has just been looked up.
    pub fn check_keys(&self, object: &Object, customer: Option<&CustomerKey>) -> Result<()> {
        let encryption = object.record.encryption.as_ref();
        CustomerKey::verify(customer, encryption.map_or(&[], |it| &it.customer_check))?;
        // The look-up has revealed its digests if it had its key.
        let Some(encryption) = encryption.filter(|it| !it.digests.is_empty()) else { return Ok(()) };
        let changed = || ErrorKind::Unavailable.because("the keys have just changed; try again");
        let failure = self.keyring.known().object_key(encryption).err().unwrap_or_else(changed);
        Err(Failure { message: format!("cannot read {:?}: {failure}", object.key), ..failure })
    }

    /// Opens a version that has just been looked up. Nothing may be awaited in between, or it could be collected first.
    pub fn open(
        &self,
        bucket: &str,
        object: Object,
        customer: Option<CustomerKey>,
        request: RequestId,
    ) -> Result<Download> {
        self.check_keys(&object, customer.as_ref())?;
        let reader = Reader {
            gatherer: Arc::clone(&self.gatherer),
            load: Arc::clone(&self.load),
            name: format!("{bucket}/{}", object.key),
            request,
            _pins: blobs_to_pin(&object.record.extents).map(|id| self.sessions.pin(id)).collect(),
            _place: self.load.admit_download()?,
        };
        Ok(Download { object, reader: Arc::new(reader), keys: self.keyring.known(), customer })
    }
}

impl Download {
    /// Whether this is a version of `name`.
    pub fn is_of(&self, name: ObjectName<'_>) -> bool {
        self.reader.name.split_once('/') == Some((name.bucket, name.key))
    }

    /// The condition under which to commit a copy of this to `target`, for a request that `asked` for another.
    ///
    /// A copy onto itself writes back the bytes that it read, so it would undo any write made meanwhile. It
    /// must therefore find this very version at its commit, and what was asked is checked against that now.
    pub fn copy_condition(&self, target: ObjectName<'_>, asked: &Condition) -> Result<Condition> {
        if !self.is_of(target) {
            return Ok(asked.clone());
        }
        asked.check(&self.object.key, Some(&self.object))?;
        Ok(Condition::Version(self.object.version()))
    }

    /// Reads `range` a stripe at a time, holding no share of the budget for reads between them. A copy
    /// that held one while it waited for its upload's share could deadlock with other copies.
    pub fn read_lazily(&self, range: Range<u64>) -> Result<Body> {
        let layout = self.layout(range.clone())?;
        let reader = Arc::clone(&self.reader);
        let read = move |run| {
            let reader = Arc::clone(&reader);
            async move { Ok::<_, Failure>(stream::iter(reader.read_stripe(run).await?).map(Ok)) }
        };
        let by_stripes = || stream::iter(self.runs(&layout.stored)).then(read).try_flatten().boxed();
        let stored = self.read_if_small(&layout.stored).unwrap_or_else(by_stripes);
        Ok(self.checked(&range, self.decrypted(layout, stored)))
    }

    /// Reads `range`. The first chunk is read before this returns, so that most failures come here,
    /// before a response has begun.
    pub fn read<'a>(&'a self, range: Range<u64>) -> BoxFuture<'a, Result<Body>> {
        Box::pin(async move {
            let layout = self.layout(range.clone())?;
            let stored = self.read_stored(layout.stored.clone()).await?;
            let mut body = self.checked(&range, self.decrypted(layout, stored));
            let first = body.next().await.transpose()?;
            Ok(stream::iter(first.map(Ok)).chain(body).boxed())
        })
    }

    pub(super) fn layout(&self, range: Range<u64>) -> Result<Layout> {
        Layout::of(&self.object.record, range, &self.keys, self.customer.as_ref())
    }

    /// Reads this range of the stored bytes.
    pub(super) async fn read_stored(&self, range: Range<u64>) -> Result<Body> {
        if let Some(body) = self.read_if_small(&range) {
            Ok(body)
        } else if range.end - range.start <= self.reader.load.small_bytes as u64 {
            let reads =
                futures::future::try_join_all(self.runs(&range).map(|run| self.reader.read_stripe(run))).await?;
            Ok(stream::iter((!reads.is_empty()).then(|| Ok(reads.concat().concat().into()))).boxed())
        } else {
            Ok(pump::start(Arc::clone(&self.reader), self.object.record.extents.clone(), range).boxed())
        }
    }

    fn runs(&self, range: &Range<u64>) -> impl Iterator<Item = StripeRun> + Send + use<> {
        runs(self.object.record.extents.clone(), range.clone())
    }

    /// A small object in one stripe is read whole, however short the range. Its checksum then shows that the bytes are its
    /// own and not a neighbour's, and with a node down only the rows that hold it need be decoded.
    fn read_if_small(&self, range: &Range<u64>) -> Option<Body> {
        if range.is_empty() || extents::length(&self.object.record.extents) > self.reader.load.member_bytes as u64 {
            return None;
        }
        let mut runs = self.object.runs();
        let whole = runs.next().filter(|_| runs.next().is_none())?;
        let reader = Arc::clone(&self.reader);
        let checksum = self.object.record.stored_crc64;
        let wanted = range.start as usize..range.end as usize;
        Some(stream::once(async move { Ok(reader.read_checked(whole, checksum).await?.slice(wanted)) }).boxed())
    }

    fn decrypted(&self, layout: Layout, stored: Body) -> Body {
        match self.object.record.encryption {
            Some(_) => decrypting::start(self.reader.name.clone(), layout.frames, stored),
            None => stored,
        }
    }

    /// If `range` is the whole of an object that is in clear, its last chunk is passed on only once all match the checksum
    /// of the put. The tags of frames have done that for any other.
    fn checked(&self, range: &Range<u64>, chunks: Body) -> Body {
        let size = self.object.size;
        let expected = self.object.record.crc64;
        let mut tally = Tally::default();
        if *range != (0..size) || !self.object.record.is_in_clear() {
            return chunks;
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
