//! What a machine remembers. Each of its disks has a copy, so that none is special.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tamarack_disk::MACHINE_FOLDER;
use tamarack_rpc::internal::Roll;
use tamarack_rpc::record::FORMAT;
use tamarack_terminal::text_file::read;

use super::secrets::Secrets;

/// Its name, in the folder of `--state` and in each disk's [folder](Disk::folder).
pub const RECORD_FILE: &str = "machine.json";

/// One of the machine's data directories.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Disk {
    /// Its node.
    pub node: String,
    /// Where it was last, as an absolute path.
    pub path: PathBuf,
    /// Where its file system was mounted then.
    pub mount_point: Option<PathBuf>,
}

impl Disk {
    /// Where it keeps what is not its node's.
    pub fn folder(&self) -> PathBuf {
        self.path.join(MACHINE_FOLDER)
    }
}

/// One of the machine's coordinators, and where its copy of the metadata is.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Seat {
    /// The first is 1, and has the ports for clients.
    pub number: usize,
    /// The node on whose disk it is; `None` for the folder of `--state`.
    pub node: Option<String>,
}

/// What a machine remembers.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub(super) format: u32,
    /// Random. It tells this machine's disks from another's.
    pub(super) id: u64,
    /// Grows with each change, since a disk that was away has an older copy.
    pub revision: u64,
    /// That of its rack. It is empty while the machine is joining.
    pub name: String,
    /// Every node that it has had, so that no name is used for another by mistake.
    pub(super) disks: Vec<Disk>,
    /// The folder of `--state`, if it has one.
    pub state: Option<PathBuf>,
    /// The one that has moved last comes last.
    pub seats: Vec<Seat>,
    /// The addresses of the other machines' coordinators, by name.
    pub peers: BTreeMap<String, String>,
    pub(super) roll_epoch: u64,
    pub(super) roll: BTreeMap<String, String>,
    pub(super) secrets: Option<Secrets>,
}

impl Record {
    pub(super) fn new() -> Self {
        // 53 bits, so that any JSON tool reads the id exactly.
        Self { format: FORMAT, id: rand::random_range(1..1 << 53), ..Self::default() }
    }

    /// The one in `folder`, if there is any.
    pub(super) fn load(folder: &Path) -> Result<Option<Self>> {
        let file = folder.join(RECORD_FILE);
        if !file.exists() {
            return Ok(None);
        }
        let record: Self =
            serde_json::from_str(&read(&file)?).with_context(|| format!("{} is damaged", file.display()))?;
        ensure!(record.format <= FORMAT, "{} has format {}; upgrade Tamarack", file.display(), record.format);
        Ok(Some(record))
    }

    /// The file for the folder of `--state`.
    pub fn text(&self) -> String {
        serde_json::to_string_pretty(self).expect("its paths are UTF-8") + "\n"
    }

    /// The file for a disk. That has the secrets only if there is no other place for them.
    pub fn text_for_disk(&self) -> String {
        Self { secrets: self.secrets.clone().filter(|_| self.state.is_none()), ..self.clone() }.text()
    }

    /// Where the disk of `node` was last.
    pub fn path_of(&self, node: &str) -> Option<&Path> {
        self.disks.iter().find(|disk| disk.node == node).map(|disk| &*disk.path)
    }

    /// The machines that this one trusts.
    pub fn roll(&self) -> Roll {
        Roll { epoch: self.roll_epoch, issuers: self.roll.clone() }
    }

    /// Sets that.
    pub fn set_roll(&mut self, roll: Roll) {
        (self.roll_epoch, self.roll) = (roll.epoch, roll.issuers);
    }
}
