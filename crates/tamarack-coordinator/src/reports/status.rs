//! The report on the cluster's health.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tamarack_cluster::stripes::{self, Class};
use tamarack_cluster::{Inventory, Move, Phase, ProfileChoice, Topology, moves, protection, survivors};
use tamarack_metadata::tables::{CLEARED_EPOCH, REPAIRED_STRIPES};
use tamarack_metadata::{Report, with_one_read_point};
use tamarack_objects::extents::packs;
use tamarack_objects::moving::recodes::Recodes;
use tamarack_objects::{Foundation, Store};
use tamarack_rpc::api::{ClusterStatus, DaemonStatus, Health, KeyHolder, RepairStatus, StripeCounts};
use tamarack_rpc::internal::KeyRange;
use tamarack_rpc::record::FORMAT;
use tamarack_rpc::store::{MemberRecord, StripeRecord};
use tamarack_upkeep::{Board, Episodes, Hold, Holds, Scrubs, Upkeep, rates};

use super::assessment::Assessment;
use super::protection::{Shortfalls, usable_bytes};
use super::racks::{problems, racks, shared_file_systems};
use super::{clocks, daemons, encryption};
use crate::Result;

const NAMED_OBJECTS: usize = 100;

/// Works out the status.
pub struct Inspector {
    name: String,
    default_profile: ProfileChoice,
    below: Foundation,
    board: Arc<Board>,
    holds: Holds,
    scrubs: Scrubs,
    episodes: Episodes,
    recodes: Arc<Recodes>,
}

impl Inspector {
    pub(crate) fn new(
        name: &str,
        default_profile: ProfileChoice,
        below: &Foundation,
        store: &Store,
        upkeep: &Upkeep,
    ) -> Self {
        let (board, holds, scrubs, episodes) =
            (upkeep.board.clone(), upkeep.holds.clone(), upkeep.scrubs.clone(), upkeep.episodes.clone());
        Self {
            name: name.to_owned(),
            default_profile,
            below: below.clone(),
            board,
            holds,
            scrubs,
            episodes,
            recodes: store.recodes.clone(),
        }
    }

    /// It answers even when the coordinator does not serve, and then says why.
    pub async fn report(&self, topology: Topology) -> ClusterStatus {
        let profile = self.default_profile.fixed().unwrap_or(topology.profile());
        let mut status = ClusterStatus {
            health: Health::Unavailable.into(),
            racks: racks(&topology, &BTreeMap::new()),
            stripes: Some(StripeCounts::default()),
            repair: Some(RepairStatus::default()),
            scrub: Some(Default::default()),
            needs_recovery: matches!(topology.phase, Phase::Halted(_)),
            coordinator: self.name.clone(),
            format: FORMAT,
            default_profile: profile.to_string(),
            write_racks: profile.safe_racks() as u32,
            protection: protection(profile),
            usable_bytes: usable_bytes(&topology, profile),
            workers: self.board.report(),
            ..ClusterStatus::default()
        };
        let (assessed, Report { status: metadata, faults, cautions }, daemons) = tokio::join!(
            with_one_read_point(self.assess(&mut status)),
            self.below.metadata.custody().report(),
            self.daemons(&topology)
        );
        (status.metadata, status.daemons) = (Some(metadata), daemons);
        match assessed {
            Err(failure) => status.problems.insert(0, failure.message),
            Ok(()) => {
                if !faults.is_empty() {
                    status.set_health(status.health().max(Health::Degraded));
                }
                status.problems.extend(faults.into_iter().chain(cautions));
            }
        }
        let clashes = topology.view.relayers.values().filter(|it| it.up).flat_map(|it| it.clashes.values());
        status.problems.extend(clashes.chain(topology.view.refusals()).cloned().collect::<BTreeSet<_>>());
        status.problems.extend(tamarack_rpc::crowding());
        status.problems.extend(daemons::problems(&status.daemons, &self.name, self.below.host.date().latest));
        status.problems.extend(shared_file_systems(&topology));
        let comparison = self.below.host.compare_clocks();
        status.problems.extend(clocks::problems(&comparison, &self.name));
        status.date = Some(clocks::status(&comparison));
        status
    }

    /// Every daemon that is known.
    pub async fn daemons(&self, topology: &Topology) -> Vec<DaemonStatus> {
        daemons::list(self.below.coordinators.list().await, &racks(topology, &BTreeMap::new()), topology)
    }

