//! What operators ask of a coordinator.
//!
//! | Module | Job |
//! |---|---|
//! | `status`, `assessment`, `racks` | the report on health; what the counts say; each rack and node |
//! | `protection` | what the store survives and holds, and the objects that have yet to reach their profile |
//! | `daemons`, `clocks` | their ports and secrets; their clocks, beside the cluster's date |
//! | `encryption` | how the keys are kept, and what is still in clear |
//! | `traffic` | what has been moved, and why |
//! | `locate` | where an object's shards are |

mod assessment;
pub(crate) mod clocks;
mod daemons;
pub(crate) mod encryption;
mod locate;
mod protection;
mod racks;
mod status;
mod traffic;

use std::sync::Arc;

use tamarack_cluster::{Ledger, ProfileChoice};
use tamarack_objects::{Foundation, Store};
use tamarack_upkeep::Upkeep;

use locate::Locator;
use status::Inspector;
use traffic::Tallier;

/// The reports. None changes anything.
pub struct Reports {
    /// Health.
    pub status: Inspector,
    /// Traffic.
    pub traffic: Tallier,
    /// Objects' shards.
    pub locator: Locator,
}

impl Reports {
    pub(crate) fn new(
        name: &str,
        profile: ProfileChoice,
        below: &Foundation,
        ledger: Arc<Ledger>,
        store: &Store,
        upkeep: &Upkeep,
    ) -> Self {
        Self {
            status: Inspector::new(name, profile, below, store, upkeep),
            traffic: Tallier::new(ledger, upkeep.episodes.clone()),
            locator: Locator::new(below, store.buckets.clone(), store.catalog.clone()),
        }
    }
}
