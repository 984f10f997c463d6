//! A directory into which objects are written under their keys.
//!
//! A key is not to be trusted as a path. Two keys may also be one file, on a disk that ignores case or accents. No rule for
//! that is assumed: a name clashes if the disk finds it, and yet does not list it.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::fs;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::{Download, Error, ErrorKind, Object};

/// The names that each folder lists. A folder is read only once something is found in it.
type Listings = BTreeMap<PathBuf, BTreeSet<OsString>>;

/// Clones share what they know, so that downloads which run at once cannot take each other's place.
#[derive(Debug, Clone)]
pub struct Destination {
    directory: Arc<Path>,
    listings: Arc<Mutex<Listings>>,
}

fn refusal(why: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Invalid, format!("not written, because {why}"))
}

/// Fails if `name` in `folder` is a link, or is another spelling of something that is there.
fn check_name(listings: &mut Listings, folder: &Path, name: &str) -> Result<(), Error> {
    let path = folder.join(name);
    let Ok(found) = fs::symlink_metadata(&path) else { return Ok(()) };
    if found.is_symlink() {
        return Err(refusal(format!("{} is a link", path.display())));
    }
    let listed = listings.entry(folder.to_owned()).or_default();
    if !listed.contains(OsStr::new(name)) {
        let names = fs::read_dir(folder).and_then(|entries| entries.map(|it| Ok(it?.file_name())).collect());
        *listed = names.map_err(Error::file("read", folder))?;
    }
    if listed.contains(OsStr::new(name)) {
        return Ok(());
    }
    let other = listed.iter().find(|it| it.to_string_lossy().to_lowercase() == name.to_lowercase());
    let other = other.map_or("a file with another spelling".into(), |it| folder.join(it).display().to_string());
    Err(refusal(format!("its name clashes with {other}: this disk takes both for the same name")))
}

impl Destination {
    /// It need not exist yet.
    pub fn new(directory: &Path) -> Self {
        Self { directory: directory.into(), listings: Arc::default() }
    }

    /// Makes the folders of `relative`, and then has `make` make its last part, unless that is empty.
    async fn enter(
        &self,
        relative: &str,
        make: impl FnOnce(&Path) -> std::io::Result<()> + Send + 'static,
    ) -> Result<PathBuf, Error> {
        let is_plain = |name: &str| matches!(Vec::from_iter(Path::new(name).components())[..], [Component::Normal(_)]);
        let mut folders = Vec::from_iter(relative.split('/').map(str::to_owned));
        let last = folders.pop().filter(|name| !name.is_empty());
        if !folders.iter().chain(&last).all(|name| is_plain(name)) {
            return Err(refusal("its key is not a plain relative path"));
        }
        let Self { directory, listings } = self.clone();
        let enter = move || {
            let (listings, mut path) = (&mut *listings.lock(), directory.to_path_buf());
            fs::create_dir_all(&path).map_err(Error::file("make", &path))?;
            for name in folders {
                check_name(listings, &path, &name)?;
                path.push(name);
                fs::create_dir_all(&path).map_err(Error::file("make", &path))?;
            }
            if let Some(name) = last {
                check_name(listings, &path, &name)?;
                path.push(name);
                make(&path).map_err(Error::file("write", &path))?;
            }
            Ok(path)
        };
        tokio::task::spawn_blocking(enter).await.map_err(|error| Error::new(ErrorKind::Io, error.to_string()))?
    }

    /// Makes the folder that a [marker](crate::tree::marks_folder) stands for.
    pub async fn make_folder(&self, relative: &str) -> Result<(), Error> {
        self.enter(&crate::tree::folder(relative), |_| Ok(())).await.map(drop)
    }

    /// Writes `download` to the file `relative`, which appears only when it is whole.
    pub async fn save(&self, relative: &str, mut download: Download) -> Result<Object, Error> {
        if relative.is_empty() || relative.ends_with('/') {
            return Err(refusal("its key ends in a slash and yet has bytes; copy it alone, to a name of your choice"));
        }
        let draft = download.draft(&self.enter(relative, |_| Ok(())).await?).await?;
        // Another download may have taken the name meanwhile, so it is checked again in the same turn as the rename.
        self.enter(relative, |path| Ok(draft.persist(path)?)).await?;
        Ok(download.object().clone())
    }
}
