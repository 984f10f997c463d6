//! A command that would empty a bucket or a whole target first makes sure that this is meant. An unset variable, or a
//! disk that did not mount, can turn a harmless command into one that does.

use std::io::{IsTerminal, stderr, stdin};

use anyhow::{Result, ensure};
use tokio::io::{AsyncBufReadExt, BufReader};

#[derive(clap::Args, Clone, Copy, Default)]
pub(super) struct Consent {
    /// Go on even if that empties a whole bucket, or leaves nothing of what the target has now
    #[arg(long)]
    pub(super) all: bool,
}

impl Consent {
    /// `danger` says what would be emptied.
    pub(super) async fn require(self, danger: &str) -> Result<()> {
        if self.all {
            return Ok(());
        }
        ensure!(ask(danger, "yes", "--all").await?.eq_ignore_ascii_case("yes"), "nothing was changed");
        Ok(())
    }
}

/// What the person at the terminal types when asked for `wanted`. With nobody there it fails, and names the `flag` that would do.
pub(super) async fn ask(danger: &str, wanted: &str, flag: &str) -> Result<String> {
    let is_attended = stdin().is_terminal() && stderr().is_terminal();
    ensure!(is_attended, "{danger}. Add {flag} if you mean that; nothing was changed");
    eprint!("{danger}. Type {wanted} to go on: ");
    let answer = BufReader::new(tokio::io::stdin()).lines().next_line().await?.unwrap_or_default();
    Ok(answer.trim().to_owned())
}
