//! A site as a script for each of a few machines, which makes it a rack and a coordinator, with its secrets and systemd
//! unit.
//!
//! | Module | Job |
//! |---|---|
//! | `args` | the flags of `tamarack setup` |
//! | `inventory` | the machines, disks and profile: checked, and kept in `site.json` for the next run |
//! | `script` | fills in `script.sh` for one machine |
//! | `command` | writes the secrets and the scripts, and says what to do with them |

mod args;
mod command;
mod inventory;
mod script;

pub use args::Args;
pub use command::run;
