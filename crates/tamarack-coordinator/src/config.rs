//! How to run a coordinator.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use tamarack_cluster::Grace;
use tamarack_code::Profile;
use tamarack_objects::{RootKey, WriteQuorum};
use tamarack_rpc::server::DaemonOptions;

/// Where the metadata is kept.
#[derive(Clone)]
pub enum MetadataStore {
    /// In sled, in this directory, with a journal on the nodes.
    Embedded(PathBuf),
    /// In the PostgreSQL database at this URL.
    Postgres(String),
}

/// The URL may hold a password.
impl fmt::Debug for MetadataStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Embedded(path) => write!(f, "Embedded({})", path.display()),
            Self::Postgres(_) => f.write_str("Postgres(..)"),
        }
    }
}

/// How to run a coordinator.
#[derive(Debug, Clone)]
pub struct Config {
    /// Who it is and where it listens.
    pub daemon: DaemonOptions,
    /// Where the metadata is kept.
    pub metadata: MetadataStore,
    /// The profile of buckets that name none.
    pub profile: Profile,
    /// With this, every client needs an access key.
    pub root_key: Option<RootKey>,
    /// The racks that a put needs.
    pub write_quorum: WriteQuorum,
    /// How long silent nodes and racks are waited for.
    pub grace: Grace,
    /// The time from one scrub to the next.
    pub scrub_interval: Duration,
    /// The time from one compaction to the next.
    pub compact_interval: Duration,
    /// The age at which an unfinished multipart upload is aborted.
    pub upload_expiry: Duration,
    /// What lifecycle rules count as a day.
    pub lifecycle_day: Duration,
    /// Where to serve the dashboard, if anywhere.
    pub dashboard_listen: Option<SocketAddr>,
    /// Serve HTTP ports over TLS, with the daemon's certificate.
    pub https: bool,
}
