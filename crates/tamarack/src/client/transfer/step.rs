//! Copying, comparing or deleting one file or object.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use indicatif::ProgressBar;
use tamarack_client::{Client, ErrorKind, GetOptions, PutOptions, tree};
use tamarack_rpc::checksum::Tally;
use tokio::task::spawn_blocking;

use super::place::{Found, Place};
use super::plan::Item;
use crate::client::address::Address;

const CHANGED: &str = "it has changed meanwhile, so it is kept";

pub(super) struct Steps<'a> {
    pub(super) client: &'a Client,
    pub(super) bar: &'a ProgressBar,
}

fn checksum_of(path: &Path) -> io::Result<u64> {
    let (mut file, mut tally, mut buffer) = (File::open(path)?, Tally::default(), vec![0; 256 << 10]);
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(tally.crc64()),
            bytes => tally.update(&buffer[..bytes]),
        }
    }
}

async fn checksum(found: &Found) -> Result<u64> {
    match (&found.stored, found.place.path().unwrap_or_default()) {
        (Some((crc64, _)), _) => Ok(*crc64),
        (None, path) => {
            spawn_blocking(move || checksum_of(&path)).await?.with_context(|| format!("cannot read {}", found.place))
        }
    }
}

/// A new file survives a power cut only once its name does, and the names of the folders that were made for it.
fn sync_folders(path: &Path) -> io::Result<()> {
    for folder in fs::canonicalize(path)?.ancestors().skip(1) {
        match File::open(folder) {
            Ok(folder) => folder
                .sync_all()
                .or_else(|it| if it.kind() == io::ErrorKind::InvalidInput { Ok(()) } else { Err(it) })?,
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => break,
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Folders that it leaves empty go too, up to the one that was typed.
fn remove_file(place: &Place) -> Result<()> {
    fs::remove_file(place.path().unwrap_or_default()).context("cannot delete it")?;
    if let Place::Under(directory, name) = place {
        let folders = Path::new(name).ancestors().skip(1).filter(|it| !it.as_os_str().is_empty());
        let _first_that_is_in_use = folders.map(|it| fs::remove_dir(directory.join(it))).find(Result::is_err);
    }
    Ok(())
}

impl Steps<'_> {
    /// Times would miss an edit that keeps the size, and every object has its checksum in the listing.
    pub(super) async fn is_unchanged(&self, Item { from, to, present }: &Item) -> Result<bool> {
        let is_same = match present {
            Some(present) => present.size == from.size && checksum(present).await? == checksum(from).await?,
            // An empty key that ends in a slash only marks a folder.
            None => {
                matches!(to, Place::Under(_, name) if name.ends_with('/') && from.size == 0)
                    && to.path().is_some_and(|it| it.is_dir())
            }
        };
        if is_same {
            self.bar.inc(from.size);
        }
        Ok(is_same)
    }

    /// Returns the bytes copied. If it `moves`, the source is deleted only if it is still what was copied.
    pub(super) async fn copy(&self, Item { from, to, .. }: &Item, moves: bool) -> Result<u64> {
        let (source, version, size) = match (&from.place, to) {
            (Place::Remote(source), Place::Remote(target)) => {
                let (read, copy) =
                    self.client.copy((&source.bucket, &source.key), (&target.bucket, &target.key)).await?;
                self.bar.inc(copy.size);
                (source, read.version, copy.size)
            }
            (Place::Remote(source), _) => {
                let (version, size) = self.download(source, from, to, moves).await?;
                (source, version, size)
            }
            (_, Place::Remote(target)) => return self.upload(&from.place, target, moves).await,
            _ => bail!("neither end is in the cluster"),
        };
        if moves {
            self.delete_object(source, &version).await?;
        }
        Ok(size)
    }

    async fn upload(&self, from: &Place, Address { bucket, key }: &Address, moves: bool) -> Result<u64> {
        let (bar, path) = (self.bar.clone(), from.path().unwrap_or_default());
        let options = PutOptions::default().on_progress(move |bytes| bar.inc(bytes));
        if from.is_standard_stream() {
            return Ok(self.client.put_stream(bucket, key, tokio::io::stdin(), &options).await?.size);
        }
        let state = |path: &PathBuf| {
            path.metadata().and_then(|it| Ok((it.is_file(), it.len(), it.modified()?))).context("cannot read it")
        };
        let before = state(&path)?;
        ensure!(before.0 || !moves, "it is not a plain file, so it cannot be moved");
        let size = self.client.put_file(bucket, key, &path, &options).await?.size;
        if moves {
            ensure!(state(&path)? == before, CHANGED);
            remove_file(from)?;
        }
        Ok(size)
    }

    /// Returns the version that was read, and its size.
    async fn download(&self, source: &Address, from: &Found, to: &Place, durably: bool) -> Result<(String, u64)> {
        let path = match to {
            Place::Under(directory, name) => tree::prepare(directory, name, from.size).await?,
            typed => {
                let path = typed.path().unwrap_or_default();
                path.parent()
                    .map_or(Ok(()), fs::create_dir_all)
                    .with_context(|| format!("cannot make the folder of {typed}"))?;
                Some(path)
            }
        };
        let Some(path) = path else { return Ok((from.stored.clone().unwrap_or_default().1, 0)) };
        let bar = self.bar.clone();
        let object = self
            .client
            .get_file(
                &source.bucket,
                &source.key,
                &path,
                &GetOptions::default().on_progress(move |bytes| bar.inc(bytes)),
            )
            .await?;
        if durably {
            spawn_blocking(move || sync_folders(&path)).await?.context("cannot make its copy safe, so it is kept")?;
        }
        Ok((object.version, object.size))
    }

    async fn delete_object(&self, Address { bucket, key }: &Address, version: &str) -> Result<()> {
        match self.client.delete_unchanged(bucket, key, version).await {
            Err(error) if error.kind() == ErrorKind::ConditionFailed => bail!(CHANGED),
            outcome => Ok(outcome.map(drop)?),
        }
    }

    pub(super) async fn delete(&self, Found { place, stored, .. }: &Found) -> Result<()> {
        match (place, stored) {
            (Place::Remote(address), Some((_, version))) => self.delete_object(address, version).await,
            _ => remove_file(place),
        }
    }
}
