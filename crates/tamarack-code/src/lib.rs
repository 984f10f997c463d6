//! A rack-aware locally repairable array code, after Yang, Cai and Tang (arXiv 2401.15308), and a coupled
//! code with the same locality and bound, whose helpers also read less. A [`Profile`] chooses between them.
//!
//! Small losses are repaired inside their rack, and larger ones with the least cross-rack traffic
//! that the cut-set bound allows. This crate does arithmetic and planning only: no I/O, no async.
//!
//! ```
//! use tamarack_code::{Code, Damage, Profile, Shards};
//!
//! let code = Code::new(Profile::LAPTOP);
//! let shards = code.encode(b"any bytes, of any length");
//!
//! // Lose the second rack.
//! let damage = Damage::new(code.profile(), code.profile().rack_slots(1));
//! let plan = code.plan(&damage)?;
//! assert_eq!(plan.cross_rack_symbols(), 4 * code.profile().rows()); // four shards, not six
//!
//! let survivors: Shards = damage.present.iter().map(|slot| (slot, &shards[slot][..])).collect();
//! assert_eq!(code.repair(&plan, &survivors)?.shards[&3], shards[3]);
//! # Ok::<(), tamarack_code::CodeError>(())
//! ```
//!
//! Every index counts from 0. Position `p` of rack `r` is slot `r * width + p`.
//!
//! | Module | Job |
//! |---|---|
//! | `field`, `matrix` | GF(2⁸) scalars and small matrices |
//! | `profile`, `slots`, `layout` | the code's parameters, sets of slots, and where bytes sit in a stripe |
//! | `geometry`, `coupled` | the points, levels and multipliers of the paper's code; all that is the coupled code's own |
//! | `circuit`, `transform`, `kernel` | an operation, symbol by symbol; running it on buffers; one matrix times buffers |
//! | `code`, `encode`, `decode` | the entry point and its cache; systematic encoding; decoding any rows |
//! | `repair` | the paper's three steps, the planner, the bound, and an in-memory run of a plan |

mod circuit;
mod code;
mod coupled;
mod decode;
mod encode;
mod error;
mod field;
mod geometry;
mod kernel;
mod layout;
mod matrix;
mod profile;
mod repair;
mod slots;
mod transform;

pub use code::{Code, Shards};
pub use decode::Decoding;
pub use error::CodeError;
pub use kernel::Kernel;
pub use layout::{Layout, Piece};
pub use profile::{Profile, ProfileError};
pub use repair::{Ask, Columns, Damage, Fold, Plan, RackRepair, Repaired, Request, Shared};
pub use slots::SlotSet;
