//! Buckets, objects and access keys: what the gRPC and S3 front ends serve. [`Store`] is the way in.
//!
//! It knows nothing of background work. This crate's Rust API serves the workspace, and is not stable.
//!
//! The calls that every put and get makes return boxed futures. An `async fn` is compiled again in each crate that awaits it, and
//! these are compiled once, here, where optimisation is full.
//!
//! | Module | Job |
//! |---|---|
//! | `store`, `foundation` | the parts below, put together; the layers that they stand on |
//! | [`access`] | access keys, actions and policies: who may do what |
//! | `buckets`, `settings`, `changes` | buckets; their policies and rules, in memory; their changes, for the audit log |
//! | `object`, `catalog`, `listing` | one version, and conditions on it; looking up, replacing and deleting; pages of keys |
//! | [`versions`], [`lifecycle`] | the versions of a key, and their locks; expiry |
//! | `upload`, `cutter`, `scatter` | one put and its commit; its bytes into stripes; one stripe out to its racks |
//! | [`packs`] | small objects, which share stripes |
//! | [`recode`] | moving a bucket to another profile |
//! | `direct` | downloads that go from the racks to the client |
//! | `write_quorum`, `quorum` | how many racks a put needs; checking that when its commit is made |
//! | `receipts` | what became of a write whose answer was lost |
//! | `multipart` | uploads in parts |
//! | `download`, `pump`, `reader` | a range as a stream; at the client's pace; stripe by stripe |
//! | `gather`, `gathering` | fetching one stripe's bytes; state machine: what to ask for, and what to decode |
//! | [`stripes`], `inventory` | stripe records, with the counts and the debts that follow them; all the damage that is known |
//! | `batches` | long work, cut into commits of bounded size |
//! | `limits`, `load`, `health` | what is refused; how much memory requests may hold; whether they can succeed |

pub mod access;
mod batches;
mod buckets;
mod catalog;
mod changes;
mod cutter;
mod direct;
mod download;
mod foundation;
mod gather;
mod gathering;
mod health;
mod inventory;
pub mod lifecycle;
mod limits;
mod listing;
mod load;
mod multipart;
mod object;
pub mod packs;
mod pump;
mod quorum;
mod reader;
mod receipts;
pub mod recode;
mod scatter;
mod settings;
mod store;
pub mod stripes;
mod upload;
pub mod versions;
mod write_quorum;

use tamarack_rpc::error::{ErrorKind, Failure};

pub use access::{AccessKeys, Caller, EVERY_BUCKET, RootKey, RootKeys};
pub use buckets::{Buckets, Configuration};
pub use catalog::{Catalog, Deleted, VersionRemoval};
pub use direct::{Portion, Portions, read_directly};
pub use download::{Body, Download, Downloads, resolve_range};
pub use foundation::Foundation;
pub use health::Health;
pub use inventory::Inventory;
pub use limits::{BUCKET_TAGS, IDLE_DEADLINE, OBJECT_TAGS, check_bucket_name, check_locking, check_tags};
pub use listing::{ListQuery, Listing};
pub use load::Activity;
pub use multipart::{Assembly, Multipart, Multiparts, Part};
pub use object::{Condition, Object};
pub use quorum::{beyond_locality, confirm};
pub use receipts::{Receipts, WriteId};
pub use settings::Settings;
pub use store::Store;
pub use tamarack_metadata::{Author, with_one_read_point};
pub use upload::{Upload, Uploads};
pub use versions::VersionId;
pub use versions::lock::DAY_MS;
pub use write_quorum::{WriteQuorum, is_safe};

type Result<T, E = Failure> = std::result::Result<T, E>;

/// The outcome of a task, in which a panic counts as a failure.
pub fn joined<T>(outcome: Result<Result<T>, tokio::task::JoinError>) -> Result<T> {
    outcome
        .unwrap_or_else(|error| Err(ErrorKind::Internal.because(format!("a task of the coordinator failed: {error}"))))
}
