//! The records that follow an object's [extents](tamarack_rpc::extents).
//!
//! An extent is either in stripes of its object's own, or in a pack that other objects share. Only this module tells
//! the two apart. The rest of the coordinator reads and moves both alike, and goes by an object's length where it must choose.
//!
//! | Module | Job |
//! |---|---|
//! | `ownership` | an object takes its extents, or gives them up; what a reader pins |
//! | [`packs`] | a pack's members, and its dead bytes |
//! | `stripe_length` | how long stripes are |

pub(crate) mod ownership;
pub mod packs;
pub(crate) mod stripe_length;
