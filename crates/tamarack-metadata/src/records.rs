//! Records on this machine, which can be read without waiting, and what a batch makes of them.

use std::collections::BTreeMap;
use std::ops::Bound;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::RwLock;
use tamarack_rpc::internal::KeyRange;
use tamarack_rpc::record;
use tamarack_rpc::store::Change;

use crate::key::Key;
use crate::table::{Address, Entry, Scan, Value};
use crate::transaction::Write;
use crate::{Result, Transaction};

/// An ordered map with one writer at a time.
#[async_trait]
pub trait Records: Send + Sync {
    /// The value of a key.
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>>;

    /// The entries in `range`, in order.
    fn range(&self, range: KeyRange) -> Box<dyn Iterator<Item = Result<Entry>> + '_>;

    /// The first `limit` of those, without holding up other tasks.
    async fn scan(&self, range: KeyRange, limit: usize) -> Result<Vec<Entry>>;

    /// Makes the changes in order. A crash leaves all of them or none.
    fn apply(&self, changes: Vec<Change>) -> Result<()>;
}

/// What a batch would do.
pub struct Resolved {
    /// For each transaction, whether its checks hold.
    pub outcomes: Vec<bool>,
    /// The last value that those give each key.
    pub changes: Vec<Change>,
    /// Whether one of those must be journalled.
    pub journalled: bool,
}

impl dyn Records + '_ {
    /// One value.
    pub fn read<V: Value>(&self, address: &Address<V>) -> Result<Option<V::Read>> {
        self.get(&address.key)?.map(V::from_stored).transpose()
    }

    /// Each key and value in `scan`.
    pub fn entries<K: Key, V: Value>(&self, scan: Scan<K, V>) -> impl Iterator<Item = Result<(K, V::Read)>> {
        self.range(scan.range.clone()).map(move |entry| scan.decode(entry?))
    }

    /// Tries each transaction in turn, as if those before it had been applied. It changes nothing.
    pub fn resolve(&self, batch: &[Transaction]) -> Result<Resolved> {
        let (mut outcomes, mut values) = (Vec::new(), BTreeMap::new());
        let current = |values: &BTreeMap<Bytes, Option<Bytes>>, key: &Bytes| match values.get(key) {
            Some(value) => Ok(value.clone()),
            None => self.get(key),
        };
        for transaction in batch {
            let mut holds = true;
            for (key, expected) in &transaction.checks {
                holds = holds && current(&values, key)? == *expected;
            }
            outcomes.push(holds);
            for (key, write) in transaction.writes.iter().filter(|_| holds) {
                let value = match write {
                    Write::Put(value) => Some(value.clone()),
                    Write::Delete => None,
                    Write::Add(amount) => {
                        let old = current(&values, key)?.map_or(Ok(0), |value| record::decode_number(&value))?;
                        Some(old.wrapping_add_signed(*amount)).filter(|sum| *sum != 0).map(record::encode_number)
                    }
                };
                values.insert(key.clone(), value);
            }
        }
        let journalled = batch.iter().zip(&outcomes).any(|(transaction, holds)| transaction.journalled && *holds);
        Ok(Resolved {
            outcomes,
            changes: values.into_iter().map(|(key, value)| Change { key, value }).collect(),
            journalled,
        })
    }

    /// Applies a transaction that has no checks.
    pub(crate) fn write(&self, transaction: Transaction) -> Result<()> {
        self.apply(self.resolve(&[transaction])?.changes)
    }
}

/// Records in memory.
#[derive(Debug, Default)]
pub struct Memory(RwLock<BTreeMap<Bytes, Bytes>>);

impl Clone for Memory {
    fn clone(&self) -> Self {
        Self(RwLock::new(self.0.read().clone()))
    }
}

impl Memory {
    fn page(&self, range: &KeyRange, limit: usize) -> Vec<Entry> {
        let records = self.0.read();
        let entries = records.range::<[u8], _>((Bound::Included(&range.start[..]), Bound::Unbounded));
        let entries = entries.take_while(|(key, _)| range.admits(key)).take(limit);
        entries.map(|(key, value)| (key.clone(), value.clone())).collect()
    }
}

#[async_trait]
impl Records for Memory {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(self.0.read().get(key).cloned())
    }

    fn range(&self, range: KeyRange) -> Box<dyn Iterator<Item = Result<Entry>> + '_> {
        Box::new(self.page(&range, usize::MAX).into_iter().map(Ok))
    }

    async fn scan(&self, range: KeyRange, limit: usize) -> Result<Vec<Entry>> {
        Ok(self.page(&range, limit))
    }

    fn apply(&self, changes: Vec<Change>) -> Result<()> {
        let mut records = self.0.write();
        for Change { key, value } in changes {
            match value {
                Some(value) => records.insert(key, value),
                None => records.remove(&key),
            };
        }
        Ok(())
    }
}
