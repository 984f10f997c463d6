//! `tamarack chaos`: random kills under load, and then a check of every byte.
//!
//! | Module | Job |
//! |---|---|
//! | `victims` | which daemons may be away together |
//! | `target` | the containers or processes, and how to kill and start them |
//! | `killer` | the rounds of kills |
//! | `load` | the clients, which know what each key may hold |
//! | `command` | the flags, and the verdict |

mod command;
mod killer;
mod load;
mod target;
mod victims;

pub use command::Args;
