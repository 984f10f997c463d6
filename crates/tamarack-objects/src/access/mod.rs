//! Who may do what. Both front ends describe a request as an [`Ask`], and the [`Gate`] decides.
//!
//! | Module | Job |
//! |---|---|
//! | `keys`, `root` | access keys, and who a caller is; the root keys that their secrets are derived from |
//! | `action` | every action, with the access that a key needs for it |
//! | `gate` | the decision, from a key's access and a bucket's policy |
//! | `policy`, `condition`, `json` | a policy's statements; their conditions; reading them as people type them |

mod action;
mod condition;
mod gate;
mod json;
mod keys;
mod policy;
mod root;
#[cfg(test)]
mod tests;

pub use action::Action;
pub use gate::{Ask, Connection, Gate, Permit};
pub use keys::{AccessKeys, Caller, EVERY_BUCKET};
pub(crate) use policy::Policy;
pub use root::{RootKey, RootKeys};
