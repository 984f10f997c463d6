//! Reads part of one stripe.
//!
//! Each rack is asked for its own data shards, and deals with a missing node itself. Where a rack
//! cannot answer or is slow, whole shards of other racks are fetched too, and decoded here. The put
//! took a checksum of each whole shard, so nothing less could be checked.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{FuturesUnordered, StreamExt};
use tamarack_cluster::{Cluster, Group, Racks, Topology, survivors};
use tamarack_code::{Layout, Piece, Shards, SlotSet};
use tamarack_metadata::Metadata;
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::internal::{Fetch, KeyRange, Run, Share};

use crate::Result;
use crate::load::Load;
use crate::quorum::confirm;
use crate::stripes::{self, Stripe};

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
    /// What last went wrong, other than a shard being absent.
    cause: Option<String>,
}

pub(crate) struct Gatherer {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    racks: Arc<Racks>,
    load: Arc<Load>,
}

impl Gatherer {
    pub(crate) fn new(metadata: Metadata, cluster: Arc<Cluster>, racks: Arc<Racks>, load: Arc<Load>) -> Self {
        Self { metadata, cluster, racks, load }
    }

    /// The bytes of `run` within a stripe's data, in order. A second try sees the slots that moved, and the
    /// nodes that came back, during the first. A third looks for shards wherever they may be.
    pub(crate) async fn read(&self, id: StripeId, run: Range<usize>, request: RequestId) -> Result<Vec<Bytes>> {
        self.load.activity.count_stripe();
        if let Ok(bytes) = self.gather(&self.cluster.serving()?, id, run.clone(), request).await {
            return Ok(bytes);
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
        let topology = self.cluster.refresh_map().await?;
        match self.gather(&topology, id, run.clone(), request).await {
            Ok(bytes) => Ok(bytes),
            // Boxed, so that what is hardly ever needed does not make every read's future larger.
            Err(failure) => Box::pin(self.gather_survivors(&topology, id, run, request)).await.or(Err(failure)),
        }
    }

    async fn gather(
        &self,
        topology: &Topology,
        id: StripeId,
        run: Range<usize>,
        request: RequestId,
    ) -> Result<Vec<Bytes>> {
        let (stripe, group) = (self.stripe_to_read(id).await?, topology.map.group(id.group)?);
        let present = topology.reachable(group) - stripe.owed();
        self.fetch_all(topology, Gathering::new(group, &stripe, present, run), request).await
    }

    /// As [`gather`](Self::gather), but it goes by what the nodes hold rather than by the records: it
    /// uses nodes that have returned since their slots moved, and tries the shards that are in doubt.
    async fn gather_survivors(
        &self,
        topology: &Topology,
        id: StripeId,
        run: Range<usize>,
        request: RequestId,
    ) -> Result<Vec<Bytes>> {
        let (stripe, group) = (self.stripe_to_read(id).await?, topology.map.group(id.group)?);
        let (reachable, range) = (topology.reachable(group), KeyRange::of_prefix(&group.id.to_be_bytes()));
        let (held, mut strays) = tokio::join!(
            confirm(&self.racks, topology, (group, id), reachable),
            survivors::strays(&self.racks, topology, &range)
        );
        let found =
            survivors::sources(&self.racks, topology, (group, id), held, &strays.remove(&group.id).unwrap_or_default())
                .await;
        let present =
            found.present | reachable.iter().filter(|&slot| found.group.nodes[slot] == group.nodes[slot]).collect();
        self.fetch_all(topology, Gathering::new(&found.group, &stripe, present, run), request).await
    }

    async fn stripe_to_read(&self, id: StripeId) -> Result<Stripe> {
        stripes::read(&self.metadata, &[id])
            .await?
            .pop()
            .ok_or_else(|| ErrorKind::Unavailable.because("it was deleted during the read"))
    }

    async fn fetch_all(
        &self,
        topology: &Topology,
        mut gathering: Gathering<'_>,
        request: RequestId,
    ) -> Result<Vec<Bytes>> {
        let Gathering { group, stripe, present, .. } = gathering;
        let (mut fetches, mut room) = (FuturesUnordered::new(), None);
        loop {
            if room.is_none() && gathering.outgrows_its_run() {
                room = Some(self.load.decoding.take(stripe.record().length as usize).await?);
            }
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
                Ok(Some((pieces, fetched))) => gathering.receive(pieces, fetched),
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
        let (slow, asked, held, cause) = Default::default();
        Self { group, stripe, layout, pieces: layout.pieces(run), present, available, slow, asked, held, cause }
    }

    /// Whether it must decode, and so hold far more bytes than were asked for.
    fn outgrows_its_run(&self) -> bool {
        let short = self.pieces.iter().map(|piece| piece.bytes.len()).sum::<usize>() * 2 < self.layout.padded_bytes();
        short && self.pieces.iter().any(|it| !(self.available - self.slow).contains(it.slot) && self.find(it).is_none())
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
        if lost.is_empty() {
            return Vec::new();
        }
        let (rows, targets) =
            (0..self.group.profile().rows(), lost.iter().map(|piece| piece.slot).collect::<SlotSet>());
        let span = |slot: usize| Piece { slot, bytes: 0..self.layout.shard_bytes() };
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
        let decoded = self.group.code.decode(&shards, targets, rows).unwrap_or_default();
        let decoded: Vec<_> = targets.iter().map(span).zip(decoded.into_iter().map(Bytes::from)).collect();
        for (piece, bytes) in decoded {
            if self.is_sound(&piece, &bytes, None) {
                self.held.push((piece, bytes));
            } else {
                self.cause = Some("a decoded shard does not match the checksum of the put".into());
            }
        }
        Vec::new()
    }

    fn receive(&mut self, pieces: Vec<Piece>, fetched: Result<Vec<(Bytes, u64)>>) {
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

    fn failure(&self, topology: &Topology) -> Failure {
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
