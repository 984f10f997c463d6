//! Buckets, objects and access keys: what the gRPC and S3 front ends serve. [`Store`] is the way in.
//!
//! It knows nothing of background work. This crate's Rust API serves the workspace, and is not stable.
//!
//! The calls that every put and get makes return boxed futures. An `async fn` is compiled again in each crate that awaits it, and
//! these are compiled once, here, where optimisation is full.
//!
//! Each module imports only from the rows below its own.
//!
//! | Module | Job |
//! |---|---|
//! | `store`, `health` | the parts below, put together; whether requests can succeed |
//! | `key_destruction`, `old_parts` | destroying a named key, unless a locked version needs it; encrypting the parts of old uploads |
//! | [`moving`] | the one mover, which gives a version's bytes another place; beginning a recode |
//! | `writing` | puts and parts, from the client's bytes to the commit |
//! | `reading` | gets, from the nodes to the client |
//! | [`access`] | access keys, and the gate that decides each request |
//! | [`catalog`] | the versions of each key: finding, listing, changing and expiring them |
//! | `bucket` | buckets, with their settings and lifecycle rules |
//! | `policy` | the language of bucket policies |
//! | [`encryption`] | the frames, digests and keys of a record |
//! | [`extents`] | the records that say whose bytes a stripe holds, and when it is garbage |
//! | `version` | one version of an object: its id, its lock, and conditions on it |
//! | `limits`, `load` | what is refused; how much memory requests may hold |
//! | `foundation`, `requester`, `batches`, `task` | the layers below; whom a call is for; commits of bounded size; panics as failures |

pub mod access;
mod batches;
mod bucket;
pub mod catalog;
pub mod encryption;
pub mod extents;
mod foundation;
mod health;
mod key_destruction;
mod limits;
mod load;
pub mod moving;
mod old_parts;
mod policy;
mod reading;
mod requester;
mod store;
mod task;
mod version;
mod writing;

pub use access::{AccessKeys, Caller, EVERY_BUCKET, RootKey, RootKeys};
pub use bucket::buckets::Buckets;
pub use bucket::configuration::Configuration;
pub use bucket::settings::Settings;
pub use catalog::listing::{ListQuery, Listing};
pub use catalog::objects::{Amendment, Catalog, Deleted, VersionRemoval};
pub use catalog::receipts::{Receipts, WriteId};
pub use foundation::Foundation;
pub use health::Health;
pub use key_destruction::KeyDestroyer;
pub use limits::{BUCKET_TAGS, IDLE_DEADLINE, OBJECT_TAGS, check_bucket_name, check_locking, check_tags};
pub use load::Activity;
pub use old_parts::OldParts;
pub use reading::direct::{Portion, Portions, read_directly};
pub use reading::download::{Body, Download, Downloads, resolve_range};
pub use store::Store;
pub use tamarack_keyring::{CustomerKey, Protection, key_name};
pub use tamarack_metadata::{Author, ObjectName, with_one_read_point};
pub use task::joined;
pub use version::condition::Condition;
pub use version::id::VersionId;
pub use version::lock::DAY_MS;
pub use version::object::{Encrypted, Object};
pub use writing::multipart::{Assembly, Multipart, Multiparts, NewMultipart, Part, UploadMarker};
pub use writing::upload::{NewUpload, Upload, Uploads};

type Result<T, E = tamarack_rpc::error::Failure> = std::result::Result<T, E>;
