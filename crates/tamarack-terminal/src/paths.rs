//! Paths that only a shell would understand. A file, a unit or a quoted word hands `~/store` over as it stands.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::ArgMatches;

/// Refuses a path that would make a folder named `~` or `$HOME` in `base`. If such a folder exists already, the path is
/// accepted.
pub fn check_expanded(path: &Path, base: &Path) -> Result<()> {
    let first = path.iter().next().unwrap_or_default().to_string_lossy();
    let is_for_a_shell =
        first == "~" || first.starts_with("${") || (first.starts_with(['~', '$']) && path.iter().count() > 1);
    ensure!(
        !is_for_a_shell || base.join(&*first).exists(),
        "{path:?} begins with {first}, which only a shell expands; write the path in full, or begin it with ./"
    );
    Ok(())
}

/// The same for every path among a command's flags and variables.
pub fn check_flags(matches: &ArgMatches) -> Result<()> {
    let mut paths =
        matches.ids().filter_map(|id| matches.try_get_many::<PathBuf>(id.as_str()).ok().flatten()).flatten();
    paths.try_for_each(|path| check_expanded(path, ".".as_ref()))?;
    matches.subcommand().map_or(Ok(()), |(_, matches)| check_flags(matches))
}
