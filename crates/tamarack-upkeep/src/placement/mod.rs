//! Gives a group's slots to other nodes. The stripes stay what they are, so no object's record changes.
//!
//! | Module | Job |
//! |---|---|
//! | `slot_moves` | the worker that drains and balances |
//! | `transfer` | when one such move is safe, and the commit that makes it |
//! | `strays` | deletes the shards that it leaves on the old nodes |
//! | `retirement` | removes the pools that nothing uses any more |

pub(crate) mod retirement;
pub(crate) mod slot_moves;
pub(crate) mod strays;
pub(crate) mod transfer;
