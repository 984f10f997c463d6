//! Merges loose packs into full ones, under the rate limit, and hands the packs that are left empty to the collector.
//!
//! Nothing here outlasts a merge: the new pack and its members' moves are one batch, and a pack that a crash has left
//! empty is found by the next pass. It needs no lease either, since two coordinators that merge the same pack only waste work.

use std::sync::Arc;
use std::time::Duration;

use tamarack_cluster::Cluster;
use tamarack_code::Profile;
use tamarack_host::Host;
use tamarack_metadata::Metadata;
use tamarack_objects::Foundation;
use tamarack_objects::packs::{self, Merger, Tenant};
use tamarack_rpc::error::{ErrorKind, Failure};
use tokio::time::Instant;

use crate::Result;
use crate::episodes::Episodes;
use crate::holds::Holds;
use crate::loose::{Loose, Reach, Survey, choose};
use crate::pace::{Pacer, Setback};
use crate::pages::Pages;
use crate::rescue::Rescuer;
use crate::worker::{Progress, REST, Worker};

/// A search reads a record of every pack that has a dead byte, so it rests this many times as long as it took.
const RESTS: u32 = 10;

/// Clones share one lock.
#[derive(Clone)]
pub(crate) struct Repacker {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    host: Host,
    merger: Arc<Merger>,
    holds: Holds,
    pacer: Arc<Pacer>,
    /// Held for a pass.
    turn: Arc<tokio::sync::Mutex<()>>,
}

/// What came of a pass.
#[derive(Default)]
struct Pass {
    dissolved: usize,
    /// The last thing that kept a pack from being merged.
    setback: Option<Setback>,
    /// It did not get to all the packs.
    more: bool,
    surveyed_in: Duration,
}

impl Repacker {
    pub(crate) fn new(below: &Foundation, merger: Arc<Merger>, holds: Holds, pacer: Arc<Pacer>) -> Self {
        let Foundation { metadata, cluster, host, .. } = below.clone();
        Self { metadata, cluster, host, merger, holds, pacer, turn: Arc::default() }
    }

    /// Makes a thin pack of every small object that has a stripe to itself.
    pub(crate) async fn take_in(&self) -> Result<()> {
        let map = self.cluster.refresh_map().await?.map;
        for &group in map.groups.keys().filter(|_| map.format >= 2) {
            let mut pages = Pages::of(group);
            while let Some(page) = pages.next(&self.metadata).await? {
                self.merger.take_in(&page.stripes).await?;
            }
        }
        Ok(())
    }

    /// Rewrites every loose pack. The inner failure says why some were left as they are.
    pub(crate) async fn merge_everything(&self) -> Result<Option<Failure>> {
        if self.holds.is_frozen().await? {
            return Ok(Some(
                ErrorKind::Unavailable.because("nothing is deleted after a forced recovery, until `tamarack purge`"),
            ));
        }
        loop {
            let pass = self.pass(Reach::All, &|_, _| {}).await?;
            match pass.setback {
                Some(Setback::Postponed) => tokio::time::sleep(REST).await,
                _ if pass.more && pass.dissolved > 0 => {}
                setback => return Ok(setback.and_then(Setback::failure)),
            }
        }
    }

    /// It tells `report` how many packs it has just emptied, and how many it has yet to.
    async fn pass(&self, reach: Reach, report: &(dyn Fn(usize, usize) + Sync)) -> Result<Pass> {
        let _turn = self.turn.lock().await;
        self.cluster.serving()?;
        let (topology, sizes, started) = (self.cluster.refresh_map().await?, self.host.sizes(), Instant::now());
        let survey = Survey::take(&self.metadata, &topology, reach, sizes.merge_pass_packs).await?;
        let mut pass = Pass { more: survey.more, surveyed_in: started.elapsed(), ..Pass::default() };
        if survey.unreadable > 0 {
            let message = format!("{} packs cannot be read; see `tamarack status`", survey.unreadable);
            pass.setback = Some(Setback::Failed(ErrorKind::Unavailable.because(message)));
        }
        pass.dissolved = self.dissolve(&survey.empty).await?;
        report(pass.dissolved, 0);
        for (pool, loose) in survey.pools {
            let profile = topology.map.pool(pool)?.code.profile();
            let sources = choose(loose, reach, packs::full_weight(profile, sizes));
            if let Err(setback) = self.drain((pool, profile), &sources, &mut pass, report).await {
                pass.setback = Some(setback);
            }
        }
        Ok(pass)
    }

