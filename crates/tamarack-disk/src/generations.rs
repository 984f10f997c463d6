//! Which files hold the database. sled's never shrink, and keep what was deleted, so a node now and then copies its
//! records to a new *generation* of them.
//!
//! sled finds its files by their path for as long as it runs, so a generation is never renamed. The first lies in the
//! root itself, and each later one in a folder that is named by its number. The highest is in use, unless a file
//! beside it says that it is unfinished. Losing that file's name is the commit, and it comes after every sync.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use crate::sync_path;

pub(crate) fn folder(root: &Path, generation: u64) -> PathBuf {
    if generation == 0 { root.to_owned() } else { root.join(generation.to_string()) }
}

fn marker(root: &Path, generation: u64) -> PathBuf {
    root.join(format!("{generation}.unfinished"))
}

pub(crate) fn current(root: &Path) -> io::Result<u64> {
    let mut highest = 0;
    for entry in fs::read_dir(root)? {
        if let Some(generation) = entry?.file_name().to_str().and_then(|name| name.parse().ok())
            && !marker(root, generation).try_exists()?
        {
            highest = highest.max(generation);
        }
    }
    Ok(highest)
}

pub(crate) fn begin(root: &Path, generation: u64) -> io::Result<()> {
    fs::File::create_new(marker(root, generation))?;
    sync_path(root)
}

pub(crate) fn finish(root: &Path, generation: u64) -> io::Result<()> {
    fs::remove_file(marker(root, generation))?;
    sync_path(root)
}

/// Removes the generations before `kept`, and those that are unfinished.
pub(crate) fn remove_others(root: &Path, kept: u64) -> io::Result<()> {
    let mut markers = Vec::new();
    for entry in fs::read_dir(root)? {
        let (name, path) = entry.map(|it| (it.file_name().to_string_lossy().into_owned(), it.path()))?;
        let is_first = ["db", "conf", "blobs"].contains(&&*name) || name.starts_with("snap.");
        match name.parse().ok().or(is_first.then_some(0)) {
            Some(generation) if generation == kept => {}
            Some(_) if path.is_dir() => fs::remove_dir_all(path)?,
            Some(_) => fs::remove_file(path)?,
            None => markers.extend(name.ends_with(".unfinished").then_some(path)),
        }
    }
    // A marker must outlast its folder, which would otherwise count as finished.
    for marker in markers {
        sync_path(root)?;
        fs::remove_file(marker)?;
    }
    Ok(())
}
