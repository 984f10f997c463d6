//! Ctrl-C and SIGTERM.

use tokio::signal::unix::{SignalKind, signal};

/// The error of work that a signal has ended.
#[derive(Debug, thiserror::Error)]
#[error("interrupted")]
pub struct Interrupted;

/// Resolves on Ctrl-C or SIGTERM. It catches them from the time that it is called.
pub fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// Runs `work`, or drops it on a signal, so that whatever it has begun is cleaned up.
pub async fn interruptible<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    tokio::select! {
        () = stop_signal()? => Err(Interrupted.into()),
        outcome = work => outcome,
    }
}
