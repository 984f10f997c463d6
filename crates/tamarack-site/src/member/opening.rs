//! Finds out which machine some directories are, or makes them one. It refuses before it writes anything.

use std::fs::File;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Error, Result, bail, ensure};
use tamarack_disk::{DataDirectory, DiskError, MACHINE_FOLDER, create_directory, is_unmounted, mount_point};
use tamarack_objects::RootKey;
use tamarack_rpc::internal::Token;
use tamarack_rpc::signer::Signer;
use tamarack_terminal::text_file::write_private;

use super::address::Reach;
use super::joining::join;
use super::record::{Disk, RECORD_FILE, Record};
use super::secrets::{Heritage, Keys, Secrets};
use crate::model::disks::{Naming, look_at_each, name_nodes};
use crate::model::names;
use crate::model::values::{check_apart, check_directories};

const FIRST_NAME: &str = "m1";

/// What the operator has said.
pub struct Wishes {
    /// One on each disk.
    pub directories: Vec<PathBuf>,
    /// For the secrets, in place of the disks.
    pub state: Option<PathBuf>,
    /// For a new machine.
    pub name: Option<String>,
    /// Of the cluster to join.
    pub token: Option<Token>,
    /// In place of the one that it has, or would make.
    pub root_key: Option<RootKey>,
    /// For buckets that name none, in place of the one that it has or is given.
    pub profile: Option<String>,
    /// Its first port.
    pub listen: Option<SocketAddr>,
    /// What others call it.
    pub advertise: Option<String>,
}

/// A machine that belongs to a cluster, if only to its own.
pub struct Member {
    /// As it has just been saved.
    pub record: Record,
    /// Those that it has now.
    pub disks: Vec<Disk>,
    /// Its secrets.
    pub keys: Keys,
    /// Its addresses.
    pub reach: Reach,
    /// It has never run.
    pub is_new: bool,
    /// Keeps other processes out of the folder of `--state`.
    pub state_lock: Option<File>,
}

/// What a data directory holds.
struct Found {
    exists: bool,
    node: Result<Option<(String, String)>, DiskError>,
    record: Result<Option<Record>>,
    mount_point: Option<PathBuf>,
}

impl Found {
    fn in_directory(path: &Path) -> Self {
        Self {
            exists: path.exists(),
            node: DataDirectory::owner(path),
            record: Record::load(&path.join(MACHINE_FOLDER)),
            mount_point: mount_point(path),
        }
    }

    fn node(&self) -> Option<&String> {
        self.node.as_ref().ok()?.as_ref().map(|(_, name)| name)
    }
}

impl Member {
    /// It joins the cluster of the token, or begins one, unless it has done so before.
    pub async fn open(mut wishes: Wishes) -> Result<Self> {
        check_directories(&wishes.directories)?;
        check_apart(wishes.directories.iter().chain(&wishes.state))?;
        for path in wishes.directories.iter_mut().chain(&mut wishes.state) {
            *path = std::path::absolute(&path)?.components().collect();
            ensure!(path.to_str().is_some(), "{} is not a path in UTF-8", path.display());
        }
        let found = look_at_each(&wishes.directories, Found::in_directory);
        let mut record = remembered(&wishes, &found)?;
        check_disks(&wishes, &found, &record)?;
        let remembered = record.clone();
        let is_new = record.name.is_empty();
        let mut secrets = record.secrets.take().map_or_else(Secrets::new, Ok)?;
        let token = token_to_use(&wishes, &record, &secrets)?;
        let peers =
            token.map_or_else(|| Vec::from_iter(record.peers.values()), |token| Vec::from_iter(&token.coordinators));
        let reach = Reach::new(wishes.listen, wishes.advertise.as_deref(), peers.into_iter())?;
        check_strength(wishes.root_key.as_ref(), &reach)?;

        let state_lock = wishes.state.as_deref().map(lock_folder).transpose()?;
        record.state.clone_from(&wishes.state);
        let name = if is_new { wishes.name.clone().unwrap_or_default() } else { record.name.clone() };
        let mut heritage = match (secrets.heritage.take(), token) {
            (Some(heritage), _) => heritage,
            (None, Some(token)) => {
                // The cluster may take the token and its answer be lost, so the claim must outlast a crash.
                record.secrets = Some(secrets.clone());
                save(&mut record, &wishes.directories, &found)?;
                let response = join(token, &name, &secrets).await?;
                record.name = response.name;
                record.peers = response
                    .coordinators
                    .into_iter()
                    .filter(|it| it.rack != record.name)
                    .map(|it| (it.name, it.address))
                    .collect();
                record.set_roll(response.roll.unwrap_or_default());
                serde_json::from_slice(&response.heritage)
                    .context("cannot read the cluster's secrets; upgrade Tamarack")?
            }
            (None, None) => {
                if !is_new {
                    tracing::warn!(
                        "the secrets are gone, so there are new ones. Access keys work again once TAMARACK_ROOT_KEY is the old root key"
                    );
                }
                record.name = if name.is_empty() { FIRST_NAME.into() } else { name };
                Heritage::new(wishes.root_key.clone())?
            }
        };
        if let Some(key) = &wishes.root_key {
            let mut root_keys = heritage.root_keys()?;
            root_keys.replace(key.clone()).map_err(Error::msg)?;
            heritage.root_keys = root_keys.to_text();
        }
        heritage.profile = wishes.profile.clone().unwrap_or(heritage.profile);
        let keys = Keys::new(&secrets.issuer, &heritage)?;
        record.secrets = Some(Secrets { heritage: Some(heritage), ..secrets });
        let disks = name_disks(&mut record, &wishes.directories, &found);
        // A disk that is full must not keep the machine from starting.
        if record != remembered {
            save(&mut record, &wishes.directories, &found)?;
        }
        check_strength(Some(keys.root_keys.newest()), &reach)?;
        Ok(Self { record, disks, keys, reach, is_new, state_lock })
    }
}

