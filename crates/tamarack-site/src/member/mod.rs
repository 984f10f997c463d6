//! A machine that runs `tamarack serve`. No operator keeps a model of its site: it remembers what it needs by itself.
//!
//! | Module | Job |
//! |---|---|
//! | `opening` | finding out which machine some directories are, or making them one |
//! | `joining` | using a token |
//! | `address` | where the other machines reach it |
//! | `record` | what it remembers, on each of its disks |
//! | `secrets` | its own key, and those that it shares with the other machines |

mod address;
mod joining;
mod opening;
mod record;
mod secrets;

pub use address::{Reach, is_loopback};
pub use opening::{Member, Wishes};
pub use record::{Disk, RECORD_FILE, Record, Seat};
pub use secrets::Keys;
