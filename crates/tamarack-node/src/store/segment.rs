//! Append-only files for shards that are too large for sled.
//!
//! Only the index says what is live. A record enters it after its file is synced, and a file is
//! never appended to after a restart or a failed write, so a torn tail is simply dead space.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use rustix::buffer::spare_capacity;
use rustix::io::{Errno, pread, retry_on_intr};
use tamarack_disk::{create_directory, sync_path};
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::store::ShardRecord;

use super::{Shard, StoreError};

const SEGMENT_BYTES: u64 = 64 << 20;
/// The last byte is the format version.
const MAGIC: &[u8; 4] = b"TMK\x01";
/// The magic, the key's length, the shard's length and its checksum.
const FIXED_HEADER_BYTES: usize = 4 + 1 + 4 + 8;

/// The key and bytes of a whole record, if it is well formed and matches its own checksum.
pub fn parse_segment_record(record: &[u8]) -> Option<(&[u8], &[u8], u64)> {
    let mut rest = record.strip_prefix(MAGIC)?;
    let (key_bytes, length, checksum) = (rest.try_get_u8().ok()?, rest.try_get_u32().ok()?, rest.try_get_u64().ok()?);
    let (key, bytes) = rest.split_at_checked(usize::from(key_bytes))?;
    (bytes.len() == length as usize && crc64(bytes) == checksum).then_some((key, bytes, checksum))
}

fn header(shard: &Shard) -> Vec<u8> {
    let mut header = MAGIC.to_vec();
    header.put_u8(shard.key.len() as u8);
    header.put_u32(shard.bytes.len() as u32);
    header.put_u64(shard.checksum);
    header.put_slice(&shard.key);
    header
}

fn record_bytes(key: &[u8], record: ShardRecord) -> u64 {
    (FIXED_HEADER_BYTES + key.len()) as u64 + u64::from(record.length)
}

fn path_of(directory: &Path, segment: u64) -> PathBuf {
    directory.join(format!("{segment:016x}.seg"))
}

/// A shard's checked bytes, or `None` if they are damaged or gone. With `from_disk` it avoids the
/// page cache, which could hide rot.
pub(super) fn read(directory: &Path, key: &[u8], record: ShardRecord, from_disk: bool) -> io::Result<Option<Bytes>> {
    let length = record_bytes(key, record);
    let result = File::open(path_of(directory, record.segment)).and_then(|file| {
        if from_disk {
            system::drop_cache(&file, record.offset, length);
        }
        read_at(&file, record.offset, length as usize)
    });
    let lost = |error: &io::Error| {
        matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof)
            || Errno::from_io_error(error) == Some(Errno::IO)
    };
    let buffer = match result {
        Err(error) if lost(&error) => return Ok(None),
        result => Bytes::from(result?),
    };
    let parsed = parse_segment_record(&buffer).filter(|it| it.0 == key && it.2 == record.checksum);
    Ok(parsed.map(|(_, bytes, _)| buffer.slice_ref(bytes)))
}

