//! Reading and checking shards. What is found here is only evidence, since a delete or a compaction
//! may have run meanwhile. The writer, with which nothing races, has the last word.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use tamarack_code::Fold;
use tamarack_disk::{explain, is_limit};
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::ids::successor;
use tamarack_rpc::internal::{KeyRange, ReadResponse, ScrubResponse, ShardRead};
use tamarack_rpc::limits::DAEMON_MESSAGE_BYTES;
use tamarack_rpc::store::ShardRecord;

use super::backlog::Backlog;
use super::error::StoreError;
use super::index::Index;
use super::{blocks, entry, segment};

#[derive(Clone)]
pub(super) struct Reader {
    pub(super) index: Index,
    pub(super) backlog: Backlog,
    pub(super) segments: Arc<Path>,
}

/// Why a shard that is on record cannot be vouched for.
#[derive(Debug, Clone, thiserror::Error)]
pub(super) enum Flaw {
    #[error("its bytes do not match their checksum")]
    WrongChecksum,
    #[error("its file is missing")]
    MissingFile,
    #[error("its file is too short")]
    ShortFile,
    #[error("its file cannot be read: {0}")]
    Unreadable(String),
}

/// What a check of one whole shard found.
#[derive(Debug, Clone)]
pub(super) struct Finding {
    pub(super) key: Bytes,
    pub(super) record: ShardRecord,
    pub(super) flaw: Option<Flaw>,
}

impl Finding {
    /// Whether the record says otherwise.
    pub(super) fn is_news(&self) -> bool {
        self.flaw.is_some() != self.record.doubted
    }
}

/// Bytes and their checksum.
type Run = (Bytes, u64);

impl Reader {
    /// The backlog is asked first, since records go from there to sled.
    pub(super) fn record(&self, key: &[u8]) -> Result<Option<ShardRecord>, StoreError> {
        self.backlog.record(key).map_or_else(|| self.index.record(key), |record| Ok(Some(record)))
    }

    /// A whole shard, if it is sound, and what was learnt of it. `None` if it is not on record.
    pub(super) fn check(&self, key: &Bytes, from_disk: bool) -> Result<Option<(Option<Bytes>, Finding)>, StoreError> {
        let mut next = self.record(key)?;
        while let Some(record) = next {
            let finding = |flaw| Finding { key: key.clone(), record, flaw };
            let flaw = match self.load(key, record, from_disk)? {
                Ok(bytes) if crc64(&bytes) == record.checksum => return Ok(Some((Some(bytes), finding(None)))),
                Ok(_) => Flaw::WrongChecksum,
                Err(flaw) => flaw,
            };
            // If the shard has moved or gone meanwhile, the failure means nothing.
            next = self.record(key)?;
            if next == Some(record) {
                return Ok(Some((None, finding(Some(flaw)))));
            }
        }
        Ok(None)
    }

    fn load(&self, key: &[u8], record: ShardRecord, from_disk: bool) -> Result<Result<Bytes, Flaw>, StoreError> {
        let whole = 0..record.length as usize;
        if record.segment == 0 {
            return self.index.values(key, &whole).map(Ok);
        }
        let file = segment::open(&self.segments, key, record, from_disk);
        Ok(match file.and_then(|file| entry::read(&file, key, record, &whole)) {
            Ok(bytes) => Ok(bytes),
            Err(error) if is_limit(&error) => return Err(StoreError::Io(explain(&error))),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Err(Flaw::MissingFile),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(Flaw::ShortFile),
            Err(error) => Err(Flaw::Unreadable(error.to_string())),
        })
    }

    /// The answer from only the blocks that hold it, if the shard has such blocks and they are sound.
    fn read_blocks(&self, read: &ShardRead, read_bytes: &mut u64) -> Result<Option<Run>, StoreError> {
        let key = &read.key;
        let Some(record) = self.record(key)?.filter(|it| it.blocks && is_wanted(read, *it)) else { return Ok(None) };
        let Some(runs) = asked_runs(read, record.length as usize) else { return Ok(None) };
        let spans = blocks::spans(record, &runs);
        let loaded = match record.segment {
            0 => {
                let loaded = spans.iter().map(|span| self.index.values(key, span));
                Ok((self.index.table(key, record)?, loaded.collect::<Result<Vec<_>, _>>()?))
            }
            _ => segment::open_for_blocks(&self.segments, record).and_then(|file| {
                let loaded = spans.iter().map(|span| entry::read(&file, key, record, span));
                Ok((entry::read_table(&file, key, record)?, loaded.collect::<io::Result<_>>()?))
            }),
        };
        let Ok((table, loaded)) = loaded else { return Ok(None) };
        *read_bytes += loaded.iter().map(|bytes| bytes.len() as u64).sum::<u64>();
        if !spans.iter().zip(&loaded).all(|(span, bytes)| blocks::matches(&table, span, bytes)) {
            return Ok(None);
        }
        let cut = |run: &Range<usize>| {
            let index = spans.partition_point(|span| span.end < run.end);
            loaded[index].slice(run.start - spans[index].start..run.end - spans[index].start)
        };
        let bytes = if let [run] = &runs[..] { cut(run) } else { Vec::from_iter(runs.iter().map(cut)).concat().into() };
        Ok(Some((bytes.clone(), crc64(&bytes))))
    }

