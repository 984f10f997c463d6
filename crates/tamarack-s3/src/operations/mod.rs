//! The operations. Each is a function from a `Call` to its answer.
//!
//! | Module | Job |
//! |---|---|
//! | `dispatch` | the function for each operation |
//! | `buckets`, `listing`, `read`, `write`, `delete`, `multipart` | those operations |
//! | `settings` | those on versioning, locks, lifecycle rules, policies, CORS, tags and ACLs |
//! | `source` | opening the object that a copy reads |
//! | `intake` | a body or a copy into an upload, with its digests checked |
//! | `call` | what an operation is given |
//! | `versions` | finding the version that a request names, and the headers that describe one |
//! | `elements` | what several documents have in common |

mod buckets;
mod call;
mod delete;
mod dispatch;
mod elements;
pub(crate) mod intake;
mod listing;
mod multipart;
mod read;
mod settings;
mod source;
pub(crate) mod versions;
mod write;

pub(crate) use dispatch::answer;
