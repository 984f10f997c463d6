//! The coordinator's view of the cluster: who is up, where the slots are, and how to call them.
//!
//! It knows nothing of objects. Calls go through a [`Network`](tamarack_rpc::calls::Network) that is
//! handed in. This crate's Rust API serves the workspace, and is not stable.
//!
//! | Module | Job |
//! |---|---|
//! | `membership` | state machine: heartbeats and the time in, each node's state out |
//! | `admission` | whether this coordinator's metadata belongs with these nodes |
//! | `map` | the stored pools, groups and nodes |
//! | `topology`, `roster` | a snapshot of all three, which is what other layers read; keeping it current |
//! | `racks`, [`survivors`] | calls to relayers and nodes; finding shards on nodes that no longer hold their slot |
//! | `vault`, `outlook` | the metadata's backup on the nodes; what the metadata is told of the racks |
//! | `cluster`, `ledger` | takes heartbeats and follows the stored map; adds up the daemons' meters |
//! | `hardware`, `placement`, `balance` | pure functions: the profile that fits; the nodes of new groups; the moves that existing ones need |
//! | `registry`, `pools`, `coordinators` | records nodes and drains; places pools; records the coordinators |
//! | `stand_ins` | pools on the nodes that work, for puts that their own pool cannot hold safely |
//! | `machines` | invitations, and the roll of machines that have joined |
//! | `signposts`, `lost_pools` | a copy of the map on each node; restoring from it the pools that old metadata lacks |
//! | `depot` | each node's copy of the keyring, and its share of the master key |
//! | [`stripes`], `inventory` | stripe records, with the counts and the debts that follow them; all the damage that is known |
//! | `deletion` | the permit without which no shard is deleted |
//! | `dates` | the cluster's date, in the metadata |
//! | `marks` | the slots whose shards must be counted |
//! | `sessions`, `pins` | which coordinators run, and which leads; the blobs that they are using |

mod admission;
mod balance;
mod cluster;
mod coordinators;
mod dates;
mod deletion;
mod depot;
mod hardware;
mod inventory;
mod ledger;
mod lost_pools;
mod machines;
mod map;
mod marks;
mod membership;
mod outlook;
mod pins;
mod placement;
mod pools;
mod racks;
mod registry;
mod roster;
mod sessions;
mod signposts;
mod stand_ins;
pub mod stripes;
pub mod survivors;
mod topology;
mod vault;

pub use admission::Phase;
pub use balance::{Move, moves};
pub use cluster::Cluster;
pub use coordinators::Coordinators;
pub use dates::confirm_date;
pub use deletion::{DeletePermit, ShardDeleter};
pub use depot::{Deposits, Depot};
pub use hardware::{Hardware, MOST_RACKS, MOST_WIDTH, ProfileChoice, is_weaker, protection};
pub use inventory::Inventory;
pub use ledger::Ledger;
pub use lost_pools::LostPools;
pub use machines::{Machines, Sponsor};
pub use map::{ClusterMap, Group, Pool};
pub use marks::{Marks, Reason};
pub use membership::{Grace, Moment, NodeView, RelayerView, View};
pub use pins::{Pin, Usage};
pub use placement::{Site, Standing, TooFewRacks, place};
pub use pools::{Pools, Proposal};
pub use racks::{Errand, Fetched, Racks};
pub use registry::Registry;
pub use roster::Roster;
pub use sessions::{BEAT_INTERVAL, Lease, Pulse, Sessions};
pub use signposts::Signposts;
pub use stand_ins::{Shunned, StandIns, detours};
pub use topology::Topology;
pub use vault::RackVault;

type Result<T, E = tamarack_rpc::error::Failure> = std::result::Result<T, E>;
