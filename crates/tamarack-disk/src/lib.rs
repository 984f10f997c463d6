//! A daemon's data directory, and a sled database whose commits really reach stable storage.
//!
//! | Module | Job |
//! |---|---|
//! | `directory` | the identity file, with format version, owner and disk id; the lock |
//! | `database` | opening sled, and syncing what its `flush` does not |
//! | `generations` | which files hold the database, once it has been copied to fresh ones |
//! | `limits` | telling a limit of the process from a fault of the disk |
//! | `mounts` | telling a disk from the bare folder that it was mounted on |
//! | `space` | free space, and the ballast that lets a full disk recover |

mod database;
mod directory;
mod generations;
mod limits;
mod mounts;
mod space;

use std::io;
use std::path::{Path, PathBuf};

pub use database::Database;
pub use directory::{DataDirectory, MACHINE_FOLDER, lock, make_private};
use limits::outwait_limits;
pub use limits::{explain, is_limit};
pub use mounts::{is_unmounted, mount_point};
pub use space::{Ballast, Space};

/// Why a data directory cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum DiskError {
    /// A file operation failed.
    #[error("cannot use {path}: {}", explain(cause))]
    Io {
        /// The file or directory.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// Another process has locked the directory.
    #[error("refusing {path}: another process is using it")]
    InUse {
        /// The directory.
        path: PathBuf,
    },
    /// The directory is not this daemon's to use.
    #[error("refusing {path}: {reason}")]
    Refused {
        /// The directory.
        path: PathBuf,
        /// Why, and what to do.
        reason: String,
    },
    /// sled will not open.
    #[error("the database in {path} will not open: {reason}")]
    Damaged {
        /// sled's directory.
        path: PathBuf,
        /// What sled said.
        reason: String,
    },
}

/// Adds the path to an I/O error.
fn at(path: &Path) -> impl FnOnce(io::Error) -> DiskError {
    move |cause| DiskError::Io { path: path.to_owned(), cause }
}

/// Syncs a file, or the entries of a directory.
pub fn sync_path(path: &Path) -> io::Result<()> {
    outwait_limits(|| std::fs::File::open(path))?.sync_all()
}

/// Creates a directory and any missing parents, so that they survive a power cut.
pub fn create_directory(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let missing = path.ancestors().take_while(|ancestor| !ancestor.exists()).count();
    std::fs::create_dir_all(&path)?;
    path.ancestors().skip(1).take(missing).try_for_each(sync_path)
}
