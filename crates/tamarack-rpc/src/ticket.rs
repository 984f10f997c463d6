//! Tickets, with which a client reads from a rack and spares the bytes a hop through the coordinator.
//!
//! A relayer gives the coordinators a key in its heartbeats, and they seal tickets with it. It soon moves on to another
//! key, which ends those tickets, so no two clocks need agree.

use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use ring::hmac::{self, HMAC_SHA256, Key};
use tokio::time::Instant;

use crate::api::Ticket;
use crate::internal::Fetch;

/// How long a key is given out. It is accepted for as long again.
const KEY_LIFETIME: Duration = Duration::from_secs(30);

/// A ticket for `fetch`, to be taken to the relayer at `address` that has given out `key`.
pub fn issue(key: &[u8], (address, rack): (&str, &str), fetch: &Fetch) -> Ticket {
    let order = Bytes::from(fetch.encode_to_vec());
    let seal = Bytes::copy_from_slice(hmac::sign(&Key::new(HMAC_SHA256, key), &order).as_ref());
    let length = fetch.runs.iter().map(|run| u64::from(run.length)).sum();
    Ticket { address: address.to_owned(), rack: rack.to_owned(), length, order, seal }
}

/// The keys of one run of a relayer.
pub struct TicketKeys {
    secret: Key,
    started: Instant,
}

impl TicketKeys {
    /// `secret` must be random.
    pub fn new(secret: [u8; 32]) -> Self {
        Self { secret: Key::new(HMAC_SHA256, &secret), started: Instant::now() }
    }

    fn key(&self, age: u64) -> hmac::Tag {
        let period = (self.started.elapsed().as_secs() / KEY_LIFETIME.as_secs()).saturating_sub(age);
        hmac::sign(&self.secret, &period.to_be_bytes())
    }

    /// The one to give out now.
    pub fn current(&self) -> Bytes {
        Bytes::copy_from_slice(self.key(0).as_ref())
    }

    /// What a ticket is for, unless it has expired or was not sealed with one of these keys.
    pub fn open(&self, ticket: &Ticket) -> Option<Fetch> {
        let fits = |age| hmac::verify(&Key::new(HMAC_SHA256, self.key(age).as_ref()), &ticket.order, &ticket.seal);
        fits(0).or_else(|_| fits(1)).ok().and_then(|()| Fetch::decode(ticket.order.clone()).ok())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::internal::Run;

    #[tokio::test(start_paused = true)]
    async fn a_ticket_opens_only_unchanged_at_its_own_relayer_and_for_a_minute() {
        let (keys, fetch) = (TicketKeys::new([1; 32]), |length| Fetch {
            runs: vec![Run { length, ..Run::default() }],
            ..Fetch::default()
        });
        let ticket = issue(&keys.current(), ("host:1", "r1"), &fetch(10));
        assert_eq!(keys.open(&Ticket { order: fetch(11).encode_to_vec().into(), ..ticket.clone() }), None);
        assert_eq!(keys.open(&Ticket { seal: Bytes::new(), ..ticket.clone() }), None);
        assert_eq!(TicketKeys::new([2; 32]).open(&ticket), None);
        tokio::time::advance(Duration::from_secs(59)).await;
        assert_eq!(keys.open(&ticket), Some(fetch(10)));
        tokio::time::advance(Duration::from_secs(1)).await;
        assert_eq!(keys.open(&ticket), None);
    }
}
