//! The identity file, which says whose directory this is and in which format.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::record::FORMAT;

use crate::{DiskError, at, create_directory, sync_path};

const IDENTITY_FILE: &str = "identity.json";
const DRAFT_FILE: &str = "identity.json.new";
/// What `tamarack serve` keeps beside a node's files. It is none of the node's business.
pub const MACHINE_FOLDER: &str = "tamarack-machine";
const SET_ASIDE_PREFIX: &str = "set-aside-";

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Identity {
    format: u32,
    role: String,
    name: String,
    /// Chosen on first use, so that an empty disk under an old name is known at once.
    disk: u64,
}

#[derive(Deserialize)]
struct Format {
    format: u32,
}

/// A data directory, locked against other processes for as long as this lives.
#[derive(Debug)]
pub struct DataDirectory {
    path: PathBuf,
    identity: Identity,
    format: AtomicU32,
    file_system: u64,
    lock: File,
}

impl DataDirectory {
    /// Opens the directory of daemon `name`, or claims it if it is new or empty.
    pub fn open(path: &Path, role: &str, name: &str) -> Result<Self, DiskError> {
        let refuse = |reason: String| DiskError::Refused { path: path.to_owned(), reason };
        create_directory(path).map_err(at(path))?;
        let lock = lock(path)?;
        let identity = match read_identity(path)? {
            Some(identity) => identity,
            None => claim(path, role, name).map_err(at(path))?,
        };
        if (identity.role.as_str(), identity.name.as_str()) != (role, name) {
            return Err(refuse(format!("it belongs to {} {}, not {role} {name}", identity.role, identity.name)));
        }
        if let Err(error) = make_private(path) {
            tracing::warn!(%error, "cannot keep other users out of {}; give it the mode 700", path.display());
        }
        let file_system = file_system_of(&lock).map_err(at(path))?;
        Ok(Self { path: path.to_owned(), format: identity.format.into(), identity, file_system, lock })
    }

    /// The role and the name of the daemon whose directory `path` is, or `None` if that could be claimed. It changes nothing.
    pub fn owner(path: &Path) -> Result<Option<(String, String)>, DiskError> {
        if !path.try_exists().map_err(at(path))? {
            return Ok(None);
        }
        let _lock = lock(path)?;
        Ok(read_identity(path)?.map(|identity| (identity.role, identity.name)))
    }

    /// Whether `path` is some daemon's.
    pub fn is_claimed(path: &Path) -> bool {
        path.join(IDENTITY_FILE).exists()
    }

    /// Moves everything into a new subdirectory, which it returns. Nothing is deleted, and the
    /// directory then counts as empty.
    pub fn set_aside(path: &Path) -> Result<PathBuf, DiskError> {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let aside = path.join(format!("{SET_ASIDE_PREFIX}{}", now.as_millis()));
        let mut names = contents(path).map_err(at(path))?;
        // The identity goes last, so that a crash here leaves a directory that is still ours.
        names.sort_by_key(|name| name == IDENTITY_FILE);
        create_directory(&aside).map_err(at(&aside))?;
        names.iter().try_for_each(|name| fs::rename(path.join(name), aside.join(name))).map_err(at(path))?;
        sync_path(&aside).and_then(|()| sync_path(path)).map_err(at(path))?;
        Ok(aside)
    }

    /// Where the directory is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Fails if its path no longer leads to it, or it has been emptied. What was then written by that path would go
    /// to another disk, and what was written to the files that are open would be lost.
    pub fn check_in_place(&self) -> io::Result<()> {
        let (opened, found) = (self.lock.metadata()?, fs::metadata(&self.path)?);
        if (opened.dev(), opened.ino()) != (found.dev(), found.ino()) {
            return Err(io::Error::other("it has been unmounted or replaced"));
        }
        fs::metadata(self.path.join(IDENTITY_FILE))
            .map(drop)
            .map_err(|error| io::Error::other(format!("cannot find {IDENTITY_FILE}: {error}")))
    }

    /// The id that the directory was given when it was first used. Never 0.
    pub fn disk(&self) -> u64 {
        self.identity.disk
    }

    /// The same for directories on one file system, even if their daemons are in different containers.
    pub fn file_system(&self) -> u64 {
        self.file_system
    }

    /// The newest format that anything in it may have.
    pub fn format(&self) -> u32 {
        self.format.load(SeqCst)
    }

    /// Shuts out the versions that cannot read `format`. It must come before anything is written in it.
    pub fn raise_format(&self, format: u32) -> io::Result<()> {
        if format > self.format() {
            write_identity(&self.path, &Identity { format, ..self.identity.clone() })?;
            self.format.store(format, SeqCst);
            tracing::info!(format, "raised the format of the data directory");
        }
        Ok(())
    }
}

