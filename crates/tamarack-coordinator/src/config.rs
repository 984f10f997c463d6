//! How to run a coordinator.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use tamarack_cluster::{Grace, ProfileChoice, Sponsor};
use tamarack_keyring::OutsideHolder;
use tamarack_objects::RootKeys;
use tamarack_rpc::origin::Proxies;
use tamarack_rpc::reload::Reloading;
use tamarack_rpc::server::DaemonOptions;
use tamarack_rpc::web::Https;
use tamarack_upkeep::Intervals;

/// Where the metadata is kept.
#[derive(Clone)]
pub enum MetadataStore {
    /// In this directory, as one of the copies that the coordinators keep alike.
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

/// What the network can read of S3 and the dashboard.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exposure {
    /// They speak TLS, or listen on loopback, or are not served.
    None,
    /// Plain HTTP, which the operator has asked for.
    Chosen,
    /// Plain HTTP, only because nothing else is set.
    Overlooked,
}

/// How to run a coordinator.
#[derive(Debug, Clone)]
pub struct Config {
    /// Who it is and where it listens.
    pub daemon: DaemonOptions,
    /// Where the metadata is kept.
    pub metadata: MetadataStore,
    /// The profile of buckets that name none.
    pub profile: ProfileChoice,
    /// With these, every client needs an access key.
    pub root_keys: Option<Reloading<RootKeys>>,
    /// Those who may hold the master key in place of the nodes.
    pub key_holders: Vec<Arc<dyn OutsideHolder>>,
    /// Set on a machine of `tamarack serve`, whose cluster starts at any size.
    pub sponsor: Option<Sponsor>,
    /// Alike for the coordinators of one machine whose metadata is on the same disk; empty if that is not known.
    pub disk: String,
    /// How long silent nodes and racks are waited for.
    pub grace: Grace,
    /// The times of its background work.
    pub intervals: Intervals,
    /// Where to serve the dashboard, if anywhere.
    pub dashboard_listen: Option<SocketAddr>,
    /// With this, S3 and the dashboard are served over TLS.
    pub https: Option<Reloading<Https>>,
    /// Whether those ports are open to the network without TLS.
    pub exposure: Exposure,
    /// The proxies that may say who a client is.
    pub proxies: Proxies,
}
