//! Reads part of one stripe.
//!
//! Each rack is asked for its own data shards, and deals with a missing node itself. Where a rack
//! cannot answer or is slow, the same rows of other racks are fetched too, and decoded here.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{FuturesUnordered, StreamExt};
use tamarack_code::{Layout, Piece, Shards, SlotSet};
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::internal::{Fetch, Run, Share};

use super::stripes::Stripe;
use crate::cluster::map::Group;
use crate::cluster::topology::Topology;
use crate::{Coordinator, Result};

/// How long a rack may take before others are asked too. It is above a relayer's own hedge.
const HEDGE_DELAY: Duration = Duration::from_millis(500);

fn covers(outer: &Range<usize>, inner: &Range<usize>) -> bool {
    outer.start <= inner.start && inner.end <= outer.end
}

/// What is known of one read so far.
struct Gathering<'a> {
    group: &'a Group,
    stripe: &'a Stripe,
    layout: Layout,
    pieces: Vec<Piece>,
    /// Slots that are on a node that can be called.
    present: SlotSet,
    /// Slots that their rack may yet supply, if need be by decoding.
    available: SlotSet,
    slow: SlotSet,
    asked: Vec<Piece>,
    held: Vec<(Piece, Bytes)>,
}

impl Coordinator {
    /// The bytes of `run` within a stripe's data, in order.
    pub(super) async fn gather(
        &self,
        topology: &Topology,
        id: StripeId,
        run: Range<usize>,
        request: RequestId,
    ) -> Result<Vec<Bytes>> {
        let deleted = || ErrorKind::Unavailable.because("it was deleted during the read");
        let stripe = self.stripes(&[id]).await?.pop().ok_or_else(deleted)?;
        let group = topology.map.group(id.group)?;
        let mut gathering = Gathering::new(group, &stripe, topology.reachable(group) - stripe.owed(), run);
        let (present, mut fetches) = (gathering.present, FuturesUnordered::new());
        loop {
            for (rack, pieces) in gathering.next_requests() {
                let share = Share { request: request.0, ..topology.share(group, rack, present, [stripe.entry()]) };
                let run = |it: &Piece| Run {
                    slot: it.slot as u32,
                    offset: it.bytes.start as u32,
                    length: it.bytes.len() as u32,
                };
                let fetch = Fetch { share: Some(share), runs: pieces.iter().map(run).collect() };
                let fetched = self.racks.fetch(topology, topology.map.rack_name(group, rack), fetch);
                fetches.push(async move { (pieces, fetched.await) });
            }
            if let Some(bytes) = gathering.pieces.iter().map(|piece| gathering.find(piece)).collect() {
                return Ok(bytes);
            }
            match tokio::time::timeout(HEDGE_DELAY, fetches.next()).await {
                Ok(Some((pieces, fetched))) => gathering.receive(pieces, fetched.unwrap_or_default()),
                Ok(None) => return Err(gathering.failure(topology)),
                Err(_) => gathering.slow = gathering.slow | gathering.asked.iter().map(|piece| piece.slot).collect(),
            }
        }
    }
}

impl<'a> Gathering<'a> {
    fn new(group: &'a Group, stripe: &'a Stripe, present: SlotSet, run: Range<usize>) -> Self {
        let profile = group.profile();
        let layout = Layout::new(profile, stripe.record().length as usize);
        let available =
            profile.determined_racks(present).into_iter().fold(present, |all, rack| all | profile.rack_slots(rack));
        let (slow, asked, held) = Default::default();
        Self { group, stripe, layout, pieces: layout.pieces(run), present, available, slow, asked, held }
    }

    fn find(&self, wanted: &Piece) -> Option<Bytes> {
        let (piece, bytes) =
            self.held.iter().find(|(it, _)| it.slot == wanted.slot && covers(&it.bytes, &wanted.bytes))?;
        Some(bytes.slice(wanted.bytes.start - piece.bytes.start..wanted.bytes.end - piece.bytes.start))
    }

    fn is_asked(&self, wanted: &Piece) -> bool {
        self.asked.iter().any(|it| it.slot == wanted.slot && covers(&it.bytes, &wanted.bytes))
    }

