//! The coordinator's metadata: typed tables, with ordered reads and conditional commits.
//!
//! It knows nothing of racks: what it needs of them is handed in, as a [`Site`]. The layers above it do not know which
//! store it has. This crate's Rust API serves the workspace, and is not stable.
//!
//! | Module | Job |
//! |---|---|
//! | [`tables`] | every table, with the types of its keys and values |
//! | `table`, `key` | what a table is; its keys as bytes |
//! | `transaction`, `retries` | a conditional change to several records; trying one again |
//! | `metadata`, `commits`, `read_point` | reading and committing; the queue in which commits share a sync; the reads of one request |
//! | `backend`, `site` | what a store must do; what it is told of the racks |
//! | `records` | records that can be read without waiting, and what a batch makes of them |
//! | `migration` | the records of formats 1 and 2, as format 3 has them |
//! | `recovery` | what must change in records that may be out of date |
//! | [`audit_log`] | who changed what |
//! | [`raft`] | the default store: a copy on each coordinator, and a backup on the nodes |
//! | `database`, `postgres` | a store that looks after its own copies; the one that we have |

pub mod audit_log;
mod backend;
mod commits;
mod database;
mod key;
mod metadata;
mod migration;
mod postgres;
pub mod raft;
mod read_point;
mod records;
mod recovery;
mod retries;
mod site;
mod table;
pub mod tables;
mod transaction;

pub use audit_log::Author;
pub use backend::{Custody, Obstacle, Report};
pub use database::Database;
pub use key::{Encode, Id, Key, Name, ObjectName, UploadKey, VersionKey, VersionsOf, VersionsUnder};
pub use metadata::{Commit, Metadata, Storage};
pub use postgres::Postgres;
pub use read_point::{with_earlier_read_points, with_one_read_point};
pub use records::{Memory, Records, Resolved};
pub use retries::{Plan, Retries, Try};
pub use site::{Outlook, Piece, PieceId, Site, Strength, Surroundings, Vault};
pub use table::{Address, Entry, Number, Scan, Stored, Table, Value};
pub use transaction::{COMMIT_BYTES, Transaction};

type Result<T, E = tamarack_rpc::error::Failure> = std::result::Result<T, E>;