    async fn assess(&self, status: &mut ClusterStatus) -> Result<()> {
        self.below.cluster.serving()?;
        let inventory = Inventory::take(&self.below.metadata, self.below.cluster.refresh_map().await?).await?;
        let shortfalls = Shortfalls::find(&self.below.metadata, &self.recodes, &inventory).await?;
        let (mut found, topology) = (Assessment::new(&inventory), inventory.topology);
        self.count_survivors(&topology, &mut found).await?;
        let [repaired_stripes, cleared_epoch] =
            self.below.metadata.numbers([&REPAIRED_STRIPES, &CLEARED_EPOCH]).await?;
        status.racks = racks(&topology, &found.owed_shards);
        status.stripes = Some(found.stripes);
        status.repair = Some(RepairStatus {
            pending_stripes: found.pending_stripes,
            repaired_stripes,
            unchecked_slots: found.unchecked_slots,
            moving_slots: moving_slots(&topology, cleared_epoch),
            rate_bytes_per_s: rates::current(&self.below.metadata).await?.repair_bytes_per_s,
        });
        status.scrub = Some(self.scrubs.status().await?);
        status.recodes = self.recodes.list().await?;
        if let Some(leader) = self.below.sessions.leader().await? {
            if leader.name != self.name {
                status.workers.extend(leader.workers);
            }
            status.leader = leader.name;
        }
        status.unrecoverable_objects = self.name_objects(&found.unrecoverable).await?;
        status.problems = problems(&status.racks, &found);
        status.stand_in_stripes = shortfalls.stand_in_stripes;
        status.problems.extend(shortfalls.cautions);
        let keys = encryption::report(&self.below, &status.workers).await?;
        status.encryption = Some(keys.status);
        status.problems.extend(keys.cautions);
        if let Some(Hold { stripes, after_recovery }) = self.holds.current().await? {
            let why = if after_recovery {
                "nothing is being deleted, since the metadata has been recovered"
            } else {
                "a mass deletion is held back"
            };
            status.held_stripes = stripes;
            status.problems.push(format!(
                "{why}: {stripes} readable stripes belong to no object. If metadata has been lost, restore it and \
                 run `tamarack recover`; if not, confirm with `tamarack purge`"
            ));
        }

        let mut health = found.health();
        let mut degrade = |problem: Option<&str>| {
            health = health.max(Health::Degraded);
            status.problems.extend(problem.map(str::to_owned));
        };
        shortfalls.faults.iter().chain(&keys.faults).for_each(|fault| degrade(Some(fault)));
        // The complaint itself is listed with those of the other daemons.
        if self.below.keyring.complaint().is_some() {
            degrade(None);
        }
        if topology.map.groups.is_empty()
            && topology.view.nodes.keys().any(|it| topology.disk(it).is_none() && !topology.is_draining(it))
        {
            degrade(None);
        }
        if found.stripes.degraded == 0 && self.episodes.is_running().await? {
            degrade(Some("a repair is finishing"));
        }
        if keys.status.holder() != KeyHolder::Unspecified && !keys.status.unlocked {
            health = Health::Unavailable;
        }
        status.health = health.into();
        Ok(())
    }

    /// A class that looks lost is only waiting for repair if nodes that have returned can make up its first stripe.
    async fn count_survivors(&self, topology: &Topology, found: &mut Assessment) -> Result<()> {
        if found.unrecoverable.is_empty() {
            return Ok(());
        }
        let strays = survivors::strays(&self.below.racks, topology, &KeyRange::default()).await;
        for class in std::mem::take(&mut found.unrecoverable) {
            let (group, strays) = (topology.map.group(class.group)?, strays.get(&class.group));
            let present = group.profile().all_slots() - class.owed;
            let sources = match (strays, stripes::debtors(&self.below.metadata, &class, None, 1).await?.first()) {
                (Some(strays), Some(&id)) => {
                    survivors::sources(&self.below.racks, topology, (group, id), present, strays).await.present
                }
                // It has been mended since it was counted.
                (_, None) => group.profile().all_slots(),
                (None, _) => present,
            };
            if group.code.decodable(sources) {
                found.stripes.unrecoverable -= class.stripes;
                found.stripes.unavailable -= class.stripes;
                found.pending_stripes += class.stripes;
            } else {
                found.unrecoverable.push(class);
            }
        }
        Ok(())
    }

    async fn name_objects(&self, classes: &[Class]) -> Result<Vec<String>> {
        let mut names = BTreeSet::new();
        for class in classes {
            let ids = stripes::debtors(&self.below.metadata, class, None, NAMED_OBJECTS - names.len()).await?;
            for stripe in stripes::read(&self.below.metadata, &ids).await? {
                let StripeRecord { bucket, key, pack, .. } = stripe.record().clone();
                let objects = match pack {
                    Some(_) => packs::members(&self.below.metadata, stripe.id, NAMED_OBJECTS).await?,
                    None => vec![MemberRecord { bucket, key, ..MemberRecord::default() }],
                };
                names.extend(objects.iter().map(|it| format!("{}/{}", it.bucket, it.key)));
                if names.len() >= NAMED_OBJECTS {
                    return Ok(names.into_iter().take(NAMED_OBJECTS).collect());
                }
            }
        }
        Ok(names.into_iter().collect())
    }
}

fn moving_slots(topology: &Topology, cleared_epoch: u64) -> u64 {
    let changed = |it: &Move| {
        topology.map.groups[&it.group].rack_nodes(it.rack).iter().zip(&it.nodes).filter(|(old, new)| old != new).count()
    };
    let emptying =
        topology.view.up().filter(|(name, node)| topology.is_draining(name) && node.report.shards > 0).count();
    let uncleared = topology.map.groups.values().filter(|group| group.epoch > cleared_epoch).count();
    moves(topology).iter().map(changed).sum::<usize>().max(emptying).max(uncleared) as u64
}
