//! The S3 front end. It runs in the coordinator's process, over the same buckets, objects and keys as gRPC.
//!
//! This crate's Rust API serves the workspace, and is not stable.
//!
//! To follow a request, begin in `server`. `request::route` finds its `Operation`, `access::admission` decides whether
//! its sender may ask for that, and `operations::dispatch` calls the function that carries it out.
//!
//! Each module uses only those below it.
//!
//! | Module | Job |
//! |---|---|
//! | `server` | the HTTP service: tells health probes, preflights, forms and operations apart |
//! | `health` | the probes of load balancers |
//! | `form` | uploads from a browser's form |
//! | `presign` | signing a URL, for the command line |
//! | `operations` | the dispatcher, and the function for each operation |
//! | `access` | who has sent a request, and whether they may |
//! | `request` | the table of operations; reading a request's address, query, signature, headers and body |
//! | `response` | building answers, with CORS; keeping a client waiting during a long call |
//! | `protocol` | S3's vocabulary: error codes, XML, dates, ETags, checksums and names |

mod access;
mod form;
mod health;
mod operations;
mod presign;
mod protocol;
mod request;
mod response;
mod server;

pub use crate::presign::presign;
pub use crate::protocol::names::REGION;
pub use crate::request::signature::LONGEST_EXPIRY;
pub use crate::server::service;
