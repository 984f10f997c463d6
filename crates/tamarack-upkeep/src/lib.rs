//! The coordinator's background work, and the commands with which operators steer it. [`Upkeep`] is the way in.
//!
//! It knows nothing of HTTP or gRPC handlers. This crate's Rust API serves the workspace, and is not stable.
//!
//! | Module | Job |
//! |---|---|
//! | `upkeep`, `worker` | starts the workers; their one shape, and the board that shows how each is doing |
//! | `chores` | the small workers: time, the map, the session, meters, new nodes and coordinators |
//! | `audit`, `pages`, `findings` | compares a slot's shards with the metadata; walks a group's stripes; records what is owed |
//! | `orphans`, `holds` | deletes the shards that no record explains; holds a mass deletion for an operator |
//! | `repair`, `schedule`, `rebuild` | rounds of repair; state machine: which stripes come next; driving the relayers |
//! | `reclaim`, `offers` | uses the shards of nodes that have returned after they were given up; what they could do |
//! | `episodes`, `freshness` | the log of repairs; how long what the nodes have said is trusted |
//! | `moves`, `transfer`, `copy`, `strays` | draining and rebalancing; the rules of one move; copying shards; clearing the old ones |
//! | `loose`, `repack`, `pack_keeper` | which packs are thin or have dead bytes; merging them; when |
//! | `recode`, `rehome` | going through a bucket that has changed its profile; moving some of its objects |
//! | `expire` | applying lifecycle rules |
//! | `collect`, `compact`, `scrub` | the space of deleted objects; giving all of it back, now and every day; checking every stored byte |
//! | `pace`, `deference`, [`rates`] | keeping to the rate limit; giving way to clients; the limits |
//! | `recovery`, `rescue` | metadata that is lost or old; small objects that have moved since it was current |

mod audit;
mod chores;
mod collect;
mod compact;
mod copy;
mod deference;
mod episodes;
mod expire;
mod findings;
mod freshness;
mod holds;
mod loose;
mod moves;
mod offers;
mod orphans;
mod pace;
mod pack_keeper;
mod pages;
pub mod rates;
mod rebuild;
mod reclaim;
mod recode;
mod recovery;
mod rehome;
mod repack;
mod repair;
mod rescue;
mod schedule;
mod scrub;
mod strays;
mod transfer;
mod upkeep;
mod worker;

pub use compact::Compactor;
pub use episodes::{Episodes, flow};
pub use holds::{Hold, Holds};
pub use recovery::Recoverer;
pub use scrub::Scrubs;
pub use upkeep::{Intervals, Upkeep};
pub use worker::Board;

type Result<T, E = tamarack_rpc::error::Failure> = std::result::Result<T, E>;
