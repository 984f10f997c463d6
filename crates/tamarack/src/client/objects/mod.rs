//! The commands on buckets and objects, apart from those that copy.
//!
//! | Module | Job |
//! |---|---|
//! | `command` | the list of them, with `mb` and `stat` |
//! | `listing`, `removal` | `ls` and `du`; `rm` and `rb` |
//! | `cat`, `presign` | writing objects to standard output; URLs for them |

mod cat;
mod command;
mod listing;
mod presign;
mod removal;

pub(super) use cat::cat;
pub(crate) use command::Command;
pub(super) use listing::object_json;
