//! Reads by clients that hold a [ticket](tamarack_rpc::ticket).

use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use tamarack_rpc::api::{Redeemed, Ticket, tickets_server};
use tamarack_rpc::bulk;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::internal::{Counter, FetchRequest, FetchResponse, Purpose};
use tamarack_rpc::meter::{CLIENTS, Meter};
use tamarack_rpc::ticket::TicketKeys;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::{Request, Response, Status};

use crate::Relayer;

/// Anyone may call, so a call can be no longer than a ticket needs.
pub(crate) const TICKET_BYTES: usize = 64 << 10;
/// For runs that clients have yet to take. Beyond it they are sent to the coordinator, which knows how to treat slow ones.
const BUDGET_BYTES: usize = 64 << 20;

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

    async fn redeem(&self, relayer: &Relayer, ticket: &Ticket) -> Result<Redeemed, Status> {
        let refused = || ErrorKind::Denied.because("the ticket has expired, or is not for this relayer");
        let fetch = self.keys.open(ticket).ok_or_else(refused)?;
        let busy = |_| -> Failure { ErrorKind::Overloaded.because("the relayer has no memory to spare") };
        let bytes = fetch.runs.iter().fold(0, |all: u32, run| all.saturating_add(run.length));
        let room = Arc::new(Arc::clone(&self.budget).try_acquire_many_owned(bytes).map_err(busy)?);
        let FetchResponse { checksums, payload } =
            relayer.fetch_runs(FetchRequest { fetches: vec![fetch], ..FetchRequest::default() }).await?;
        let payload_bytes = payload.iter().map(Bytes::len).sum();
        let payload = payload.into_iter().map(|run| Bytes::from_owner(Paid { run, _room: room.clone() })).collect();
        let redeemed = Redeemed { checksums, payload };
        self.meter.layer(CLIENTS, Purpose::Get).count_sent(redeemed.encoded_len(), payload_bytes);
        Ok(redeemed)
    }
}

#[tonic::async_trait]
impl tickets_server::Tickets for Relayer {
    async fn redeem(&self, request: Request<Ticket>) -> Result<Response<Redeemed>, Status> {
        let booth = self.booth.as_ref().ok_or_else(|| Status::unimplemented("this relayer takes no tickets"))?;
        booth.redeem(self, request.get_ref()).await.map(bulk::response)
    }
}
