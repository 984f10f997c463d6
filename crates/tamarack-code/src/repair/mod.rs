//! Repair: what to ask of whom, and the arithmetic at both ends.
//!
//! A *column* is one residue coefficient of one rack, over all rows; it is as long as a shard. A
//! rack with fewer than `locality` survivors needs its top columns from outside.

mod bound;
mod exchange;
mod fold;
mod plan;
mod regenerate;
mod run;
mod steps;

pub use exchange::{Ask, Request};
pub use fold::Fold;
pub use plan::{Damage, Plan, RackRepair, Shared};
pub use run::Repaired;

/// Columns of one rack, by the power of x that each multiplies.
pub type Columns = std::collections::BTreeMap<usize, Vec<u8>>;
