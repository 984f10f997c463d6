//! One end of a copy.

use std::ffi::OsString;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use futures::TryStreamExt;
use tamarack_client::{Client, Object, tree};
use tamarack_terminal::output::printable;

use crate::client::address::Address;
use crate::client::filter::Filter;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum Place {
    /// As it was typed.
    Local(PathBuf),
    /// A directory that was typed, and a name in it that may have come from a key, and so is not to be trusted.
    Under(Arc<Path>, String),
    Remote(Address),
}

/// A file or an object that is there.
pub(super) struct Found {
    pub(super) place: Place,
    pub(super) size: u64,
    /// `None` for a file.
    pub(super) stored: Option<Stored>,
}

/// What a listing says about an object.
pub(super) struct Stored {
    pub(super) crc64: u64,
    pub(super) version: String,
}

/// What is under a folder.
#[derive(Default)]
pub(super) struct Contents {
    /// By relative name.
    pub(super) found: Vec<(String, Found)>,
    /// Why each other entry is left out.
    pub(super) failures: Vec<String>,
    /// How many the filter has left out.
    pub(super) excluded: usize,
}

impl Default for Place {
    fn default() -> Self {
        Self::Local(PathBuf::new())
    }
}

impl From<OsString> for Place {
    fn from(text: OsString) -> Self {
        match text.to_str().filter(|it| it.starts_with("s3://")) {
            Some(address) => Self::Remote(address.into()),
            None => Self::Local(text.into()),
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local(path) => f.write_str(&printable(&path.to_string_lossy())),
            Self::Under(directory, name) => {
                f.write_str(&printable(&format!("{}/{name}", directory.to_string_lossy().trim_end_matches('/'))))
            }
            Self::Remote(address) => write!(f, "s3://{address}"),
        }
    }
}

fn means_into(path: &Path) -> bool {
    path.as_os_str().as_encoded_bytes().ends_with(b"/") || path.is_dir()
}

/// The last part of a key.
fn file_name(key: &str) -> Result<&str> {
    let name = key.rsplit('/').next().unwrap_or(key);
    ensure!(
        !["", ".", ".."].contains(&name),
        "{key:?} does not end in a name that a file can have; name the copy in full"
    );
    Ok(name)
}

impl Found {
    pub(super) fn of_object(place: Place, Object { size, crc64, version, .. }: Object) -> Self {
        Self { place, size, stored: Some(Stored { crc64, version }) }
    }
}

impl Place {
    pub(super) fn is_standard_stream(&self) -> bool {
        matches!(self, Self::Local(path) if path.as_os_str() == "-")
    }

    pub(super) fn is_remote(&self) -> bool {
        matches!(self, Self::Remote(_))
    }

    /// A whole bucket, or a whole file system: what is left of `s3://b/$UNSET` or `$UNSET/`.
    pub(super) fn is_root(&self) -> bool {
        match self {
            Self::Remote(address) => address.key.is_empty(),
            local => local.path().is_some_and(|path| path == Path::new("/")),
        }
    }

    /// Only for a file that is there. One that is to be written needs a [`tree::Destination`].
    pub(super) fn path(&self) -> Option<PathBuf> {
        match self {
            Self::Local(path) => Some(path.clone()),
            Self::Under(directory, name) => Some(directory.join(name)),
            Self::Remote(_) => None,
        }
    }

    pub(super) fn is_folder(&self) -> bool {
        match self {
            Self::Remote(address) => address.key == address.folder(),
            local => local.path().is_some_and(|path| means_into(&path)),
        }
    }

    /// The name under which it goes into a folder.
    pub(super) fn name(&self) -> Result<String> {
        ensure!(!self.is_standard_stream(), "standard input has no name; write the key in full");
        match self {
            Self::Remote(address) => file_name(&address.key).map(str::to_owned),
            local => local
                .path()
                .and_then(|it| Some(it.file_name()?.to_str()?.to_owned()))
                .with_context(|| format!("the name of {local} is not UTF-8")),
        }
    }

    /// What has this relative name, if this is taken as a folder.
    pub(super) fn child(&self, name: &str) -> Self {
        match self {
            Self::Remote(address) => Self::Remote(address.with_key(address.folder() + name)),
            local => Self::Under(local.path().unwrap_or_default().into(), name.to_owned()),
        }
    }

    pub(super) async fn contents(&self, client: &Client, filter: &Filter) -> Result<Contents> {
        let (mut found, failures): (Vec<(String, Found)>, _) = if let Self::Remote(address) = self {
            let folder = address.folder();
            let entry = |it: Object| {
                let place = Self::Remote(address.with_key(it.key.clone()));
                (it.key[folder.len()..].to_owned(), Found::of_object(place, it))
            };
            (client.list(&address.bucket, &folder).map_ok(entry).try_collect().await?, Vec::new())
        } else {
            let (files, failures) = tree::files(&self.path().unwrap_or_default()).await?;
            // A file that has gone since is reported when its turn comes.
            let entry = |(path, name): (PathBuf, String)| {
                let size = path.metadata().map_or(0, |it| it.len());
                (name.clone(), Found { place: self.child(&name), size, stored: None })
            };
            (files.into_iter().map(entry).collect(), failures)
        };
        let excluded = found.extract_if(.., |(name, _)| !filter.includes(name)).count();
        let failures = failures.iter().filter(|(name, _)| filter.includes(name)).map(|(_, error)| error.to_string());
        Ok(Contents { found, failures: failures.collect(), excluded })
    }
}
