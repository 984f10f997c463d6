//! Puts the layers together, from the bottom up. All that touches the outside is handed in.

use std::sync::Arc;

use tamarack_cluster::{Cluster, Grace, Ledger, RackJournal, Racks, Registry, Roster, Sessions};
use tamarack_code::Profile;
use tamarack_host::Host;
use tamarack_metadata::embedded::{Disk, Embedded};
use tamarack_metadata::{Metadata, Shared};
use tamarack_objects::{Foundation, RootKeys, Store, WriteQuorum};
use tamarack_rpc::calls::Network;
use tamarack_rpc::reload::Reloading;
use tamarack_rpc::server::Card;
use tamarack_upkeep::{Intervals, Upkeep};

use crate::Result;
use crate::reports::Reports;

/// What the layers need to know.
pub struct Options {
    /// The coordinator's name.
    pub name: String,
    /// The profile of buckets that name none.
    pub profile: Profile,
    /// What it says of itself.
    pub card: Card,
    /// With these, every client needs an access key.
    pub root_keys: Option<Reloading<RootKeys>>,
    /// The racks that a put needs.
    pub write_quorum: WriteQuorum,
    /// How long silent nodes and racks are waited for.
    pub grace: Grace,
    /// How often to scrub, and when to give up on an upload.
    pub intervals: Intervals,
}

/// What the metadata is kept in.
pub enum Storage {
    /// The coordinator's own disk. It gets a journal on the nodes.
    Disk(Arc<dyn Disk>),
    /// A database that other coordinators may use too.
    Database(Arc<dyn Shared>),
}

/// One coordinator, apart from its ports. It has no behaviour of its own.
pub struct Coordinator {
    /// The metadata and the cluster.
    pub below: Foundation,
    /// Buckets, objects and keys.
    pub store: Arc<Store>,
    /// Background work, which someone must [run](Upkeep::run).
    pub upkeep: Arc<Upkeep>,
    /// What operators ask.
    pub reports: Reports,
}

impl Coordinator {
    /// Builds the layers, and reads the placement.
    pub async fn assemble(options: Options, host: Host, network: Arc<dyn Network>, storage: Storage) -> Result<Self> {
        let Options { name, profile, card, root_keys, grace, write_quorum, intervals } = options;
        let roster = Arc::new(Roster::new(profile, grace));
        let racks = Arc::new(Racks::new(network.clone(), roster.clone()));
        let store = match storage {
            Storage::Disk(disk) => {
                let journal = Arc::new(RackJournal::new(roster.clone(), racks.clone(), profile.data_racks()));
                tamarack_metadata::Store::Embedded(Arc::new(Embedded::open(disk, journal, host.sizes())?))
            }
            Storage::Database(database) => tamarack_metadata::Store::Shared(database),
        };
        let metadata = Metadata::new(store, host.sizes());
        let ledger = Arc::new(Ledger::new(metadata.clone(), &name, network, &host));
        let cluster =
            Arc::new(Cluster::new(roster.clone(), racks.clone(), metadata.clone(), ledger.clone(), host.clone()));
        let registry = Arc::new(Registry::new(cluster.clone(), metadata.clone(), host.clone()));
        let sessions = Arc::new(Sessions::new(&name, card, metadata.clone(), host.clone()));
        cluster.refresh_map().await?;

        let below = Foundation { host, metadata, cluster, racks, registry, sessions };
        let store = Arc::new(Store::new(&below, profile, write_quorum, root_keys, intervals.lifecycle_day));
        let upkeep = Arc::new(Upkeep::new(&name, &below, (roster, ledger.clone()), &store, intervals));
        let reports = Reports::new(&name, profile, &below, ledger, &store, &upkeep);
        Ok(Self { below, store, upkeep, reports })
    }
}
