//! What some files say, kept current while the daemon runs.
//!
//! The files are read again each second, and compared. That sees a rename, a swapped link and a mounted volume alike.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tamarack_host::Host;
use tokio::sync::watch;

const INTERVAL: Duration = Duration::from_secs(1);
/// Files that belong together arrive one by one, so they may be wrong this many times before that is said.
const QUIET_FAILURES: u32 = 3;

struct Shared<T> {
    value: watch::Sender<Arc<T>>,
    complaint: Mutex<Option<String>>,
}

/// A value that follows its files. While they cannot be used, it stays as it was. Clones share it.
pub struct Reloading<T>(Arc<Shared<T>>);

/// The text of a file that a person may have saved.
pub fn read(path: &Path) -> Result<String, String> {
    let bytes = std::fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    tamarack_host::text::decode(&bytes).map_err(|error| format!("cannot read {}: {error}", path.display()))
}

fn read_all<const N: usize>(paths: &[PathBuf; N]) -> Result<[String; N], String> {
    let mut texts = [const { String::new() }; N];
    paths.iter().zip(&mut texts).try_for_each(|(path, text)| read(path).map(|it| *text = it)).map(|()| texts)
}

/// A value that is made from files, and may have to be made again though they have not changed.
pub trait Perishable {
    /// It is made again whenever the clock is outside this range.
    fn fresh_unix_ms(&self) -> Range<u64> {
        0..u64::MAX
    }
}

impl<T: Perishable + Send + Sync + 'static> Reloading<T> {
    /// Fails unless the files can be used now. `what` names them in the log.
    pub fn start<const N: usize>(
        what: &'static str,
        paths: [PathBuf; N],
        parse: impl Fn(&[PathBuf; N], &[String; N]) -> Result<T, String> + Send + 'static,
    ) -> io::Result<Self> {
        let to_read = paths.clone();
        Self::follow(what, move || read_all(&to_read), move |texts| parse(&paths, texts))
    }

    /// One that never changes.
    pub fn fixed(value: T) -> Self {
        Self(Arc::new(Shared { value: watch::Sender::new(Arc::new(value)), complaint: Mutex::default() }))
    }

    /// As [`start`](Self::start), for whatever `read` gives.
    pub fn follow<S: PartialEq + Send + 'static>(
        what: &'static str,
        read: impl Fn() -> Result<S, String> + Send + 'static,
        parse: impl Fn(&S) -> Result<T, String> + Send + 'static,
    ) -> io::Result<Self> {
        let mut in_use = read().map_err(io::Error::other)?;
        let value = watch::Sender::new(Arc::new(parse(&in_use).map_err(io::Error::other)?));
        let shared = Arc::new(Shared { value, complaint: Mutex::default() });
        let (weak, mut failures) = (Arc::downgrade(&shared), 0);
        let mut look = move |shared: Arc<Shared<T>>| {
            let mut outcome = read().and_then(|source| {
                if source != in_use {
                    shared.value.send_replace(Arc::new(parse(&source)?));
                    in_use = source;
                    tracing::info!("loaded its new {what}");
                }
                Ok(())
            });
            // From what is in use, so that files which are broken or gone do not keep it from being renewed.
            if !shared.value.borrow().fresh_unix_ms().contains(&Host::real().clock_unix_ms()) {
                let renewed = parse(&in_use).inspect(|_| tracing::info!("renewed its {what}"));
                outcome = outcome.and(renewed.map(|value| drop(shared.value.send_replace(Arc::new(value)))));
            }
            failures = if outcome.is_ok() { 0 } else { failures + 1 };
            let reason = outcome.err().filter(|_| failures > QUIET_FAILURES);
            let complaint = reason.map(|reason| format!("goes on with its old {what}: {reason}"));
            if std::mem::replace(&mut *shared.complaint.lock(), complaint.clone()) != complaint {
                complaint.inspect(|complaint| tracing::warn!("{complaint}"));
            }
        };
        // On a thread of its own, since a disk may hang.
        std::thread::Builder::new().name("reload".into()).spawn(move || {
            std::iter::repeat_with(|| std::thread::sleep(INTERVAL)).map_while(|()| weak.upgrade()).for_each(&mut look);
        })?;
        Ok(Self(shared))
    }

    /// What the files last said that could be used.
    pub fn current(&self) -> Arc<T> {
        Arc::clone(&self.0.value.borrow())
    }

    /// Tells of each later change.
    pub fn changes(&self) -> watch::Receiver<Arc<T>> {
        self.0.value.subscribe()
    }

    /// Why the files as they are now cannot be used. It goes on from the daemon's name.
    pub fn complaint(&self) -> Option<String> {
        self.0.complaint.lock().clone()
    }
}

impl<T> Clone for Reloading<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

/// The value may be a secret.
impl<T> std::fmt::Debug for Reloading<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Reloading(..)")
    }
}
