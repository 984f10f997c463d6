//! The racks and nodes: who is up, where the slots are, and how to call them.
//!
//! | Module | Job |
//! |---|---|
//! | `membership` | state machine: heartbeats and the time in, each node's state out |
//! | `admission` | whether this coordinator's metadata belongs with these nodes |
//! | `map` | the stored pools, groups and nodes |
//! | `topology` | a snapshot of all three, which is what other modules read |
//! | `placement`, `balance` | pure functions: the nodes of new groups; the moves that existing ones need |
//! | `racks` | keeps the snapshot current, and calls relayers and nodes |
//! | `survivors` | finds shards on nodes that no longer hold their slot |
//! | `presence` | takes heartbeats, and forms the cluster |

pub(crate) mod admission;
pub(crate) mod balance;
pub(crate) mod map;
pub(crate) mod membership;
pub(crate) mod placement;
mod presence;
pub(crate) mod racks;
pub(crate) mod survivors;
pub(crate) mod topology;
