//! Between keys and paths. The command line shares this with the SDK, and it is not stable.

use std::path::{Component, Path, PathBuf};

use tokio::fs;

use crate::{Error, ErrorKind};

/// A prefix that names a folder.
pub fn folder(prefix: &str) -> String {
    if prefix.is_empty() || prefix.ends_with('/') { prefix.to_owned() } else { format!("{prefix}/") }
}

/// Every file under `directory`, with its relative path; and why each other entry is left out.
pub async fn files(directory: &Path) -> Result<(Entries, Vec<Error>), Error> {
    drop(fs::read_dir(directory).await.map_err(Error::file("read", directory))?);
    let (mut pending, mut files, mut failures) = (vec![(directory.to_owned(), String::new())], Vec::new(), Vec::new());
    while let Some((directory, prefix)) = pending.pop() {
        if let Err(error) = walk(&directory, &prefix, &mut pending, &mut files, &mut failures).await {
            failures.push(Error::file("read", &directory)(error));
        }
    }
    Ok((files, failures))
}

type Entries = Vec<(PathBuf, String)>;

async fn walk(
    directory: &Path,
    prefix: &str,
    directories: &mut Entries,
    files: &mut Entries,
    failures: &mut Vec<Error>,
) -> std::io::Result<()> {
    let mut entries = fs::read_dir(directory).await?;
    while let Some(entry) = entries.next_entry().await? {
        let (path, kind) = (entry.path(), entry.file_type().await?);
        let skipped = |why: &str| Error::new(ErrorKind::Invalid, format!("skipped {path:?}: {why}"));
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

/// Makes the folders for `relative`, and returns its file, or `None` if it only marks a folder.
pub async fn prepare(directory: &Path, relative: &str, size: u64) -> Result<Option<PathBuf>, Error> {
    let unsafe_key = |why: &str| Error::new(ErrorKind::Invalid, format!("not written, because {why}"));
    let plain = |name: &str| matches!(Path::new(name).components().collect::<Vec<_>>()[..], [Component::Normal(_)]);
    let mut names: Vec<&str> = relative.split('/').collect();
    let file = names.pop().filter(|name| !name.is_empty() || size > 0);
    if !names.iter().chain(&file).all(|name| plain(name)) {
        return Err(unsafe_key("its key is not a plain relative path"));
    }
    let mut path = directory.to_owned();
    fs::create_dir_all(&path).await.map_err(Error::file("make", &path))?;
    for (index, name) in names.iter().chain(&file).enumerate() {
        path.push(name);
        if fs::symlink_metadata(&path).await.is_ok_and(|it| it.is_symlink()) {
            return Err(unsafe_key(&format!("{} is a link", path.display())));
        }
        if index < names.len() {
            fs::create_dir_all(&path).await.map_err(Error::file("make", &path))?;
        }
    }
    Ok(file.map(|_| path))
}
