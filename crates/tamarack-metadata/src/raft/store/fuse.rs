//! Stops all use of the files after their first fault. The kernel may have dropped the pages that it could not write,
//! and would report a second sync as a success.

use std::fs;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tamarack_disk::explain;
use tamarack_rpc::error::{ErrorKind, Failure};
use tokio::sync::watch;

use crate::Result;

/// What has gone wrong with a file.
#[derive(Debug, Clone)]
pub(super) struct Fault {
    pub(super) reason: String,
    /// Its bytes are wrong, so that opening it again will not help.
    pub(super) is_damage: bool,
}

impl Fault {
    pub(super) fn damage(reason: &str) -> Self {
        Self { reason: reason.to_owned(), is_damage: true }
    }
}

impl<E: Into<redb::Error>> From<E> for Fault {
    fn from(error: E) -> Self {
        use std::io::ErrorKind::{InvalidData, UnexpectedEof};
        match error.into() {
            redb::Error::Io(error) => {
                Self { reason: explain(&error), is_damage: matches!(error.kind(), InvalidData | UnexpectedEof) }
            }
            error => Self { is_damage: matches!(error, redb::Error::Corrupted(_)), reason: error.to_string() },
        }
    }
}

/// Holds the first fault of any of the files that share it.
#[derive(Clone, Default)]
pub(super) struct Fuse {
    fault: watch::Sender<Option<Fault>>,
    damage_file: Option<Arc<Path>>,
}

impl Fuse {
    /// One that makes `file` if the fault is damage, for the next start to find.
    pub(super) fn noting_damage_in(file: PathBuf) -> Self {
        Self { damage_file: Some(file.into()), ..Self::default() }
    }

    /// Runs `work`, unless there has been a fault. redb panics at some kinds of damage.
    pub(super) fn guard<T>(&self, work: impl FnOnce() -> Result<T, Fault>) -> Result<T> {
        let fault = match self.fault() {
            Some(fault) => fault,
            None => match catch_unwind(AssertUnwindSafe(work)) {
                Ok(Ok(done)) => return Ok(done),
                Ok(Err(fault)) => fault,
                Err(_) => Fault::damage("redb panicked while reading it"),
            },
        };
        if let Some(file) = self.damage_file.as_ref().filter(|_| fault.is_damage && self.fault().is_none())
            && let Err(error) = fs::write(file, &fault.reason)
        {
            tracing::warn!(%error, "cannot note that the metadata's files are damaged");
        }
        self.fault.send_modify(|first| _ = first.get_or_insert(fault.clone()));
        Err(failure(&fault))
    }

    pub(super) fn fault(&self) -> Option<Fault> {
        self.fault.borrow().clone()
    }

    pub(super) async fn blown(&self) -> Fault {
        let mut faults = self.fault.subscribe();
        loop {
            if let Some(fault) = self.fault() {
                return fault;
            }
            let _never_closed = faults.changed().await;
        }
    }
}

pub(super) fn failure(fault: &Fault) -> Failure {
    ErrorKind::Unavailable.because(format!("the coordinator cannot use its copy of the metadata: {}", fault.reason))
}
