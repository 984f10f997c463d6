//! Append-only files for shards that are too large for sled.
//!
//! Only the index says what is live. A record enters it after its file is synced, and a file is
//! never appended to after a restart or a failed write, so a torn tail is simply dead space.
//!
//! Writes go through the page cache. Direct ones make puts slower, and preallocation gains nothing.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tamarack_disk::{create_directory, explain, sync_path};
use tamarack_rpc::store::{IndexSeal, ShardRecord};

use super::error::StoreError;
use super::shard::Shard;
use super::{blocks, entry};

const SEGMENT_BYTES: u64 = 64 << 20;

pub(super) fn path_of(directory: &Path, segment: u64) -> PathBuf {
    directory.join(format!("{segment:016x}.seg"))
}

/// Opens the file of a shard. With `from_disk` the page cache, which could hide rot, is emptied of it.
pub(super) fn open(directory: &Path, key: &[u8], record: ShardRecord, from_disk: bool) -> io::Result<File> {
    let file = File::open(path_of(directory, record.segment))?;
    if from_disk {
        system::drop_cache(&file, record.offset, entry::length(key, record));
    }
    Ok(file)
}

/// Opens it to read a few blocks. The system would otherwise read ahead, into the very rows that a repair skips.
pub(super) fn open_for_blocks(directory: &Path, record: ShardRecord) -> io::Result<File> {
    File::open(path_of(directory, record.segment)).inspect(system::stop_reading_ahead)
}

/// A place in the segment files. Later appends have greater positions.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position {
    pub(super) segment: u64,
    pub(super) offset: u64,
}

impl Position {
    /// How far the index had seen the files when it was sealed.
    pub(super) fn of_seal(seal: &IndexSeal) -> Self {
        Self { segment: seal.segment, offset: seal.offset }
    }
}

