//! The command line.
//!
//! | Module | Job |
//! |---|---|
//! | `commands` | every command, and the code that runs it |

mod commands;

pub(crate) use commands::parse;
