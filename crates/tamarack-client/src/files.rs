//! Files and directory trees.

use std::path::{Path, PathBuf};

use futures::stream::{self, StreamExt, TryStreamExt};
use tempfile::TempPath;
use tokio::fs::{self, File};

use crate::source::Source;
use crate::tree::{self, Destination, folder, marks_folder};
use crate::{Client, Download, Error, ErrorKind, GetOptions, ListOptions, Object, PutOptions};

const FILES_AT_ONCE: usize = 16;

/// What came of copying a tree. One file that fails does not stop the others.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct TreeReport {
    /// The objects copied.
    pub objects: u64,
    /// Their length.
    pub bytes: u64,
    /// Why each of the others was not. Every message names its file or key.
    pub failures: Vec<Error>,
}

impl TreeReport {
    /// Gives back a failure that would only repeat for every other file.
    fn count(&mut self, outcome: Result<u64, Error>) -> Result<(), Error> {
        use ErrorKind::{Denied, NoSuchBucket, Unauthenticated, Unreachable};
        match outcome {
            Ok(bytes) => (self.objects, self.bytes) = (self.objects + 1, self.bytes + bytes),
            Err(error) if matches!(error.kind(), Denied | NoSuchBucket | Unauthenticated | Unreachable) => {
                return Err(error);
            }
            Err(error) => self.failures.push(error),
        }
        Ok(())
    }
}

impl Client {
    /// Stores a file. Of one that grows meanwhile, it stores as much as was there at the start.
    pub async fn put_file(
        &self,
        bucket: &str,
        key: &str,
        path: impl AsRef<Path>,
        options: &PutOptions,
    ) -> Result<Object, Error> {
        let failed = Error::file("read", path.as_ref());
        let file = File::open(path).await.map_err(&failed)?;
        match file.metadata().await.map_err(&failed)? {
            kind if kind.is_dir() => Err(failed(std::io::ErrorKind::IsADirectory.into())),
            // Pipes, devices and the kernel's own files do not know their length.
            kind if kind.is_file() && kind.len() > 64 << 10 => {
                self.upload((bucket, key), Some(kind.len()), Source::file(file, kind.len()), options).await
            }
            _ => self.put_stream(bucket, key, file, options).await,
        }
    }

    /// Reads an object into a file, which appears under `path` only when it is whole.
    pub async fn get_file(
        &self,
        bucket: &str,
        key: &str,
        path: impl AsRef<Path>,
        options: &GetOptions,
    ) -> Result<Object, Error> {
        self.get_stream(bucket, key, options).await?.save(path).await
    }

    /// Stores every file under `directory`, with `prefix/` and its relative path as its key. Links to
    /// files are followed. Links to directories and special files are reported as failures.
    pub async fn put_tree(
        &self,
        bucket: &str,
        prefix: &str,
        directory: impl AsRef<Path>,
        options: &PutOptions,
    ) -> Result<TreeReport, Error> {
        let (files, failures) = tree::files(directory.as_ref()).await?;
        let failures = failures.into_iter().map(|(_, error)| error).collect();
        let (mut report, prefix) = (TreeReport { failures, ..TreeReport::default() }, &folder(prefix));
        let put = |(path, name): (PathBuf, String)| async move {
            let key = format!("{prefix}{name}");
            let named = |error: Error| Error::new(error.kind(), format!("{key:?}: {error}"));
            Ok(self.put_file(bucket, &key, path, options).await.map_err(named)?.size)
        };
        let mut puts = stream::iter(files).map(put).buffer_unordered(FILES_AT_ONCE);
        while let Some(outcome) = puts.next().await {
            report.count(outcome)?;
        }
        Ok(report)
    }

    /// Reads every object under `prefix/` into `directory`. A key that is no plain relative path,
    /// such as `../x`, that would lead through a link, or that the disk takes for the name of another file, is reported as a
    /// failure and not written.
    pub async fn get_tree(
        &self,
        bucket: &str,
        prefix: &str,
        directory: impl AsRef<Path>,
        options: &GetOptions,
    ) -> Result<TreeReport, Error> {
        let (prefix, mut report) = (&folder(prefix), TreeReport::default());
        let destination = &Destination::new(directory.as_ref());
        let get = |Object { key, size, .. }| async move {
            let copy = async {
                let name = &key[prefix.len()..];
                if marks_folder(name, size, true) && marks_folder(name, size, self.has_keys_under(bucket, &key).await?)
                {
                    return destination.make_folder(name).await.map(|()| 0);
                }
                Ok(destination.save(name, self.get_stream(bucket, &key, options).await?).await?.size)
            };
            Ok(copy.await.map_err(|error: Error| Error::new(error.kind(), format!("{key:?}: {error}"))))
        };
        let mut gets = self.list(bucket, prefix).map_ok(get).try_buffer_unordered(FILES_AT_ONCE);
        while let Some(outcome) = gets.try_next().await? {
            report.count(outcome)?;
        }
        Ok(report)
    }

    async fn has_keys_under(&self, bucket: &str, key: &str) -> Result<bool, Error> {
        let options = ListOptions::default().prefix(folder(key)).limit(2);
        Ok(self.list_page(bucket, &options).await?.objects.iter().any(|it| it.key != key))
    }
}

impl Download {
    /// Writes the remaining bytes to a file, which appears under `path` only when it is whole.
    pub async fn save(mut self, path: impl AsRef<Path>) -> Result<Object, Error> {
        let failed = Error::file("write", path.as_ref());
        let path = fs::canonicalize(&path).await.unwrap_or_else(|_| path.as_ref().to_owned());
        if fs::metadata(&path).await.is_ok_and(|old| !old.is_file()) {
            // A device or a pipe cannot be replaced, and a directory gives the right error here.
            self.write_to(File::options().write(true).open(&path).await.map_err(&failed)?).await?;
        } else {
            self.draft(&path).await?.persist(&path).map_err(|error| failed(error.error))?;
        }
        Ok(self.object().clone())
    }

    /// Writes the remaining bytes to a hidden file that can take the place of `path`.
    pub(crate) async fn draft(&mut self, path: &Path) -> Result<TempPath, Error> {
        let (failed, create) = (Error::file("write", path), |draft: &Path| std::fs::File::create_new(draft));
        let draft = tempfile::Builder::new().prefix(".tamarack-").make_in(path.parent().unwrap_or(path), create);
        let (file, draft) = draft.map_err(&failed)?.into_parts();
        let mut file = File::from_std(file);
        if let Ok(old) = fs::metadata(path).await {
            file.set_permissions(old.permissions()).await.map_err(&failed)?;
        }
        self.write_to(&mut file).await?;
        file.sync_data().await.map_err(&failed)?;
        Ok(draft)
    }
}
