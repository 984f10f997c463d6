//! Records on this machine, which can be read without waiting, and what a batch makes of them.

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;
use parking_lot::RwLock;
use tamarack_rpc::internal::KeyRange;
use tamarack_rpc::record;
use tamarack_rpc::store::{Change, Step};

use crate::key::Key;
use crate::table::{Address, Entry, Scan, Value};
use crate::transaction::fingerprint;
use crate::{Result, Transaction};

/// An ordered map.
pub trait Records: Send + Sync {
    /// The value of a key.
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>>;

    /// The entries in `range`, in order.
    fn range(&self, range: KeyRange) -> Box<dyn Iterator<Item = Result<Entry>> + '_>;
}

/// What a batch would do.
pub struct Resolved {
    /// For each transaction, whether its checks hold.
    pub outcomes: Vec<bool>,
    /// The last value that those give each key.
    pub changes: Vec<Change>,
    /// Whether one of those [lasts](Transaction::is_lasting).
    pub lasting: bool,
}

impl dyn Records + '_ {
    /// One value.
    pub fn read<V: Value>(&self, address: &Address<V>) -> Result<Option<V::Read>> {
        self.get(&address.key)?.map(V::from_stored).transpose()
    }

    /// The first `limit` entries in `range`.
    pub fn page(&self, range: KeyRange, limit: usize) -> Result<Vec<Entry>> {
        self.range(range).take(limit).collect()
    }

    /// Each key and value in `scan`.
    pub fn entries<K: Key, V: Value>(&self, scan: Scan<K, V>) -> impl Iterator<Item = Result<(K, V::Read)>> {
        self.range(scan.range.clone()).map(move |entry| scan.decode(entry?))
    }

    /// Tries each transaction in turn, as if those before it had been applied. It changes nothing.
    pub fn resolve(&self, batch: &[Transaction]) -> Result<Resolved> {
        self.resolve_steps(&Vec::from_iter(batch.iter().map(Transaction::to_step)))
    }

    pub(crate) fn resolve_steps(&self, batch: &[Step]) -> Result<Resolved> {
        let (mut outcomes, mut values) = (Vec::new(), BTreeMap::new());
        let current = |values: &BTreeMap<Bytes, Option<Bytes>>, key: &Bytes| match values.get(key) {
            Some(value) => Ok(value.clone()),
            None => self.get(key),
        };
        for step in batch {
            let mut holds = true;
            for check in &step.checks {
                holds = holds && current(&values, &check.key)?.as_ref().map(fingerprint) == check.fingerprint;
            }
            outcomes.push(holds);
            for write in step.writes.iter().filter(|_| holds) {
                let value = match write.add {
                    None => write.put.clone(),
                    Some(amount) => {
                        let old = current(&values, &write.key)?.map_or(Ok(0), |value| record::decode_number(&value))?;
                        Some(old.wrapping_add_signed(amount)).filter(|sum| *sum != 0).map(record::encode_number)
                    }
                };
                values.insert(write.key.clone(), value);
            }
        }
        let lasting = batch.iter().zip(&outcomes).any(|(step, holds)| step.lasting && *holds);
        let changes = values.into_iter().map(|(key, value)| Change { key, value }).collect();
        Ok(Resolved { outcomes, changes, lasting })
    }

    /// What a transaction that has no checks would change.
    pub(crate) fn changes_of(&self, transaction: Transaction) -> Result<Vec<Change>> {
        Ok(self.resolve(&[transaction])?.changes)
    }

    /// About `run_bytes` of the records from `start` on.
    pub(crate) fn run_from(&self, start: Bytes, run_bytes: usize) -> Result<Vec<Change>> {
        let (mut run, mut bytes) = (Vec::new(), 0);
        for entry in self.range(KeyRange { start, end: Bytes::new() }) {
            let (key, value) = entry?;
            bytes += key.len() + value.len();
            run.push(Change { key, value: Some(value) });
            if bytes >= run_bytes {
                break;
            }
        }
        Ok(run)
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
    /// Makes the changes in order.
    pub fn apply(&self, changes: Vec<Change>) {
        let mut records = self.0.write();
        for Change { key, value } in changes {
            match value {
                Some(value) => records.insert(key, value),
                None => records.remove(&key),
            };
        }
    }
}

impl Records for Memory {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(self.0.read().get(key).cloned())
    }

    fn range(&self, range: KeyRange) -> Box<dyn Iterator<Item = Result<Entry>> + '_> {
        let records = self.0.read();
        let entries = records.range::<[u8], _>((Bound::Included(&range.start[..]), Bound::Unbounded));
        let entries = entries.take_while(|(key, _)| range.admits(key));
        Box::new(Vec::from_iter(entries.map(|(key, value)| Ok((key.clone(), value.clone())))).into_iter())
    }
}
