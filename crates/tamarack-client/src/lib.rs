//! The async SDK for the Tamarack object store.
//!
//! ```no_run
//! # async fn example() -> Result<(), tamarack_client::Error> {
//! let client = tamarack_client::Client::from_env()?;
//! client.create_bucket("photos").await?;
//! client.put("photos", "hello.txt", "hello").await?;
//! assert_eq!(client.get("photos", "hello.txt").await?, "hello");
//! # Ok(())
//! # }
//! ```
//!
//! A call moves to the next endpoint when its coordinator fails, or is silent for a second. No write is
//! applied twice: if the answer to a put or a delete is lost, a coordinator is asked what became of it.
//! Only if none can say does it fail with [`ErrorKind::OutcomeUnknown`]. A broken download resumes
//! where it stopped, on the same version of the object.
//!
//! | Module | Job |
//! |---|---|
//! | `connection`, `error` | endpoints, credentials, deadlines and retries; what can go wrong |
//! | `endpoint`, `settle` | noticing a silent coordinator; finding out what became of a write |
//! | `catalog`, `versions` | buckets, stat, copy, delete and listings; the same for old versions |
//! | `put`, `source`, `get`, `range` | uploads and where their bytes come from; downloads and their ranges |
//! | `direct` | downloads that come from the racks |
//! | `files`, `tree`, `destination` | files and directory trees; their keys and paths; writing keys into a directory |
//! | [`admin`] | status, repair, traffic, keys and the audit log |

pub mod admin;
mod catalog;
mod connection;
mod destination;
mod direct;
mod endpoint;
mod error;
mod files;
mod get;
mod put;
mod range;
mod settle;
mod source;
#[doc(hidden)]
pub mod tree;
mod versions;

pub use bytes::Bytes;
pub use catalog::{Bucket, ListOptions, Object, Page};
pub use connection::{Builder, Client};
pub use error::{Error, ErrorKind};
pub use files::TreeReport;
pub use get::{Download, GetOptions};
pub use put::PutOptions;
pub use range::ByteRange;
pub use versions::{Version, VersionPage, VersionPosition, Versioning};

/// Told how many more bytes have moved. A retry can count some twice.
#[derive(Clone, Default)]
struct Progress(Option<std::sync::Arc<dyn Fn(u64) + Send + Sync>>);

impl Progress {
    fn add(&self, bytes: usize) {
        self.0.iter().for_each(|report| report(bytes as u64));
    }
}

impl std::fmt::Debug for Progress {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(if self.0.is_some() { "Some(..)" } else { "None" })
    }
}
