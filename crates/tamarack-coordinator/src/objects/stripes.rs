//! Stripe records, and the two things that change with them in the same commit: the census, which
//! counts each group's stripes by the slots that they are owed, and the index of debts.

use tamarack_code::SlotSet;
use tamarack_rpc::ids::{BlobId, StripeId};
use tamarack_rpc::slots_to_wire;
use tamarack_rpc::store::{Blob, StripeRecord};

use crate::metadata::{Stored, Transaction, keys};
use crate::{Coordinator, Result};

/// A stripe as the metadata has it.
#[derive(Debug, Clone)]
pub(crate) struct Stripe {
    pub(crate) id: StripeId,
    stored: Stored<StripeRecord>,
}

/// The stripes of one group that are owed the same slots. One plan repairs them all.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Class {
    pub(crate) group: u32,
    pub(crate) owed: SlotSet,
    pub(crate) stripes: u64,
}

impl Stripe {
    pub(crate) fn new(id: StripeId, stored: Stored<StripeRecord>) -> Self {
        Self { id, stored }
    }

    pub(crate) fn record(&self) -> &StripeRecord {
        &self.stored.record
    }

    /// For [`Topology::share`](crate::cluster::topology::Topology::share).
    pub(crate) fn entry(&self) -> (StripeId, &StripeRecord) {
        (self.id, self.record())
    }

    pub(crate) fn owed(&self) -> SlotSet {
        SlotSet::from_bytes(&self.record().owed).unwrap_or_default()
    }

    pub(crate) fn insert(transaction: &mut Transaction, id: StripeId, record: &StripeRecord, owed: SlotSet) {
        transaction.put(&keys::stripe(id), &StripeRecord { owed: slots_to_wire(owed), ..record.clone() });
        transaction.add(&keys::class(keys::CENSUS, id.group, owed), 1);
        if !owed.is_empty() {
            transaction.put_number(&keys::debt(id, owed), 1);
        }
    }

    /// The transaction fails if the record has changed since it was read.
    pub(crate) fn remove(&self, transaction: &mut Transaction) {
        let (key, owed) = (keys::stripe(self.id), self.owed());
        transaction.check(&key, Some(&self.stored)).delete(&key);
        transaction.add(&keys::class(keys::CENSUS, self.id.group, owed), -1);
        if !owed.is_empty() {
            transaction.delete(&keys::debt(self.id, owed));
        }
    }

    /// As [`remove`](Self::remove), it fails for a stripe that has been deleted meanwhile.
    pub(crate) fn set_owed(&self, transaction: &mut Transaction, owed: SlotSet) {
        self.remove(transaction);
        Self::insert(transaction, self.id, self.record(), owed);
    }
}

/// The stripes of a blob, in order.
pub(crate) fn stripe_ids(blob: &Blob) -> impl Iterator<Item = StripeId> + use<> {
    let (blob, count) = (blob.clone(), blob.size.div_ceil(blob.stripe_bytes.max(1).into()) as u32);
    (0..count).map(move |index| stripe_id(&blob, index))
}

pub(crate) fn stripe_id(blob: &Blob, index: u32) -> StripeId {
    let group = blob.pool + (blob.first_group + index) % blob.group_count.max(1);
    StripeId { group, blob: BlobId::from_bytes(&blob.id).unwrap_or_default(), index }
}

impl Coordinator {
    /// Those of these stripes that exist.
    pub(crate) async fn stripes(&self, ids: &[StripeId]) -> Result<Vec<Stripe>> {
        let records = self.metadata.get_many(ids.iter().map(|id| keys::stripe(*id)).collect()).await?;
        Ok(ids.iter().zip(records).filter_map(|(id, stored)| Some(Stripe::new(*id, stored?))).collect())
    }

    pub(crate) async fn census(&self) -> Result<Vec<Class>> {
        let class = |(key, stripes): (bytes::Bytes, u64)| {
            keys::parse_class(&key).map(|(group, owed)| Class { group, owed, stripes })
        };
        Ok(self.metadata.all_numbers(keys::CENSUS).await?.into_iter().filter_map(class).collect())
    }
}
