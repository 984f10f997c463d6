//! A move, step by step. Its caller decides when each step may run, and how long to keep trying one that fails.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use futures::future::BoxFuture;
use tamarack_cluster::{Cluster, Group, Topology, stripes};
use tamarack_code::SlotSet;
use tamarack_host::Host;
use tamarack_metadata::tables::BUCKETS;
use tamarack_metadata::{Metadata, Plan, VersionKey};
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::extents::{self, StripeRun};
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::store::Extent;

use crate::Result;
use crate::catalog::history::{find_each, find_one};
use crate::extents::packs;
use crate::foundation::Foundation;
use crate::load::Load;
use crate::moving::blob_copy::BlobCopy;
use crate::moving::cargo::{Cargo, PackFiller, Source};
use crate::moving::directory;
use crate::moving::pack_copy::{self, ObjectCopy, PackCopy};
use crate::moving::route::{Purpose, Route};
use crate::moving::swap::{self, Swap};
use crate::reading::gather::Gatherer;
use crate::requester::Requester;
use crate::writing::blob::Blobs;
use crate::writing::pack::{PackContents, PackWriter};

/// Finds cargo, and begins moves.
pub struct Mover {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    host: Host,
    gatherer: Arc<Gatherer>,
    blobs: Arc<Blobs>,
    packs: Arc<PackWriter>,
    load: Arc<Load>,
    /// New packs take the groups in turn.
    group_turn: AtomicU64,
}

/// One shipment on its way into one new blob. Dropping it changes nothing, and gives the copy's space back.
pub struct Move<'a> {
    mover: &'a Mover,
    route: Route<'a>,
    destination: Destination<'a>,
}

enum Destination<'a> {
    /// Small objects go into a pack in one step. `group` is chosen anew after a step has failed.
    Pack { shipment: &'a [Cargo], group: Option<u32> },
    /// A large object takes a step for each stripe, and one for the commit.
    Blob(Box<BlobCopy<'a>>),
}

/// What a step has done.
pub enum Step {
    /// There is more to do.
    Copied,
    /// The move is over, for good or ill.
    Ended(Result<Arrival>),
}

/// How a move has ended. A version stays where it is if a change to it, to its bucket or to a version in the same
/// transaction has come first. So whoever needs it to have moved must look again.
#[derive(Debug, Default)]
pub struct Arrival {
    /// Why some of the shipment could not be read. The rest has moved without it.
    pub unread: Option<Failure>,
}

/// Reads stripes that are on record.
struct Recorded<'a> {
    gatherer: &'a Gatherer,
    requester: Requester,
}

impl Source for Recorded<'_> {
    fn read_run(&self, run: StripeRun) -> BoxFuture<'_, Result<Vec<Bytes>>> {
        Box::pin(self.gatherer.read(run, self.requester))
    }
}

impl Mover {
    pub(crate) fn new(
        below: &Foundation,
        gatherer: Arc<Gatherer>,
        blobs: Arc<Blobs>,
        packs: Arc<PackWriter>,
        load: Arc<Load>,
    ) -> Self {
        let Foundation { metadata, cluster, host, .. } = below.clone();
        Self { group_turn: host.token().into(), metadata, cluster, host, gatherer, blobs, packs, load }
    }

    /// Those of `versions` that exist.
    pub async fn find(&self, versions: &[VersionKey]) -> Result<Vec<Cargo>> {
        let found = versions.iter().zip(find_each(&self.metadata, versions).await?);
        Ok(found.filter_map(|(version, stored)| Some(Cargo::new(version.clone(), stored?.record))).collect())
    }

    /// The versions that share a stripe, in the order of their bytes. A stripe that is one object's own has none.
    pub async fn members(&self, stripe: StripeId) -> Result<Vec<Cargo>> {
        let mut members = self.find(&packs::all_members(&self.metadata, stripe).await?).await?;
        members.retain(|cargo| cargo.from.iter().any(|extent| extent.blob() == stripe.blob));
        Ok(members)
    }