fn check_strength(root_key: Option<&RootKey>, reach: &Reach) -> Result<()> {
    ensure!(
        reach.listen.ip().is_loopback() || root_key.is_none_or(RootKey::is_strong),
        "beyond loopback, the root key's secret needs at least 16 characters; give a new ID:SECRET in TAMARACK_ROOT_KEY"
    );
    Ok(())
}

fn lock_folder(folder: &Path) -> Result<File> {
    create_directory(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    Ok(tamarack_disk::lock(folder)?)
}

/// The newest copy of the record, with the newest secrets. A damaged copy counts only if there is no other.
fn remembered(wishes: &Wishes, found: &[Option<Found>]) -> Result<Record> {
    let in_state = wishes.state.as_deref().map(Record::load).transpose()?.flatten();
    let on_disks = wishes
        .directories
        .iter()
        .zip(found)
        .filter_map(|(path, it)| Some((path, it.as_ref()?.record.as_ref().ok()?.as_ref()?)));
    let mut copies = Vec::from_iter(on_disks.chain(wishes.state.iter().zip(&in_state)));
    copies.sort_by_key(|(_, record)| (!record.name.is_empty(), record.revision));
    let Some(&(newest_path, newest)) = copies.last() else {
        if let Some(error) = found.iter().flatten().find_map(|it| it.record.as_ref().err()) {
            bail!("{error:#}");
        }
        return Ok(Record::new());
    };
    // A try at joining that failed has left nothing that matters.
    if let Some((path, _)) = copies.iter().find(|(_, other)| other.id != newest.id && !other.name.is_empty()) {
        bail!(
            "{} and {} belong to different machines; leave one out, or give an empty directory",
            path.display(),
            newest_path.display()
        );
    }
    let secrets = copies.iter().rev().filter(|(_, it)| it.id == newest.id).find_map(|(_, it)| it.secrets.clone());
    if let Some(state) = newest.state.as_ref().filter(|_| secrets.is_none() && !newest.name.is_empty()) {
        let is_elsewhere = wishes.state.is_none() || state.join(RECORD_FILE).exists();
        ensure!(!is_elsewhere, "this machine keeps its secrets in {0}; give --state {0}", state.display());
    }
    if let Some(name) = wishes.name.as_ref().filter(|name| !newest.name.is_empty() && **name != newest.name) {
        bail!("these directories are the machine {}, which cannot be renamed {name}", newest.name);
    }
    Ok(Record { secrets, ..newest.clone() })
}

/// A disk that the machine has had may be in any state, since the others must go on without it. A new one must be usable.
fn check_disks(wishes: &Wishes, found: &[Option<Found>], record: &Record) -> Result<()> {
    let nodes = Vec::from_iter(found.iter().flatten().filter_map(Found::node));
    let missing =
        record.disks.iter().find(|disk| !nodes.contains(&&disk.node) && !wishes.directories.contains(&disk.path));
    for (path, found) in wishes.directories.iter().zip(found) {
        let is_known = record.disks.iter().any(|disk| disk.path == *path);
        if let Some(missing) = missing.filter(|_| !is_known && found.as_ref().is_some_and(|it| !it.exists)) {
            bail!(
                "{} does not exist, and {} is not among the directories; mend the name, or if this is a new disk, make the directory first",
                path.display(),
                missing.path.display()
            );
        }
        match found.as_ref().map(|it| &it.node) {
            Some(Err(error)) if !is_known || matches!(error, DiskError::InUse { .. }) => bail!("{error}"),
            None if !is_known => bail!("{} does not answer", path.display()),
            Some(Ok(Some((role, name)))) if record.disks.iter().all(|disk| disk.node != *name) => bail!(
                "{} belongs to the {role} {name}, which `tamarack serve` did not make for this machine; give an empty directory",
                path.display()
            ),
            _ => {}
        }
    }
    Ok(())
}

/// A token that has been used may stay on the command line.
fn token_to_use<'a>(wishes: &'a Wishes, record: &Record, secrets: &Secrets) -> Result<Option<&'a Token>> {
    let name = &record.name;
    match (&wishes.token, &secrets.heritage) {
        (Some(token), Some(heritage)) => {
            let authority = Signer::from_text(&heritage.authority).map_err(Error::msg)?;
            ensure!(
                *authority.certificate == *token.authority,
                "these directories are the machine {name} of another cluster; to join, give empty ones"
            );
            Ok(None)
        }
        (None, None) if !record.peers.is_empty() => bail!(
            "the secrets of the machine {name} are gone. Run `tamarack revoke {name}` and `tamarack invite`, and start it again with --join"
        ),
        (token, _) => Ok(token.as_ref()),
    }
}

