//! The file with the root key. While that key is being replaced, the file has the old one too.

use std::path::Path;

use anyhow::{Result, anyhow};
use tamarack_objects::{RootKey, RootKeys};
use tamarack_terminal::text_file::read;

/// Its name, in the coordinators' folder.
pub const ROOT_KEY_FILE: &str = "root.key";

pub(super) fn read_root_keys(path: &Path) -> Result<RootKeys> {
    RootKeys::parse(&read(path)?).map_err(|reason| anyhow!("{} {reason}", path.display()))
}

/// The newest in its file.
pub fn read_root_key(path: &Path) -> Result<RootKey> {
    Ok(read_root_keys(path)?.newest().clone())
}
