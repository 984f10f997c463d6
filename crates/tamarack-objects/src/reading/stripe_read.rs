//! What one read of one stripe has, and what it asks for next. It makes no calls itself.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use tamarack_cluster::stripes::Stripe;
use tamarack_cluster::{Group, Topology};
use tamarack_code::{Layout, Piece, SlotSet};
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::error::{ErrorKind, Failure};

use crate::Result;

fn covers(outer: &Range<usize>, inner: &Range<usize>) -> bool {
    outer.start <= inner.start && inner.end <= outer.end
}

/// What is known of one read so far.
pub(crate) struct StripeRead<'a> {
    pub(crate) group: &'a Group,
    pub(crate) stripe: &'a Stripe,
    layout: Layout,
    pieces: Vec<Piece>,
    /// Slots that are on a node that can be called.
    pub(crate) present: SlotSet,
    /// The caller has a checksum of the run, so only the rows that hold it are decoded. Otherwise whole shards are,
    /// since the put took a checksum of nothing smaller.
    pub(crate) narrow: bool,
    /// Slots that their rack may yet supply, if need be by decoding.
    available: SlotSet,
    slow: SlotSet,
    asked: Vec<Piece>,
    held: Vec<(Piece, Bytes)>,
    /// What last went wrong, other than a shard being absent.
    cause: Option<String>,
}

impl<'a> StripeRead<'a> {
    pub(crate) fn new(group: &'a Group, stripe: &'a Stripe, present: SlotSet, run: Range<usize>, narrow: bool) -> Self {
        let profile = group.profile();
        let layout = Layout::new(profile, stripe.record().length as usize);
        let available =
            profile.determined_racks(present).into_iter().fold(present, |all, rack| all | profile.rack_slots(rack));
        let (slow, asked, held, cause) = Default::default();
        Self { group, stripe, layout, pieces: layout.pieces(run), present, narrow, available, slow, asked, held, cause }
    }

    /// The memory that it will take, if it must decode and so hold far more bytes than were asked for.
    pub(crate) fn decoding_bytes(&self) -> Option<usize> {
        let short = self.pieces.iter().map(|piece| piece.bytes.len()).sum::<usize>() * 2 < self.layout.padded_bytes();
        let lost = self.pieces.iter().filter(|it| !self.is_on_its_way(it) && self.find(it).is_none());
        let profile = self.group.profile();
        let window_bytes = lost.map(|it| self.window(it).len()).max().filter(|_| short)?;
        // The coupled code takes the same bytes of other rows too.
        let rows = if profile.is_coupled() { profile.rows() } else { 1 };
        Some((window_bytes * rows).min(self.layout.shard_bytes()) * profile.data_shards())
    }

    /// The run's bytes, once they are all here.
    pub(crate) fn bytes(&self) -> Option<Vec<Bytes>> {
        self.pieces.iter().map(|piece| self.find(piece)).collect()
    }

    /// Looks to other racks for all that has been asked for and has not come. A relayer goes round its own slow nodes, so
    /// the rest of a slow rack would be no quicker.
    pub(crate) fn lose_patience(&mut self) {
        self.slow = self.slow | self.racks_of(&self.asked);
    }

    /// Every slot of the racks that hold `pieces`.
    fn racks_of(&self, pieces: &[Piece]) -> SlotSet {
        let profile = self.group.profile();
        pieces.iter().flat_map(|piece| profile.rack_slots(profile.rack_of(piece.slot)).iter()).collect()
    }

    /// The bytes of its shard that are decoded for a piece.
    fn window(&self, piece: &Piece) -> Range<usize> {
        if self.narrow { self.layout.window(&piece.bytes).1 } else { 0..self.layout.shard_bytes() }
    }

    fn find(&self, wanted: &Piece) -> Option<Bytes> {
        let (piece, bytes) =
            self.held.iter().find(|(it, _)| it.slot == wanted.slot && covers(&it.bytes, &wanted.bytes))?;
        Some(bytes.slice(wanted.bytes.start - piece.bytes.start..wanted.bytes.end - piece.bytes.start))
    }

    /// Whether its own rack can be counted on for it.
    fn is_on_its_way(&self, piece: &Piece) -> bool {
        (self.available - self.slow).contains(piece.slot)
    }

    fn is_asked(&self, wanted: &Piece) -> bool {
        self.asked.iter().any(|it| it.slot == wanted.slot && covers(&it.bytes, &wanted.bytes))
    }

