//! At each start the index is compared with itself and with the segment files.
//!
//! sled passes over a part of its log that it cannot read, and a disk may be mounted late. Either
//! would otherwise make good shards look like dead space, which compaction deletes.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use bytes::Bytes;
use tamarack_disk::{create_directory, is_limit, sync_path};
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::store::{IndexSeal, ShardRecord};

use super::index::Edit;
use super::reader::{Finding, Flaw};
use super::writer::{Writer, is_counted};
use super::{Shard, StoreError, entry, segment};

/// Gives an empty store links to the segment files of one that was set aside, for it to salvage.
pub(crate) fn link_segments(aside: &Path, data: &Path) -> io::Result<()> {
    let to = data.join("segments");
    create_directory(&to)?;
    for file in fs::read_dir(aside.join("segments")).into_iter().flatten() {
        let file = file?;
        fs::hard_link(file.path(), to.join(file.file_name()))?;
    }
    sync_path(&to)
}

/// Whether there seems to be a sound entry somewhere in `bytes`. A client's bytes could be full of headers, so only the first few are tried.
fn hides_an_entry(bytes: &[u8]) -> bool {
    (0..bytes.len())
        .filter_map(|at| entry::parse(&bytes[at..]))
        .take(16)
        .any(|(_, record, shard)| crc64(shard) == record.checksum)
}

impl Writer {
    /// `stored` is the seal that was found with the totals.
    pub(super) fn take_stock(&mut self, stored: Option<IndexSeal>) -> Result<(), StoreError> {
        let files: Vec<(u64, u64)> = self.segments.usage.iter().map(|(id, usage)| (*id, usage.length)).collect();
        let flaw = |key: &[u8], record: ShardRecord| match files.binary_search_by_key(&record.segment, |it| it.0) {
            _ if record.segment == 0 => None,
            Err(_) => Some(Flaw::MissingFile),
            Ok(at) => (files[at].1 < record.offset + entry::length(key, record)).then_some(Flaw::ShortFile),
        };
        let mut excused_segment = stored.map_or(0, |seal| seal.excused_segment);
        let (mut spilled, mut missing, mut last_missing, mut flawed) = (0, 0, 0, 0);
        (self.condition.totals.shards, self.condition.totals.shard_bytes) = (0, 0);
        for shard in self.reader.index.records() {
            let (key, record) = shard?;
            self.segments.retain(&key, record);
            self.count(&key, record, 1);
            spilled += u64::from(record.segment != 0 && is_counted(&key));
            flawed += u64::from(!record.doubted && flaw(&key, record).is_some());
            let excused = record.doubted && record.segment <= excused_segment;
            if !excused && is_counted(&key) && matches!(flaw(&key, record), Some(Flaw::MissingFile)) {
                (missing, last_missing) = (missing + 1, last_missing.max(record.segment));
            }
        }
        if self.options.accept_loss {
            excused_segment = excused_segment.max(last_missing);
        } else if missing > 0 && missing * 2 >= spilled {
            return Err(StoreError::FilesMissing { missing, spilled });
        }

        let (mut digest, mut seen) = (self.reader.index.digest()?, stored.map(|it| (it.segment, it.offset)));
        let index_damaged = stored.is_some_and(|stored| stored.digest != digest);
        if index_damaged {
            tracing::warn!("sled has lost some of the index; searching the segment files for its shards");
            self.reader.index.relink()?;
            (digest, seen) = (self.reader.index.digest()?, Some((0, 0)));
        }
        // Until the search is over, the seal must send the next start back to the same place.
        let end = files.last().copied().unwrap_or_default().max(seen.unwrap_or_default());
        let (segment, offset) = seen.unwrap_or(end);
        self.condition.totals.seal = Some(IndexSeal { digest, segment, offset, excused_segment });

        for shard in (flawed > 0).then(|| self.reader.index.records()).into_iter().flatten() {
            let (key, record) = shard?;
            self.judge(flaw(&key, record).map(|flaw| Finding { key, record, flaw: Some(flaw) }).as_slice())?;
        }
        for &(id, length) in files.iter().filter(|file| **file > (segment, offset)) {
            let start = if id == segment { offset } else { 0 };
            let file = File::open(segment::path_of(&self.reader.segments, id));
            let doubt = match file.and_then(|file| Ok((entry::read_at(&file, start, (length - start) as usize)?, file)))
            {
                Ok((bytes, file)) => {
                    // A rest that is no entry is otherwise a write that a crash tore.
                    let rest = self.salvage(&file, (id, start), &bytes)?;
                    let is_damage = rest.iter().any(|byte| *byte != 0) && (index_damaged || hides_an_entry(rest));
                    is_damage.then(|| "a header in it is damaged".into())
                }
                Err(error) if is_limit(&error) => return Err(error.into()),
                Err(error) => Some(error.to_string()),
            };
            doubt.map(|reason| self.keep_aside(id, &reason)).transpose()?;
        }
        while self.recheck()? {}
        self.advance_seal(end);
        self.apply(Edit::default())?;
        self.commit()
    }

    /// Indexes the sound entries of a file from `start` on, unless a sound copy is on record. After
    /// a crash they are the latest writes. An audit deletes those that were never acknowledged. Returns the rest
    /// of `bytes`, from where they made no sense.
    fn salvage<'a>(
        &mut self,
        file: &File,
        (segment, start): (u64, u64),
        bytes: &'a [u8],
    ) -> Result<&'a [u8], StoreError> {
        let (mut at, mut found) = (0, Vec::new());
        // A deleted entry has left zeros. Anything else that is no header ends the search, since
        // what looks like one further on could be a client's bytes.
        while let Some(zeros) = bytes[at..].iter().position(|byte| *byte != 0)
            && let Some((key, record, shard)) = entry::parse(&bytes[at + zeros..])
        {
            let record = ShardRecord { segment, offset: start + (at + zeros) as u64, ..record };
            at += zeros + entry::length(key, record) as usize;
            let key = Bytes::copy_from_slice(key);
            // An empty index does not say whose backup this is.
            let wanted = (is_counted(&key) || self.condition.totals.stamp.is_some()) && crc64(shard) == record.checksum;
            if wanted && self.reader.check(&key, false)?.is_none_or(|(sound, _)| sound.is_none()) {
                found.push((Shard { key, checksum: record.checksum, bytes: Bytes::new(), aligned: false }, record));
            }
        }
        if found.is_empty() {
            return Ok(&bytes[at..]);
        }
        tracing::info!(segment, shards = found.len(), "found shards that the index lacked");
        // The process that wrote them may have died before it synced them.
        file.sync_data().and_then(|()| sync_path(&self.reader.segments))?;
        self.insert(found.iter().map(|(shard, record)| (shard, *record))).map(|()| &bytes[at..])
    }

    /// Gives a file that may hold unindexed shards a second name, which compaction does not remove.
    fn keep_aside(&self, segment: u64, reason: &str) -> io::Result<()> {
        let path = segment::path_of(&self.reader.segments, segment);
        let aside = path.with_extension("set-aside");
        tracing::warn!(file = %aside.display(), reason, "cannot search a segment; delete this copy once the cluster is healthy");
        if !aside.exists() {
            fs::hard_link(path, aside)?;
        }
        sync_path(&self.reader.segments)
    }
}