    /// Gathers small objects into shipments for the packs of `pool`.
    pub async fn pack_filler(&self, pool: u32) -> Result<PackFiller> {
        let profile = self.cluster.topology_with(pool).await?.map.pool(pool)?.code.profile();
        Ok(PackFiller::new(packs::full_weight(profile, self.host.sizes())))
    }

    /// `shipment` is one large object, or small ones that fit in a pack. What can be seen to fail does so here, before any
    /// bytes have been copied or paid for.
    pub async fn begin<'a>(&'a self, route: Route<'a>, shipment: &'a [Cargo]) -> Result<Move<'a>> {
        let destination = match shipment {
            [cargo] if !cargo.is_small(self.host.sizes()) => {
                self.metadata.custody().check_room()?;
                let topology = self.cluster.topology_with(route.pool).await?;
                topology.map.groups_of_pool(route.pool)?.try_for_each(|group| route.check_usable(&topology, group))?;
                self.check_stripes(&cargo.from, |_, group, present| match group.code.decodable(present) {
                    true => Ok(()),
                    false => {
                        Err(ErrorKind::Unavailable.because("too few of its shards can be read; see `tamarack status`"))
                    }
                })
                .await?;
                Destination::Blob(Box::new(BlobCopy::begin(&self.blobs, &self.host, route, cargo).await?))
            }
            _ => Destination::Pack { shipment, group: Some(self.choose_group(route).await?) },
        };
        Ok(Move { mover: self, route, destination })
    }

    /// The next group of the route's pool that can take a pack now.
    async fn choose_group(&self, route: Route<'_>) -> Result<u32> {
        let topology = &self.cluster.topology_with(route.pool).await?;
        let count = topology.map.pool(route.pool)?.group_count;
        let first = (self.group_turn.fetch_add(1, Relaxed) % u64::from(count)) as u32;
        let mut chosen = Ok(route.pool);
        for turn in first..first + count {
            let group = topology.map.group(route.pool + turn % count)?;
            chosen = route.check_usable(topology, group).map(|()| group.id);
            if chosen.is_ok() {
                break;
            }
        }
        chosen
    }

    /// Gives `check` the slots that can be read of each stripe of `extents` that is on record.
    async fn check_stripes(
        &self,
        extents: &[Extent],
        check: impl Fn(&Topology, &Group, SlotSet) -> Result<()>,
    ) -> Result<()> {
        let topology = self.cluster.refresh_map().await?;
        let mut ids = extents::stripes(extents);
        while let page = Vec::from_iter(ids.by_ref().take(self.metadata.page_records()))
            && !page.is_empty()
        {
            for stripe in stripes::read(&self.metadata, &page).await? {
                let group = topology.map.group(stripe.id.group)?;
                check(&topology, group, topology.reachable(group) - stripe.owed())?;
            }
        }
        Ok(())
    }

    async fn move_into_pack(
        &self,
        route: Route<'_>,
        shipment: &[Cargo],
        source: &dyn Source,
        group: u32,
    ) -> Result<Arrival> {
        let PackCopy { mut copies, unread } = PackCopy::read(shipment, source, &self.load.reading, &self.host).await;
        if copies.is_empty() {
            return Ok(Arrival { unread });
        }
        let directory = directory::encode(copies.iter().map(|it| it.entry.clone()));
        let weight = copies.iter().map(|it| it.cargo.weight()).sum();
        let objects = Vec::from_iter(copies.iter_mut().map(|it| std::mem::take(&mut it.bytes)));
        let contents = PackContents { directory: &directory, objects: &objects, weight };
        let pack = self.packs.write(group, contents, route.requester()).await?;
        drop(objects);
        let topology = self.cluster.serving()?;
        route.check_copy(&topology, topology.map.group(group)?, pack.stored())?;

        let swap = |(ObjectCopy { cargo, encrypted, .. }, &to)| Swap { cargo, to, encrypted };
        let swaps = Vec::from_iter(copies.into_iter().zip(&pack.extents).map(swap));
        let transactions = swap::plan(&self.metadata, &self.host, route, &swaps).await?;
        self.packs.commit(pack, transactions).await.into_iter().try_for_each(|applied| applied.map(drop))?;
        Ok(Arrival { unread })
    }

    /// For when all is written. An error is that of a stripe which lacks shards, and repair may yet mend that.
    async fn finish_blob(&self, route: Route<'_>, copy: &mut BlobCopy<'_>) -> Result<Step> {
        let topology = self.cluster.serving()?;
        let stored = async {
            let to = copy.finish().await?;
            copy.blob
                .record_if(|group, stored| !route.shortfall(&topology, group, stored).is_empty())
                .await
                .map(|()| to)
        };
        let swaps = match stored.await {
            Ok(to) => [Swap { cargo: copy.cargo, to, encrypted: copy.encrypted.clone() }],
            Err(failure) => return Ok(Step::Ended(Err(failure))),
        };
        self.check_stripes(&[swaps[0].to], |topology, group, present| route.check_copy(topology, group, present))
            .await?;
        let plan = |_| async {
            let transaction = swap::plan(&self.metadata, &self.host, route, &swaps).await?.pop();
            Ok(Plan::new(transaction.unwrap_or_default(), Arrival::default()))
        };
        Ok(Step::Ended(copy.blob.commit(plan).await))
    }
}

