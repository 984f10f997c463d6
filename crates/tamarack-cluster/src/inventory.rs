//! All that is known of damage, read so that none of it can be missed.

use tamarack_code::SlotSet;
use tamarack_metadata::Metadata;

use crate::Result;
use crate::map::Group;
use crate::marks::{Marks, Reason};
use crate::stripes::{self, Class};
use crate::topology::Topology;

/// A lost shard is noted in three places in turn. First the topology shows that its node has changed.
/// Recording that change puts its slot in doubt. Clearing the doubt leaves its stripe with a debt.
///
/// They are read in that same order, so a loss that moves on meanwhile is met in the next.
pub struct Inventory {
    /// The placement, and who is up.
    pub topology: Topology,
    /// The slots that are in doubt.
    pub doubts: Marks,
    /// The stripes, by what they are owed.
    pub census: Vec<Class>,
}

impl Inventory {
    /// Reads what follows on from `topology`.
    pub async fn take(metadata: &Metadata, topology: Topology) -> Result<Self> {
        let doubts = Marks::read(metadata, Reason::Doubt).await?;
        Ok(Self { topology, doubts, census: stripes::census(metadata).await? })
    }

    /// The slots of a group that may lack shards which the census does not show as owed.
    pub fn uncounted(&self, group: &Group) -> SlotSet {
        self.doubts.slots(group.id) | self.topology.unrecorded(group)
    }

    /// The classes of one group.
    pub fn classes(&self, group: &Group) -> impl Iterator<Item = &Class> {
        self.census.iter().filter(|class| class.group == group.id)
    }
}
