//! The storage node. It stores and checks shards, and knows nothing of objects or of the code.
//!
//! Each module uses only those below it.
//!
//! | Module | Job |
//! |---|---|
//! | `keeper` | starting a node again, in a process that it shares |
//! | `daemon` | starting it once, and running it until it stops |
//! | `heartbeat` | reports to the rack's relayers |
//! | `node` | the calls that it answers, and who may make them |
//! | `config`, `error` | how to run it; why it stopped |
//! | `store` | shards on disk: sled for the index and small shards, segment files for large ones |

mod config;
mod daemon;
mod error;
mod heartbeat;
mod keeper;
mod node;
mod store;

pub use config::Config;
pub use daemon::run;
pub use error::NodeError;
pub use keeper::keep;
pub use store::Spill;
#[doc(hidden)]
pub use store::parse_segment_record;
