//! Buckets, objects and access keys: what the gRPC and S3 front ends serve. [`Store`] is the way in.
//!
//! It knows nothing of background work. This crate's Rust API serves the workspace, and is not stable.
//!
//! | Module | Job |
//! |---|---|
//! | `store`, `foundation` | the parts below, put together; the layers that they stand on |
//! | `access` | access keys, and what each may do |
//! | `object`, `buckets`, `catalog`, `listing` | one version, and conditions on it; buckets; looking up, replacing and deleting; pages of keys |
//! | `upload`, `cutter`, `scatter` | one put and its commit; its bytes into stripes; one stripe out to its racks |
//! | [`packs`] | small objects, which share stripes |
//! | [`recode`] | moving a bucket to another profile |
//! | `quorum` | what must be stored when a commit is made |
//! | `multipart` | uploads in parts |
//! | `download`, `pump`, `reader` | a range as a stream; at the client's pace; stripe by stripe |
//! | `gather`, `gathering` | fetching one stripe's bytes; state machine: what to ask for, and what to decode |
//! | [`stripes`], `inventory` | stripe records, with the counts and the debts that follow them; all the damage that is known |
//! | `limits`, `load` | what is refused; how much memory requests may hold |

mod access;
mod buckets;
mod catalog;
mod cutter;
mod download;
mod foundation;
mod gather;
mod gathering;
mod inventory;
mod limits;
mod listing;
mod load;
mod multipart;
mod object;
pub mod packs;
mod pump;
mod quorum;
mod reader;
pub mod recode;
mod scatter;
mod store;
pub mod stripes;
mod upload;

use tamarack_rpc::error::{ErrorKind, Failure};

pub use access::{AccessKeys, Caller, EVERY_BUCKET, RootKey};
pub use buckets::Buckets;
pub use catalog::Catalog;
pub use download::{Body, Download, Downloads, resolve_range};
pub use foundation::Foundation;
pub use inventory::Inventory;
pub use limits::{IDLE_DEADLINE, check_bucket_name};
pub use listing::{ListQuery, Listing};
pub use load::Activity;
pub use multipart::{Assembly, Multipart, Multiparts, Part};
pub use object::{Condition, Object};
pub use quorum::{beyond_locality, confirm, is_safe};
pub use store::Store;
pub use upload::{Upload, Uploads};

type Result<T, E = Failure> = std::result::Result<T, E>;

/// The outcome of a task, in which a panic counts as a failure.
pub fn joined<T>(outcome: Result<Result<T>, tokio::task::JoinError>) -> Result<T> {
    outcome
        .unwrap_or_else(|error| Err(ErrorKind::Internal.because(format!("a task of the coordinator failed: {error}"))))
}
