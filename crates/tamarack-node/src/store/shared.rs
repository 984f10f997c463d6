//! What the writer's thread shares with the threads that read and report.

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use tamarack_disk::{DataDirectory, Space};
use tokio::sync::watch;
use tokio_util::sync::DropGuard;

use super::condition::{Condition, Watchdog};
use super::error::StoreError;
use super::reader::Reader;

/// The fields are dropped in this order, so the directory's lock outlasts the files in it.
pub(super) struct Shared {
    pub(super) reader: RwLock<Reader>,
    pub(super) condition: Mutex<Condition>,
    pub(super) space: Mutex<Space>,
    pub(super) writing: Watchdog,
    pub(super) reading: Watchdog,
    pub(super) looking: Watchdog,
    pub(super) failure: watch::Sender<Option<String>>,
    pub(super) directory: DataDirectory,
    pub(super) _open: Option<Arc<DropGuard>>,
}

impl Shared {
    pub(super) fn check_in_place(&self) -> Result<(), StoreError> {
        let lost = |error| format!("its data directory {} is gone: {error}", self.directory.path().display());
        self.directory.check_in_place().map_err(|error| StoreError::Failed(lost(error)))
    }
}
