//! What this layer stands on.

use std::sync::Arc;

use tamarack_cluster::{Cluster, Coordinators, LostPools, Racks, Registry, Sessions, Signposts};
use tamarack_host::Host;
use tamarack_keyring::Keyring;
use tamarack_metadata::Metadata;

/// The layers below this one. A constructor takes what it needs from them, and keeps nothing else.
#[derive(Clone)]
pub struct Foundation {
    /// The date, chance and sizes.
    pub host: Host,
    /// The records.
    pub metadata: Metadata,
    /// The topology.
    pub cluster: Arc<Cluster>,
    /// Calls to relayers and nodes.
    pub racks: Arc<Racks>,
    /// Changes to the map.
    pub registry: Arc<Registry>,
    /// The nodes' copies of the map.
    pub signposts: Arc<Signposts>,
    /// Restores pools from those.
    pub lost_pools: Arc<LostPools>,
    /// The keys that objects are encrypted under.
    pub keyring: Arc<Keyring>,
    /// Pins and the lease.
    pub sessions: Arc<Sessions>,
    /// Every coordinator that has run.
    pub coordinators: Arc<Coordinators>,
}
