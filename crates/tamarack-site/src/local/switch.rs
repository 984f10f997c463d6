//! Stopping and starting a node that shares its process, through the folder that `--offline` names.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};

pub(super) const OFFLINE_FOLDER: &str = "offline";
const STOP_DEADLINE: Duration = Duration::from_secs(30);

pub(super) struct Switch {
    file: PathBuf,
    data: PathBuf,
}

impl Switch {
    pub(super) fn of(directory: &Path, node: &str) -> Self {
        Self { file: directory.join(OFFLINE_FOLDER).join(node), data: directory.join(node) }
    }

    pub(super) fn is_off(&self) -> bool {
        self.file.exists()
    }

    pub(super) fn turn_off(&self) -> Result<()> {
        let write = fs::create_dir_all(self.file.with_file_name("")).and_then(|()| fs::write(&self.file, ""));
        write.with_context(|| format!("cannot write {}", self.file.display()))
    }

    /// Returns once the node has let go of its data directory.
    pub(super) async fn await_stop(&self) -> Result<()> {
        let started = Instant::now();
        while File::open(&self.data).is_ok_and(|directory| directory.try_lock_shared().is_err()) {
            ensure!(started.elapsed() < STOP_DEADLINE, "the node in {} will not stop", self.data.display());
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Ok(())
    }

    /// A node that has failed is tried again at once when its directory is touched.
    pub(super) fn turn_on(&self) -> Result<()> {
        drop(File::open(&self.data).and_then(|directory| directory.set_modified(SystemTime::now())));
        match fs::remove_file(&self.file) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            outcome => outcome.with_context(|| format!("cannot remove {}", self.file.display())),
        }
    }
}
