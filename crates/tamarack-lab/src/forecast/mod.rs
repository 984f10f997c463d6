//! What repairs would cost, worked out with the real planner and placement, and no cluster.
//!
//! | Module | Job |
//! |---|---|
//! | `notation` | names such as `r2n1`, and rounded figures |
//! | `schemes` | the cost of one repair under our two codes and the three that they are compared with |
//! | [`plan`], `advice`, `explain` | profiles for a cluster's shape; which to take, and how; one repair, step by step |
//! | [`simulate`], `timeline` | the command and its report; one scheme through a year of failures |

mod advice;
mod explain;
mod notation;
pub mod plan;
mod schemes;
pub mod simulate;
mod timeline;

pub(crate) use notation::{figure, node_name};
