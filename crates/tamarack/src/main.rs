//! The `tamarack` binary: the three daemons, the command line, and clusters on one machine.
//!
//! | Module | Job |
//! |---|---|
//! | `cli`, `output` | the commands; tables, JSON, progress and examples |
//! | `units`, `paths`, `text_file` | sizes, durations and paths as people type them; files as they save them |
//! | `client` | commands that talk to a cluster |
//! | `daemon` | node, relayer and coordinator, apart or together: flags, TOML files, logs and signals |
//! | `local`, `demo`, `bench`, `chaos` | a cluster of processes on this machine; the tour of it; the load generator; random kills under load |
//! | `shape`, `processes` | a cluster's daemons; which of them share a process |
//! | `certs`, `compose`, `setup`, `exports` | a cluster's secrets; its compose file; its machines' scripts; its clients' environment |
//! | `resolver` | host names in the static binary |
//! | `model` | `plan` and `simulate`, which need no cluster |

mod bench;
mod certs;
mod chaos;
mod cli;
mod client;
mod compose;
mod daemon;
mod demo;
mod exports;
mod local;
mod model;
mod output;
mod paths;
mod processes;
#[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
mod resolver;
mod setup;
mod shape;
mod text_file;
mod units;

use std::process::ExitCode;

use tokio::signal::unix::{SignalKind, signal};

/// Buffers of a megabyte come and go at a high rate, and glibc would map and unmap each one. mimalloc keeps what
/// is freed for a second; giving it back at once would save a quarter of the memory, and cost two fifths of the speed of gets.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The status of a process that a signal ended.
const INTERRUPTED: u8 = 130;

fn main() -> ExitCode {
    #[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
    resolver::load_no_modules();
    let run = || {
        let cli = cli::parse()?;
        let runtime = cli.runtime()?;
        let outcome = runtime.block_on(cli.run());
        // A read of standard input cannot be cancelled, so it is not waited for.
        runtime.shutdown_background();
        outcome
    };
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<Interrupted>() => ExitCode::from(INTERRUPTED),
        Err(error) => {
            eprintln!("error: {}", output::printable_lines(&format!("{error:#}")));
            client::advice(&error).into_iter().for_each(|advice| eprintln!("{advice}"));
            ExitCode::FAILURE
        }
    }
}

#[derive(Debug)]
struct Interrupted;

impl std::fmt::Display for Interrupted {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("interrupted")
    }
}

/// Resolves on Ctrl-C or SIGTERM. It catches them from the time that it is called.
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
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
async fn interruptible<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    tokio::select! {
        () = stop_signal()? => Err(anyhow::Error::msg(Interrupted)),
        outcome = work => outcome,
    }
}
