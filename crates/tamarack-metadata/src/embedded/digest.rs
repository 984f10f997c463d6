//! A digest of the records in sled, which changes in the same batch as they do.
//!
//! sled passes over a part of its log that fails a checksum, and opens with what is left. An audit
//! would then take the shards of the records that vanished for garbage.

use std::collections::BTreeMap;

use bytes::Bytes;
use tamarack_rpc::checksum::entry_digest;
use tamarack_rpc::record;
use tamarack_rpc::store::Change;

use crate::tables::{DIGEST, FORMAT, JOURNAL_STATE};

fn share(key: &[u8], value: Option<&[u8]>) -> u64 {
    // The journal's state is large, and changes twice for each commit.
    let counted = key != DIGEST.key && key != JOURNAL_STATE.key;
    value.filter(|_| counted).map_or(0, |value| entry_digest(key, value))
}

fn compute(tree: &sled::Tree) -> sled::Result<u64> {
    tree.iter().try_fold(0u64, |sum, entry| entry.map(|(key, value)| sum.wrapping_add(share(&key, Some(&value)))))
}

/// `None` for a tree that has no digest, as in format 1.
fn stored(tree: &sled::Tree) -> sled::Result<Option<u64>> {
    let damaged = |error: record::RecordError| sled::Error::Unsupported(error.to_string());
    tree.get(&DIGEST.key[..])?.map(|value| record::decode_number(&value).map_err(damaged)).transpose()
}

/// Gives a tree a digest. Nothing else may change it meanwhile.
pub(super) fn start(tree: &sled::Tree) -> sled::Result<()> {
    if stored(tree)?.is_none() {
        tree.insert(&DIGEST.key[..], &record::encode_number(compute(tree)?)[..])?;
    }
    Ok(())
}

/// Whether the records are those that were written.
pub(super) fn holds(tree: &sled::Tree) -> sled::Result<bool> {
    match stored(tree)? {
        Some(digest) => Ok(digest == compute(tree)?),
        // The digest is started before the format is recorded.
        None => Ok(!tree.contains_key(&FORMAT.key)?),
    }
}

/// Applies `changes` atomically. There must be one writer at a time.
pub(super) fn apply(tree: &sled::Tree, changes: impl IntoIterator<Item = Change>) -> sled::Result<()> {
    let last: BTreeMap<Bytes, Option<Bytes>> = changes.into_iter().map(|it| (it.key, it.value)).collect();
    // Every commit begins with this change alone, and as a batch it would cost sled two more writes to the disk.
    if let (1, Some(Some(state))) = (last.len(), last.get(&JOURNAL_STATE.key)) {
        return tree.insert(&JOURNAL_STATE.key[..], &state[..]).map(drop);
    }
    let (mut batch, before) = (sled::Batch::default(), stored(tree)?);
    let mut digest = before;
    for (key, value) in last {
        if let Some(digest) = &mut digest {
            let (old, new) = (share(&key, tree.get(&key)?.as_deref()), share(&key, value.as_deref()));
            *digest = digest.wrapping_sub(old).wrapping_add(new);
        }
        match value {
            Some(value) => batch.insert(&key[..], &value[..]),
            None => batch.remove(&key[..]),
        }
    }
    if let Some(digest) = digest.filter(|_| digest != before) {
        batch.insert(&DIGEST.key[..], &record::encode_number(digest)[..]);
    }
    tree.apply_batch(batch)
}
