//! At each start the index is compared with itself and with the segment files.
//!
//! sled passes over a part of its log that it cannot read, and a disk may be mounted late. Either
//! would otherwise make good shards look like dead space, which compaction deletes.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use tamarack_disk::{Database, create_directory, is_limit, sync_path};
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::store::{IndexSeal, ShardRecord};

use super::condition::Watchdog;
use super::contents::Contents;
use super::error::StoreError;
use super::options::StoreOptions;
use super::reader::{Finding, Flaw};
use super::segment::{self, Position, Segments};
use super::shard::{Shard, is_counted};
use super::shared::Shared;
use super::{doubt, entry};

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

/// Opens what the store holds, checks it, and commits what the checks have found.
pub(super) fn open(database: Database, options: StoreOptions, shared: &Arc<Shared>) -> Result<Contents, StoreError> {
    let reader = shared.reader.read().clone();
    reader.index.finish_pending()?;
    let totals = reader.index.totals()?;
    let seal = totals.map_or(options.salvage.then(IndexSeal::default), |totals| totals.seal);
    let segments = Segments::open(Arc::clone(&reader.segments), seal.map_or(0, |seal| seal.segment))?;
    if totals.is_none() && !segments.usage.is_empty() && !options.salvage {
        // sled opens a log that it cannot read at all as an empty database.
        return Err(StoreError::Failed("it is empty, though there are segment files".into()));
    }
    let mut contents = Contents::new(database, segments, totals.unwrap_or_default(), options, Arc::clone(shared));
    take_stock(&mut contents, seal, options.accept_loss, &shared.writing)?;
    Ok(contents)
}

/// Where each segment file ended when the store opened, in order.
struct FileEnds(Vec<Position>);

impl FileEnds {
    fn of(segments: &Segments) -> Self {
        Self(segments.usage.iter().map(|(&segment, usage)| Position { segment, offset: usage.length }).collect())
    }

    /// What can be seen to be wrong with a shard without reading it.
    fn flaw(&self, key: &[u8], record: ShardRecord) -> Option<Flaw> {
        match self.0.binary_search_by_key(&record.segment, |end| end.segment) {
            _ if record.segment == 0 => None,
            Err(_) => Some(Flaw::MissingFile),
            Ok(at) => (self.0[at].offset < record.offset + entry::length(key, record)).then_some(Flaw::ShortFile),
        }
    }
}

/// What one pass over the index has found.
#[derive(Default)]
struct Census {
    /// Shards of objects that lie in segment files.
    spilled: u64,
    /// Those of them whose file is missing, unless the operator has accepted that loss before.
    missing: u64,
    /// The last segment of those.
    last_missing_segment: u64,
    /// Shards whose file is missing or too short, and that are not yet in doubt.
    flawed: u64,
}

/// Counts every shard of the index. Up to `excused_segment`, the operator has accepted the loss of the shards in doubt.
fn count_shards(contents: &mut Contents, files: &FileEnds, excused_segment: u64) -> Result<Census, StoreError> {
    let mut census = Census::default();
    for shard in contents.reader().index.records() {
        let (key, record) = shard?;
        contents.recount(&key, record);
        let flaw = files.flaw(&key, record);
        census.spilled += u64::from(record.segment != 0 && is_counted(&key));
        census.flawed += u64::from(!record.doubted && flaw.is_some());
        let excused = record.doubted && record.segment <= excused_segment;
        if !excused && is_counted(&key) && matches!(flaw, Some(Flaw::MissingFile)) {
            census.missing += 1;
            census.last_missing_segment = census.last_missing_segment.max(record.segment);
        }
    }
    Ok(census)
}

