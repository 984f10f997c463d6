//! Moves some versions of one bucket into its pool.

use std::collections::{BTreeMap, HashSet};

use futures::stream::{self, StreamExt};
use tamarack_host::Host;
use tamarack_metadata::tables::BUCKETS;
use tamarack_metadata::{Metadata, VersionKey};
use tamarack_objects::moving::{Cargo, LARGE_MOVES_AT_ONCE, Route};
use tamarack_rpc::error::Failure;
use tamarack_rpc::extents;
use tamarack_rpc::ids::StripeId;

use crate::Result;
use crate::frame::pace::Setback;
use crate::frame::worker::Progress;
use crate::moving::driver::{Driver, Terms};
use crate::moving::obstacles::{Obstacle, Obstacles};

#[derive(Clone)]
pub(crate) struct Recoder {
    pub(crate) metadata: Metadata,
    pub(crate) host: Host,
    pub(crate) driver: Driver,
    pub(crate) obstacles: Obstacles,
}

/// The versions that are still outside their bucket's pool after a try.
#[derive(Default)]
pub(crate) struct Remainder {
    pub(crate) versions: HashSet<VersionKey>,
    /// What stopped one of them. One that merely changed meanwhile has none.
    pub(crate) obstacle: Option<Obstacle>,
}

/// One bucket's versions on their way to one pool.
struct Recoding<'a> {
    recoder: &'a Recoder,
    bucket: &'a str,
    route: Route<'a>,
    progress: &'a Progress,
}

impl Recoder {
    /// Moves those of `versions` that are outside the pool of `bucket`. An error has stopped all the work.
    pub(crate) async fn bring_in(
        &self,
        bucket: &str,
        versions: &[VersionKey],
        progress: &Progress,
    ) -> Result<Remainder, Obstacle> {
        let Some((route, outside)) = self.outside(bucket, versions).await? else { return Ok(Remainder::default()) };
        let recoding = Recoding { recoder: self, bucket, route, progress };
        self.obstacles.check_ready(bucket, route).await?;
        let (small, large) = outside.into_iter().partition(|cargo| cargo.is_small(self.host.sizes()));
        let unread = recoding.move_small(small).await?;
        let failure = recoding.move_large(large).await?.or(unread);
        let Some((_, left)) = self.outside(bucket, versions).await? else { return Ok(Remainder::default()) };
        Ok(Remainder {
            versions: left.into_iter().map(|cargo| cargo.version).collect(),
            obstacle: failure.map(Obstacle::Failed),
        })
    }

    /// The route into the bucket's pool, and those of `versions` that are outside it, if there are any.
    async fn outside<'a>(&self, name: &'a str, versions: &[VersionKey]) -> Result<Option<(Route<'a>, Vec<Cargo>)>> {
        let Some(bucket) = self.metadata.get(&BUCKETS.at(&name.to_owned())).await? else { return Ok(None) };
        let mut outside = self.driver.mover.find(versions).await?;
        outside.retain(|cargo| cargo.record.is_outside(bucket.record.pool));
        Ok((!outside.is_empty()).then_some((Route::recode(name, &bucket.record), outside)))
    }
}

impl Terms for Recoding<'_> {
    async fn check_ready(&self) -> Result<()> {
        self.recoder.obstacles.check_ready(self.bucket, self.route).await.map_err(|obstacle| obstacle.failure().clone())
    }

    fn count(&self, bytes: u64) {
        self.progress.add_done(bytes);
    }
}

impl Recoding<'_> {
    /// The inner failure says why some of the shipment could not be read.
    async fn move_shipment(&self, shipment: &[Cargo]) -> Result<Option<Failure>> {
        match self.recoder.driver.drive(self.route, shipment, self).await {
            Ok(arrival) => Ok(arrival.unread),
            Err(Setback::Postponed) => Ok(None),
            Err(Setback::Failed(failure)) => Err(failure),
        }
    }

    /// All of the bucket's objects leave a stripe together, so that it is read once and its space comes back at once.
    async fn move_small(&self, small: Vec<Cargo>) -> Result<Option<Failure>, Obstacle> {
        let driver = &self.recoder.driver;
        let mut by_stripe = BTreeMap::<StripeId, Vec<Cargo>>::new();
        for cargo in small {
            let Some(first) = extents::stripes(&cargo.from).next() else { continue };
            by_stripe.entry(first).or_default().push(cargo);
        }
        let mut filler = driver.mover.pack_filler(self.route.pool).await?;
        let mut unread = None;
        for (stripe, mut chosen) in by_stripe {
            let mut members = driver.mover.members(stripe).await?;
            members.retain(|it| it.version.bucket == self.bucket && it.record.is_outside(self.route.pool));
            let member_versions = HashSet::<&VersionKey>::from_iter(members.iter().map(|it| &it.version));
            chosen.retain(|cargo| !member_versions.contains(&cargo.version));
            for cargo in members.into_iter().chain(chosen) {
                if let Some(shipment) = filler.add(cargo) {
                    unread = self.move_shipment(&shipment).await?.or(unread);
                }
            }
        }
        if let Some(shipment) = filler.take() {
            unread = self.move_shipment(&shipment).await?.or(unread);
        }
        Ok(unread)
    }

    /// The inner failure is that of one object, which holds up no other.
    async fn move_large(&self, large: Vec<Cargo>) -> Result<Option<Failure>, Obstacle> {
        let move_one = async |cargo: &Cargo| {
            // Nothing is begun while others wait, and those run to their end, since they may be half done.
            self.recoder.obstacles.check_ready(self.bucket, self.route).await?;
            let blame = |it: Failure| Failure { message: format!("cannot move {:?}: {it}", cargo.version.key), ..it };
            Ok::<_, Obstacle>(self.move_shipment(std::slice::from_ref(cargo)).await.err().map(blame))
        };
        let moves = Vec::from_iter(large.iter().map(move_one));
        let outcomes: Vec<_> = stream::iter(moves).buffer_unordered(LARGE_MOVES_AT_ONCE).collect().await;
        outcomes.into_iter().try_fold(None, |failure, outcome| Ok(outcome?.or(failure)))
    }
}
