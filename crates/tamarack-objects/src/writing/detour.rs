//! Stores one stripe safely: in the group that it was meant for, or for a client, in a stand-in pool if it must.
//!
//! The choice is made for each stripe, so a put outlasts a rack that fails in the middle of it.

use std::sync::Arc;

use bytes::BytesMut;
use tamarack_cluster::{Cluster, Errand, Pin, Shunned, StandIns};
use tamarack_code::Profile;
use tamarack_metadata::tables::GARBAGE;
use tamarack_metadata::{Metadata, Transaction};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::store::{Extent, GarbageRecord, StripeRecord};

use crate::Result;
use crate::foundation::Foundation;
use crate::requester::Requester;
use crate::writing::rota::Rota;
use crate::writing::safety::Scattered;
use crate::writing::scatter::{Miss, Scatterer};

/// Each try that fails rules out some nodes, but a client should not wait for ever while they fail one by one.
const MOST_TRIES: usize = 4;

/// A stripe on its way to the nodes.
pub(crate) struct NewStripe {
    /// Of its blob.
    pub(crate) pin: Arc<Pin>,
    pub(crate) index: u32,
    /// Where it is meant to go.
    pub(crate) rota: Rota,
    pub(crate) record: StripeRecord,
    pub(crate) data: BytesMut,
    pub(crate) requester: Requester,
}

#[derive(Clone)]
pub(crate) struct StripeWriter {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    stand_ins: Arc<StandIns>,
    scatterer: Scatterer,
}

impl StripeWriter {
    pub(crate) fn new(below: &Foundation, stand_ins: Arc<StandIns>, scatterer: Scatterer) -> Self {
        let Foundation { metadata, cluster, .. } = below.clone();
        Self { metadata, cluster, stand_ins, scatterer }
    }

    /// Returns once the stripe is safe on the nodes, with the rota that it went by. It records nothing of it.
    pub(crate) async fn write(&self, stripe: NewStripe) -> Result<(Rota, Scattered)> {
        let NewStripe { pin, index, rota: meant, record, mut data, requester } = stripe;
        let id = |rota: Rota| StripeId { group: rota.group(index), blob: pin.id(), index };
        pin.write_to(meant.pool);
        // Background work replaces what is safe already, and can wait for the pool that it wants.
        if requester.errand != Errand::Client {
            let scattered = self.scatterer.scatter(id(meant), record, data, requester, &mut Shunned::default()).await;
            return Ok((meant, scattered.map_err(|miss| miss.failure)?));
        }
        let topology = self.cluster.serving()?;
        let home = topology.map.pool(meant.pool)?.code.profile();
        let group = topology.map.group(meant.group(index))?;
        let mut shunned = Shunned::default();
        let mut stays_home = group.is_safe(topology.writable(group));
        if !stays_home && shunned.stand_in(&topology, home).is_none() {
            return Err(shunned.refusal(&topology, home));
        }
        let mut abandoned = Vec::new();
        loop {
            let rota = if stays_home { meant } else { self.stand_in_rota(meant, home, &shunned).await? };
            // The collector may delete those shards at any time.
            if abandoned.contains(&id(rota)) {
                return Err(ErrorKind::Unavailable.because("a rack failed while the put was being stored; try again"));
            }
            pin.write_to(rota.pool);
            let Miss { failure, data: unstored } =
                match self.scatterer.scatter(id(rota), record.clone(), data, requester, &mut shunned).await {
                    Ok(scattered) => return Ok((rota, scattered)),
                    Err(miss) => miss,
                };
            let Some(unstored) = unstored else { return Err(failure) };
            self.abandon(id(rota), &pin);
            abandoned.push(id(rota));
            let topology = self.cluster.serving()?;
            if shunned.stand_in(&topology, home).is_none() {
                return Err(if failure.kind == ErrorKind::NoSpace {
                    failure
                } else {
                    shunned.refusal(&topology, home)
                });
            } else if abandoned.len() == MOST_TRIES {
                return Err(failure);
            }
            (stays_home, data) = (false, BytesMut::from(unstored));
        }
    }

    async fn stand_in_rota(&self, meant: Rota, home: Profile, shunned: &Shunned) -> Result<Rota> {
        let pool = self.stand_ins.pool_for(home, shunned).await?;
        let group_count = self.cluster.serving()?.map.pool(pool)?.group_count;
        Ok(Rota { pool, first_group: meant.first_group % group_count, group_count })
    }

    /// Hands the shards of a failed try to the collector. If that cannot be recorded, an audit finds them as orphans.
    fn abandon(&self, id: StripeId, pin: &Arc<Pin>) {
        let only_that_stripe = Extent {
            session: id.blob.session,
            sequence: id.blob.sequence,
            offset: id.index.into(),
            length: 1,
            stripe_bytes: 1,
            pool: id.group,
            first_group: 0,
            group_count: 1,
        };
        let garbage = GarbageRecord { extents: vec![only_that_stripe], unfinished: true };
        let mut transaction = Transaction::new();
        // Audits pass over a pinned blob, so none meets these shards before their record, even if the put ends first.
        transaction.put(&GARBAGE.at(&id.key_if_abandoned()), &garbage).hold(Arc::clone(pin) as _);
        let metadata = self.metadata.clone();
        tokio::spawn(async move { metadata.require(transaction).await });
    }
}
