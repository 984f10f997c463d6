//! The relayer: its rack's only door, and the place where the rack's share of the coding is done.
//!
//! It keeps nothing that a restart or a second relayer would miss. Each request names the nodes
//! and checksums that it concerns, and nodes say where they are in their heartbeats.
//!
//! Each module uses only those below it, or after it in its row.
//!
//! | Module | Job |
//! |---|---|
//! | `daemon` | opening the port, and running until stopped |
//! | `relayer` | every call, and who may make it; a coordinator's calls to single nodes |
//! | `heartbeat`, `address_book` | reports to the coordinators; where those are |
//! | `tickets` | reads by clients |
//! | `adopt` | copies for draining and rebalancing |
//! | `rebuild`, `help` | the two ends of a repair |
//! | `store`, `fetch` | puts with local parities; reads with in-rack decoding |
//! | `share` | one rack's share of some stripes, checked; reading and writing its shards |
//! | `rack` | what every request needs: the nodes, the way to other racks, and the codes |
//! | `nodes` | the rack's nodes: who is up, and calls to them |

mod address_book;
mod adopt;
mod daemon;
mod fetch;
mod heartbeat;
mod help;
mod nodes;
mod rack;
mod rebuild;
mod relayer;
mod share;
mod store;
mod tickets;

pub use address_book::AddressBook;
pub use daemon::{Config, run};
pub use relayer::Relayer;
