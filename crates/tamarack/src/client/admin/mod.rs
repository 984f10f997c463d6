//! The operator's commands.
//!
//! | Module | Job |
//! |---|---|
//! | `command` | the list of them |
//! | `reports`, `audit` | the cluster's reports as text; its audit log |
//! | `keys` | `tamarack key` |

mod audit;
mod command;
mod keys;
mod reports;

pub(crate) use command::Command;
pub(crate) use keys::Command as KeyCommand;
