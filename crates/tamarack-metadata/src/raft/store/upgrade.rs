//! Turns the sled database of a coordinator of format 1 or 2 into the first snapshot of a group of which it is the only
//! voter. The other coordinators then join it.
//!
//! The new file gets its name only once it is whole, and sled's files go only after that. So a start that is killed at
//! any point leaves either all the old records or all the new ones in force.

use std::fs;
use std::io;
use std::path::Path;

use bytes::Bytes;
use tamarack_disk::{DataDirectory, Database, DiskError, sync_path};
use tamarack_host::Host;
use tamarack_rpc::checksum::entry_digest;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::ids::successor;
use tamarack_rpc::internal::KeyRange;
use tamarack_rpc::record::{self, FORMAT};
use tamarack_rpc::store::{Change, FormerState};

use super::apply::Charter;
use super::directory::{RECORDS_FILE, RECORDS_TUNING, draft_path};
use super::fuse::Fuse;
use super::volume::RedbFile;
use crate::migration::Migration;
use crate::tables::{BEATS, CLUSTER_ID, LEASE, POOLS, SESSIONS};
use crate::{Entry, Records, Result, Transaction};

const SLED_FOLDER: &str = "sled";
const SLED_CACHE_BYTES: u64 = 32 << 20;
const MIGRATED_BYTES_AT_ONCE: usize = 1 << 20;
/// The key, in sled's default tree, of the name of the tree in use.
const CURRENT_TREE: &str = "current";
const FIRST_TREE: &[u8] = b"metadata";
// The records that only those formats have.
const STATE_KEY: &[u8] = b"j";
const DIGEST_KEY: &[u8] = b"h";
const FORMAT_KEY: &[u8] = b"Cformat";

/// It does nothing to a directory that is new, or has been upgraded.
pub(super) fn upgrade(directory: &DataDirectory, name: &str) -> Result<(), DiskError> {
    let (path, sled) = (directory.path(), directory.path().join(SLED_FOLDER));
    let at = |cause: io::Error| DiskError::Io { path: path.to_owned(), cause };
    if sled.is_dir() && !path.join(RECORDS_FILE).exists() {
        tracing::info!(format = FORMAT, "upgrading the metadata");
        let database = Database::open(&sled, SLED_CACHE_BYTES)?;
        let damaged = |failure: Failure| DiskError::Damaged { path: sled.clone(), reason: failure.message };
        let old = Tree::open(database.sled()).map_err(damaged)?;
        let draft = draft_path(path);
        let has_cluster = convert(&old, &draft, name).map_err(|failure| at(io::Error::other(failure.message)))?;
        directory.raise_format(FORMAT).map_err(at)?;
        let settled = if has_cluster { fs::rename(&draft, path.join(RECORDS_FILE)) } else { fs::remove_file(&draft) };
        settled.and_then(|()| sync_path(path)).map_err(at)?;
    }
    directory.raise_format(FORMAT).map_err(at)?;
    if sled.is_dir() {
        // Renamed first, so that half of it is never taken for a database. Drafts are removed at each start.
        let leftover = draft_path(path);
        fs::rename(&sled, &leftover).and_then(|()| sync_path(path)).map_err(at)?;
        fs::remove_dir_all(leftover).map_err(at)?;
    }
    Ok(())
}

/// Returns whether the records are those of a cluster. A coordinator that had formed none starts empty.
fn convert(old: &Tree, path: &Path, name: &str) -> Result<bool> {
    let new = RedbFile::open(path, RECORDS_TUNING, &Fuse::default())?;
    new.fill_from(old)?;
    // The last batch may have been acknowledged without having been applied.
    let state: FormerState = old.get(STATE_KEY)?.map(|it| record::decode(&it)).transpose()?.unwrap_or_default();
    let mut changes = [state.pending.unwrap_or_default().changes, state.pending_local].concat();
    changes.extend([STATE_KEY, DIGEST_KEY, FORMAT_KEY].map(|key| Change { key: key.into(), value: None }));
    new.write(changes, false)?;
    migrate_records(&new)?;

    let (records, mut ending): (&dyn Records, _) = (&*new.view(), Transaction::new());
    for session in records.entries(SESSIONS.scan()) {
        let (id, _) = session?;
        ending.delete(&SESSIONS.at(&id)).delete(&BEATS.at(&id)).delete(&LEASE);
    }
    // The history goes on from the old position, so that nodes which have seen a later one still expose an old copy.
    let charter = Charter::new(&Host::real(), name, state.position + 1);
    new.write([records.changes_of(ending)?, charter.changes(records)?].concat(), true)?;
    Ok(records.read(&CLUSTER_ID)?.is_some())
}

fn migrate_records(file: &RedbFile) -> Result<()> {
    let pools = <dyn Records>::page(&*file.view(), POOLS.scan().range, usize::MAX)?;
    let migration = Migration::new(pools.into_iter().map(|(key, _)| key));
    let mut start = Bytes::new();
    loop {
        let run = <dyn Records>::run_from(&*file.view(), start, MIGRATED_BYTES_AT_ONCE)?;
        let Some(last) = run.last() else { return Ok(()) };
        start = successor(&last.key).into();
        let mut changes = Vec::new();
        for Change { key, value } in run {
            changes.extend(migration.convert(&key, &value.unwrap_or_default())?);
        }
        file.write(changes, false)?;
    }
}

struct Tree(sled::Tree);

fn unreadable(error: sled::Error) -> Failure {
    ErrorKind::Internal.because(error.to_string())
}

impl Tree {
    /// sled passes over a part of its log that fails a checksum, and opens with what is left. Format 2 kept a digest of
    /// the records to show that up.
    fn open(sled: &sled::Db) -> Result<Self> {
        let name = sled.get(CURRENT_TREE).map_err(unreadable)?;
        let tree = Self(sled.open_tree(name.as_deref().unwrap_or(FIRST_TREE)).map_err(unreadable)?);
        let mut sum = 0u64;
        for entry in tree.range(KeyRange::default()) {
            let (key, value) = entry?;
            if key != STATE_KEY && key != DIGEST_KEY {
                sum = sum.wrapping_add(entry_digest(&key, &value));
            }
        }
        let is_whole = match tree.get(DIGEST_KEY)? {
            Some(digest) => record::decode_number(&digest)? == sum,
            None => tree.get(FORMAT_KEY)?.is_none(),
        };
        let lost = || ErrorKind::Internal.because("its records do not match their digest, so some are lost or changed");
        is_whole.then_some(tree).ok_or_else(lost)
    }
}

impl Records for Tree {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(self.0.get(key).map_err(unreadable)?.map(Bytes::from_owner))
    }

    fn range(&self, range: KeyRange) -> Box<dyn Iterator<Item = Result<Entry>> + '_> {
        let owned = |(key, value)| (Bytes::from_owner(key), Bytes::from_owner(value));
        let entries = self.0.range(&range.start[..]..).map(move |entry| entry.map(owned).map_err(unreadable));
        Box::new(entries.take_while(move |entry| entry.as_ref().map_or(true, |(key, _)| range.admits(key))))
    }
}
