//! How to run a node.

use std::path::PathBuf;

use tamarack_rpc::server::DaemonOptions;

use crate::store::Spill;

/// How to run a node.
#[derive(Debug, Clone)]
pub struct Config {
    /// Who it is and where it listens.
    pub daemon: DaemonOptions,
    /// Its data directory.
    pub data: PathBuf,
    /// The addresses of its rack's relayers.
    pub relayers: Vec<String>,
    /// Which shards go to segment files.
    pub spill: Spill,
    /// New shards are refused when they would leave less free space than this.
    pub reserve_bytes: u64,
    /// Its weight in placement, if not the size of its file system.
    pub capacity_bytes: Option<u64>,
    /// If the database will not open, set it aside and start with only what the segment files hold.
    pub rejoin_empty: bool,
    /// Go on however many of its shards are missing or damaged.
    pub accept_loss: bool,
}
