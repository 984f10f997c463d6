//! A put, from the top down. A large object goes through `blob`, and a small one through `queue`.
//!
//! | Module | Job |
//! |---|---|
//! | `upload` | one put or part: its checks, and the record that it commits |
//! | `multipart` | beginning, completing and aborting uploads in parts |
//! | `queue`, `small_puts` | which small puts share a pack; making each of them an object |
//! | `blob`, `cutter` | a new blob, stored as its bytes arrive, and its commit; where its stripes end |
//! | `pack` | a new pack, and its commit |
//! | `scatter` | one stripe, encoded and sent to its racks |
//! | `safety` | checking at the commit that the stripes are still safe |
//! | `write_quorum` | how many racks that takes |

pub(crate) mod blob;
mod cutter;
pub(crate) mod multipart;
pub(crate) mod pack;
pub(crate) mod queue;
pub(crate) mod safety;
pub(crate) mod scatter;
pub(crate) mod small_puts;
pub(crate) mod upload;
pub(crate) mod write_quorum;
