//! Between keys and paths. The command line shares this with the SDK, and it is not stable.

use std::path::{Path, PathBuf};

use tokio::fs;

pub use crate::destination::Destination;
use crate::{Error, ErrorKind};

/// A prefix that names a folder.
pub fn folder(prefix: &str) -> String {
    if prefix.is_empty() || prefix.ends_with('/') { prefix.to_owned() } else { format!("{prefix}/") }
}

/// Every file under `directory`, with its relative path; and each other entry, with why it is left out. The path of a
/// folder that cannot be read ends in a slash.
pub async fn files(directory: &Path) -> Result<(Entries, Failures), Error> {
    drop(fs::read_dir(directory).await.map_err(Error::file("read", directory))?);
    let (mut pending, mut files, mut failures) = (vec![(directory.to_owned(), String::new())], Vec::new(), Vec::new());
    while let Some((directory, prefix)) = pending.pop() {
        if let Err(error) = walk(&directory, &prefix, &mut pending, &mut files, &mut failures).await {
            failures.push((prefix, Error::file("read", &directory)(error)));
        }
    }
    Ok((files, failures))
}

type Entries = Vec<(PathBuf, String)>;
type Failures = Vec<(String, Error)>;

async fn walk(
    directory: &Path,
    prefix: &str,
    directories: &mut Entries,
    files: &mut Entries,
    failures: &mut Failures,
) -> std::io::Result<()> {
    let mut entries = fs::read_dir(directory).await?;
    while let Some(entry) = entries.next_entry().await? {
        let (path, kind) = (entry.path(), entry.file_type().await?);
        let skipped = |why: &str| {
            let relative = format!("{prefix}{}", entry.file_name().display());
            (relative, Error::new(ErrorKind::Invalid, format!("skipped {path:?}: {why}")))
        };
        match entry.file_name().to_str() {
            None => failures.push(skipped("its name is not UTF-8")),
            Some(name) if kind.is_dir() => directories.push((path, format!("{prefix}{name}/"))),
            Some(name) if fs::metadata(&path).await.is_ok_and(|it| it.is_file()) => {
                files.push((path, format!("{prefix}{name}")))
            }
            Some(_) => failures.push(skipped("it is not a file or a link to one")),
        }
    }
    Ok(())
}

/// Whether a key in a listing only stands for a folder, given its relative name, its size, and whether there are keys
/// under that name. Tools mark a folder `d` with an empty `d/` or `d`, and some put a word such as "folder" into `d/`.
pub fn marks_folder(name: &str, size: u64, has_contents: bool) -> bool {
    const MARKER_BYTES: u64 = 16;
    match (size, name.ends_with('/')) {
        (0, ends_in_slash) => ends_in_slash || has_contents || name.is_empty(),
        (_, ends_in_slash) => ends_in_slash && has_contents && size <= MARKER_BYTES,
    }
}
