//! Reads part of one stripe.
//!
//! Each rack is asked for its own data shards, and deals with a missing node itself. Where a rack
//! cannot answer or is slow, shards of other racks are fetched too, and decoded here.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{FuturesUnordered, StreamExt};
use tamarack_cluster::stripes::{self, Stripe};
use tamarack_cluster::{Cluster, Errand, Racks, Topology, survivors};
use tamarack_code::{Layout, Piece};
use tamarack_metadata::{Metadata, with_earlier_read_points};
use tamarack_rpc::api::Ticket;
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::extents::StripeRun;
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::internal::{Fetch, KeyRange, Run, Share};

use crate::Result;
use crate::load::Load;
use crate::reading::stripe_read::StripeRead;
use crate::requester::Requester;

/// How long a rack may take before others are asked too. It is above a relayer's own hedge.
const HEDGE_DELAY: Duration = Duration::from_millis(500);

/// How much is decoded for a run whose own node cannot supply it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Decoding {
    /// The put took a checksum of each shard, and of nothing smaller.
    WholeShards,
    /// The caller has a checksum of just this run.
    OwnRows,
}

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

    /// The bytes of `run`, in order. A second try sees the slots that moved, and the nodes that came back, during the
    /// first. A third looks for shards wherever they may be.
    pub(crate) async fn read(&self, run: StripeRun, requester: Requester) -> Result<Vec<Bytes>> {
        self.load.activity.count_stripe(requester.errand);
        let topology = self.cluster.roster().serving_soon().await?;
        if let Ok(bytes) = self.gather(&topology, run.clone(), Decoding::WholeShards, requester).await {
            return Ok(bytes);
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
        let topology = self.cluster.refresh_map().await?;
        match self.gather(&topology, run.clone(), Decoding::WholeShards, requester).await {
            Ok(bytes) => Ok(bytes),
            // Boxed, so that what is hardly ever needed does not make every read's future larger.
            Err(failure) => Box::pin(self.gather_survivors(&topology, run, requester)).await.or(Err(failure)),
        }
    }

    /// Tickets for the bytes of a run, in order, if each rack can supply its own and takes them.
    pub(crate) async fn tickets(
        &self,
        StripeRun { stripe: id, bytes: run }: StripeRun,
        request: RequestId,
    ) -> Result<Option<Vec<Ticket>>> {
        self.load.activity.count_stripe(Errand::Client);
        let topology = self.cluster.serving()?;
        let stripe = self.stripe_to_read(id).await?;
        let group = topology.map.group(id.group)?;
        let profile = group.profile();
        let present = topology.reachable(group) - stripe.owed();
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

    /// A run that has this `checksum`. That lets it be decoded from little more than its own length of each shard. If
    /// the result is wrong, whole shards are read, whose checksums tell which of them is at fault.
    pub(crate) async fn read_checked(&self, run: StripeRun, checksum: u64, requester: Requester) -> Result<Bytes> {
        let checked = |pieces: Vec<Bytes>| Some(pieces.concat()).filter(|it| crc64(it) == checksum).map(Bytes::from);
        self.load.activity.count_stripe(requester.errand);
        let narrow = self.gather(&self.cluster.serving()?, run.clone(), Decoding::OwnRows, requester).await;
        if let Some(bytes) = narrow.ok().and_then(checked) {
            return Ok(bytes);
        }
        checked(Box::pin(self.read(run.clone(), requester)).await?).ok_or_else(|| {
            tracing::error!(stripe = %run.stripe, offset = run.bytes.start, "an object does not match its checksum");
            ErrorKind::Internal.because("it does not match the checksum of its put")
        })
    }

    async fn gather(
        &self,
        topology: &Topology,
        StripeRun { stripe: id, bytes: run }: StripeRun,
        decoding: Decoding,
        requester: Requester,
    ) -> Result<Vec<Bytes>> {
        let stripe = self.stripe_to_read(id).await?;
        let group = topology.map.group(id.group)?;
        let present = topology.reachable(group) - stripe.owed();
        self.fetch_all(
            topology,
            StripeRead::new(group, &stripe, present, run, decoding == Decoding::OwnRows),
            requester,
        )
        .await
    }

    /// As [`gather`](Self::gather), but it goes by what the nodes hold rather than by the records: it
    /// uses nodes that have returned since their slots moved, and tries the shards that are in doubt.
    async fn gather_survivors(
        &self,
        topology: &Topology,
        StripeRun { stripe: id, bytes: run }: StripeRun,
        requester: Requester,
    ) -> Result<Vec<Bytes>> {
        let stripe = self.stripe_to_read(id).await?;
        let group = topology.map.group(id.group)?;
        let reachable = topology.reachable(group);
        let range = KeyRange::of_prefix(&group.id.to_be_bytes());
        let (held, mut strays) = tokio::join!(
            self.racks.confirm(topology, group, id, reachable),
            survivors::strays(&self.racks, topology, &range)
        );
        let found =
            survivors::sources(&self.racks, topology, (group, id), held, &strays.remove(&group.id).unwrap_or_default())
                .await;
        let present =
            found.present | reachable.iter().filter(|&slot| found.group.nodes[slot] == group.nodes[slot]).collect();
        self.fetch_all(topology, StripeRead::new(&found.group, &stripe, present, run, false), requester).await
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
        mut read: StripeRead<'_>,
        Requester { errand, request }: Requester,
    ) -> Result<Vec<Bytes>> {
        let StripeRead { group, stripe, present, narrow, .. } = read;
        let mut fetches = FuturesUnordered::new();
        let mut room = None;
        loop {
            if room.is_none()
                && let Some(bytes) = read.decoding_bytes()
            {
                room = Some(self.load.decoding.take(bytes).await?);
            }
            for (rack, pieces) in read.next_requests() {
                let share = Share { request: request.0, ..topology.share(group, rack, present, [stripe.entry()]) };
                let fetch = Fetch { share: Some(share), runs: runs_of(&pieces), narrow };
                let fetched = self.racks.fetch(topology, topology.map.rack_name(group, rack), errand, fetch);
                fetches.push(async move { (pieces, fetched.await) });
            }
            if let Some(bytes) = read.bytes() {
                return Ok(bytes);
            }
            match tokio::time::timeout(HEDGE_DELAY, fetches.next()).await {
                Ok(Some((pieces, fetched))) => read.receive(pieces, fetched),
                Ok(None) => return Err(read.failure(topology)),
                Err(_) => read.lose_patience(),
            }
        }
    }
}
