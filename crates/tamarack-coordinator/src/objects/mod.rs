//! Buckets and objects, for the gRPC and S3 front ends.
//!
//! | Module | Job |
//! |---|---|
//! | `buckets`, `catalog`, `listing` | buckets; looking up, replacing and deleting objects; pages of keys |
//! | `upload`, `scatter` | bytes into stripes, and one commit; one stripe out to its racks |
//! | `download`, `gather` | a range as a stream; one stripe's bytes back from its racks |
//! | `multipart` | uploads in parts |
//! | `stripes` | stripe records, with the counts and the index of debts that follow them |
//! | `limits` | what is refused, and how much memory requests may hold |

mod buckets;
mod catalog;
mod download;
mod gather;
pub(crate) mod limits;
mod listing;
mod multipart;
mod scatter;
pub(crate) mod stripes;
mod upload;

pub use catalog::{Condition, Object};
pub use download::{Body, Download, resolve_range};
pub use limits::IDLE_DEADLINE;
pub use listing::{ListQuery, Listing};
pub use multipart::{Assembly, Multipart, Part};
pub(crate) use scatter::is_safe;
pub use upload::Upload;
