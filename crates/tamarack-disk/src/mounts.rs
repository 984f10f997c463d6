//! Telling a disk from the bare folder that it was mounted on.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::directory::DataDirectory;

/// Where the file system is mounted that holds `path`, or would if that existed.
pub fn mount_point(path: &Path) -> Option<PathBuf> {
    let path = std::path::absolute(path).ok()?;
    let found: Vec<_> = path.ancestors().filter_map(|it| Some((it, fs::metadata(it).ok()?.dev()))).collect();
    found.iter().take_while(|(_, device)| *device == found[0].1).last().map(|(folder, _)| folder.to_path_buf())
}

/// Whether the data directory `path` lacks the disk that was mounted on `disk`. To take it for a new disk would fill the
/// system's.
pub fn is_unmounted(path: &Path, disk: &Path) -> bool {
    !DataDirectory::is_claimed(path) && mount_point(path).is_some_and(|it| it != disk && disk.starts_with(it))
}
