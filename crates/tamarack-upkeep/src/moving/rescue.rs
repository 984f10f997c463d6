//! Finds objects again after a recovery.
//!
//! Old metadata may put an object in stripes that have been deleted, though nobody deleted the object: a merge, a
//! recode or its encryption has moved it since. Its bytes are then in a later blob, which to that metadata is an orphan. Orphans are kept
//! until `purge`, and each blob that a move writes names the versions in it. So each of those can be checked against its
//! record, and moved once more, into stripes that the metadata does know.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use tamarack_cluster::{Cluster, DeletePermit, LostPools, Racks, Sessions, Topology, stripes};
use tamarack_host::Host;
use tamarack_keyring::Keyring;
use tamarack_metadata::Metadata;
use tamarack_metadata::tables::{BUCKETS, DEAD_BYTES, GARBAGE};
use tamarack_objects::Foundation;
use tamarack_objects::moving::{Cargo, Purpose, Route, Transit, directory};
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::extents;
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::record::RecordError;
use tamarack_rpc::store::Extent;
use tokio::time::Instant;

use crate::Result;
use crate::frame::deference::Priority;
use crate::frame::pace::Setback;
use crate::frame::worker::{Progress, REST, Worker};
use crate::moving::driver::{Driver, Terms};
use crate::moving::salvage::{Salvage, Sought};
use crate::shards::pages::{Page, Pages};
use crate::space::collect::settled_usage;

/// Clones share one lock.
#[derive(Clone)]
pub(crate) struct Rescuer {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    racks: Arc<Racks>,
    sessions: Arc<Sessions>,
    lost_pools: Arc<LostPools>,
    keyring: Arc<Keyring>,
    host: Host,
    driver: Driver,
    /// Held for a search. Nothing is collected before `purge`, so two at once would take the space for two copies.
    turn: Arc<tokio::sync::Mutex<()>>,
}

/// One search through every orphan.
struct Search<'a> {
    rescuer: &'a Rescuer,
    topology: &'a Topology,
    salvage: &'a Salvage<'a>,
    rescued_objects: usize,
    /// Stripes that could not be read, and yet may be.
    pending_stripes: usize,
    /// Why an object that was found could not be moved.
    failure: Option<Failure>,
}

impl Terms for Search<'_> {
    /// Clients cannot read these objects until they have moved.
    const PRIORITY: Priority = Priority::Urgent;
}

impl Rescuer {
    pub(crate) fn new(below: &Foundation, driver: Driver) -> Self {
        let Foundation { metadata, cluster, racks, sessions, lost_pools, keyring, host, .. } = below.clone();
        Self { metadata, cluster, racks, sessions, lost_pools, keyring, host, driver, turn: Arc::default() }
    }

    /// Looks through every orphan, and returns how many objects it has rescued. It fails, once it has done all that it
    /// can, if an orphan may still hold the only copy of one.
    pub(crate) async fn rescue(&self) -> Result<usize> {
        let _turn = self.turn.lock().await;
        self.cluster.serving()?;
        self.lost_pools.restore().await?;
        let topology = &self.cluster.refresh_map().await?;
        let salvage = &Salvage::new(&self.racks, topology).await?;
        let mut search =
            Search { rescuer: self, topology, salvage, rescued_objects: 0, pending_stripes: 0, failure: None };
        for group in topology.map.groups.values() {
            let mut pages = Pages::of(group.id);
            while let Some(page) = pages.next(&self.metadata).await? {
                let accounted_for = self.accounted_for(&page).await?;
                for &first_stripe in salvage.first_stripes(group, &page).await?.difference(&accounted_for) {
                    search.look_into(first_stripe).await?;
                }
            }
        }
        search.forget_lost_garbage().await?;
        search.end()
    }

    /// The stripes of `page` whose records show all that is in them. The metadata may have been saved in the middle of a
    /// move. It then has the first stripes of a large copy as garbage, or the members that a pack had yet to get as dead bytes.
    async fn accounted_for(&self, page: &Page) -> Result<BTreeSet<StripeId>> {
        let ids = Vec::from_iter(page.stripes.iter().map(|stripe| stripe.id).filter(|id| id.index == 0));
        let garbage = self.metadata.get_many(&Vec::from_iter(ids.iter().map(|id| GARBAGE.at(&id.blob)))).await?;
        let dead_bytes = self.metadata.get_many(&Vec::from_iter(ids.iter().map(|id| DEAD_BYTES.at(id)))).await?;
        let stripes = ids.into_iter().zip(garbage).zip(dead_bytes);
        Ok(stripes
            .filter(|((_, garbage), dead_bytes)| garbage.is_none() && dead_bytes.is_none())
            .map(|((id, _), _)| id)
            .collect())
    }
}