/// Gives each directory its node, and notes them in `record`.
fn name_disks(record: &mut Record, directories: &[PathBuf], found: &[Option<Found>]) -> Vec<Disk> {
    let last_at = |path: &PathBuf| record.disks.iter().rfind(|disk| disk.path == *path);
    let naming = |(path, found): (&PathBuf, &Option<Found>)| Naming {
        own: found.as_ref().and_then(Found::node).cloned(),
        expected: last_at(path).map(|disk| disk.node.clone()),
    };
    let mut count = record.disks.len();
    let nodes = name_nodes(&Vec::from_iter(directories.iter().zip(found).map(naming)), || {
        count += 1;
        names::node(&record.name, count).name
    });
    let disk = |((node, path), found): ((String, &PathBuf), &Option<Found>)| {
        let seen = found.as_ref().filter(|it| it.node().is_some() || !is_bare(record, path));
        let mount_point =
            seen.map_or_else(|| last_at(path).and_then(|it| it.mount_point.clone()), |it| it.mount_point.clone());
        Disk { node, path: path.clone(), mount_point }
    };
    let disks = Vec::from_iter(nodes.into_iter().zip(directories).zip(found).map(disk));
    record.disks.retain(|old| disks.iter().all(|disk| disk.node != old.node));
    record.disks.extend(disks.clone());
    disks
}

/// Whether the disk that was at `path` is not mounted now.
fn is_bare(record: &Record, path: &Path) -> bool {
    let last = record.disks.iter().rfind(|disk| disk.path == path).and_then(|disk| disk.mount_point.as_ref());
    last.is_some_and(|disk| is_unmounted(path, disk))
}

/// It must reach the folder of `--state`, or else some disk. A disk whose node is not known to be sound is left for later.
fn save(record: &mut Record, directories: &[PathBuf], found: &[Option<Found>]) -> Result<()> {
    record.revision += 1;
    record.state.iter().try_for_each(|state| write_private(&state.join(RECORD_FILE), &record.text()))?;
    let sound = directories
        .iter()
        .zip(found)
        .filter(|(path, it)| it.as_ref().is_some_and(|it| it.node.is_ok()) && !is_bare(record, path));
    let write =
        |(path, _): (&PathBuf, _)| write_private(&path.join(MACHINE_FOLDER).join(RECORD_FILE), &record.text_for_disk());
    let mut outcomes = Vec::from_iter(sound.map(write));
    if record.state.is_some() || outcomes.iter().any(Result::is_ok) {
        return Ok(());
    }
    outcomes.pop().context("none of the directories can be used")?
}
