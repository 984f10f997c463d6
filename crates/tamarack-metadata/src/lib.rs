//! The coordinator's metadata: typed tables, with ordered reads and conditional commits.
//!
//! It knows nothing of racks. The [`Journal`](embedded::Journal) that copies it there is handed in.
//! This crate's Rust API serves the workspace, and is not stable.
//!
//! | Module | Job |
//! |---|---|
//! | [`tables`] | every table, with the types of its keys and values, and whether it is journalled |
//! | `table`, `key` | what a table is; its keys as bytes |
//! | `transaction`, `retries` | a conditional change to several records; trying one again |
//! | `metadata`, `commits` | reading and committing; the queue in which commits share a sync |
//! | `backend`, `store`, `records` | what a store must do; the two kinds; records on this machine, and in memory |
//! | [`audit_log`] | who changed what |
//! | [`embedded`] | sled, with a journal on the nodes |
//! | `postgres` | the store that several coordinators share |

pub mod audit_log;
mod backend;
mod commits;
pub mod embedded;
mod key;
mod metadata;
mod postgres;
mod records;
mod retries;
mod store;
mod table;
pub mod tables;
mod transaction;

pub use audit_log::Author;
pub use backend::{Backend, Shared};
pub use key::{Encode, Id, Key, Name, UploadKey, VersionKey, VersionsOf, VersionsUnder};
pub use metadata::{Commit, Metadata};
pub use postgres::Postgres;
pub use records::{Memory, Records, Resolved};
pub use retries::Retries;
pub use store::Store;
pub use table::{
    Address, Checkpointed, Durability, Entry, Journalled, Local, Number, Place, Scan, Stored, Table, Value,
};
pub use transaction::{COMMIT_BYTES, Transaction};

type Result<T, E = tamarack_rpc::error::Failure> = std::result::Result<T, E>;
