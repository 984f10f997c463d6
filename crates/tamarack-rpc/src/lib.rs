//! What Tamarack's processes say to each other, and the transport that they say it over.
//!
//! Applications should use `tamarack-client`. This crate serves the workspace, and only the wire
//! format in `proto/` is stable.
//!
//! | Module | Job |
//! |---|---|
//! | [`api`], [`error`], [`limits`], [`checksum`], [`bulk`], [`channel`], [`identity`], [`trust`] | from `tamarack-api`, which clients use too |
//! | [`internal`], [`store`] | generated from `proto/`: the daemons' API, and stored records |
//! | [`ids`], [`record`], `convert` | keys and records as bytes; messages as the code's types |
//! | [`extents`] | which stripes hold an object's bytes |
//! | [`calls`], `grpc_calls`, [`grpc_services`] | what daemons ask of each other, as traits; asking it over gRPC; answering |
//! | [`neighbours`] | the same calls between daemons that share a process |
//! | [`peers`], [`batch`], `pipe` | channels to other daemons, with deadlines; small calls merged into one; small calls through one stream |
//! | [`meter`] | the tower layer that counts bytes |
//! | [`server`], `socket`, [`guard`] | listening; one caller's connection; the tower layer that admits and times calls |
//! | [`credentials`], [`certified`], [`signer`], [`certificate`], [`reload`] | a daemon's TLS; a certificate with its key; making one; what one says; files that change while it runs |
//! | [`ticket`], `token` | a client's leave to read from a rack; a machine's leave to join |
//! | [`port`] | how many connections a port takes |
//! | [`web`] | the HTTP/1 server under S3, the dashboard and metrics |
//! | [`origin`] | a client's address and TLS, also through a proxy |
//! | [`metrics`] | the Prometheus endpoint |

pub mod batch;
pub mod calls;
pub mod certificate;
pub mod certified;
mod convert;
pub mod credentials;
pub mod extents;
mod grpc_calls;
pub mod grpc_services;
pub mod guard;
pub mod ids;
pub mod meter;
pub mod metrics;
pub mod neighbours;
pub mod origin;
pub mod peers;
mod pipe;
pub mod port;
pub mod record;
pub mod reload;
pub mod server;
pub mod signer;
mod socket;
pub mod ticket;
mod token;
#[cfg(test)]
mod transport_tests;
pub mod web;

pub use convert::{ERA_SHIFT, slots_from_wire, slots_to_wire};
pub use generated::internal::v1 as internal;
pub use generated::store::v1 as store;
pub use port::crowding;
pub use tamarack_api::{bulk, channel, checksum, error, frames, identity, limits, trust, v1 as api};

/// The encoded `FileDescriptorSet` of every service.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

#[allow(missing_docs, clippy::large_enum_variant)]
mod generated {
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
