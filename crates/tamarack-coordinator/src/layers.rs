//! Puts the layers together, from the bottom up. All that touches the outside is handed in.

use std::sync::Arc;

use tamarack_cluster::{
    Cluster, Coordinators, Grace, Ledger, LostPools, Machines, ProfileChoice, RackVault, Racks, Registry, Roster,
    Sessions, Signposts, Sponsor,
};
use tamarack_host::Host;
use tamarack_keyring::{Keyring, OutsideHolder};
use tamarack_metadata::{Metadata, Storage, Surroundings};
use tamarack_objects::{Foundation, RootKeys, Store};
use tamarack_rpc::calls::{Answer, CoordinatorCalls, Network};
use tamarack_rpc::internal::{Contact, RackReply, RackReport, ReplicaRequest, ReplicaResponse};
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
    pub profile: ProfileChoice,
    /// What it says of itself.
    pub card: Card,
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
    /// Invitations and revocations.
    pub machines: Machines,
}

/// A coordinator that lacks the keys says so to the others, so that `status` shows it on any of them.
fn with_complaint(card: Card, keyring: Arc<Keyring>) -> Card {
    Arc::new(move || {
        let mut status = card();
        status.complaints.extend(keyring.complaint());
        status
    })
}

impl Coordinator {
    /// Builds the layers. Someone must then run the metadata's custody, and the upkeep.
    pub async fn assemble(options: Options, host: Host, network: Arc<dyn Network>, storage: Storage) -> Result<Self> {
        let Options { name, address, rack, profile, card, root_keys, key_holders, grace, sponsor, disk, intervals } =
            options;
        host.place_in(&rack);
        let roster = Arc::new(Roster::new(if sponsor.is_some() { ProfileChoice::Auto } else { profile }, grace));
        let racks = Arc::new(Racks::new(network.clone(), roster.clone()));
        let site = Arc::new(RackVault::new(roster.clone(), racks.clone()));
        let surroundings = Surroundings {
            name: name.clone(),
            rack: rack.clone(),
            disk,
            host: host.clone(),
            network: network.clone(),
            site,
        };
        let metadata = Metadata::open(storage, surroundings).await?;
        let ledger = Arc::new(Ledger::new(metadata.clone(), &name, network, &host));
        let cluster =
            Arc::new(Cluster::new(roster.clone(), racks.clone(), metadata.clone(), ledger.clone(), host.clone()));
        let registry = Arc::new(Registry::new(cluster.clone(), metadata.clone(), host.clone()));
        let sessions = Arc::new(Sessions::new(&name, metadata.clone(), host.clone()));
        let keyring = Arc::new(Keyring::new(
            metadata.clone(),
            cluster.clone(),
            registry.clone(),
            racks.clone(),
            host.clone(),
            key_holders,
        ));
        let card = with_complaint(card, keyring.clone());
        let own = Contact { name: name.clone(), address, rack, answers: true };
        let coordinators = Arc::new(Coordinators::new(own, card, metadata.clone(), roster.clone()));
        let machines = Machines::new(sponsor, cluster.clone(), coordinators.clone(), metadata.clone(), host.clone());
        let signposts = Arc::new(Signposts::new(racks.clone()));
        let lost_pools =
            Arc::new(LostPools::new(metadata.clone(), cluster.clone(), registry.clone(), signposts.clone()));

        let below = Foundation {
            host,
            metadata,
            cluster,
            racks,
            registry,
            signposts,
            lost_pools,
            keyring,
            sessions,
            coordinators,
        };
        let store = Arc::new(Store::new(&below, profile, root_keys, intervals.lifecycle_day));
        let upkeep = Arc::new(Upkeep::new(&name, &below, roster, ledger.clone(), &store, intervals));
        let reports = Reports::new(&name, profile, &below, ledger, &store, &upkeep);
        Ok(Self { below, store, upkeep, reports, machines })
    }
}

#[tonic::async_trait]
impl CoordinatorCalls for Coordinator {
    async fn beat(&self, report: RackReport) -> Answer<RackReply> {
        let reply = self.below.cluster.hear(report).await?;
        let Contact { name, address, rack, .. } = self.below.coordinators.own().clone();
        Ok(RackReply { name, address, rack, coordinators: self.below.coordinators.contacts(), ..reply })
    }

    async fn replica(&self, request: ReplicaRequest) -> Answer<ReplicaResponse> {
        Ok(self.below.metadata.custody().answer(request).await?)
    }
}
