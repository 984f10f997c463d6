//! A *home* is a folder that can hold a coordinator: one on each disk, and the folder of `--state`. Each has a copy of the
//! machine's record.
//!
//! A thread of its own keeps each home's files and sees whether it works, since any disk may hang.

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use tamarack_disk::{DataDirectory, is_unmounted};
use tamarack_rpc::identity::AUTHORITY_FILE;
use tamarack_site::member::{Disk, RECORD_FILE, Record};
use tamarack_terminal::text_file::write_private;

use super::daemons::Directions;

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// A home that is slower than this to take a change is not waited for.
const WRITE_PATIENCE: Duration = Duration::from_secs(5);
const METADATA_FOLDER: &str = "metadata";
const ENV_FILE: &str = "env";

/// What the homes should hold.
#[derive(Default)]
struct Contents {
    version: u64,
    record: Record,
    /// `None` until clients are welcome.
    directions: Option<Directions>,
}

/// What a home's thread last found.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Condition {
    pub(super) has_failed: bool,
    /// Grows whenever it is found emptied or replaced.
    pub(super) generation: u64,
    /// Stands still while the disk hangs.
    pub(super) looks: u64,
    device: u64,
    tried_version: u64,
    /// A coordinator is in it, so its syncs are tried too.
    is_in_use: bool,
}

pub(super) struct Home {
    /// The node of its disk; `None` for the folder of `--state`.
    pub(super) node: Option<String>,
    folder: PathBuf,
    env_file: PathBuf,
    condition: Arc<Mutex<Condition>>,
    /// Has its thread look now, and first remove these folders.
    wake: mpsc::Sender<Vec<PathBuf>>,
}

impl Home {
    pub(super) fn condition(&self) -> Condition {
        *self.condition.lock()
    }

    pub(super) fn set_in_use(&self, is_in_use: bool) {
        self.condition.lock().is_in_use = is_in_use;
    }

    /// They are gone before the next [`Homes::save`] returns, and so before a coordinator is given this home again.
    pub(super) fn remove(&self, folders: Vec<PathBuf>) {
        drop(self.wake.send(folders));
    }

    /// Where the coordinator `name` has its metadata, if it is here.
    pub(super) fn data(&self, name: &str) -> PathBuf {
        self.folder.join(METADATA_FOLDER).join(name)
    }
}

pub(super) struct Homes {
    /// That of `--state` comes first.
    pub(super) all: Vec<Home>,
    contents: Arc<Mutex<Contents>>,
}

impl Homes {
    /// They write nothing before the first [`save`](Self::save). `offline` gives the file that keeps a node stopped.
    pub(super) fn watch(state: Option<&Path>, disks: &[Disk], offline: impl Fn(&str) -> Option<PathBuf>) -> Self {
        let contents = Arc::<Mutex<Contents>>::default();
        let start = |folder: PathBuf, disk: Option<&Disk>| {
            let (wake, woken) = mpsc::channel();
            let env_file = disk.map_or(&folder, |disk| &disk.path).join(ENV_FILE);
            let home = Home { node: disk.map(|it| it.node.clone()), folder, env_file, condition: Arc::default(), wake };
            let keeper = Keeper {
                folder: home.folder.clone(),
                env_file: home.env_file.clone(),
                holds_secrets: disk.is_none() || state.is_none(),
                disk: disk.cloned(),
                offline: disk.and_then(|it| offline(&it.node)),
                contents: contents.clone(),
                condition: home.condition.clone(),
                written_version: 0,
            };
            std::thread::spawn(move || keeper.run(&woken));
            home
        };
        let of_state = state.map(|folder| start(folder.to_owned(), None));
        let all = of_state.into_iter().chain(disks.iter().map(|disk| start(disk.folder(), Some(disk)))).collect();
        Self { all, contents }
    }

    /// Returns once every home that answers has tried to store `record`.
    pub(super) async fn save(&self, record: &Record) {
        self.change(|contents| contents.record = record.clone()).await;
    }

    /// The same for the `env` file.
    pub(super) async fn welcome_clients(&self, directions: &Directions) {
        self.change(|contents| contents.directions = Some(directions.clone())).await;
    }

