//! A download whose client reads from the racks itself, with a set of tickets for each stripe.

use std::ops::Range;

use bytes::Bytes;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use tamarack_rpc::api::{Frames, Ticket};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::extents::{StripeRun, runs};

use crate::Result;
use crate::encryption::layout::Layout;
use crate::limits::IDLE_DEADLINE;
use crate::reading::download::Download;

/// Some of an object's bytes, or the way to them.
pub enum Portion {
    /// The bytes.
    Chunk(Bytes),
    /// For one stripe, in order.
    Tickets(Vec<Ticket>),
}

/// An object's portions, in order. It ends early only with an error, or if the client stops asking.
pub type Portions = BoxStream<'static, Result<Portion>>;

struct Issuer {
    download: Download,
    /// The stored bytes that have not been dealt with, and their stripes.
    range: Range<u64>,
    runs: Box<dyn Iterator<Item = StripeRun> + Send>,
    asks: BoxStream<'static, ()>,
}

/// Gives tickets for one stripe at once, and for one more with each of `asks`, so that none expires in a queue. The
/// version is kept until `asks` ends. From a stripe that its racks cannot supply alone, it gives the bytes.
///
/// If any frames are returned, the portions are those, and the client must decrypt them. One that says that it cannot is
/// given no tickets for them.
pub async fn read_directly(
    download: Download,
    range: Range<u64>,
    decrypts: bool,
    asks: BoxStream<'static, ()>,
) -> Result<(Vec<Frames>, Portions)> {
    let is_encrypted = download.object.record.encryption.is_some();
    if range.end - range.start <= download.reader.load.small_bytes as u64 || (is_encrypted && !decrypts) {
        return Ok((Vec::new(), download.read(range).await?.map_ok(Portion::Chunk).boxed()));
    }
    let Layout { stored: range, frames } = download.layout(range)?;
    let frames = if is_encrypted { frames } else { Vec::new() };
    let runs = Box::new(runs(download.object.record.extents.clone(), range.clone()));
    let issuer = Issuer { download, range, runs, asks: stream::iter([()]).chain(asks).boxed() };
    let step = |issuer: Option<Issuer>| async move {
        let Some(issuer) = issuer else { return Ok(None) };
        issuer.step().await
    };
    Ok((frames, stream::try_unfold(Some(issuer), step).try_flatten().boxed()))
}

impl Issuer {
    async fn step(mut self) -> Result<Option<(Portions, Option<Self>)>> {
        let idle = |_| ErrorKind::Unavailable.because(format!("the download was idle for {IDLE_DEADLINE:?}"));
        let Some(run) = self.runs.next() else {
            return tokio::time::timeout(IDLE_DEADLINE, self.asks.count()).await.map(|_| None).map_err(idle);
        };
        if tokio::time::timeout(IDLE_DEADLINE, self.asks.next()).await.map_err(idle)?.is_none() {
            return Ok(None);
        }
        let reader = &self.download.reader;
        let Some(tickets) = reader.gatherer.tickets(run.clone(), reader.request).await? else {
            let rest = self.download.read_stored(self.range.clone()).await?.map_ok(Portion::Chunk);
            // Tickets that were given earlier may not have been redeemed yet.
            let linger = async move {
                let _kept = self.download;
                drop(tokio::time::timeout(IDLE_DEADLINE, self.asks.count()).await);
            };
            return Ok(Some((rest.chain(stream::once(linger).filter_map(async |()| None)).boxed(), None)));
        };
        self.range.start += run.bytes.len() as u64;
        Ok(Some((stream::iter([Ok(Portion::Tickets(tickets))]).boxed(), Some(self))))
    }
}
