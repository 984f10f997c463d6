//! A put, from the top down. A large object goes through `blob`, and a small one through `queue`.
//!
//! | Module | Job |
//! |---|---|
//! | `upload` | one put or part: its checks, and the record that it commits |
//! | `multipart` | beginning, completing and aborting uploads in parts |
//! | `queue`, `small_puts` | which small puts share a pack; making each of them an object |
//! | `blob`, `cutter` | a new blob, stored as its bytes arrive, and its commit; where its stripes end |
//! | `pack` | a new pack, and its commit |
//! | `detour`, `rota` | a stripe goes to a stand-in pool if its own cannot hold it safely; which groups a blob's stripes are in |
//! | `scatter` | one stripe, encoded and sent to its racks |
//! | `safety` | checking at the commit that the stripes are still safe |

pub(crate) mod blob;
mod cutter;
pub(crate) mod detour;
pub(crate) mod multipart;
pub(crate) mod pack;
pub(crate) mod queue;
mod rota;
pub(crate) mod safety;
pub(crate) mod scatter;
pub(crate) mod small_puts;
pub(crate) mod upload;
