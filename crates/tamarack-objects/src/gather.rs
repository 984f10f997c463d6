//! Reads part of one stripe.
//!
//! Each rack is asked for its own data shards, and deals with a missing node itself. Where a rack
//! cannot answer or is slow, shards of other racks are fetched too, and decoded here.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{FuturesUnordered, StreamExt};
use tamarack_cluster::{Cluster, Errand, Racks, Topology, survivors};
use tamarack_code::{Layout, Piece};
use tamarack_metadata::{Metadata, with_earlier_read_points};
use tamarack_rpc::api::Ticket;
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::internal::{Fetch, KeyRange, Run, Share};
use tamarack_rpc::store::Member;

use crate::Result;
use crate::gathering::Gathering;
use crate::load::Load;
use crate::quorum::confirm;
use crate::stripes::{self, Stripe};

/// How long a rack may take before others are asked too. It is above a relayer's own hedge.
const HEDGE_DELAY: Duration = Duration::from_millis(500);

fn runs_of(pieces: &[Piece]) -> Vec<Run> {
    let run = |it: &Piece| Run { slot: it.slot as u32, offset: it.bytes.start as u32, length: it.bytes.len() as u32 };
    pieces.iter().map(run).collect()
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
    pub(crate) async fn read(
        &self,
        id: StripeId,
        run: Range<usize>,
        caller: (Errand, RequestId),
    ) -> Result<Vec<Bytes>> {
        self.load.activity.count_stripe(caller.0);
        let topology = self.cluster.roster().serving_soon().await?;
        if let Ok(bytes) = self.gather(&topology, (id, run.clone()), false, caller).await {
            return Ok(bytes);
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
        let topology = self.cluster.refresh_map().await?;
        match self.gather(&topology, (id, run.clone()), false, caller).await {
            Ok(bytes) => Ok(bytes),
            // Boxed, so that what is hardly ever needed does not make every read's future larger.
            Err(failure) => Box::pin(self.gather_survivors(&topology, id, run, caller)).await.or(Err(failure)),
        }
    }

    /// Tickets for the same bytes, in order, if each rack can supply its own and takes them.
    pub(crate) async fn tickets(
        &self,
        id: StripeId,
        run: Range<usize>,
        request: RequestId,
    ) -> Result<Option<Vec<Ticket>>> {
        self.load.activity.count_stripe(Errand::Client);
        let (topology, stripe) = (self.cluster.serving()?, self.stripe_to_read(id).await?);
        let group = topology.map.group(id.group)?;
        let (profile, present) = (group.profile(), topology.reachable(group) - stripe.owed());
        let ticket = |pieces: &[Piece]| {
            let rack =
                Some(profile.rack_of(pieces[0].slot)).filter(|it| profile.determined_racks(present).contains(it))?;
            let share = Share { request: request.0, ..topology.share(group, rack, present, [stripe.entry()]) };
            let fetch = Fetch { share: Some(share), runs: runs_of(pieces), narrow: false };
            topology.ticket(topology.map.rack_name(group, rack), &fetch)
        };
        let pieces = Layout::new(profile, stripe.record().length as usize).pieces(run);
        Ok(pieces.chunk_by(|one, next| profile.rack_of(one.slot) == profile.rack_of(next.slot)).map(ticket).collect())
    }

    /// All of a member, checked against `checksum`. That lets it be decoded from little more than its own length of
    /// each shard. If the result is wrong, whole shards are read, whose checksums tell which of them is at fault.
    pub(crate) async fn read_member(&self, member: Member, checksum: u64, request: RequestId) -> Result<Bytes> {
        let (id, caller) = (member.pack(), (Errand::Client, request));
        let checked = |pieces: Vec<Bytes>| Some(pieces.concat()).filter(|it| crc64(it) == checksum).map(Bytes::from);
        self.load.activity.count_stripe(Errand::Client);
        if let Some(bytes) =
            self.gather(&self.cluster.serving()?, (id, member.run()), true, caller).await.ok().and_then(checked)
        {
            return Ok(bytes);
        }
        checked(Box::pin(self.read(id, member.run(), caller)).await?).ok_or_else(|| {
            tracing::error!(pack = %id, member.offset, "an object does not match its checksum");
            ErrorKind::Internal.because("it does not match the checksum of its put")
        })
    }

    async fn gather(
        &self,
        topology: &Topology,
        (id, run): (StripeId, Range<usize>),
        narrow: bool,
        caller: (Errand, RequestId),
    ) -> Result<Vec<Bytes>> {
        let (stripe, group) = (self.stripe_to_read(id).await?, topology.map.group(id.group)?);
        let present = topology.reachable(group) - stripe.owed();
        self.fetch_all(topology, Gathering::new(group, &stripe, present, run, narrow), caller).await
    }

    /// As [`gather`](Self::gather), but it goes by what the nodes hold rather than by the records: it
    /// uses nodes that have returned since their slots moved, and tries the shards that are in doubt.
    async fn gather_survivors(
        &self,
        topology: &Topology,
        id: StripeId,
        run: Range<usize>,
        caller: (Errand, RequestId),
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
        self.fetch_all(topology, Gathering::new(&found.group, &stripe, present, run, false), caller).await
    }

    /// It needs no read point. The stripe was on record before whatever led here, its checksums never change, and an old
    /// list of what it is owed costs only a second try.
    async fn stripe_to_read(&self, id: StripeId) -> Result<Stripe> {
        with_earlier_read_points(stripes::read(&self.metadata, &[id]))
            .await?
            .pop()
            .ok_or_else(|| ErrorKind::Unavailable.because("it was deleted or moved during the read"))
    }

    async fn fetch_all(
        &self,
        topology: &Topology,
        mut gathering: Gathering<'_>,
        (errand, request): (Errand, RequestId),
    ) -> Result<Vec<Bytes>> {
        let Gathering { group, stripe, present, narrow, .. } = gathering;
        let (mut fetches, mut room) = (FuturesUnordered::new(), None);
        loop {
            if room.is_none()
                && let Some(bytes) = gathering.decoding_bytes()
            {
                room = Some(self.load.decoding.take(bytes).await?);
            }
            for (rack, pieces) in gathering.next_requests() {
                let share = Share { request: request.0, ..topology.share(group, rack, present, [stripe.entry()]) };
                let fetch = Fetch { share: Some(share), runs: runs_of(&pieces), narrow };
                let fetched = self.racks.fetch(topology, topology.map.rack_name(group, rack), errand, fetch);
                fetches.push(async move { (pieces, fetched.await) });
            }
            if let Some(bytes) = gathering.bytes() {
                return Ok(bytes);
            }
            match tokio::time::timeout(HEDGE_DELAY, fetches.next()).await {
                Ok(Some((pieces, fetched))) => gathering.receive(pieces, fetched),
                Ok(None) => return Err(gathering.failure(topology)),
                Err(_) => gathering.lose_patience(),
            }
        }
    }
}