impl Search<'_> {
    async fn look_into(&mut self, first_stripe: StripeId) -> Result<()> {
        let mut by_bucket = BTreeMap::<String, Vec<Cargo>>::new();
        let mut gone = BTreeMap::new();
        for cargo in self.listed_in(first_stripe).await? {
            // The members of one pack have the same answer, and there can be thousands.
            let is_gone = match gone.entry(Vec::from_iter(cargo.record.extents.iter().map(|extent| extent.blob()))) {
                Entry::Occupied(known) => *known.get(),
                Entry::Vacant(unknown) => *unknown.insert(self.is_gone(&cargo.record.extents).await),
            };
            if is_gone && self.matches_its_put(&cargo).await? {
                by_bucket.entry(cargo.version.bucket.clone()).or_default().push(cargo);
            }
        }
        for (bucket, cargo) in by_bucket {
            if let Err(failure) = self.move_home(&bucket, cargo).await {
                self.failure = Some(failure);
            }
        }
        Ok(())
    }

    /// The versions on record that a blob says it holds, each to be read from there.
    async fn listed_in(&mut self, first_stripe: StripeId) -> Result<Vec<Cargo>> {
        let Some(data) = self.read(first_stripe).await? else { return Ok(Vec::new()) };
        let listed = directory::decode(&data);
        let pool = self.topology.map.pool_of_group(first_stripe.group).ok_or(RecordError::Damaged)?;
        // A move writes stripes of one length, and only the last has padding.
        let blob = Extent {
            session: first_stripe.blob.session,
            sequence: first_stripe.blob.sequence,
            stripe_bytes: data.len() as u32,
            pool,
            first_group: first_stripe.group - pool,
            group_count: self.topology.map.pool(pool)?.group_count,
            ..Extent::default()
        };
        let versions = Vec::from_iter(listed.iter().map(|(entry, _)| entry.version.clone()));
        let mut places = HashMap::<_, _>::from_iter(listed.into_iter().map(|it| (it.0.version.clone(), it)));
        let mut found = Vec::new();
        for cargo in self.rescuer.driver.mover.find(&versions).await? {
            let Some((directory::Entry { length, late, .. }, offset)) = places.remove(&cargo.version) else { continue };
            let recorded_length = cargo.length();
            let cargo = cargo.found_at(Extent { offset, length, ..blob });
            let recorded = cargo.record.encryption.as_ref();
            match late.filter(|late| recorded.is_none_or(|it| it.seed != late.seed)) {
                None => found.extend((length == recorded_length).then_some(cargo)),
                // It has been encrypted since the metadata was saved, so the record does not have its key.
                Some(late) if cargo.record.is_in_clear() || recorded.is_some_and(|it| it.late) => {
                    let keys = self.rescuer.keyring.latest().await?;
                    found.push(cargo.encrypting(keys, self.rescuer.host.sizes(), Some(late))?);
                }
                Some(_) => {}
            }
        }
        Ok(found)
    }

    async fn read(&mut self, stripe: StripeId) -> Result<Option<bytes::Bytes>> {
        let sought = self.salvage.stripe(stripe).await?;
        self.pending_stripes += usize::from(matches!(sought, Sought::Pending));
        Ok(if let Sought::Found(data) = sought { Some(data) } else { None })
    }

    /// Whether some stripe of `extents` cannot be read from its nodes.
    async fn is_gone(&self, extents: &[Extent]) -> bool {
        for id in extents::stripes(extents) {
            let Ok(group) = self.topology.map.group(id.group) else { continue };
            if !group
                .code
                .decodable(self.rescuer.racks.confirm(self.topology, group, id, self.topology.reachable(group)).await)
            {
                return true;
            }
        }
        false
    }

    /// Bytes that do not match are those of a later version than the metadata knows, or of a copy that was never finished.
    /// A move would find that out too, but only after it had taken the space for them.
    async fn matches_its_put(&mut self, cargo: &Cargo) -> Result<bool> {
        let mut transit = Transit::begin(cargo, &self.rescuer.host)?;
        for run in extents::runs(cargo.from.clone(), 0..cargo.read_length()) {
            let data = self.read(run.stripe).await?;
            if data
                .filter(|data| run.bytes.end <= data.len())
                .is_none_or(|data| transit.pass(data.slice(run.bytes)).is_err())
            {
                return Ok(false);
            }
        }
        Ok(transit.matches_its_put())
    }

    async fn move_home(&mut self, bucket: &str, cargo: Vec<Cargo>) -> Result<()> {
        let Rescuer { metadata, host, driver, .. } = self.rescuer;
        let Some(pool) = metadata.get(&BUCKETS.at(&bucket.to_owned())).await?.map(|it| it.record.pool) else {
            return Ok(());
        };
        let route = Route { pool, purpose: Purpose::Rescue { bucket, source: self.salvage } };
        let (small, large): (_, Vec<_>) = cargo.into_iter().partition(|cargo| cargo.is_small(host.sizes()));
        let mut shipments = driver.mover.pack_filler(pool).await?.into_shipments(small);
        shipments.extend(large.into_iter().map(|cargo| vec![cargo]));
        let interrupted =
            || ErrorKind::Unavailable.because("other changes came first, or the coordinator was too busy; try again");
        for shipment in shipments {
            let arrival = driver
                .drive(route, &shipment, self)
                .await
                .map_err(|it| Setback::failure(it).unwrap_or_else(interrupted))?;
            arrival.unread.map_or(Ok(()), Err)?;
            // Only the records can say that the orphans are no longer needed. A move gives way to a recode, for one.
            let before = HashMap::<_, _>::from_iter(shipment.iter().map(|cargo| (&cargo.version, cargo)));
            let after = driver.mover.find(&Vec::from_iter(shipment.iter().map(|cargo| cargo.version.clone()))).await?;
            if after.iter().any(|now| before[&now.version].is_still(&now.record)) {
                return Err(interrupted());
            }
            self.rescued_objects += shipment.len();
        }
        Ok(())
    }

    /// The stripes that a rescued object has left are garbage, and nothing is collected before `purge`. As long as they
    /// had records, `status` would count them as lost and name the object. Any shards that are left of them stay.
    async fn forget_lost_garbage(&self) -> Result<()> {
        let Rescuer { metadata, sessions, host, .. } = self.rescuer;
        let mut scan = GARBAGE.scan();
        while let page = metadata.page(&mut scan, metadata.page_records()).await?
            && !page.is_empty()
        {
            let mut lost = Vec::new();
            // An unfinished record may belong to an upload that is still going on.
            for (blob, garbage) in page.into_iter().filter(|(_, it)| !it.record.unfinished) {
                if self.is_gone(&garbage.record.extents).await {
                    lost.push((blob, garbage.record.extents));
                }
            }
            if lost.is_empty() {
                continue;
            }
            // Their nodes may only be away, and return in time for a read that is open.
            let usage = settled_usage(sessions).await?;
            for (_, extents) in lost.iter().filter(|(blob, _)| usage.is_idle(*blob)) {
                let ids = Vec::from_iter(extents::stripes(extents));
                for ids in ids.chunks(host.sizes().collect_commit_stripes) {
                    stripes::forget(metadata, ids).await?;
                }
            }
        }
        Ok(())
    }

    fn end(self) -> Result<usize> {
        if self.rescued_objects > 0 {
            tracing::warn!(objects = self.rescued_objects, "found objects in stripes that the metadata did not know");
        }
        if self.pending_stripes > 0 {
            return Err(ErrorKind::Unavailable.because(format!(
                "{} stripes that may belong to recoded objects or may hold small objects cannot be read yet; start the nodes \
                 that are down, or wait until they count as gone",
                self.pending_stripes
            )));
        }
        let blame = |it: Failure| Failure {
            message: format!("cannot rescue an object that has moved since the backup: {it}"),
            ..it
        };
        self.failure.map(blame).map_or(Ok(self.rescued_objects), Err)
    }
}

/// Searches for as long as deletion is on hold.
pub(crate) struct RescueWorker {
    rescuer: Rescuer,
    /// The epoch under which a search last succeeded. A node that returns changes it, and may bring more to be found.
    searched_at: u64,
    not_before: Instant,
}

impl RescueWorker {
    pub(crate) fn new(rescuer: Rescuer) -> Self {
        Self { rescuer, searched_at: 0, not_before: Instant::now() }
    }
}

impl Worker for RescueWorker {
    const NAME: &str = "finding moved objects";
    const UNIT: &str = "object";

    async fn step(&mut self, progress: &Progress) -> Result<Duration> {
        let epoch = self.rescuer.cluster.serving()?.map.epoch;
        let is_on_hold = DeletePermit::ask(&self.rescuer.metadata).await?.is_none();
        if is_on_hold && epoch != self.searched_at && Instant::now() >= self.not_before {
            let started = Instant::now();
            let outcome = self.rescuer.rescue().await;
            self.not_before = Instant::now() + started.elapsed();
            progress.add_done(outcome? as u64);
            self.searched_at = epoch;
        }
        Ok(REST)
    }
}
