//! Downloads that come from the racks, with tickets from the coordinator. The racks have only frames, so those are decrypted here.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::{FutureExt, try_join_all};
use futures::stream::{self, StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tamarack_api::bulk::{self, Bulk, Incoming};
use tamarack_api::channel::{Tls, within};
use tamarack_api::checksum::crc64;
use tamarack_api::frames::Decrypter;
use tamarack_api::identity::{Identity, Role};
use tamarack_api::limits::DAEMON_MESSAGE_BYTES;
use tamarack_api::v1::get_response::Part;
use tamarack_api::v1::tickets_client::TicketsClient;
use tamarack_api::v1::{GetRequest, GetResponse, Redeemed, Ticket};
use tokio::sync::mpsc;
use tonic::transport::Channel;
use tonic::{Status, Streaming};

use crate::connection::{Tries, objects};
use crate::endpoint::Endpoint;

const STRIPES_IN_FLIGHT: usize = 3;
/// The coordinator can go round a slow rack, so one is not waited for long.
const TICKET_DEADLINE: Duration = Duration::from_secs(3);
/// After a failure, reads go through the coordinator for this long.
const REST: Duration = Duration::from_secs(30);
const MOST_CHANNELS: usize = 1024;

/// A header and then chunks, as the coordinator's own response would have them.
pub(crate) type Parts = mpsc::Receiver<Result<Part, Status>>;

/// One client's channels to the relayers.
pub(crate) struct Relayers {
    tls: Option<Tls>,
    /// By address and rack.
    channels: Mutex<HashMap<(String, String), Channel>>,
    failed: Mutex<Option<Instant>>,
}

impl std::fmt::Debug for Relayers {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Relayers").field("failed", &self.failed).finish_non_exhaustive()
    }
}

impl Relayers {
    pub(crate) fn new(tls: Option<Tls>) -> Self {
        Self { tls, channels: Mutex::default(), failed: Mutex::default() }
    }

    pub(crate) fn have_lately_failed(&self) -> bool {
        self.failed.lock().is_some_and(|when| when.elapsed() < REST)
    }

    pub(crate) fn note_failure(&self) {
        *self.failed.lock() = Some(Instant::now());
    }

    pub(crate) async fn open(self: Arc<Self>, tries: &Tries, request: GetRequest) -> Result<Parts, Status> {
        let ((asks, mut asked), incoming) = (mpsc::channel(STRIPES_IN_FLIGHT + 1), Incoming::default());
        let requests = stream::iter([request]).chain(stream::poll_fn(move |context| asked.poll_recv(context)));
        let messages = objects(tries.channel()).get_direct(incoming.expect(tries.request(requests))).await?;
        let (parts, receiver) = mpsc::channel(1);
        tokio::spawn(async move {
            tokio::select! {
                Err(status) = self.pass_on((messages.into_inner(), incoming), asks, &parts) => drop(parts.send(Err(status)).await),
                () = parts.closed() => {}
            }
        });
        Ok(receiver)
    }

    /// Ends with an error even after the last byte, as a response that has ended does.
    async fn pass_on(
        self: &Arc<Self>,
        (messages, incoming): (Streaming<GetResponse>, Incoming),
        asks: mpsc::Sender<GetRequest>,
        parts: &mpsc::Sender<Result<Part, Status>>,
    ) -> Result<(), Status> {
        let (asks, mut left_bytes) = (Mutex::new(Some(asks)), 0);
        let resolve = |message: Result<GetResponse, Status>| async {
            let GetResponse { part, tickets } = incoming.restore(message?)?;
            if !tickets.is_empty() {
                asks.lock().iter().for_each(|asks| drop(asks.try_send(GetRequest::default())));
            }
            // In tasks of their own, so that a caller who pauses does not make them miss their deadline.
            let redeem = |ticket| {
                tokio::spawn(Arc::clone(self).redeem(ticket))
                    .map(|it| it.map_err(|it| Status::internal(it.to_string()))?)
            };
            let runs = try_join_all(tickets.into_iter().map(redeem)).await;
            let chunks = runs.inspect_err(|_| self.note_failure())?.into_iter().flatten().map(Part::Chunk);
            Ok::<_, Status>(part.into_iter().chain(chunks).collect::<Vec<_>>())
        };
        let mut resolved = std::pin::pin!(messages.map(resolve).buffered(STRIPES_IN_FLIGHT));
        let mut decrypter = None;
        while let Some(next) = resolved.try_next().await? {
            for mut part in next {
                left_bytes = match &mut part {
                    Part::Header(header) => {
                        decrypter =
                            Some(std::mem::take(&mut header.frames)).filter(|it| !it.is_empty()).map(Decrypter::new);
                        header.end.saturating_sub(header.start)
                    }
                    Part::Chunk(chunk) => {
                        if let Some(decrypter) = &mut decrypter {
                            *chunk = decrypter.push(chunk).map_err(|forged| Status::data_loss(forged.to_string()))?;
                        }
                        if chunk.is_empty() {
                            continue;
                        }
                        left_bytes.saturating_sub(chunk.len() as u64)
                    }
                };
                // The coordinator keeps the version until the requests end.
                asks.lock().take_if(|_| left_bytes == 0);
                drop(parts.send(Ok(part)).await);
            }
        }
        Err(Status::aborted("the response ended early"))
    }

    async fn redeem(self: Arc<Self>, ticket: Ticket) -> Result<Vec<Bytes>, Status> {
        let mut relayer =
            TicketsClient::new(Bulk(self.channel(&ticket)?)).max_decoding_message_size(DAEMON_MESSAGE_BYTES);
        let length = ticket.length;
        let Redeemed { checksums, payload } =
            within(TICKET_DEADLINE, bulk::call(ticket, |it| relayer.redeem(it))).await?;
        let is_whole = payload.iter().map(|run| run.len() as u64).sum::<u64>() == length;
        match is_whole && payload.iter().map(|run| crc64(run)).eq(checksums) {
            true => Ok(payload),
            false => Err(Status::data_loss("a rack could not supply its bytes")),
        }
    }

    fn channel(&self, Ticket { address, rack, .. }: &Ticket) -> Result<Channel, Status> {
        let (mut channels, key) = (self.channels.lock(), (address.clone(), rack.clone()));
        if let Some(channel) = channels.get(&key) {
            return Ok(channel.clone());
        }
        if channels.len() >= MOST_CHANNELS {
            channels.clear();
        }
        // As between daemons, TLS follows from the authority, whatever scheme a relayer has advertised.
        let address = address.split_once("://").map_or(&**address, |(_, rest)| rest);
        let server_name = Identity::new(Role::Relayer, rack, "").server_name();
        let channel = Endpoint::new(address, &self.tls, &server_name).map_err(Status::unavailable)?.channel;
        Ok(channels.entry(key).or_insert(channel).clone())
    }
}
