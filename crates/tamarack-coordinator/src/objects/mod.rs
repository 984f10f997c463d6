//! Buckets and objects, for the gRPC and S3 front ends.
//!
//! | Module | Job |
//! |---|---|
//! | `buckets`, `catalog`, `listing` | buckets; looking up, replacing and deleting objects; pages of keys |
//! | `upload`, `cutter`, `scatter` | one put and its commit; its bytes into stripes; one stripe out to its racks |
//! | `quorum` | what must be stored when a commit is made |
//! | `download`, `pump`, `gather` | a range as a stream; reading it at the client's pace; one stripe's bytes |
//! | `multipart` | uploads in parts |
//! | `stripes` | stripe records, with the counts and the index of debts that follow them |
//! | `limits` | what is refused, and how much memory requests may hold |

mod buckets;
mod catalog;
mod cutter;
mod download;
mod gather;
pub(crate) mod limits;
mod listing;
mod multipart;
mod pump;
mod quorum;
mod scatter;
pub(crate) mod stripes;
mod upload;

pub use catalog::{Condition, Object};
pub use download::{Body, Download, resolve_range};
pub use limits::IDLE_DEADLINE;
pub use listing::{ListQuery, Listing};
pub use multipart::{Assembly, Multipart, Part};
pub(crate) use quorum::is_safe;
pub use upload::Upload;
