//! Moves small objects into full packs, and hands the packs that are left empty to the collector.
//!
//! A merge keeps no state of its own: each object moves in one commit, and a pack that a crash has left empty is found
//! by the next pass. It needs no lease either, since two coordinators that merge the same pack only waste work.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tamarack_cluster::{Cluster, DeletePermit, stripes};
use tamarack_host::Host;
use tamarack_metadata::Metadata;
use tamarack_metadata::tables::UNPACKED;
use tamarack_objects::Foundation;
use tamarack_objects::extents::packs;
use tamarack_objects::moving::{Cargo, Purpose, Route};
use tamarack_rpc::error::{ErrorKind, Failure};
use tokio::time::Instant;

use crate::Result;
use crate::frame::pace::Setback;
use crate::moving::driver::{Driver, Terms};
use crate::moving::loose::{Loose, Reach, Survey, choose};

/// How often a compaction goes back for packs whose members raced with it.
const EXTRA_PASSES: u64 = 3;

/// Told how many packs have just been emptied, and how many are yet to be.
pub(crate) type Report<'a> = &'a (dyn Fn(usize, usize) + Sync);

/// Clones share one lock.
#[derive(Clone)]
pub(crate) struct Merger {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    host: Host,
    driver: Driver,
    /// Held for a pass that merges.
    turn: Arc<tokio::sync::Mutex<()>>,
}

/// What has come of a pass.
#[derive(Default)]
pub(crate) struct Pass {
    /// Packs that have become garbage, and stripes that one small object had to itself.
    pub(crate) freed_stripes: usize,
    /// Those that it set out to free, and that are still in use.
    left: usize,
    /// The last thing that kept an object from being moved.
    pub(crate) setback: Option<Setback>,
    /// It did not get to all that there is.
    pub(crate) more: bool,
    pub(crate) surveyed_in: Duration,
}

/// What has come of merging everything.
pub(crate) struct Merged {
    pub(crate) freed_stripes: usize,
    /// Why some packs were left as they are.
    pub(crate) unmerged: Option<Failure>,
}

/// One pass under way.
struct Merging<'a> {
    merger: &'a Merger,
    permit: DeletePermit,
    reach: Reach,
    report: Report<'a>,
    pass: Pass,
}

impl Terms for Reach {
    /// A compaction has an operator waiting for it. A routine pass can as well come back later.
    fn outwaits_the_limit(&self) -> bool {
        *self == Self::All
    }
}

fn busy() -> Failure {
    ErrorKind::Overloaded.because("clients kept changing them, or the coordinator was too busy; compact again later")
}

impl Merger {
    pub(crate) fn new(below: &Foundation, driver: Driver) -> Self {
        let Foundation { metadata, cluster, host, .. } = below.clone();
        Self { metadata, cluster, host, driver, turn: Arc::default() }
    }

    /// Rewrites every loose pack.
    pub(crate) async fn merge_everything(&self) -> Result<Merged> {
        let Some(permit) = DeletePermit::ask(&self.metadata).await? else {
            let reason = "nothing is deleted after a recovery, until `tamarack purge`";
            return Ok(Merged { freed_stripes: 0, unmerged: Some(ErrorKind::Unavailable.because(reason)) });
        };
        let mut freed_stripes = 0;
        // Clients may make new packs faster than these are merged, so the passes are counted out beforehand. A small
        // object's own stripe can cost two turns: one to pack it, and one to merge that pack.
        let stripes: u64 = stripes::census(&self.metadata).await?.iter().map(|class| class.stripes).sum();
        for _ in 0..=2 * stripes / self.host.sizes().merge_pass_packs as u64 + EXTRA_PASSES {
            let pass = self.pass(permit, Reach::All, &|_, _| {}).await?;
            freed_stripes += pass.freed_stripes;
            if !pass.should_go_on() && (pass.setback.is_some() || pass.left == 0) {
                return Ok(Merged {
                    freed_stripes,
                    unmerged: pass.setback.map(|it| it.failure().unwrap_or_else(busy)),
                });
            }
        }
        Ok(Merged { freed_stripes, unmerged: Some(busy()) })
    }

    pub(crate) fn is_merging(&self) -> bool {
        self.turn.try_lock().is_err()
    }

    pub(crate) async fn pass(&self, permit: DeletePermit, reach: Reach, report: Report<'_>) -> Result<Pass> {
        let _turn = if reach == Reach::Empty { None } else { Some(self.turn.lock().await) };
        self.cluster.serving()?;
        let mut merging = Merging { merger: self, permit, reach, report, pass: Pass::default() };
        if reach != Reach::Empty {
            merging.pack_the_unpacked().await?;
        }
        merging.merge_loose_packs().await?;
        Ok(merging.pass)
    }
}

impl Pass {
    /// Whether another pass would get further at once.
    pub(crate) fn should_go_on(&self) -> bool {
        self.more && self.freed_stripes > 0
    }
}