    async fn change(&self, change: impl FnOnce(&mut Contents)) {
        let version = {
            let contents = &mut *self.contents.lock();
            change(contents);
            contents.version += 1;
            contents.version
        };
        // One that has missed the change before this one is not waited for again.
        let awaited = Vec::from_iter(self.all.iter().filter(|home| home.condition().tried_version + 1 == version));
        self.all.iter().for_each(|home| _ = home.wake.send(Vec::new()));
        let started = Instant::now();
        while awaited.iter().any(|home| home.condition().tried_version < version) && started.elapsed() < WRITE_PATIENCE
        {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }

    /// The `env` file to tell people of.
    pub(super) fn env_file(&self) -> &Path {
        &self.all.iter().find(|home| !home.condition().has_failed).unwrap_or(&self.all[0]).env_file
    }

    /// Whether they are on several file systems. If not, the store is a trial, in which each folder plays a disk.
    pub(super) fn are_on_several_devices(&self) -> bool {
        let working = self.all.iter().map(Home::condition).filter(|it| !it.has_failed && it.looks > 0);
        BTreeSet::from_iter(working.map(|it| it.device)).len() > 1
    }

    /// Alike for homes that would be lost together.
    pub(super) fn disk_of(&self, home: &Home, by_device: bool) -> String {
        if by_device { format!("{:x}", home.condition().device) } else { home.folder.display().to_string() }
    }
}

/// One home's thread.
struct Keeper {
    folder: PathBuf,
    env_file: PathBuf,
    holds_secrets: bool,
    disk: Option<Disk>,
    offline: Option<PathBuf>,
    contents: Arc<Mutex<Contents>>,
    condition: Arc<Mutex<Condition>>,
    written_version: u64,
}

impl Keeper {
    fn run(mut self, woken: &mpsc::Receiver<Vec<PathBuf>>) {
        let mut wake = woken.recv().map_err(mpsc::RecvTimeoutError::from);
        while wake != Err(mpsc::RecvTimeoutError::Disconnected) {
            // Read first, so that a change is never reported as tried before a removal that was asked for earlier.
            let version = self.contents.lock().version;
            for folder in wake.into_iter().chain(woken.try_iter()).flatten().filter(|folder| folder.exists()) {
                let outcome = fs::remove_dir_all(&folder);
                tracing::info!(?outcome, "removing {}, which its coordinator has left", folder.display());
            }
            let outcome = self.look(version);
            let mut condition = self.condition.lock();
            if let Some(error) = outcome.as_ref().err().filter(|_| !condition.has_failed) {
                tracing::warn!("{} cannot hold the metadata: {error:#}", self.folder.display());
            }
            let device = *outcome.as_ref().unwrap_or(&condition.device);
            *condition = Condition {
                has_failed: outcome.is_err(),
                looks: condition.looks + 1,
                device,
                tried_version: version,
                ..*condition
            };
            drop(condition);
            wake = woken.recv_timeout(LOOK_INTERVAL);
        }
    }

    /// Returns the folder's device.
    fn look(&mut self, version: u64) -> Result<u64> {
        ensure!(self.offline.as_ref().is_none_or(|file| !file.exists()), "its node is kept offline");
        let mounted_on = self.disk.as_ref().and_then(|disk| Some((&disk.path, disk.mount_point.as_ref()?)));
        ensure!(
            mounted_on.is_none_or(|(path, mount_point)| !is_unmounted(path, mount_point)),
            "its disk is not mounted"
        );
        if !self.folder.join(RECORD_FILE).try_exists()? {
            self.condition.lock().generation += 1;
            self.written_version = 0;
        }
        match self.try_writing(version) {
            // A full disk still works, and its coordinator is needed to delete objects.
            Err(error) if error.downcast_ref().map(io::Error::kind) != Some(io::ErrorKind::StorageFull) => Err(error),
            _ => Ok(fs::metadata(&self.folder)?.dev()),
        }
    }

    fn try_writing(&mut self, version: u64) -> Result<()> {
        if self.written_version != version && self.write()? {
            self.written_version = version;
        }
        if self.condition.lock().is_in_use {
            let mut pulse =
                fs::File::options().create(true).write(true).truncate(false).open(self.folder.join("pulse"))?;
            pulse.write_all(b"\n").and_then(|()| pulse.sync_data())?;
        }
        Ok(())
    }

    /// Returns whether it has written all that it should.
    fn write(&self) -> Result<bool> {
        let (record, directions) = {
            let contents = self.contents.lock();
            (contents.record.clone(), contents.directions.clone())
        };
        let text = if self.disk.is_some() { record.text_for_disk() } else { record.text() };
        write_if_changed(&self.folder.join(RECORD_FILE), &text)?;
        // It has the root key, from before there was a better place for that.
        if !self.holds_secrets && self.env_file.exists() {
            fs::remove_file(&self.env_file)?;
        }
        let Some(directions) = directions.filter(|_| self.holds_secrets) else { return Ok(true) };
        // A node would refuse an empty disk that had this file in it.
        if self.disk.as_ref().is_some_and(|disk| !DataDirectory::is_claimed(&disk.path)) {
            return Ok(false);
        }
        let authority_file = self.folder.join(AUTHORITY_FILE);
        write_if_changed(&authority_file, &directions.authority)?;
        write_if_changed(&self.env_file, &directions.exports(&authority_file, &record.peers)).map(|()| true)
    }
}

/// A full disk can keep what it has.
fn write_if_changed(file: &Path, text: &str) -> Result<()> {
    if fs::read(file).is_ok_and(|old| old == text.as_bytes()) { Ok(()) } else { write_private(file, text) }
}
