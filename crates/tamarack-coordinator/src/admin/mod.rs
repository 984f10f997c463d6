//! What operators ask of a coordinator.
//!
//! | Module | Job |
//! |---|---|
//! | `status`, `metrics` | health, as a report and as Prometheus figures |
//! | `ledger`, `traffic` | every daemon's meter, kept across restarts; the report and the log of repairs |
//! | `commands` | locate, drain and recover |

mod commands;
pub(crate) mod ledger;
mod metrics;
pub(crate) mod status;
mod traffic;
