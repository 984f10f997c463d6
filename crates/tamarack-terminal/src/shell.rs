//! Words for the commands and scripts that are printed for a shell.

use std::path::Path;

/// `text` as one word, quoted if it needs to be.
pub fn shell_word(text: &str) -> String {
    let word = shlex::Quoter::new().allow_nul(true).quote(text);
    word.expect("shlex refuses only a NUL, which is allowed here").into_owned()
}

/// A path as one word.
pub fn path_word(path: &Path) -> String {
    shell_word(&path.to_string_lossy())
}

/// The command that loads the variables in `file`. A relative path gets `./`, since `.` would look for a bare name in
/// `PATH`.
pub fn source_command(file: &Path) -> String {
    format!(". {}", path_word(&Path::new(".").join(file.strip_prefix(".").unwrap_or(file))))
}
