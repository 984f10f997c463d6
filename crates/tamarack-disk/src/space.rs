//! Free space, and a way back from having none.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

const BALLAST_BYTES: u64 = 4 << 20;

/// The size and free space of a file system.
#[derive(Debug, Clone, Copy, Default)]
pub struct Space {
    /// Its size.
    pub capacity_bytes: u64,
    /// What an unprivileged process may still use.
    pub free_bytes: u64,
}

impl Space {
    /// Of the file system that holds `path`.
    pub fn of(path: &Path) -> io::Result<Self> {
        let stats = rustix::fs::statvfs(path)?;
        Ok(Self { capacity_bytes: stats.f_blocks * stats.f_frsize, free_bytes: stats.f_bavail * stats.f_frsize })
    }
}

/// A file that only takes up room. Starting and deleting both write a little, so when something
/// else has filled the disk, the daemon gives this up to go on.
#[derive(Debug)]
pub struct Ballast {
    directory: PathBuf,
    held: bool,
}

impl Ballast {
    /// The ballast of a data directory, already adjusted to the space that is free.
    pub fn new(directory: &Path) -> io::Result<Self> {
        let mut ballast = Self { directory: directory.to_owned(), held: false };
        ballast.held = fs::metadata(ballast.path()).is_ok_and(|file| file.len() > 0);
        ballast.adjust()?;
        Ok(ballast)
    }

    /// Drops the ballast if space is nearly gone, takes it back when there is plenty, and returns
    /// the space that is free.
    pub fn adjust(&mut self) -> io::Result<Space> {
        let space = Space::of(&self.directory)?;
        if self.held && space.free_bytes < BALLAST_BYTES / 2 {
            tracing::warn!(directory = %self.directory.display(), "the disk is full; giving up the ballast");
            self.held = false;
            fs::remove_file(self.path()).or_else(|error| match error.kind() {
                io::ErrorKind::NotFound => Ok(()),
                _ => Err(error),
            })?;
            // Some file systems free blocks only once the removal is committed.
            crate::sync_path(&self.directory)?;
        } else if !self.held && space.free_bytes > 4 * BALLAST_BYTES {
            self.held = true;
            // Random, and repeated further apart than a compressing file system looks.
            let mut filler = vec![0u8; BALLAST_BYTES as usize / 16];
            rand::fill(&mut filler[..]);
            let mut file = fs::File::create(self.path())?;
            (0..16).try_for_each(|_| file.write_all(&filler))?;
        } else {
            return Ok(space);
        }
        Space::of(&self.directory)
    }

    fn path(&self) -> PathBuf {
        self.directory.join("ballast")
    }
}
