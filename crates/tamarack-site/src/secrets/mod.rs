//! A site's secrets: one authority, a certificate for each daemon, and the root access key.
//!
//! Each rack has a folder, so that it can be handed to that rack's machines. The authority's key is in a folder that no
//! daemon needs. Running daemons reload their files one by one, so after each change here, daemons with the old files
//! and daemons with the new ones must still accept each other.
//!
//! | Module | Job |
//! |---|---|
//! | `authority`, `root_key` | the authorities, and signing; the root key's file |
//! | `folder` | the folder: making, renewing and revoking what is in it |
//! | `check` | whether the running daemons use the files as they are now |
//! | `command` | `tamarack certs` |

mod authority;
mod check;
mod command;
mod folder;
mod root_key;

pub(crate) use authority::certified_names;
pub use command::Args;
pub use folder::issue;
pub use root_key::{ROOT_KEY_FILE, read_root_key};
