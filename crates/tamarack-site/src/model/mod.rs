//! What a site consists of, whatever runs it.
//!
//! | Module | Job |
//! |---|---|
//! | [`names`], `ports`, [`values`] | what daemons are called; where they listen; checks of addresses and directories |
//! | [`disks`] | which node each directory of a machine belongs to |
//! | `shape` | the size of a site whose racks are alike, and the flags that give it |
//! | `process` | the daemons that one command runs |
//! | `flags` | a process's flags, in a form that can be printed as TOML or as a command line |
//! | `site` | the racks and coordinators, their division into processes, and the flags that each process needs |

pub mod disks;
mod flags;
pub mod names;
mod ports;
mod process;
mod shape;
mod site;
pub mod values;

pub(crate) use flags::Flags;
pub use ports::{DEFAULT_PORT, Ports, RELAYER_PORT};
pub(crate) use process::{Kind, Process, Sharing};
pub use shape::{DEFAULT_COORDINATORS, MOST_COORDINATORS, Shape, ShapeArgs, coordinator_count};
pub(crate) use site::Layout;
pub use site::{Rack, Site};
