//! The operator's commands.
//!
//! | Module | Job |
//! |---|---|
//! | `command` | the list of them |
//! | `reports`, `audit` | the cluster's reports as text; its audit log |
//! | `keys`, `encryption` | `tamarack key`; `tamarack encryption` |

mod audit;
mod command;
mod encryption;
mod keys;
mod reports;

pub(crate) use command::Command;
pub(crate) use encryption::Command as EncryptionCommand;
pub(crate) use keys::Command as KeyCommand;
