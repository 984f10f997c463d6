//! Changes to sled that a crash leaves whole or not at all.
//!
//! sled's own batches take a lock that all its databases in the process share, and that it also holds while it waits
//! for a disk. One hung disk would stop them all. Nodes that share a process therefore never use those batches, which
//! leaves that lock switched off. They store the batch as a record, make its changes one by one, and remove the record.
//! After a crash sled has a prefix of those steps, and the next start makes the rest.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use prost::Message;
use sled::Tree;
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::store::{Change, IndexBatch};

use super::blocks;

/// sled's memory grows without bound once values are larger than this.
pub(super) const VALUE_BYTES: usize = blocks::BLOCK_BYTES;
const PENDING: &[u8] = b"p";
/// sled gives each 512 KiB of its log to one of seven threads that the whole process shares, and does not wait. A node
/// that went on writing to a hung disk would take them all.
const UNFLUSHED_BYTES: usize = 256 << 10;

/// A value for each key, or `None` to remove it.
#[derive(Debug, Clone, Default)]
pub(super) struct Batch(BTreeMap<Bytes, Option<Bytes>>);

impl Batch {
    pub(super) fn insert(&mut self, key: &[u8], value: &[u8]) {
        self.0.insert(Bytes::copy_from_slice(key), Some(Bytes::copy_from_slice(value)));
    }

    pub(super) fn remove(&mut self, key: &[u8]) {
        self.0.insert(Bytes::copy_from_slice(key), None);
    }

    /// For a node that has its process to itself.
    pub(super) fn apply_at_once(self, tree: &Tree) -> sled::Result<()> {
        let mut batch = sled::Batch::default();
        for (key, value) in self.0 {
            match value {
                Some(value) => batch.insert(&key[..], &value[..]),
                None => batch.remove(&key[..]),
            }
        }
        tree.apply_batch(batch)
    }

    /// `unflushed` counts bytes from one batch to the next.
    pub(super) fn apply_in_steps(self, tree: &Tree, unflushed: &AtomicUsize) -> sled::Result<()> {
        for step in self.steps() {
            take(tree, &step)?;
            if unflushed.fetch_add(step.encoded_len(), Relaxed) >= UNFLUSHED_BYTES {
                unflushed.store(0, Relaxed);
                tree.flush()?;
            }
        }
        Ok(())
    }

    fn steps(self) -> Vec<Change> {
        // Reads go on meanwhile. A shard's bytes sort after its record, so in this order no record lacks its bytes.
        let changes = self.0.into_iter().map(|(key, value)| Change { key, value });
        let (insertions, removals): (Vec<_>, Vec<_>) = changes.partition(|change| change.value.is_some());
        let entry = IndexBatch { changes: insertions.into_iter().rev().chain(removals).collect() };
        if entry.changes.len() <= 1 {
            return entry.changes;
        }
        let mut record = entry.encode_to_vec();
        record.extend(crc64(&record).to_be_bytes());
        let record = Bytes::from(record);
        let part = |(index, part): (u32, &[u8])| Change {
            key: [PENDING, &index.to_be_bytes()].concat().into(),
            value: Some(record.slice_ref(part)),
        };
        let parts: Vec<Change> = (0..).zip(record.chunks(VALUE_BYTES)).map(part).collect();
        let removals = parts.iter().map(|part| Change { key: part.key.clone(), value: None }).collect();
        [parts, entry.changes, removals].concat()
    }
}

fn take(tree: &Tree, Change { key, value }: &Change) -> sled::Result<()> {
    value.as_ref().map_or_else(|| tree.remove(key), |value| tree.insert(key, &value[..])).map(drop)
}

/// Finishes the batch that a crash has cut short, if there is one. If its record is not whole, none of it was done, or all.
pub(super) fn finish_pending(tree: &Tree) -> sled::Result<()> {
    let parts: Vec<_> = tree.scan_prefix(PENDING).collect::<sled::Result<_>>()?;
    let record: Vec<u8> = parts.iter().flat_map(|(_, part)| part.iter().copied()).collect();
    let whole = record.split_last_chunk().filter(|(entry, checksum)| crc64(entry).to_be_bytes() == **checksum);
    let entry = whole.and_then(|(entry, _)| IndexBatch::decode(entry).ok());
    entry.iter().flat_map(|entry| &entry.changes).try_for_each(|change| take(tree, change))?;
    parts.into_iter().try_for_each(|(key, _)| tree.remove(key).map(drop))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crash_after_any_step_leaves_all_of_a_batch_or_none() {
        let database = sled::Config::new().temporary(true).open().unwrap();
        let mut batch = Batch::default();
        batch.remove(b"gone");
        batch.insert(b"kept", b"");
        (0..3).for_each(|part| batch.insert(&[b'v', part], &[part; VALUE_BYTES]));
        let (steps, mut outcomes) = (batch.steps(), Vec::new());
        for taken in 0..=steps.len() {
            let tree = database.open_tree(taken.to_string()).unwrap();
            ["gone", "kept"].iter().for_each(|key| drop(tree.insert(key, "old").unwrap()));
            steps[..taken].iter().for_each(|step| take(&tree, step).unwrap());
            finish_pending(&tree).unwrap();
            outcomes.push(tree.iter().map(|entry| entry.unwrap().1.len()).collect::<Vec<_>>());
        }
        outcomes.dedup();
        assert_eq!(outcomes, [vec![3, 3], vec![0, VALUE_BYTES, VALUE_BYTES, VALUE_BYTES]]);
    }
}
