//! The coordinator's background work, and the commands with which operators steer it. [`Upkeep`] is the way in.
//!
//! It knows nothing of HTTP or gRPC handlers. This crate's Rust API serves the workspace, and is not stable.
//!
//! Each module imports only from the rows below its own.
//!
//! | Module | Job |
//! |---|---|
//! | `upkeep` | starts the workers |
//! | `compact`, `recovery` | giving all space back, now and every day; going on from metadata that is lost or old |
//! | `moving` | chooses the objects whose bytes go to new stripes: merges, recodes, rescues, and the encryption of old ones |
//! | `repair` | finds shards that are missing or bad, and has them rebuilt |
//! | `placement` | gives a group's slots to other nodes, to drain or to balance them |
//! | `space` | deletes what is not needed: garbage, orphans and expired versions |
//! | `shards` | what those three share: listing a slot's shards, copying them, and recording what was found |
//! | `frame` | the shape of a worker, and the pace of all of them |

mod compact;
mod frame;
mod moving;
mod placement;
mod recovery;
mod repair;
mod shards;
mod space;
mod upkeep;

pub use compact::Compactor;
pub use frame::rates;
pub use frame::worker::Board;
pub use moving::encrypt::ENCRYPTING;
pub use recovery::Recoverer;
pub use repair::episodes::{Episodes, flow};
pub use repair::scrub::Scrubs;
pub use space::holds::{Hold, Holds};
pub use upkeep::{Intervals, Upkeep};

type Result<T, E = tamarack_rpc::error::Failure> = std::result::Result<T, E>;
