//! Puts the layers together, from the bottom up. All that touches the outside is handed in.

use std::sync::Arc;

use tamarack_cluster::{
    Cluster, Coordinators, Grace, Ledger, LostPools, RackVault, Racks, Registry, Roster, Sessions, Signposts,
};
use tamarack_code::Profile;
use tamarack_host::Host;
use tamarack_metadata::{Metadata, Storage, Surroundings};
use tamarack_objects::{Foundation, RootKeys, Store, WriteQuorum};
use tamarack_rpc::calls::{Answer, CoordinatorCalls, Network};
use tamarack_rpc::internal::{RackReply, RackReport, ReplicaRequest, ReplicaResponse};
use tamarack_rpc::reload::Reloading;
use tamarack_rpc::server::Card;
use tamarack_upkeep::{Intervals, Upkeep};

use crate::Result;
use crate::reports::Reports;

/// What the layers need to know.
pub struct Options {
    /// The coordinator's name.
    pub name: String,
    /// The address that the other coordinators call.
    pub address: String,
    /// The rack in whose process it runs; empty if none.
    pub rack: String,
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

/// One coordinator, apart from its ports.
pub struct Coordinator {
    /// The metadata and the cluster.
    pub below: Foundation,
    /// Buckets, objects and keys.
    pub store: Arc<Store>,
    /// Background work, which someone must [run](Upkeep::run).
    pub upkeep: Arc<Upkeep>,
    /// What operators ask.
    pub reports: Reports,
    name: String,
    address: String,
}

impl Coordinator {
    /// Builds the layers. Someone must then run the metadata's custody, and the upkeep.
    pub async fn assemble(options: Options, host: Host, network: Arc<dyn Network>, storage: Storage) -> Result<Self> {
        let Options { name, address, rack, profile, card, root_keys, grace, write_quorum, intervals } = options;
        host.place_in(&rack);
        let roster = Arc::new(Roster::new(profile, grace));
        let racks = Arc::new(Racks::new(network.clone(), roster.clone()));
        let site = Arc::new(RackVault::new(roster.clone(), racks.clone(), profile));
        let surroundings =
            Surroundings { name: name.clone(), rack: rack.clone(), host: host.clone(), network: network.clone(), site };
        let metadata = Metadata::open(storage, surroundings).await?;
        let ledger = Arc::new(Ledger::new(metadata.clone(), &name, network, &host));
        let cluster =
            Arc::new(Cluster::new(roster.clone(), racks.clone(), metadata.clone(), ledger.clone(), host.clone()));
        let registry = Arc::new(Registry::new(cluster.clone(), metadata.clone(), host.clone()));
        let sessions = Arc::new(Sessions::new(&name, metadata.clone(), host.clone()));
        let coordinators = Arc::new(Coordinators::new((&name, &rack), card, metadata.clone(), roster.clone()));
        let signposts = Arc::new(Signposts::new(racks.clone()));
        let lost_pools =
            Arc::new(LostPools::new(metadata.clone(), cluster.clone(), registry.clone(), signposts.clone()));

        let below =
            Foundation { host, metadata, cluster, racks, registry, signposts, lost_pools, sessions, coordinators };
        let store = Arc::new(Store::new(&below, profile, write_quorum, root_keys, intervals.lifecycle_day));
        let upkeep = Arc::new(Upkeep::new(&name, &below, roster, ledger.clone(), &store, intervals));
        let reports = Reports::new(&name, profile, &below, ledger, &store, &upkeep);
        Ok(Self { below, store, upkeep, reports, name, address })
    }
}

#[tonic::async_trait]
impl CoordinatorCalls for Coordinator {
    async fn beat(&self, report: RackReport) -> Answer<RackReply> {
        let reply = self.below.cluster.hear(report).await?;
        Ok(RackReply { name: self.name.clone(), address: self.address.clone(), ..reply })
    }

    async fn replica(&self, request: ReplicaRequest) -> Answer<ReplicaResponse> {
        Ok(self.below.metadata.custody().answer(request).await?)
    }
}
