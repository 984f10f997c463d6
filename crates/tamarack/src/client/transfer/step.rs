//! Copying, comparing or deleting one file or object.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use indicatif::ProgressBar;
use tamarack_client::tree::Destination;
use tamarack_client::{Client, ErrorKind, Object};
use tamarack_rpc::checksum::Tally;
use tokio::task::spawn_blocking;

use super::place::{Found, Place};
use super::plan::Item;
use super::request::{Form, Transfer};
use crate::client::address::Address;

const CHANGED: &str = "it has changed meanwhile, so it is kept";

pub(super) struct Steps<'a> {
    client: &'a Client,
    pub(super) transfer: &'a Transfer,
    pub(super) bar: &'a ProgressBar,
    /// The target, if that is a directory.
    destination: Destination,
}

pub(super) struct Copied {
    /// The one that was read, or else the one that was stored.
    pub(super) object: Object,
    pub(super) bytes: u64,
}

fn checksum_of(path: &Path) -> io::Result<u64> {
    let mut file = File::open(path)?;
    let mut tally = Tally::default();
    let mut buffer = vec![0; 256 << 10];
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(tally.crc64()),
            bytes => tally.update(&buffer[..bytes]),
        }
    }
}

async fn checksum(found: &Found) -> Result<u64> {
    match (&found.stored, found.place.path().unwrap_or_default()) {
        (Some(stored), _) => Ok(stored.crc64),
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

impl<'a> Steps<'a> {
    pub(super) fn new(client: &'a Client, transfer: &'a Transfer, bar: &'a ProgressBar) -> Self {
        Self { client, transfer, bar, destination: Destination::new(&transfer.to.path().unwrap_or_default()) }
    }

    fn moves(&self) -> bool {
        self.transfer.form == Form::Move
    }

    /// Compares checksums, since sizes and times can miss an edit. A listing has every checksum, so no object is read.
    pub(super) async fn is_unchanged(&self, Item { from, to, present, marks_folder }: &Item) -> Result<bool> {
        let is_same = match present {
            Some(present) => present.size == from.size && checksum(present).await? == checksum(from).await?,
            None => *marks_folder && from.size == 0 && to.path().is_some_and(|it| it.is_dir()),
        };
        if is_same {
            self.bar.inc(from.size);
        }
        Ok(is_same)
    }

    /// Takes the step of a key that only marks a folder. Returns the bytes copied, which are none.
    pub(super) async fn make_folder(&self, Item { from, to, .. }: &Item) -> Result<u64> {
        let Place::Under(_, name) = to else { bail!("{to} is in no folder") };
        self.destination.make_folder(name).await?;
        if from.size > 0 {
            let kept = format!("{} is taken for a folder, and its {} bytes stay in the bucket", from.place, from.size);
            self.bar.suspend(|| eprintln!("warning: {kept}"));
        } else if self.moves() {
            self.delete(from).await?;
        }
        Ok(0)
    }

    /// In a move, the source is deleted only if it is still what was copied.
    pub(super) async fn copy(&self, Item { from, to, .. }: &Item) -> Result<Copied> {
        let (source, copied) = match (&from.place, to) {
            (Place::Remote(source), Place::Remote(target)) => {
                let (object, copy) =
                    self.client.copy((&source.bucket, &source.key), (&target.bucket, &target.key)).await?;
                self.bar.inc(copy.size);
                (source, Copied { object, bytes: copy.size })
            }
            (Place::Remote(source), _) => (source, self.download(source, to).await?),
            (_, Place::Remote(target)) => return self.upload(&from.place, target).await,
            _ => bail!("neither end is in the cluster"),
        };
        if self.moves() {
            self.delete_object(source, &copied.object.version).await?;
        }
        Ok(copied)
    }

    async fn upload(&self, from: &Place, Address { bucket, key }: &Address) -> Result<Copied> {
        let bar = self.bar.clone();
        let path = from.path().unwrap_or_default();
        let options = self.transfer.write.options(&path).on_progress(move |bytes| bar.inc(bytes));
        let state = |path: &PathBuf| {
            path.metadata().and_then(|it| Ok((it.is_file(), it.len(), it.modified()?))).context("cannot read it")
        };
        let object = if from.is_standard_stream() {
            self.client.put_stream(bucket, key, tokio::io::stdin(), &options).await?
        } else if self.moves() {
            let before = state(&path)?;
            ensure!(before.0, "it is not a plain file, so it cannot be moved");
            let object = self.client.put_file(bucket, key, &path, &options).await?;
            ensure!(state(&path)? == before, CHANGED);
            remove_file(from)?;
            object
        } else {
            self.client.put_file(bucket, key, &path, &options).await?
        };
        Ok(Copied { bytes: object.size, object })
    }

    async fn download(&self, source: &Address, to: &Place) -> Result<Copied> {
        let bar = self.bar.clone();
        let path = to.path().unwrap_or_default();
        let options = self.transfer.read.options().on_progress(move |bytes| bar.inc(bytes));
        let download = self.client.get_stream(&source.bucket, &source.key, &options).await?;
        let bytes = download.range().end - download.range().start;
        if self.transfer.read.range.is_some() {
            self.bar.set_length(bytes);
        }
        let object = if let Place::Under(_, name) = to {
            self.destination.save(name, download).await?
        } else {
            let made = path.parent().map_or(Ok(()), fs::create_dir_all);
            made.with_context(|| format!("cannot make the folder of {to}"))?;
            download.save(&path).await?
        };
        if self.moves() {
            spawn_blocking(move || sync_folders(&path)).await?.context("cannot make its copy safe, so it is kept")?;
        }
        Ok(Copied { object, bytes })
    }

    async fn delete_object(&self, Address { bucket, key }: &Address, version: &str) -> Result<()> {
        match self.client.delete_unchanged(bucket, key, version).await {
            Err(error) if error.kind() == ErrorKind::ConditionFailed => bail!(CHANGED),
            outcome => Ok(outcome.map(drop)?),
        }
    }

    pub(super) async fn delete(&self, Found { place, stored, .. }: &Found) -> Result<()> {
        match (place, stored) {
            (Place::Remote(address), Some(stored)) => self.delete_object(address, &stored.version).await,
            _ => remove_file(place),
        }
    }
}
