//! The variables with which clients reach a site.
//!
//! | Module | Job |
//! |---|---|
//! | `exports` | the variables, as `export` lines for a shell |
//! | `command` | `tamarack env`, which prints them from a coordinator's secrets |

mod command;
mod exports;

pub use command::Args;
pub(crate) use exports::endpoints;
pub use exports::{Endpoint, Environment, Web};
