//! The keys that objects are encrypted under, and who keeps them. [`Keyring`] is the way in.
//!
//! An object's key is derived from a *data key*. The data keys are in one record, the keyring, which is encrypted under
//! the *master key*. That is kept in shares on the nodes, or by a file or Vault. docs/internals/encryption.md has the
//! reasons. This crate's Rust API serves the workspace, and is not stable.
//!
//! Each module imports only from the rows below its own.
//!
//! | Module | Job |
//! |---|---|
//! | `keeper`, `named`, `report` | keeps a deposit on every node; changes named keys; says how the keys are kept |
//! | `keyring` | this coordinator's open copy, kept current |
//! | `rotation` | makes a new master key |
//! | `locksmith` | gets a master key back from whoever holds it |
//! | `keys`, `object_key` | an open keyring; what is derived for one object |
//! | `holders` | the operator's file, and Vault |
//! | `spread`, `shares`, `secret` | which nodes have a share, and how many it takes; splitting a key; the primitives |

mod holders;
mod keeper;
mod keyring;
mod keys;
mod locksmith;
mod named;
#[cfg(test)]
mod nonces;
mod object_key;
mod report;
mod rotation;
mod secret;
mod shares;
mod spread;

pub use holders::{KeyFile, OutsideHolder, Vault};
pub use keeper::Keeper;
pub use keyring::Keyring;
pub use keys::{Keys, key_name};
pub use named::NamedKeys;
pub use object_key::{CustomerKey, ObjectKey, Protection, strip_digests};
pub use report::Report;
pub use spread::may_outlive_shares;

type Result<T, E = tamarack_rpc::error::Failure> = std::result::Result<T, E>;