/// What changes when a file is put back, grows again or is made readable: inode, length, mode and owner.
pub(super) type Appearance = Option<(u64, u64, u32, u32)>;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Usage {
    pub(super) length: u64,
    pub(super) live_bytes: u64,
    pub(super) doubted_shards: u64,
    /// The file as it was when those shards last failed.
    pub(super) failed_as: Appearance,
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
    /// New files get ids above `last_used`, whether or not its file is there.
    pub(super) fn open(directory: Arc<Path>, last_used: u64) -> io::Result<Self> {
        create_directory(&directory)?;
        let mut usage = BTreeMap::new();
        for entry in fs::read_dir(&directory)? {
            let entry = entry?;
            let name = entry.file_name();
            if let Some(id) = name.to_str().and_then(|it| u64::from_str_radix(it.strip_suffix(".seg")?, 16).ok()) {
                usage.insert(id, Usage { length: entry.metadata()?.len(), ..Usage::default() });
            }
        }
        let (sealed, released) = (Vec::new(), Vec::new());
        Ok(Self {
            directory,
            usage,
            next: last_used + 1,
            active: None,
            sealed,
            appended: false,
            created: false,
            released,
        })
    }

    /// Appends a shard. It counts as live only after [`retain`](Self::retain).
    pub(super) fn append(&mut self, shard: &Shard, record: ShardRecord) -> io::Result<ShardRecord> {
        let (segment, mut file) = self.writable_file()?;
        let usage = self.usage.entry(segment).or_default();
        let record = ShardRecord { segment, offset: usage.length, ..record };
        let record = if shard.aligned && record.blocks { entry::aligned(&shard.key, record) } else { record };
        let written =
            file.write_all(&entry::lead(&shard.key, record, &shard.bytes)).and_then(|()| file.write_all(&shard.bytes));
        usage.length += entry::length(&shard.key, record);
        self.appended = true;
        if written.is_ok() && usage.length < SEGMENT_BYTES {
            self.active = Some((segment, file));
        } else {
            self.sealed.push(file);
        }
        written.map(|()| record)
    }

    fn writable_file(&mut self) -> io::Result<(u64, File)> {
        if let Some((segment, file)) = self.active.take() {
            // Someone may have cut, moved or removed the file, and readers find it by its name.
            let expected = file.metadata().ok().map(|it| it.ino()).zip(self.usage.get(&segment).map(|it| it.length));
            if self.appearance(segment).is_some_and(|(inode, length, ..)| Some((inode, length)) == expected) {
                return Ok((segment, file));
            }
            self.sealed.push(file);
        }
        let segment = self.next.max(self.usage.last_key_value().map_or(0, |(last, _)| last + 1));
        self.next = segment + 1;
        let file = File::create_new(path_of(&self.directory, segment))?;
        self.created = true;
        Ok((segment, file))
    }

    pub(super) fn appearance(&self, segment: u64) -> Appearance {
        fs::metadata(path_of(&self.directory, segment)).ok().map(|it| (it.ino(), it.len(), it.mode(), it.uid()))
    }

    /// Finds out whether a new file can be written.
    pub(super) fn try_writing(&self) -> io::Result<()> {
        let path = self.directory.join("probe");
        fs::write(&path, [0; blocks::BLOCK_BYTES]).and(fs::remove_file(&path))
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
        sync().map_err(|error| StoreError::Failed(format!("cannot sync a segment: {}", explain(&error))))
    }

    /// Notes that the index points at `record`.
    pub(super) fn retain(&mut self, key: &[u8], record: ShardRecord) {
        if record.segment != 0 {
            let usage = self.usage.entry(record.segment).or_default();
            usage.live_bytes += entry::length(key, record);
            usage.doubted_shards += u64::from(record.doubted);
        }
    }

    /// Notes that the index will no longer point at `record`.
    pub(super) fn release(&mut self, key: &[u8], record: ShardRecord) {
        if let Some(usage) = self.usage.get_mut(&record.segment) {
            usage.live_bytes = usage.live_bytes.saturating_sub(entry::length(key, record));
            usage.doubted_shards = usage.doubted_shards.saturating_sub(record.doubted.into());
            self.released.push((record.segment, record.offset, entry::length(key, record)));
        }
    }

    /// Notes that a shard of `segment` has gone into doubt, or come out of it.
    pub(super) fn note_doubt(&mut self, segment: u64, doubted: bool) {
        self.seal(segment);
        let appearance = self.appearance(segment);
        if let Some(usage) = self.usage.get_mut(&segment) {
            if usage.doubted_shards == 0 {
                usage.failed_as = appearance;
            }
            usage.doubted_shards = usage.doubted_shards.saturating_add_signed(if doubted { 1 } else { -1 });
        }
    }

    /// A segment with shards in doubt whose file has changed since they were last tried.
    pub(super) fn take_changed(&mut self) -> Option<u64> {
        let doubted = self.usage.iter().filter(|(_, usage)| usage.doubted_shards > 0);
        let (segment, _, now) = doubted
            .map(|(id, usage)| (*id, usage.failed_as, self.appearance(*id)))
            .find(|(_, then, now)| then != now)?;
        let usage = self.usage.get_mut(&segment)?;
        (usage.failed_as, usage.length) = (now, now.map_or(0, |(_, length, ..)| length));
        Some(segment)
    }

    /// Gives back the space of released records. The index must be durable first.
    pub(super) fn reclaim(&mut self) {
        // Neighbours make one hole, which also frees the block that they share.
        self.released.sort_unstable();
        self.released.dedup_by(|(segment, offset, length), before| {
            let follows = (*segment, *offset) == (before.0, before.1 + before.2);
            before.2 += if follows { *length } else { 0 };
            follows
        });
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
        if let Err(error) = fs::remove_file(path_of(&self.directory, segment))
            && error.kind() != io::ErrorKind::NotFound
        {
            tracing::warn!(segment, %error, "cannot remove a dead segment");
        }
    }
}

/// Calls that only Linux has. All are hints: without them compaction frees the space, a scrub
/// may read from the cache, and a repair reads more than it needs.
#[cfg(target_os = "linux")]
mod system {
    use std::fs::File;
    use std::path::Path;

    use rustix::fs::{Advice, FallocateFlags, fadvise, fallocate};

    pub(super) fn drop_cache(file: &File, offset: u64, length: u64) {
        let _ = fadvise(file, offset, length.try_into().ok(), Advice::DontNeed);
    }

    /// For this descriptor only.
    pub(super) fn stop_reading_ahead(file: &File) {
        let _ = fadvise(file, 0, None, Advice::Random);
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
    pub(super) fn stop_reading_ahead(_: &std::fs::File) {}
    pub(super) fn punch_hole(_: &std::path::Path, _: u64, _: u64) {}
}
