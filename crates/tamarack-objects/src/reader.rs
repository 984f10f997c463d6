//! One version of an object, read a stripe at a time.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use tamarack_cluster::{Errand, Pin};
use tamarack_rpc::error::Failure;
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::store::{Blob, Member};
use tokio::sync::OwnedSemaphorePermit;

use crate::Result;
use crate::gather::Gatherer;
use crate::load::Load;
use crate::stripes::stripe_id;

/// What the streams of one download share. The version is kept for as long as this lives.
pub(crate) struct Reader {
    pub(crate) gatherer: Arc<Gatherer>,
    pub(crate) load: Arc<Load>,
    /// `BUCKET/KEY`.
    pub(crate) name: String,
    pub(crate) request: RequestId,
    pub(crate) _pins: Vec<Pin>,
    pub(crate) _place: OwnedSemaphorePermit,
}

impl Reader {
    pub(crate) async fn read_stripe(&self, id: StripeId, run: Range<usize>) -> Result<Vec<Bytes>> {
        self.gatherer.read(id, run, (Errand::Client, self.request)).await.map_err(|failure| self.explain(failure))
    }

    /// All of a member, which has the checksum `crc64`.
    pub(crate) async fn read_member(&self, member: Member, crc64: u64) -> Result<Bytes> {
        self.gatherer.read_member(member, crc64, self.request).await.map_err(|failure| self.explain(failure))
    }

    fn explain(&self, failure: Failure) -> Failure {
        Failure { message: format!("cannot read {:?}: {failure}", self.name), ..failure }
    }
}

/// Each stripe that `range` touches, with the part of it that is wanted.
pub(crate) fn runs(blobs: Vec<Blob>, range: Range<u64>) -> impl Iterator<Item = (StripeId, Range<usize>)> + Send {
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
