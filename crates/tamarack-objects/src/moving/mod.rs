//! The one way to give a version's bytes another place: copy them to a new blob, and swap the extents in its record.
//!
//! Merges, recodes, rescues and the encryption of old objects differ only in which versions they choose, and upkeep does that. A put or a delete that
//! races with a move always wins, and nothing changes that a client could see but the encryption.
//!
//! | Module | Job |
//! |---|---|
//! | `mover` | a move, step by step |
//! | `pack_copy`, `blob_copy` | copying many small objects into one pack; copying one large object |
//! | `swap` | the commit |
//! | `transit` | one version's bytes, checked and perhaps encrypted on their way |
//! | `route` | where a move goes and why, and how safe its copy must be |
//! | `cargo` | what it carries, and where that is read |
//! | [`directory`] | the names at the start of each copy, by which it can be found without the metadata |
//! | [`recodes`], `workload` | beginning a recode, and reporting on it; whether the nodes have room for one |

mod blob_copy;
mod cargo;
pub mod directory;
mod mover;
mod pack_copy;
pub mod recodes;
mod route;
mod swap;
mod transit;
mod workload;

pub use cargo::{Cargo, PackFiller, Source};
pub use mover::{Arrival, Move, Mover, Step};
pub use route::{Purpose, Route};
pub use transit::Transit;
pub use workload::LARGE_MOVES_AT_ONCE;