/// Keeps other processes out of a directory for as long as the file that it returns is open.
pub fn lock(path: &Path) -> Result<File, DiskError> {
    let lock = File::open(path).map_err(at(path))?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => Err(DiskError::InUse { path: path.to_owned() }),
        Err(TryLockError::Error(error)) => Err(at(path)(error)),
    }
}

/// `None` for a directory that is empty.
fn read_identity(path: &Path) -> Result<Option<Identity>, DiskError> {
    let file = path.join(IDENTITY_FILE);
    match fs::read(&file) {
        Ok(text) => parse(&text, &file).map(Some),
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(at(&file)(error)),
        Err(_) if contents(path).map_err(at(path))?.is_empty() => Ok(None),
        Err(_) => {
            let reason = format!(
                "it has files but no {IDENTITY_FILE}; restore that file if the data is Tamarack's, or choose an empty directory"
            );
            Err(DiskError::Refused { path: path.to_owned(), reason })
        }
    }
}

/// A device's number means something only within one run of one kernel.
fn file_system_of(directory: &File) -> io::Result<u64> {
    let boot = fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    Ok(crc64(&[&boot[..], &directory.metadata()?.dev().to_be_bytes()].concat()))
}

/// Takes away all that the group and others may do with `path` and what is in it. A folder is closed after its contents,
/// so one that is closed need not be looked into again. What belongs to another user stays as it is, such as the root of a
/// volume that all may write to.
pub fn make_private(path: &Path) -> io::Result<()> {
    let found = fs::metadata(path)?;
    if found.mode() & 0o077 == 0 {
        return Ok(());
    }
    if found.is_dir() {
        for entry in fs::read_dir(path)? {
            let entry = entry?;
            if !entry.file_type()?.is_symlink() {
                make_private(&entry.path())?;
            }
        }
    }
    match fs::set_permissions(path, fs::Permissions::from_mode(found.mode() & !0o077)) {
        Err(_) if found.uid() != rustix::process::geteuid().as_raw() => Ok(()),
        outcome => outcome,
    }
}

fn parse(text: &[u8], file: &Path) -> Result<Identity, DiskError> {
    let damaged = |error: serde_json::Error| DiskError::Damaged { path: file.to_owned(), reason: error.to_string() };
    let Format { format } = serde_json::from_slice(text).map_err(damaged)?;
    if format > FORMAT {
        let reason = format!("it has format {format}, and this version reads format {FORMAT}; upgrade Tamarack");
        return Err(DiskError::Refused { path: file.to_owned(), reason });
    }
    serde_json::from_slice(text).map_err(damaged)
}

fn claim(path: &Path, role: &str, name: &str) -> io::Result<Identity> {
    // 53 bits, so that any JSON tool reads the id exactly.
    let disk = rand::random_range(1..1 << 53);
    let identity = Identity { format: FORMAT, role: role.to_owned(), name: name.to_owned(), disk };
    write_identity(path, &identity).map(|()| identity)
}

fn write_identity(path: &Path, identity: &Identity) -> io::Result<()> {
    let mut draft = File::create(path.join(DRAFT_FILE))?;
    writeln!(draft, "{}", serde_json::to_string_pretty(identity)?)?;
    draft.sync_all()?;
    fs::rename(path.join(DRAFT_FILE), path.join(IDENTITY_FILE))?;
    sync_path(path)
}

/// The entries that keep a directory from counting as empty.
fn contents(path: &Path) -> io::Result<Vec<String>> {
    let names = fs::read_dir(path)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
    let mut names: Vec<String> = names.collect::<io::Result<_>>()?;
    names.retain(|name| {
        !(name.starts_with('.')
            || name.starts_with(SET_ASIDE_PREFIX)
            || ["lost+found", DRAFT_FILE, MACHINE_FOLDER].contains(&&**name))
    });
    Ok(names)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(path: &Path, name: &str) -> String {
        DataDirectory::open(path, "node", name).unwrap_err().to_string()
    }

    #[test]
    fn a_directory_keeps_its_disk_id_and_serves_one_daemon() {
        let root = tempfile::tempdir().unwrap();
        let first = DataDirectory::open(root.path(), "node", "r1n1").unwrap();
        assert!(refusal(root.path(), "r1n1").contains("another process"));
        let disk = first.disk();
        drop(first);
        assert!(refusal(root.path(), "r1n2").contains("belongs to node r1n1"));
        assert_eq!(DataDirectory::open(root.path(), "node", "r1n1").unwrap().disk(), disk);
    }

    #[test]
    fn a_newer_format_and_a_strangers_files_are_refused() {
        let root = tempfile::tempdir().unwrap();
        fs::write(root.path().join("thesis.tex"), "").unwrap();
        assert!(refusal(root.path(), "r1n1").contains("choose an empty directory"));
        fs::write(root.path().join(IDENTITY_FILE), format!(r#"{{"format": {}}}"#, FORMAT + 1)).unwrap();
        assert!(refusal(root.path(), "r1n1").contains("upgrade Tamarack"));
    }
}
