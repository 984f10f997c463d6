//! How long something that was learnt from the nodes can be trusted.

use std::time::Duration;

use tamarack_cluster::Topology;
use tokio::time::Instant;

/// Repairs and urgent moves wait until no node has come or gone for this long, so that one plan covers them all.
pub(crate) const SETTLE: Duration = Duration::from_secs(2);

/// It holds for a while, and only as long as no slot moves and no daemon comes or goes.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Freshness {
    epoch: u64,
    membership: u64,
    until: Instant,
}

impl Freshness {
    pub(crate) fn new(topology: &Topology, lasts: Duration) -> Self {
        Self { epoch: topology.map.epoch, membership: topology.view.version, until: Instant::now() + lasts }
    }

    pub(crate) fn holds(self, now: &Topology) -> bool {
        (self.epoch, self.membership) == (now.map.epoch, now.view.version) && Instant::now() < self.until
    }
}