impl Merging<'_> {
    /// Takes the versions that their commits have noted as [`UNPACKED`]. That adds records, so it needs room for them.
    async fn pack_the_unpacked(&mut self) -> Result<()> {
        let Merger { metadata, host, driver, .. } = self.merger;
        let mut scan = UNPACKED.scan();
        while let page = metadata.page(&mut scan, metadata.page_records()).await?
            && !page.is_empty()
            && metadata.custody().check_room().is_ok()
        {
            let versions = Vec::from_iter(page.into_iter().map(|(version, _)| version));
            let mut by_pool = BTreeMap::<u32, Vec<Cargo>>::new();
            // Any object may have taken a version's place since the page was read.
            for cargo in driver.mover.find(&versions).await?.into_iter().filter(|it| it.is_small(host.sizes())) {
                let Some(first) = cargo.from.first() else { continue };
                by_pool.entry(first.pool).or_default().push(cargo);
            }
            for (pool, cargo) in by_pool {
                if let Err(setback) = self.pack(pool, cargo).await {
                    self.pass.setback = Some(setback);
                }
            }
            let places = Vec::from_iter(versions.iter().map(|version| UNPACKED.at(version)));
            let left = metadata.get_many(&places).await?.into_iter().flatten().count();
            self.pass.left += left;
            self.pass.freed_stripes += versions.len() - left;
            if self.pass.freed_stripes >= host.sizes().merge_pass_packs {
                self.pass.more = true;
                break;
            }
        }
        Ok(())
    }

    async fn pack(&mut self, pool: u32, cargo: Vec<Cargo>) -> Result<(), Setback> {
        for shipment in self.merger.driver.mover.pack_filler(pool).await?.into_shipments(cargo) {
            self.move_shipment(pool, &shipment).await?;
        }
        Ok(())
    }

    async fn merge_loose_packs(&mut self) -> Result<()> {
        let Merger { metadata, cluster, host, .. } = self.merger;
        let topology = cluster.refresh_map().await?;
        let started = Instant::now();
        let survey = Survey::take(metadata, &topology, self.reach, host.sizes().merge_pass_packs).await?;
        self.pass.surveyed_in = started.elapsed();
        self.pass.more |= survey.more;
        if survey.unreadable > 0 {
            let message = format!("{} packs cannot be read; see `tamarack status`", survey.unreadable);
            self.pass.setback = Some(Setback::Failed(ErrorKind::Unavailable.because(message)));
        }
        self.dissolve(&survey.empty, 0).await?;
        for (pool, loose) in survey.pools {
            let full_weight = packs::full_weight(topology.map.pool(pool)?.code.profile(), host.sizes());
            if let Err(setback) = self.empty_packs(pool, &choose(loose, self.reach, full_weight)).await {
                self.pass.setback = Some(setback);
            }
        }
        Ok(())
    }

    /// Moves the members of `sources` into full packs, and the last of them into one that may be thin.
    async fn empty_packs(&mut self, pool: u32, sources: &[Loose]) -> Result<(), Setback> {
        let mut filler = self.merger.driver.mover.pack_filler(pool).await?;
        let mut dissolved = 0;
        for (emptied, source) in sources.iter().enumerate() {
            for member in self.merger.driver.mover.members(source.id).await? {
                if let Some(shipment) = filler.add(member) {
                    self.move_shipment(pool, &shipment).await?;
                    self.dissolve(&sources[dissolved..emptied], sources.len() - emptied).await?;
                    dissolved = emptied;
                }
            }
        }
        if let Some(shipment) = filler.take() {
            self.move_shipment(pool, &shipment).await?;
        }
        Ok(self.dissolve(&sources[dissolved..], 0).await?)
    }

    async fn move_shipment(&mut self, pool: u32, shipment: &[Cargo]) -> Result<(), Setback> {
        let arrival = self.merger.driver.drive(Route { pool, purpose: Purpose::Merge }, shipment, &self.reach).await?;
        if let Some(failure) = arrival.unread {
            self.pass.setback = Some(Setback::Failed(failure));
        }
        Ok(())
    }

    /// Makes garbage of those of `emptied` that have no members.
    async fn dissolve(&mut self, emptied: &[Loose], packs_to_go: usize) -> Result<()> {
        let metadata = &self.merger.metadata;
        let mut dissolved = 0;
        for page in emptied.chunks(metadata.page_records()) {
            let transactions = page.iter().map(|it| packs::dissolve(self.permit, it.id, it.pack)).collect();
            dissolved += metadata.commit_each(transactions).await?.into_iter().filter(|applied| *applied).count();
        }
        self.pass.freed_stripes += dissolved;
        self.pass.left += emptied.len() - dissolved;
        (self.report)(dissolved, packs_to_go);
        Ok(())
    }
}
