//! Stripe records, and the two things that change with them in the same commit: the census, which
//! counts each group's stripes by the slots that they are owed, and the index of debts.

use tamarack_code::SlotSet;
use tamarack_metadata::tables::{CENSUS, DEBTS, STRIPES};
use tamarack_metadata::{Metadata, Plan, Stored, Transaction};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::slots_to_wire;
use tamarack_rpc::store::StripeRecord;

use crate::Result;

/// A stripe as the metadata has it.
#[derive(Debug, Clone)]
pub struct Stripe {
    /// Its id.
    pub id: StripeId,
    stored: Stored<StripeRecord>,
    owed: SlotSet,
}

/// The stripes of one group that are owed the same slots. One plan repairs them all.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Class {
    /// Their group.
    pub group: u32,
    /// The slots whose shard is known to be missing.
    pub owed: SlotSet,
    /// How many there are.
    pub stripes: u64,
}

impl Stripe {
    /// Fails if the record does not say what is owed.
    pub fn new(id: StripeId, stored: Stored<StripeRecord>) -> Result<Self> {
        let StripeRecord { owed, checksums, .. } = &stored.record;
        let owed = SlotSet::from_bytes(owed).filter(|owed| owed.iter().all(|slot| slot < checksums.len()));
        let damaged = || ErrorKind::Internal.because(format!("the record of stripe {id} is damaged"));
        Ok(Self { id, owed: owed.ok_or_else(damaged)?, stored })
    }

    /// Its record.
    pub fn record(&self) -> &StripeRecord {
        &self.stored.record
    }

    /// For [`Topology::share`](crate::Topology::share).
    pub fn entry(&self) -> (StripeId, &StripeRecord) {
        (self.id, self.record())
    }

    /// The slots whose shard is known to be missing.
    pub fn owed(&self) -> SlotSet {
        self.owed
    }

    /// Records a new stripe.
    pub fn insert(transaction: &mut Transaction, id: StripeId, record: &StripeRecord, owed: SlotSet) {
        transaction.put(&STRIPES.at(&id), &StripeRecord { owed: slots_to_wire(owed), ..record.clone() });
        enter_class(transaction, id, owed);
    }

    /// Removes the record. The transaction fails if that has changed since it was read.
    pub fn remove(&self, transaction: &mut Transaction) {
        let place = STRIPES.at(&self.id);
        transaction.check(&place, Some(&self.stored)).delete(&place);
        leave_class(transaction, self.id, self.owed);
    }

    /// Changes what it is owed. The transaction fails if the record has changed, so a deleted stripe never returns.
    pub fn set_owed(&self, transaction: &mut Transaction, owed: SlotSet) {
        let (place, record) = (STRIPES.at(&self.id), self.record().clone());
        transaction
            .check(&place, Some(&self.stored))
            .put(&place, &StripeRecord { owed: slots_to_wire(owed), ..record });
        leave_class(transaction, self.id, self.owed);
        enter_class(transaction, self.id, owed);
    }
}

fn enter_class(transaction: &mut Transaction, id: StripeId, owed: SlotSet) {
    transaction.add(&CENSUS.at(&(id.group, owed)), 1);
    if !owed.is_empty() {
        transaction.put_number(&DEBTS.at(&((id.group, owed), id)), 1);
    }
}

fn leave_class(transaction: &mut Transaction, id: StripeId, owed: SlotSet) {
    transaction.add(&CENSUS.at(&(id.group, owed)), -1);
    if !owed.is_empty() {
        transaction.delete(&DEBTS.at(&((id.group, owed), id)));
    }
}

/// Those of these stripes that exist.
pub async fn read(metadata: &Metadata, ids: &[StripeId]) -> Result<Vec<Stripe>> {
    let records = metadata.get_many(&ids.iter().map(|id| STRIPES.at(id)).collect::<Vec<_>>()).await?;
    ids.iter().zip(records).filter_map(|(id, stored)| Some(Stripe::new(*id, stored?))).collect()
}

/// Removes the records of these stripes, in one commit. Their shards stay.
pub async fn forget(metadata: &Metadata, ids: &[StripeId]) -> Result<()> {
    let plan = |_| async {
        let mut transaction = Transaction::new();
        read(metadata, ids).await?.iter().for_each(|stripe| stripe.remove(&mut transaction));
        Ok(Plan::new(transaction, ()))
    };
    metadata.transact(plan).await
}

/// Every class that has a stripe.
pub async fn census(metadata: &Metadata) -> Result<Vec<Class>> {
    let counts = metadata.all(CENSUS.scan()).await?;
    Ok(counts.into_iter().map(|((group, owed), stripes)| Class { group, owed, stripes }).collect())
}

/// The first `limit` stripes after `after` of a class that is owed shards.
pub async fn debtors(
    metadata: &Metadata,
    class: &Class,
    after: Option<StripeId>,
    limit: usize,
) -> Result<Vec<StripeId>> {
    let mut debts = DEBTS.under(&(class.group, class.owed));
    if let Some(after) = after {
        debts.skip_past(&((class.group, class.owed), after));
    }
    Ok(metadata.page(&mut debts, limit).await?.into_iter().map(|((_, id), _)| id).collect())
}

#[cfg(test)]
mod tests {
    use tamarack_metadata::Value;

    use super::*;

    #[test]
    fn a_debt_that_does_not_parse_is_an_error_and_not_no_debt() {
        let stripe = |owed: &[u8]| {
            let record = StripeRecord { owed: owed.to_vec().into(), checksums: vec![0; 15], ..StripeRecord::default() };
            Stripe::new(StripeId::default(), StripeRecord::from_stored(tamarack_rpc::record::encode(&record)).unwrap())
        };
        assert_eq!(stripe(&[0b101]).unwrap().owed(), SlotSet::from_iter([0, 2]));
        assert!(stripe(&[1; 100]).is_err() && stripe(&[0, 0, 1]).is_err());
    }
}
