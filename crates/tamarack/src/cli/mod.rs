//! The command line.
//!
//! | Module | Job |
//! |---|---|
//! | `help` | the commands' groups, as `tamarack --help` lists them |
//! | `commands` | every command, and the code that runs it |

mod commands;
mod help;

pub(crate) use commands::parse;