    /// Moves the members of `sources` into full packs, and the last of them into one that may be thin.
    async fn drain(
        &self,
        pool: (u32, Profile),
        sources: &[Loose],
        pass: &mut Pass,
        report: &(dyn Fn(usize, usize) + Sync),
    ) -> Result<(), Setback> {
        let full_weight = packs::full_weight(pool.1, self.host.sizes());
        let (mut movers, mut weight, mut emptied) = (Vec::new(), 0, 0);
        for (count, source) in sources.iter().enumerate() {
            for tenant in self.merger.tenants(source.id).await? {
                if weight + tenant.weight() > full_weight && !movers.is_empty() {
                    report(
                        self.merge(pool, &std::mem::take(&mut movers), &sources[emptied..count], pass).await?,
                        sources.len() - count,
                    );
                    (weight, emptied) = (0, count);
                }
                weight += tenant.weight();
                movers.push(tenant);
            }
        }
        report(self.merge(pool, &movers, &sources[emptied..], pass).await?, 0);
        Ok(())
    }

    /// Writes one pack, and dissolves those that this should have `emptied`. Returns how many it had.
    async fn merge(
        &self,
        (pool, profile): (u32, Profile),
        movers: &[Tenant],
        emptied: &[Loose],
        pass: &mut Pass,
    ) -> Result<usize, Setback> {
        if !movers.is_empty() {
            // Before the rate limit is paid, since there may be none.
            let group = self.merger.choose_group(pool)?;
            // Each byte comes to the coordinator, and goes back coded for every rack.
            let bytes: usize = movers.iter().map(|it| it.member.length as usize).sum();
            let cross_rack_bytes = bytes + bytes * profile.racks() / profile.data_racks();
            if let Some(unread) = self.pacer.run(cross_rack_bytes, self.merger.merge(group, movers)).await? {
                pass.setback = Some(Setback::Failed(unread));
            }
        }
        let dissolved = self.dissolve(emptied).await?;
        pass.dissolved += dissolved;
        Ok(dissolved)
    }

    /// Returns how many of `packs` had no members, and are now garbage.
    async fn dissolve(&self, packs: &[Loose]) -> Result<usize> {
        let mut dissolved = 0;
        for packs in packs.chunks(self.metadata.page_records()) {
            let applied =
                self.metadata.commit_each(packs.iter().map(|it| packs::dissolve(it.id, it.pack)).collect()).await?;
            dissolved += applied.into_iter().filter(|applied| *applied).count();
        }
        Ok(dissolved)
    }
}

/// Gives the [`Repacker`] its turns, and after a forced recovery the [`Rescuer`] its own.
pub(crate) struct PackKeeper {
    repacker: Repacker,
    rescuer: Rescuer,
    /// The epoch at which the last rescue began. A node that returns changes it, and may bring more to be found.
    rescued_at: u64,
    episodes: Episodes,
    next_search: Instant,
    next_merge: Instant,
}

impl PackKeeper {
    pub(crate) fn new(repacker: Repacker, rescuer: Rescuer, episodes: Episodes) -> Self {
        let next_merge = Instant::now() + repacker.host.sizes().merge_interval;
        Self { repacker, rescuer, rescued_at: 0, episodes, next_search: Instant::now(), next_merge }
    }
}

impl Worker for PackKeeper {
    const NAME: &str = "merging packs";
    const UNIT: &str = "pack";

    async fn step(&mut self, progress: &Progress) -> Result<Duration> {
        if self.repacker.holds.is_frozen().await? {
            let epoch = self.repacker.cluster.serving()?.map.epoch;
            if epoch != self.rescued_at {
                self.rescuer.rescue().await?;
                self.rescued_at = epoch;
            }
            return Ok(REST);
        } else if Instant::now() < self.next_search {
            return Ok(REST);
        }
        // Repair has the first call on the rate limit.
        let merging = Instant::now() >= self.next_merge && !self.episodes.is_running().await?;
        let report = |done: usize, left: usize| {
            progress.add_done(done as u64);
            progress.set_left(left as u64);
        };
        let pass = self.repacker.pass(if merging { Reach::Worthwhile } else { Reach::Empty }, &report).await?;
        if !(pass.more && pass.dissolved > 0) {
            self.next_search = Instant::now() + (2 * REST).max(RESTS * pass.surveyed_in);
            if merging {
                self.next_merge = Instant::now() + self.repacker.host.sizes().merge_interval;
            }
        }
        pass.setback.and_then(Setback::failure).map_or(Ok(REST), Err)
    }
}
