//! One run of one process, and how it crashes.
//!
//! A process can change the world only through the network and its storage, and both take a [`step`](Life::step)
//! before and after each call. A crash at a chosen step is therefore a crash at any await that matters. Tasks
//! that the process has spawned outlive it, but hang at their next step.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

pub struct Life {
    pub name: String,
    /// The steps left before a crash; 0 if none is planned.
    fuse: AtomicU64,
    thaw: Mutex<Instant>,
    ended: CancellationToken,
    stopping: CancellationToken,
}

/// A daemon, for as long as `life` lasts.
pub struct Running<T> {
    pub life: Arc<Life>,
    pub daemon: Arc<T>,
}

impl<T> Clone for Running<T> {
    fn clone(&self) -> Self {
        Self { life: self.life.clone(), daemon: self.daemon.clone() }
    }
}

impl Life {
    pub fn new(name: &str) -> Arc<Self> {
        let (name, thaw) = (name.to_owned(), Mutex::new(Instant::now()));
        Arc::new(Self {
            name,
            fuse: AtomicU64::new(0),
            thaw,
            ended: CancellationToken::new(),
            stopping: CancellationToken::new(),
        })
    }

    pub fn is_over(&self) -> bool {
        self.ended.is_cancelled()
    }

    pub fn crash(&self) {
        self.ended.cancel();
    }

    /// Ends what it [runs until a stop](Self::until_stop).
    pub fn stop_working(&self) {
        self.stopping.cancel();
    }

    pub async fn until_stop<T>(&self, work: impl Future<Output = T>) -> T {
        tokio::select! {
            biased;
            () = self.stopping.cancelled() => {}
            done = work => return done,
        }
        std::future::pending().await
    }

    /// 0 calls off a crash that is planned.
    pub fn crash_after(&self, steps: u64) {
        self.fuse.store(steps, Relaxed);
    }

    pub fn freeze_until(&self, thaw: Instant) {
        *self.thaw.lock() = thaw;
    }

    pub fn was_frozen_within(&self, time: std::time::Duration) -> bool {
        *self.thaw.lock() + time > Instant::now()
    }

    /// Returns if the process is to go on, and otherwise never.
    pub async fn step(&self) {
        if self.fuse.fetch_update(Relaxed, Relaxed, |steps| steps.checked_sub(1)) == Ok(1) {
            self.crash();
        }
        let thaw = *self.thaw.lock();
        if thaw > Instant::now() {
            tokio::time::sleep_until(thaw).await;
        }
        if self.is_over() {
            std::future::pending().await
        }
    }

    /// Runs `work` in this process. `None` if that crashes first.
    pub async fn run<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.ended.cancelled() => None,
            done = work => Some(done),
        }
    }
}
