//! Merges loose packs into full ones, under the rate limit, and hands the packs that are left empty to the collector.
//!
//! Nothing here outlasts a merge: each member moves in one commit, and a pack that a crash has left
//! empty is found by the next pass. It needs no lease either, since two coordinators that merge the same pack only waste work.

use std::sync::Arc;
use std::time::Duration;

use tamarack_cluster::Cluster;
use tamarack_code::Profile;
use tamarack_host::Host;
use tamarack_metadata::Metadata;
use tamarack_objects::packs::{self, Merger, Tenant};
use tamarack_objects::{Foundation, stripes};
use tamarack_rpc::error::{ErrorKind, Failure};
use tokio::time::Instant;

use crate::Result;
use crate::deference::Priority;
use crate::holds::Holds;
use crate::loose::{Loose, Reach, Survey, choose};
use crate::pace::{Pacer, Setback, coded_bytes};
use crate::pages::Pages;

/// How often a merge is tried again, and how often a compaction goes back for packs whose members raced with it.
const RETRIES: u64 = 3;
const RETRY_REST: Duration = Duration::from_secs(1);

/// Clones share one lock.
#[derive(Clone)]
pub(crate) struct Repacker {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    host: Host,
    merger: Arc<Merger>,
    holds: Holds,
    pacer: Arc<Pacer>,
    /// Held for a pass that merges.
    turn: Arc<tokio::sync::Mutex<()>>,
}

/// What has come of a pass.
#[derive(Default)]
pub(crate) struct Pass {
    reach: Reach,
    pub(crate) dissolved: usize,
    /// Packs that it set out to empty, and that still have members.
    left: usize,
    /// The last thing that kept a pack from being merged.
    pub(crate) setback: Option<Setback>,
    /// It did not get to all the packs.
    pub(crate) more: bool,
    pub(crate) surveyed_in: Duration,
}

fn busy() -> Failure {
    ErrorKind::Overloaded.because("clients kept changing them, or the coordinator was too busy; compact again later")
}

impl Repacker {
    pub(crate) fn new(below: &Foundation, merger: Arc<Merger>, holds: Holds, pacer: Arc<Pacer>) -> Self {
        let Foundation { metadata, cluster, host, .. } = below.clone();
        Self { metadata, cluster, host, merger, holds, pacer, turn: Arc::default() }
    }

    /// Makes a thin pack of every small object that has a stripe to itself, for as long as the metadata has room.
    pub(crate) async fn take_in(&self) -> Result<()> {
        let map = self.cluster.refresh_map().await?.map;
        for &group in map.groups.keys() {
            let mut pages = Pages::of(group);
            while let Some(page) = pages.next(&self.metadata).await? {
                if self.metadata.custody().check_room().is_err() {
                    return Ok(());
                }
                self.merger.take_in(&page.stripes).await?;
            }
        }
        Ok(())
    }

    /// Rewrites every loose pack. Returns how many it has emptied, and why it has left others as they are.
    pub(crate) async fn merge_everything(&self) -> Result<(usize, Option<Failure>)> {
        if self.holds.is_frozen().await? {
            let reason = "nothing is deleted after a recovery, until `tamarack purge`";
            return Ok((0, Some(ErrorKind::Unavailable.because(reason))));
        }
        let mut dissolved = 0;
        // Clients may make new packs faster than these are merged, so the passes are counted out beforehand.
        let stripes: u64 = stripes::census(&self.metadata).await?.iter().map(|class| class.stripes).sum();
        for _ in 0..=stripes / self.host.sizes().merge_pass_packs as u64 + RETRIES {
            let pass = self.pass(Reach::All, &|_, _| {}).await?;
            dissolved += pass.dissolved;
            if !(pass.more && pass.dissolved > 0) && (pass.setback.is_some() || pass.left == 0) {
                return Ok((dissolved, pass.setback.map(|it| it.failure().unwrap_or_else(busy))));
            }
        }
        Ok((dissolved, Some(busy())))
    }

    pub(crate) fn is_merging(&self) -> bool {
        self.turn.try_lock().is_err()
    }

    /// It tells `report` how many packs it has just emptied, and how many it has yet to.
    pub(crate) async fn pass(&self, reach: Reach, report: &(dyn Fn(usize, usize) + Sync)) -> Result<Pass> {
        let _turn = if reach == Reach::Empty { None } else { Some(self.turn.lock().await) };
        self.cluster.serving()?;
        let (topology, sizes, started) = (self.cluster.refresh_map().await?, self.host.sizes(), Instant::now());
        let survey = Survey::take(&self.metadata, &topology, reach, sizes.merge_pass_packs).await?;
        let mut pass = Pass { reach, more: survey.more, surveyed_in: started.elapsed(), ..Pass::default() };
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
            let live_bytes: usize = movers.iter().map(|it| it.member.length as usize).sum();
            let cross_rack_bytes = packs::read_bytes(movers) + coded_bytes(profile, live_bytes);
            let mut failures = 0;
            let unread = loop {
                // Before the rate limit is paid, since there may be none.
                let group = self.merger.choose_group(pool)?;
                match self
                    .pacer
                    .run(Priority::Chore, cross_rack_bytes, async { Ok(self.merger.merge(group, movers).await) })
                    .await
                {
                    // A compaction waits out the limit.
                    Err(Setback::Postponed) if pass.reach == Reach::All => {}
                    // One slow sync is enough for a node to miss its shard. One that is down soon fails the choice of group.
                    Ok(Err(failure)) if failures < RETRIES => {
                        tracing::debug!(%failure, "a merge failed, and will be tried again");
                        failures += 1;
                        tokio::time::sleep(RETRY_REST).await;
                    }
                    outcome => break outcome??,
                }
            };
            pass.setback = unread.map(Setback::Failed).or(pass.setback.take());
        }
        let dissolved = self.dissolve(emptied).await?;
        (pass.dissolved, pass.left) = (pass.dissolved + dissolved, pass.left + emptied.len() - dissolved);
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