impl Move<'_> {
    /// The bytes of objects that the next step writes. The step that only commits has none.
    pub fn next_bytes(&self) -> u64 {
        match &self.destination {
            Destination::Pack { shipment, .. } => shipment.iter().map(Cargo::length).sum(),
            Destination::Blob(copy) => copy.next_bytes(),
        }
    }

    /// The bytes that it reads for those.
    pub fn next_read_bytes(&self) -> u64 {
        match &self.destination {
            Destination::Pack { shipment, .. } => pack_copy::read_bytes(shipment),
            Destination::Blob(copy) => copy.next_bytes(),
        }
    }

    /// Whether going on can be of use. The commit checks the same, so asking only saves work.
    pub async fn is_wanted(&self) -> Result<bool> {
        let metadata = &self.mover.metadata;
        if let Some(bucket) = self.route.bucket()
            && metadata.get(&BUCKETS.at(&bucket.to_owned())).await?.is_none_or(|it| it.record.pool != self.route.pool)
        {
            return Ok(false);
        }
        let Destination::Blob(copy) = &self.destination else { return Ok(true) };
        Ok(find_one(metadata, copy.cargo.version.clone()).await?.is_some_and(|now| copy.cargo.is_still(&now.record)))
    }

    /// Takes the next step. After an error nothing is lost, and the step can be tried again.
    pub async fn step(&mut self) -> Result<Step> {
        let Self { mover, route, .. } = *self;
        let recorded = Recorded { gatherer: &mover.gatherer, requester: route.requester() };
        let source = if let Purpose::Rescue { source, .. } = route.purpose { source } else { &recorded };
        match &mut self.destination {
            Destination::Pack { shipment, group } => {
                let group = match group.take() {
                    Some(group) => group,
                    None => mover.choose_group(route).await?,
                };
                Ok(Step::Ended(Ok(mover.move_into_pack(route, shipment, source, group).await?)))
            }
            Destination::Blob(copy) if copy.next_bytes() == 0 => mover.finish_blob(route, copy).await,
            Destination::Blob(copy) => {
                while let Some(pieces) = copy.read(source).await? {
                    if let Err(failure) = copy.take(pieces) {
                        return Ok(Step::Ended(Err(failure)));
                    }
                }
                Ok(copy.write().await.map_or_else(|failure| Step::Ended(Err(failure)), |()| Step::Copied))
            }
        }
    }
}
