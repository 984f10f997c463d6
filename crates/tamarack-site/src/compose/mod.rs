//! A site as a docker-compose file.
//!
//! | Module | Job |
//! |---|---|
//! | `file` | fills in `template.yml` |
//! | `command` | `tamarack compose` |

mod command;
mod file;

pub use command::Args;
