//! The coordinator's top layer: start-up, the gRPC handlers, reports and the dashboard.
//!
//! The work is done below it, in `tamarack-upkeep`, `-objects`, `-cluster` and `-metadata`. Applications
//! should use `tamarack-client`. This crate's Rust API serves the workspace, and is not stable.
//!
//! | Module | Job |
//! |---|---|
//! | `config`, `daemon` | how to run it; its ports and its store, from start to stop |
//! | `layers` | puts the layers together, for the daemon and the simulation alike |
//! | `front` | gRPC, HTTP, metrics and the dashboard |
//! | `reports` | status, traffic, and where an object is |

mod config;
mod daemon;
mod front;
mod layers;
mod reports;

pub use config::{Config, Exposure, MetadataStore};
pub use daemon::{CoordinatorError, Starting};
pub use front::http::HttpListener;
pub use layers::{Coordinator, Options};
pub use reports::Reports;
pub use tamarack_upkeep::Intervals;

type Result<T, E = tamarack_rpc::error::Failure> = std::result::Result<T, E>;
