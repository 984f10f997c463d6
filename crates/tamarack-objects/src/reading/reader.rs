//! One version of an object, read a stripe at a time.

use std::sync::Arc;

use bytes::Bytes;
use tamarack_cluster::Pin;
use tamarack_rpc::error::Failure;
use tamarack_rpc::extents::StripeRun;
use tamarack_rpc::guard::RequestId;
use tokio::sync::OwnedSemaphorePermit;

use crate::Result;
use crate::load::Load;
use crate::reading::gather::Gatherer;
use crate::requester::Requester;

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
    pub(crate) async fn read_stripe(&self, run: StripeRun) -> Result<Vec<Bytes>> {
        self.gatherer.read(run, Requester::client(self.request)).await.map_err(|failure| self.explain(failure))
    }

    /// A run that has the checksum `crc64`.
    pub(crate) async fn read_checked(&self, run: StripeRun, crc64: u64) -> Result<Bytes> {
        self.gatherer
            .read_checked(run, crc64, Requester::client(self.request))
            .await
            .map_err(|failure| self.explain(failure))
    }

    fn explain(&self, failure: Failure) -> Failure {
        Failure { message: format!("cannot read {:?}: {failure}", self.name), ..failure }
    }
}