    /// The runs asked for, and what the writer should hear of.
    pub(super) fn read_runs(&self, reads: &[ShardRead]) -> Result<(ReadResponse, Vec<Finding>), StoreError> {
        let (mut response, mut news, mut held_bytes) = (ReadResponse::default(), Vec::new(), 0);
        for read in reads {
            let mut run = self.read_blocks(read, &mut response.read_bytes)?;
            if run.is_none()
                && let Some((shard, finding)) = self.check(&read.key, false)?
            {
                let was_read = matches!(finding.flaw, None | Some(Flaw::WrongChecksum));
                response.read_bytes += u64::from(was_read) * u64::from(finding.record.length);
                let shard = shard.filter(|_| is_wanted(read, finding.record));
                run = shard.map(|shard| run_of(shard, finding.record, read)).transpose()?;
                news.extend(Some(finding).filter(Finding::is_news));
            }
            let (bytes, checksum) = run.unwrap_or_default();
            held_bytes += bytes.len();
            if held_bytes > DAEMON_MESSAGE_BYTES {
                return Err(StoreError::Invalid("the response would be too long"));
            }
            response.payload.push(bytes);
            response.checksums.push(checksum);
        }
        Ok((response, news))
    }

    /// Checks shards from `start` on, and returns what the writer should hear of.
    pub(super) fn scrub(&self, start: Bytes, max_bytes: u64) -> Result<(ScrubResponse, Vec<Finding>), StoreError> {
        let listed = self.index.keys(&KeyRange { start, end: Bytes::new() }, 0)?;
        let (mut page, mut news) = (ScrubResponse::default(), Vec::new());
        for key in listed.keys {
            page.next = Some(successor(&key).into());
            let Some((_, finding)) = self.check(&key, true)? else { continue };
            page.shards += 1;
            page.bytes += u64::from(finding.record.length);
            page.damaged += u64::from(finding.flaw.is_some());
            news.extend(Some(finding).filter(Finding::is_news));
            if page.bytes >= max_bytes {
                return Ok((page, news));
            }
        }
        page.next.take_if(|_| !listed.more);
        Ok((page, news))
    }
}

fn is_wanted(read: &ShardRead, record: ShardRecord) -> bool {
    read.checksum.is_none_or(|it| it == record.checksum)
}

/// `None` if the whole shard is needed.
fn asked_run(read: &ShardRead) -> Option<Range<usize>> {
    let start = read.offset as usize;
    (read.fold.is_none() && read.length > 0).then_some(start..start + read.length as usize)
}

/// The runs whose bytes, joined, are the answer, if they are inside a shard of this length and not all of it.
fn asked_runs(read: &ShardRead, shard_bytes: usize) -> Option<Vec<Range<usize>>> {
    let runs = read
        .fold
        .as_ref()
        .map_or_else(|| Some(vec![asked_run(read)?]), |it| Fold::from(it).picked_runs(shard_bytes))?;
    runs.iter().all(|run| run.end <= shard_bytes && run.len() < shard_bytes).then_some(runs)
}

fn run_of(shard: Bytes, record: ShardRecord, read: &ShardRead) -> Result<Run, StoreError> {
    if let Some(fold) = &read.fold {
        let folded =
            Fold::from(fold).apply(&shard).map_err(|_| StoreError::Invalid("the fold does not fit the shard"))?;
        let checksum = crc64(&folded);
        return Ok((folded.into(), checksum));
    }
    let Some(run) = asked_run(read).filter(|run| *run != (0..shard.len())) else { return Ok((shard, record.checksum)) };
    let run = shard.get(run).ok_or(StoreError::Invalid("the run is past the end of the shard"))?;
    // Copied, so that a short run does not keep the whole shard in memory.
    Ok((Bytes::copy_from_slice(run), crc64(run)))
}
