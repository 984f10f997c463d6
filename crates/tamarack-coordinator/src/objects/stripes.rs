//! Stripe records, and the two things that change with them in the same commit: the census, which
//! counts each group's stripes by the slots that they are owed, and the index of debts.

use tamarack_code::SlotSet;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::ids::{BlobId, StripeId};
use tamarack_rpc::internal::KeyRange;
use tamarack_rpc::record::RecordError;
use tamarack_rpc::slots_to_wire;
use tamarack_rpc::store::{Blob, StripeRecord};

use crate::metadata::{Stored, Transaction, keys};
use crate::{Coordinator, Result};

/// A stripe as the metadata has it.
#[derive(Debug, Clone)]
pub(crate) struct Stripe {
    pub(crate) id: StripeId,
    stored: Stored<StripeRecord>,
    owed: SlotSet,
}

/// The stripes of one group that are owed the same slots. One plan repairs them all.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Class {
    pub(crate) group: u32,
    pub(crate) owed: SlotSet,
    pub(crate) stripes: u64,
}

impl Stripe {
    pub(crate) fn new(id: StripeId, stored: Stored<StripeRecord>) -> Result<Self> {
        let StripeRecord { owed, checksums, .. } = &stored.record;
        let owed = SlotSet::from_bytes(owed).filter(|owed| owed.iter().all(|slot| slot < checksums.len()));
        let damaged = || ErrorKind::Internal.because(format!("the record of stripe {id} is damaged"));
        Ok(Self { id, owed: owed.ok_or_else(damaged)?, stored })
    }

    pub(crate) fn record(&self) -> &StripeRecord {
        &self.stored.record
    }

    /// For [`Topology::share`](crate::cluster::topology::Topology::share).
    pub(crate) fn entry(&self) -> (StripeId, &StripeRecord) {
        (self.id, self.record())
    }

    pub(crate) fn owed(&self) -> SlotSet {
        self.owed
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
    let blob = blob.clone();
    (0..stripe_count(&blob)).map(move |place| stripe_id(&blob, place))
}

pub(crate) fn stripe_count(blob: &Blob) -> u32 {
    blob.size.div_ceil(blob.stripe_bytes.max(1).into()) as u32
}

/// The stripe that is `place` from the start of a blob.
pub(crate) fn stripe_id(blob: &Blob, place: u32) -> StripeId {
    let index = blob.first_index + place;
    let group = blob.pool + (blob.first_group + index) % blob.group_count.max(1);
    StripeId { group, blob: BlobId::from_bytes(&blob.id).unwrap_or_default(), index }
}

impl Coordinator {
    /// Those of these stripes that exist.
    pub(crate) async fn stripes(&self, ids: &[StripeId]) -> Result<Vec<Stripe>> {
        let records = self.metadata.get_many(ids.iter().map(|id| keys::stripe(*id)).collect()).await?;
        ids.iter().zip(records).filter_map(|(id, stored)| Some(Stripe::new(*id, stored?))).collect()
    }

    pub(crate) async fn census(&self) -> Result<Vec<Class>> {
        let class = |(key, stripes): (bytes::Bytes, u64)| {
            let (group, owed) = keys::parse_class(&key).ok_or(RecordError::Damaged)?;
            Ok::<_, Failure>(Class { group, owed, stripes })
        };
        self.metadata.all_numbers(keys::CENSUS).await?.into_iter().map(class).collect()
    }

    /// Up to `limit` stripes of a class that is owed shards.
    pub(crate) async fn debtors(&self, class: &Class, limit: usize) -> Result<Vec<Stripe>> {
        let range = KeyRange::of_prefix(&keys::class(keys::DEBTS, class.group, class.owed));
        let debts = self.metadata.backend.scan(range, limit).await?;
        self.stripes(&debts.iter().filter_map(|(key, _)| keys::parse_stripe(key)).collect::<Vec<_>>()).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_debt_that_does_not_parse_is_an_error_and_not_no_debt() {
        let stripe = |owed: &[u8]| {
            let record = StripeRecord { owed: owed.to_vec().into(), checksums: vec![0; 15], ..StripeRecord::default() };
            Stripe::new(StripeId::default(), Stored::decode(tamarack_rpc::record::encode(&record)).unwrap())
        };
        assert_eq!(stripe(&[0b101]).unwrap().owed(), SlotSet::from_iter([0, 2]));
        assert!(stripe(&[1; 100]).is_err() && stripe(&[0, 0, 1]).is_err());
    }
}