    /// Decodes what it can, and returns what to ask for now, by rack.
    pub(crate) fn next_requests(&mut self) -> BTreeMap<usize, Vec<Piece>> {
        let missing = self.pieces.iter().filter(|piece| self.find(piece).is_none()).cloned();
        let (direct, lost): (Vec<_>, Vec<_>) = missing.partition(|piece| self.is_on_its_way(piece));
        let mut requests: BTreeMap<usize, Vec<Piece>> = BTreeMap::new();
        let together = if self.narrow { 1 } else { lost.len().max(1) };
        let sources: Vec<Piece> = lost.chunks(together).flat_map(|lost| self.decode_or_sources(lost)).collect();
        for piece in sources.into_iter().chain(direct) {
            if self.find(&piece).is_none() && !self.is_asked(&piece) {
                self.asked.push(piece.clone());
                requests.entry(self.group.profile().rack_of(piece.slot)).or_default().push(piece);
            }
        }
        requests
    }

    /// Decodes the `lost` pieces, which share a window, if their sources are all here. Otherwise it returns the sources.
    fn decode_or_sources(&mut self, lost: &[Piece]) -> Vec<Piece> {
        let targets = lost.iter().map(|piece| piece.slot).collect::<SlotSet>();
        let window = self.window(&lost[0]);
        let span = |slot: usize| Piece { slot, bytes: window.clone() };
        // What is here, then what is prompt, then what is being read anyway, then what needs no decoding.
        let mut candidates: Vec<usize> = (self.available - targets).iter().collect();
        candidates.sort_by_cached_key(|&slot| {
            let wanted = self.pieces.iter().any(|piece| piece.slot == slot) || self.is_asked(&span(slot));
            (self.find(&span(slot)).is_none(), self.slow.contains(slot), !wanted, !self.present.contains(slot))
        });
        // The code would rather decode inside a rack, whatever the order, so it is shown a slow one only if it must.
        let is_prompt = |slot: &usize| !self.slow.contains(*slot) || self.find(&span(*slot)).is_some();
        let prompt = Vec::from_iter(candidates.iter().copied().filter(is_prompt));
        let decoding = |candidates: &[usize]| self.group.code.decoding(&self.layout, (targets, &window), candidates);
        let Ok(decoding) = decoding(&prompt).or_else(|_| decoding(&candidates)) else {
            return Vec::new();
        };
        let Some(inputs) = decoding.sources().iter().map(|piece| self.find(piece)).collect::<Option<Vec<Bytes>>>()
        else {
            return decoding.sources().to_vec();
        };
        let decoded = decoding.run(&inputs.iter().map(|bytes| &bytes[..]).collect::<Vec<_>>()).unwrap_or_default();
        let decoded: Vec<_> = targets.iter().map(span).zip(decoded.into_iter().map(Bytes::from)).collect();
        for (piece, bytes) in decoded {
            if self.narrow || self.is_sound(&piece, &bytes, None) {
                self.held.push((piece, bytes));
            } else {
                self.cause = Some("a decoded shard does not match the checksum of the put".into());
            }
        }
        Vec::new()
    }

    pub(crate) fn receive(&mut self, pieces: Vec<Piece>, fetched: Result<Vec<(Bytes, u64)>>) {
        if fetched.is_err() {
            self.slow = self.slow | self.racks_of(&pieces);
        }
        let mut fetched = fetched.map_err(|failure| self.cause = Some(failure.message)).into_iter().flatten();
        for piece in pieces {
            self.asked.retain(|asked| *asked != piece);
            match fetched.next().filter(|(bytes, checksum)| self.is_sound(&piece, bytes, Some(*checksum))) {
                Some((bytes, _)) => self.held.push((piece, bytes)),
                None => self.available = self.available - SlotSet::from_iter([piece.slot]),
            }
        }
    }

    /// A whole shard must match the checksum of the put. For a part of one, its node has checked the
    /// blocks, or its relayer all that it decoded, and the sender's checksum covers the way here.
    fn is_sound(&self, piece: &Piece, bytes: &[u8], sent: Option<u64>) -> bool {
        let whole = piece.bytes.len() == self.layout.shard_bytes();
        let expected = if whole { self.stripe.record().checksums.get(piece.slot).copied() } else { sent };
        bytes.len() == piece.bytes.len() && expected == Some(crc64(bytes))
    }

    pub(crate) fn failure(&self, topology: &Topology) -> Failure {
        let lacking = self.group.profile().all_slots() - (self.present & self.available);
        let mut nodes: Vec<&str> = lacking.iter().map(|slot| &*self.group.nodes[slot]).collect();
        nodes.sort_unstable();
        let advice = if nodes.iter().any(|node| topology.disk(node).is_none()) {
            "start those that are down"
        } else {
            "see `tamarack status`"
        };
        let cause = self.cause.as_ref().map_or(String::new(), |cause| format!(" ({cause})"));
        ErrorKind::Unavailable
            .because(format!("too few shards can be read, with none from {}{cause}; {advice}", nodes.join(", ")))
    }
}
