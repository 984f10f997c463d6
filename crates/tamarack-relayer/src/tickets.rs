//! Reads by clients that hold a [ticket](tamarack_rpc::ticket).

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use tamarack_rpc::api::{Redeemed, Ticket};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::internal::{Counter, Fetch, FetchRequest, FetchResponse, Purpose};
use tamarack_rpc::meter::{CLIENTS, Meter};
use tamarack_rpc::ticket::TicketKeys;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::Status;

use crate::fetch::fetch_runs;
use crate::rack::Rack;

/// Anyone may call, so a call can be no longer than a ticket needs.
pub(crate) const TICKET_BYTES: usize = 64 << 10;
/// For runs that are being read, or that clients have yet to take. Beyond it they are sent to the coordinator, which knows how to treat slow ones.
const BUDGET_BYTES: usize = 64 << 20;
const BUDGET_WAIT: Duration = Duration::from_secs(1);

pub(crate) struct Booth {
    pub(crate) keys: TicketKeys,
    budget: Arc<Semaphore>,
    meter: Meter,
}

/// A run that holds its call's share of the budget until the transport has sent it.
struct Paid {
    run: Bytes,
    _room: Arc<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for Paid {
    fn as_ref(&self) -> &[u8] {
        &self.run
    }
}

/// What a fetch holds if each of its runs, however short, must be decoded from whole shards.
fn most_bytes(Fetch { share, runs, .. }: &Fetch) -> usize {
    let shard_bytes = share.iter().flat_map(|it| &it.stripes).map(|it| it.shard_bytes as usize).sum::<usize>();
    runs.len() * share.as_ref().map_or(0, |it| it.nodes.len()) * shard_bytes
}

impl Booth {
    pub(crate) fn new(rack: &str) -> Self {
        Self {
            keys: TicketKeys::new(rand::random()),
            budget: Semaphore::new(BUDGET_BYTES).into(),
            meter: Meter::new(rack),
        }
    }

    pub(crate) fn counters(&self) -> Vec<Counter> {
        self.meter.counters()
    }

    pub(crate) async fn redeem(&self, rack: &Rack, ticket: &Ticket) -> Result<Redeemed, Status> {
        let refused = || ErrorKind::Denied.because("the ticket has expired, or is not for this relayer");
        let fetch = self.keys.open(ticket).ok_or_else(refused)?;
        let most_bytes = most_bytes(&fetch).min(BUDGET_BYTES);
        let room = tokio::time::timeout(BUDGET_WAIT, Arc::clone(&self.budget).acquire_many_owned(most_bytes as u32));
        let busy = || ErrorKind::Overloaded.because("the relayer has no memory to spare");
        let mut room = room.await.ok().and_then(Result::ok).ok_or_else(busy)?;
        let FetchResponse { checksums, payload } =
            fetch_runs(rack, FetchRequest { fetches: vec![fetch], ..FetchRequest::default() }).await?;
        let payload_bytes = payload.iter().map(Bytes::len).sum();
        drop(room.split(most_bytes.saturating_sub(payload_bytes)));
        let room = Arc::new(room);
        let payload = payload.into_iter().map(|run| Bytes::from_owner(Paid { run, _room: room.clone() })).collect();
        let redeemed = Redeemed { checksums, payload };
        self.meter.layer(CLIENTS, Purpose::Get).count_sent(redeemed.encoded_len(), payload_bytes);
        Ok(redeemed)
    }
}
