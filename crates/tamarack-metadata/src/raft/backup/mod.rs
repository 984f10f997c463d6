//! The backup on the nodes: a snapshot of the records, and the runs of the log that follow it.
//!
//! Every copy has the same committed log, so any of them may add to it, and pieces that overlap do no harm. The leader
//! does so every few seconds, and each coordinator as it stops.
//!
//! | Module | Job |
//! |---|---|
//! | `chain` | which of the pieces on the nodes make up the backup |
//! | `writer` | adding to it, mending it, and renewing its snapshot |
//! | `restore` | making records from it |

mod chain;
mod restore;
mod writer;

pub(super) use chain::Chain;
pub(super) use restore::restore;
pub(super) use writer::{complete, run};
