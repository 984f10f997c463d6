//! What every `tamarack` command needs to deal with a person: reading what they type or save, and showing reports and
//! progress.
//!
//! | Module | Job |
//! |---|---|
//! | [`units`], [`paths`], [`text_file`] | sizes, durations and paths as people type them; files as they save them |
//! | [`output`], [`shell`] | tables, JSON, progress bars and examples; words that are safe to paste into a shell |
//! | [`signals`] | Ctrl-C and SIGTERM |
//! | [`batch`], [`waiting`] | long work, with its progress: on many objects at once; in a cluster's background |

pub mod batch;
pub mod output;
pub mod paths;
pub mod shell;
pub mod signals;
pub mod text_file;
pub mod units;
pub mod waiting;
