//! A site as processes on this machine, which listen on 127.0.0.1 and keep everything in one directory.
//!
//! | Module | Job |
//! |---|---|
//! | `manifest` | the flags of `cluster up`, and what they have chosen so far, in `DIR/cluster.json` |
//! | `config` | each process's TOML file |
//! | `handle`, `switch` | starting, finding and stopping one process; one node that shares its process |
//! | `cluster` | up, down, kill, start and wipe |

mod cluster;
mod config;
mod handle;
mod manifest;
mod switch;

pub use cluster::{LocalCluster, PartlyUp};
pub use handle::EXIT_WITH_PID;
pub use manifest::Settings;
