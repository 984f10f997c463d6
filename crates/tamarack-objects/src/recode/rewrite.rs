//! Copies one object into its bucket's pool, as an upload that takes the old bytes' place.
//!
//! The old stripes are not pinned. They can be collected only once the object has changed, and the copy is then of no use.

use std::sync::Arc;

use tamarack_cluster::Errand;
use tamarack_metadata::{Metadata, Stored};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::store::{Attributes, ObjectRecord};

use super::has_blob_outside;
use crate::Result;
use crate::buckets::Buckets;
use crate::catalog::place_of;
use crate::gather::Gatherer;
use crate::object::{Condition, Object};
use crate::reader::runs;
use crate::upload::{Upload, Uploads};

const REQUEST: RequestId = RequestId(0);

/// Opens objects for rewriting.
pub struct Rewriter {
    metadata: Metadata,
    buckets: Arc<Buckets>,
    uploads: Arc<Uploads>,
    gatherer: Arc<Gatherer>,
}

/// One object on its way. Between steps it holds no memory that clients could wait for, so it can be paused for any
/// time. Dropping it changes nothing, and gives the copy's space back.
pub struct Rewrite<'a> {
    rewriter: &'a Rewriter,
    name: (&'a str, &'a str),
    old: Stored<ObjectRecord>,
    size: u64,
    upload: Upload,
}

impl Rewriter {
    pub(crate) fn new(
        metadata: Metadata,
        buckets: Arc<Buckets>,
        uploads: Arc<Uploads>,
        gatherer: Arc<Gatherer>,
    ) -> Self {
        Self { metadata, buckets, uploads, gatherer }
    }

    /// `None` unless the object at this bucket and key has stripes of its own outside the bucket's pool.
    pub async fn open<'a>(&'a self, name: (&'a str, &'a str)) -> Result<Option<Rewrite<'a>>> {
        let Some(old) = self.metadata.get(&place_of(name)).await? else { return Ok(None) };
        let size = Object::new(name.1, old.record.clone()).size;
        let upload =
            self.uploads.start(name, Some(size), (&Attributes::default(), &Condition::Always), REQUEST).await?;
        let is_due = has_blob_outside(upload.pool(), &old.record);
        Ok(is_due.then(|| Rewrite { rewriter: self, name, old, size, upload: upload.on(Errand::Recode) }))
    }
}

impl Rewrite<'_> {
    /// The pool that it is going to.
    pub fn pool(&self) -> u32 {
        self.upload.pool()
    }

    /// The bytes that the next step copies, which make one new stripe; 0 once the object has moved.
    pub fn next_bytes(&self) -> u64 {
        (self.size - self.upload.tally().bytes()).min(self.upload.stripe_bytes())
    }

    /// Whether neither the object nor its bucket's pool has changed, so that going on is of use.
    pub async fn is_wanted(&self) -> Result<bool> {
        let Rewriter { metadata, buckets, .. } = self.rewriter;
        Ok(metadata.get(&place_of(self.name)).await?.as_ref() == Some(&self.old)
            && buckets.record(self.name.0).await?.record.pool == self.pool())
    }

    /// Copies one stripe. After the last, it checks the whole against the checksum of the put, and moves the object.
    pub async fn step(&mut self) -> Result<()> {
        let start = self.upload.tally().bytes();
        for (id, run) in runs(self.old.record.blobs.clone(), start..start + self.next_bytes()) {
            for piece in self.rewriter.gatherer.read(id, run, (Errand::Recode, REQUEST)).await? {
                self.upload.write(&piece).await?;
            }
        }
        if self.next_bytes() > 0 {
            return Ok(());
        }
        if self.upload.tally().crc64() != self.old.record.crc64 {
            return Err(ErrorKind::Internal.because("it does not match the checksum of its put"));
        }
        self.upload.commit_in_place_of(&self.old).await
    }
}