/// `stored` is the seal that was found with the totals.
fn take_stock(
    contents: &mut Contents,
    stored: Option<IndexSeal>,
    accept_loss: bool,
    watchdog: &Watchdog,
) -> Result<(), StoreError> {
    let files = FileEnds::of(&contents.segments);
    let mut excused_segment = stored.map_or(0, |seal| seal.excused_segment);
    let Census { spilled, missing, last_missing_segment, flawed } = count_shards(contents, &files, excused_segment)?;
    if accept_loss {
        excused_segment = excused_segment.max(last_missing_segment);
    } else if missing > 0 && missing * 2 >= spilled {
        return Err(StoreError::FilesMissing { missing, spilled });
    }

    let index = &contents.reader().index;
    let mut digest = index.digest()?;
    let mut seen = stored.as_ref().map(Position::of_seal);
    let index_damaged = stored.is_some_and(|stored| stored.digest != digest);
    if index_damaged {
        tracing::warn!("sled has lost some of the index; searching the segment files for its shards");
        index.relink()?;
        digest = index.digest()?;
        seen = Some(Position::default());
    }
    let end = files.0.last().copied().unwrap_or_default().max(seen.unwrap_or_default());
    let seen = seen.unwrap_or(end);
    // Until the search is over, the seal must send the next start back to the same place.
    contents.set_seal(IndexSeal { digest, segment: seen.segment, offset: seen.offset, excused_segment });

    if flawed > 0 {
        for shard in contents.reader().index.records() {
            let (key, record) = shard?;
            let finding = files.flaw(&key, record).map(|flaw| Finding { key, record, flaw: Some(flaw) });
            doubt::judge(contents, finding.as_slice())?;
        }
    }
    for file_end in files.0.iter().filter(|file_end| **file_end > seen) {
        let start = seen.max(Position { segment: file_end.segment, offset: 0 });
        if let Some(reason) = search(contents, start, file_end.offset, index_damaged)? {
            keep_aside(&contents.reader().segments, start.segment, &reason)?;
        }
    }
    while doubt::recheck(contents, watchdog)? {}
    contents.advance_seal(end);
    contents.store_totals()?;
    contents.commit()
}

/// Salvages the shards in one file, from `start` on. If the file may hold more that cannot be found, returns why.
fn search(
    contents: &mut Contents,
    start: Position,
    file_bytes: u64,
    index_damaged: bool,
) -> Result<Option<String>, StoreError> {
    let file = File::open(segment::path_of(&contents.reader().segments, start.segment));
    let unseen_bytes = (file_bytes - start.offset) as usize;
    match file.and_then(|file| Ok((entry::read_at(&file, start.offset, unseen_bytes)?, file))) {
        Ok((bytes, file)) => {
            // Bytes that are no entry are normally a write that a crash tore, which was never acknowledged. They count as
            // damage if a sound entry seems to follow them, or if the index has lost records and so cannot say.
            let rest = salvage(contents, &file, start, &bytes)?;
            let is_damage = rest.iter().any(|byte| *byte != 0) && (index_damaged || hides_an_entry(rest));
            Ok(is_damage.then(|| "a header in it is damaged".into()))
        }
        Err(error) if is_limit(&error) => Err(error.into()),
        Err(error) => Ok(Some(error.to_string())),
    }
}

/// Indexes the sound entries of a file from `start` on, unless a sound copy is on record. After
/// a crash they are the latest writes. An audit deletes those that were never acknowledged. Returns the rest
/// of `bytes`, from where they made no sense.
fn salvage<'a>(contents: &mut Contents, file: &File, start: Position, bytes: &'a [u8]) -> Result<&'a [u8], StoreError> {
    let segment = start.segment;
    let mut at = 0;
    let mut found = Vec::new();
    // A deleted entry has left zeros. Anything else that is no header ends the search, since
    // what looks like one further on could be a client's bytes.
    while let Some(zeros) = bytes[at..].iter().position(|byte| *byte != 0)
        && let Some((key, record, shard)) = entry::parse(&bytes[at + zeros..])
    {
        let record = ShardRecord { segment, offset: start.offset + (at + zeros) as u64, ..record };
        at += zeros + entry::length(key, record) as usize;
        let key = Bytes::copy_from_slice(key);
        // A shard of the metadata's backup is taken only if the index has a stamp. Without one, nothing says which
        // cluster's backup it is.
        let wanted = (is_counted(&key) || contents.totals().stamp.is_some()) && crc64(shard) == record.checksum;
        if wanted && contents.reader().check(&key, false)?.is_none_or(|(sound, _)| sound.is_none()) {
            found.push((Shard { key, checksum: record.checksum, bytes: Bytes::new(), aligned: false }, record));
        }
    }
    if found.is_empty() {
        return Ok(&bytes[at..]);
    }
    tracing::info!(segment, shards = found.len(), "found shards that the index lacked");
    // The process that wrote them may have died before it synced them.
    file.sync_data().and_then(|()| sync_path(&contents.reader().segments))?;
    contents.insert(found.iter().map(|(shard, record)| (shard, *record))).map(|()| &bytes[at..])
}

/// Gives a file that may hold unindexed shards a second name, which compaction does not remove.
fn keep_aside(directory: &Path, segment: u64, reason: &str) -> io::Result<()> {
    let path = segment::path_of(directory, segment);
    let aside = path.with_extension("set-aside");
    tracing::warn!(file = %aside.display(), reason, "cannot search a segment; delete this copy once the cluster is healthy");
    if !aside.exists() {
        fs::hard_link(path, aside)?;
    }
    sync_path(directory)
}