    /// Decodes what it can, and returns what to ask for now, by rack.
    fn next_requests(&mut self) -> BTreeMap<usize, Vec<Piece>> {
        let missing = self.pieces.iter().filter(|piece| self.find(piece).is_none()).cloned();
        let (direct, lost): (Vec<_>, Vec<_>) =
            missing.partition(|piece| (self.available - self.slow).contains(piece.slot));
        let mut requests: BTreeMap<usize, Vec<Piece>> = BTreeMap::new();
        for piece in self.decode_or_sources(&lost).into_iter().chain(direct) {
            if self.find(&piece).is_none() && !self.is_asked(&piece) {
                self.asked.push(piece.clone());
                requests.entry(self.group.profile().rack_of(piece.slot)).or_default().push(piece);
            }
        }
        requests
    }

    /// Decodes the `lost` pieces if their sources are all here. Otherwise it returns the sources.
    fn decode_or_sources(&mut self, lost: &[Piece]) -> Vec<Piece> {
        let Some(hull) = lost.iter().map(|it| it.bytes.clone()).reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
        else {
            return Vec::new();
        };
        let (rows, targets) = (self.layout.rows_of(&hull), lost.iter().map(|piece| piece.slot).collect::<SlotSet>());
        let span = |slot: usize| Piece { slot, bytes: self.layout.bytes_of(&rows) };
        // What is here, then what is prompt, then what is being read anyway, then what needs no decoding.
        let mut candidates: Vec<usize> = (self.available - targets).iter().collect();
        candidates.sort_by_cached_key(|&slot| {
            let wanted = self.pieces.iter().any(|piece| piece.slot == slot) || self.is_asked(&span(slot));
            (self.find(&span(slot)).is_none(), self.slow.contains(slot), !wanted, !self.present.contains(slot))
        });
        let sources: Vec<Piece> =
            self.group.code.sources(targets, &candidates).unwrap_or_default().into_iter().map(span).collect();
        let Some(inputs) = sources.iter().map(|piece| self.find(piece)).collect::<Option<Vec<Bytes>>>() else {
            return sources;
        };
        let shards: Shards<'_> = sources.iter().zip(&inputs).map(|(piece, bytes)| (piece.slot, &bytes[..])).collect();
        let decoded = self.group.code.decode(&shards, targets, rows.clone()).unwrap_or_default();
        let decoded: Vec<_> = targets.iter().map(span).zip(decoded.into_iter().map(Bytes::from)).collect();
        for (piece, bytes) in decoded {
            if self.is_sound(&piece, &bytes, None) {
                self.held.push((piece, bytes));
            }
        }
        Vec::new()
    }

    fn receive(&mut self, pieces: Vec<Piece>, fetched: Vec<(Bytes, u64)>) {
        let mut fetched = fetched.into_iter();
        for piece in pieces {
            self.asked.retain(|asked| *asked != piece);
            match fetched.next().filter(|(bytes, checksum)| self.is_sound(&piece, bytes, Some(*checksum))) {
                Some((bytes, _)) => self.held.push((piece, bytes)),
                None => self.available = self.available - SlotSet::from_iter([piece.slot]),
            }
        }
    }

    /// A whole shard must match the checksum of the put. For a part of one, its node has checked the
    /// whole, and the sender's checksum covers the way here.
    fn is_sound(&self, piece: &Piece, bytes: &[u8], sent: Option<u64>) -> bool {
        let whole = piece.bytes.len() == self.layout.shard_bytes();
        let expected = if whole { self.stripe.record().checksums.get(piece.slot).copied() } else { sent };
        bytes.len() == piece.bytes.len() && expected.is_none_or(|expected| crc64(bytes) == expected)
    }

    fn failure(&self, topology: &Topology) -> Failure {
        let lacking = self.group.profile().all_slots() - (self.present & self.available);
        let mut nodes: Vec<&str> = lacking.iter().map(|slot| &*self.group.nodes[slot]).collect();
        nodes.sort_unstable();
        let advice = if nodes.iter().any(|node| topology.disk(node).is_none()) {
            "start those that are down"
        } else {
            "see `tamarack status`"
        };
        ErrorKind::Unavailable
            .because(format!("too few shards can be read, with none from {}; {advice}", nodes.join(", ")))
    }
}
