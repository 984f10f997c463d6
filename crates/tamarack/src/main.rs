//! The `tamarack` binary: the command line, the commands that talk to a cluster, and the daemons.
//!
//! | Module | Job |
//! |---|---|
//! | `cli` | the list of commands, and their help |
//! | `client` | commands that talk to a cluster: on objects, and for operators |
//! | `daemon` | node, relayer and coordinator, apart or together: flags, TOML files, logs and signals |
//! | `cluster` | `tamarack cluster`, which drives a cluster of processes on this machine |
//! | `resolver` | host names in the static binary |
//!
//! The other commands come from two crates. `tamarack-site` has `setup`, `compose`, `certs` and `env`, and
//! `tamarack-lab` has `demo`, `bench`, `chaos`, `plan` and `simulate`. All of them read and print through
//! `tamarack-terminal`.

mod cli;
mod client;
mod cluster;
mod daemon;
#[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
mod resolver;

use std::process::ExitCode;

use tamarack_terminal::output::printable_lines;
use tamarack_terminal::signals::Interrupted;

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
            eprintln!("error: {}", printable_lines(&format!("{error:#}")));
            client::advice(&error).into_iter().for_each(|advice| eprintln!("{advice}"));
            ExitCode::FAILURE
        }
    }
}
