//! What every request needs: the rack's own nodes, the way to other racks, and the code of each profile.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tamarack_code::{Code, Profile};
use tamarack_rpc::calls::{Answer, Network, RelayerCalls};
use tamarack_rpc::internal::{Purpose, Route};

use crate::nodes::Nodes;

/// For a call to another rack that asks nothing of a third.
pub(crate) const RACK_DEADLINE: Duration = Duration::from_secs(20);

pub(crate) struct Rack {
    pub(crate) name: String,
    pub(crate) nodes: Nodes,
    network: Arc<dyn Network>,
    codes: Mutex<HashMap<Profile, Arc<Code>>>,
}

impl Rack {
    pub(crate) fn new(name: &str, network: Arc<dyn Network>) -> Self {
        let nodes = Nodes::new(name, Arc::clone(&network));
        Self { name: name.to_owned(), nodes, network, codes: Mutex::default() }
    }

    pub(crate) fn code(&self, profile: Profile) -> Arc<Code> {
        Arc::clone(self.codes.lock().entry(profile).or_insert_with(|| Arc::new(Code::new(profile))))
    }

    /// Another rack's relayer.
    pub(crate) fn remote(&self, route: &Route, purpose: Purpose) -> Answer<Arc<dyn RelayerCalls>> {
        self.network.relayer(&route.address, &route.rack_name, purpose)
    }
}
