//! What Tamarack's processes say to each other, and the transport that they say it over.
//!
//! Applications should use `tamarack-client`. This crate serves the workspace, and only the wire
//! format in `proto/` is stable.
//!
//! | Module | Job |
//! |---|---|
//! | [`api`], [`internal`], [`store`] | generated from `proto/`: the public API, the daemons' API, stored records |
//! | [`error`], [`limits`], [`ids`], [`checksum`], [`record`] | what both ends must agree on |
//! | `convert`, `words` | messages as the code's types, and enums as words |
//! | [`calls`], `grpc_calls`, [`grpc_services`] | what daemons ask of each other, as traits; asking it over gRPC; answering |
//! | [`neighbours`] | the same calls between daemons that share a process |
//! | [`peers`], [`batch`], `pipe` | channels to other daemons, with deadlines; small calls merged into one; small calls through one stream |
//! | [`bulk`], [`socket`] | payloads sent and received without a copy; TCP and the choice of cipher |
//! | [`meter`] | the tower layer that counts bytes |
//! | [`server`], [`guard`], [`identity`] | listening; the tower layer that admits and times calls; certificates |
//! | [`ticket`] | a client's leave to read from a rack |
//! | [`port`], `watchdog` | how many connections a port takes; closing those that have stalled |
//! | [`web`] | the HTTP/1 server under S3, the dashboard and metrics |
//! | [`metrics`] | the Prometheus endpoint |

pub mod batch;
pub mod bulk;
pub mod calls;
pub mod checksum;
mod convert;
pub mod error;
mod grpc_calls;
pub mod grpc_services;
pub mod guard;
pub mod identity;
pub mod ids;
pub mod limits;
pub mod meter;
pub mod metrics;
pub mod neighbours;
pub mod peers;
mod pipe;
pub mod port;
pub mod record;
pub mod server;
pub mod socket;
pub mod ticket;
#[cfg(test)]
mod transport_tests;
mod watchdog;
pub mod web;
mod words;

pub use convert::{slots_from_wire, slots_to_wire};
pub use generated::{internal::v1 as internal, store::v1 as store, v1 as api};
pub use port::crowding;

/// The encoded `FileDescriptorSet` of every service.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

#[allow(missing_docs, clippy::large_enum_variant)]
mod generated {
    pub mod v1 {
        tonic::include_proto!("tamarack.v1");
    }
    pub mod internal {
        pub mod v1 {
            tonic::include_proto!("tamarack.internal.v1");
        }
    }
    pub mod store {
        pub mod v1 {
            tonic::include_proto!("tamarack.store.v1");
        }
    }
}