/// Unlike `read_exact_at`, it needs no buffer of zeros first.
fn read_at(file: &File, offset: u64, length: usize) -> io::Result<Vec<u8>> {
    let mut buffer = Vec::with_capacity(length);
    while buffer.len() < length {
        let position = offset + buffer.len() as u64;
        if retry_on_intr(|| pread(file, spare_capacity(&mut buffer), position))? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    buffer.truncate(length);
    Ok(buffer)
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Usage {
    pub(super) length: u64,
    pub(super) live_bytes: u64,
}

/// The writer's view of the segment files.
pub(super) struct Segments {
    directory: Arc<Path>,
    pub(super) usage: BTreeMap<u64, Usage>,
    next: u64,
    active: Option<(u64, File)>,
    /// Files that were closed to appends since the last sync.
    sealed: Vec<File>,
    appended: bool,
    created: bool,
    /// Records that leave the index with the next commit: segment, offset and length.
    released: Vec<(u64, u64, u64)>,
}

impl Segments {
    pub(super) fn open(directory: Arc<Path>) -> io::Result<Self> {
        create_directory(&directory)?;
        let mut usage = BTreeMap::new();
        for entry in fs::read_dir(&directory)? {
            let entry = entry?;
            let name = entry.file_name();
            if let Some(id) = name.to_str().and_then(|it| u64::from_str_radix(it.strip_suffix(".seg")?, 16).ok()) {
                usage.insert(id, Usage { length: entry.metadata()?.len(), live_bytes: 0 });
            }
        }
        let (sealed, released) = (Vec::new(), Vec::new());
        Ok(Self { directory, usage, next: 1, active: None, sealed, appended: false, created: false, released })
    }

    /// Appends a shard. It counts as live only after [`retain`](Self::retain).
    pub(super) fn append(&mut self, shard: &Shard) -> io::Result<ShardRecord> {
        let (segment, mut file) = self.writable_file()?;
        let header = header(shard);
        let written = file.write_all(&header).and_then(|()| file.write_all(&shard.bytes));
        let usage = self.usage.entry(segment).or_default();
        let offset = usage.length;
        usage.length += (header.len() + shard.bytes.len()) as u64;
        self.appended = true;
        if written.is_ok() && usage.length < SEGMENT_BYTES {
            self.active = Some((segment, file));
        } else {
            self.sealed.push(file);
        }
        written.map(|()| ShardRecord { length: shard.bytes.len() as u32, checksum: shard.checksum, segment, offset })
    }

    fn writable_file(&mut self) -> io::Result<(u64, File)> {
        if let Some((segment, file)) = self.active.take() {
            // Someone may have cut or removed the file. New shards must not follow the old ones.
            let expected = self.usage.get(&segment).map(|usage| usage.length);
            if file.metadata().is_ok_and(|it| it.nlink() > 0 && Some(it.len()) == expected) {
                return Ok((segment, file));
            }
            self.sealed.push(file);
        }
        let segment = self.next.max(self.usage.last_key_value().map_or(0, |(last, _)| last + 1));
        self.next = segment + 1;
        self.created = true;
        Ok((segment, File::create_new(path_of(&self.directory, segment))?))
    }

    /// Stops appending to `segment`, if it is the active one.
    pub(super) fn seal(&mut self, segment: u64) {
        self.sealed.extend(self.active.take_if(|(id, _)| *id == segment).map(|(_, file)| file));
    }

    /// Puts everything appended on stable storage, new files' names included.
    pub(super) fn sync(&mut self) -> Result<(), StoreError> {
        let mut sync = || {
            self.sealed.drain(..).try_for_each(|file| file.sync_data())?;
            if let (true, Some((_, file))) = (std::mem::take(&mut self.appended), &self.active) {
                file.sync_data()?;
            }
            if std::mem::take(&mut self.created) { sync_path(&self.directory) } else { Ok(()) }
        };
        sync().map_err(|error| StoreError::Failed(format!("cannot sync a segment: {error}")))
    }

    /// Notes that the index points at `record`.
    pub(super) fn retain(&mut self, key: &[u8], record: ShardRecord) {
        if record.segment != 0 {
            self.usage.entry(record.segment).or_default().live_bytes += record_bytes(key, record);
        }
    }

    /// Notes that the index will no longer point at `record`.
    pub(super) fn release(&mut self, key: &[u8], record: ShardRecord) {
        if let Some(usage) = self.usage.get_mut(&record.segment) {
            usage.live_bytes = usage.live_bytes.saturating_sub(record_bytes(key, record));
            self.released.push((record.segment, record.offset, record_bytes(key, record)));
        }
    }

    /// Gives back the space of released records. The index must be durable first.
    pub(super) fn reclaim(&mut self) {
        for (segment, offset, length) in std::mem::take(&mut self.released) {
            match self.usage.get(&segment) {
                Some(usage) if usage.live_bytes == 0 => self.remove(segment),
                Some(_) => system::punch_hole(&path_of(&self.directory, segment), offset, length),
                None => {}
            }
        }
    }

    /// Removes a segment that nothing in the durable index points at.
    pub(super) fn remove(&mut self, segment: u64) {
        self.active.take_if(|(id, _)| *id == segment);
        self.usage.remove(&segment);
        // Records of it may still be waiting in `released`, so its id must not be used again.
        self.next = self.next.max(segment + 1);
        if let Err(error) = fs::remove_file(path_of(&self.directory, segment)) {
            tracing::warn!(segment, %error, "cannot remove a dead segment");
        }
    }
}

/// Calls that only Linux has. Both are hints: without them compaction frees the space, and a scrub
/// may read from the cache.
#[cfg(target_os = "linux")]
mod system {
    use std::fs::File;
    use std::path::Path;

    use rustix::fs::{Advice, FallocateFlags, fadvise, fallocate};

    pub(super) fn drop_cache(file: &File, offset: u64, length: u64) {
        let _ = fadvise(file, offset, length.try_into().ok(), Advice::DontNeed);
    }

    /// Frees a record's blocks without copying anything, which works even on a full disk.
    pub(super) fn punch_hole(path: &Path, offset: u64, length: u64) {
        if let Ok(file) = File::options().write(true).open(path) {
            let _ = fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, length);
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    pub(super) fn drop_cache(_: &std::fs::File, _: u64, _: u64) {}
    pub(super) fn punch_hole(_: &std::path::Path, _: u64, _: u64) {}
}
