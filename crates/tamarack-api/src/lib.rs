//! The public gRPC API, and all that a caller needs to speak it. It has nothing of a server's, so the SDK builds none.
//!
//! Applications should use `tamarack-client`. Only the wire format in `proto/` is stable.
//!
//! | Module | Job |
//! |---|---|
//! | [`v1`], `words` | generated from `proto/`; its enums as words |
//! | [`error`], [`limits`], [`checksum`], [`request_id`] | what both ends must agree on |
//! | [`frames`] | an object's bytes, encrypted |
//! | [`channel`], [`watchdog`] | connecting, with deadlines; closing connections that have stalled |
//! | [`identity`], [`trust`] | whose a certificate is; whether to believe it |
//! | [`bulk`] | payloads sent and received without a copy |

pub mod bulk;
pub mod channel;
pub mod checksum;
pub mod error;
pub mod frames;
pub mod identity;
pub mod limits;
pub mod request_id;
pub mod trust;
pub mod watchdog;
mod words;

/// The package `tamarack.v1`.
#[allow(missing_docs, clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("tamarack.v1");
}
