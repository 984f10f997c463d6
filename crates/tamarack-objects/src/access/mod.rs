//! Who may do what. Both front ends describe a request as an [`Ask`], and the [`Gate`] decides.
//!
//! | Module | Job |
//! |---|---|
//! | `gate` | the decision, from a key's access and a bucket's policy |
//! | `keys`, `root` | access keys, and who a caller is; the root keys that their secrets are derived from |

mod gate;
mod keys;
mod root;

pub use gate::{Gate, Permit};
pub use keys::{AccessKeys, Caller, EVERY_BUCKET};
pub use root::{RootKey, RootKeys};
pub use tamarack_rpc::origin::Connection;

pub use crate::policy::action::Action;
pub use crate::policy::ask::Ask;
