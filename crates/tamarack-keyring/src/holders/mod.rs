//! Those who can hold the master key in place of the nodes. Each encrypts it, and the keyring stores the result.
//!
//! | Module | Job |
//! |---|---|
//! | `file` | a file of keys that the operator keeps |
//! | `vault` | Vault's transit engine |

mod file;
mod vault;

use std::fmt;

use async_trait::async_trait;
use bytes::Bytes;
use tamarack_rpc::api::KeyHolder;

pub use file::KeyFile;
pub use vault::Vault;

/// A holder that is not the cluster itself. An error says for people what is wrong, and has no secret in it.
#[async_trait]
pub trait OutsideHolder: fmt::Debug + Send + Sync {
    /// Which it is.
    fn kind(&self) -> KeyHolder;

    /// Encrypts a master key.
    async fn wrap(&self, master: &[u8]) -> Result<Bytes, String>;

    /// Undoes that.
    async fn unwrap(&self, wrapped: &[u8]) -> Result<Vec<u8>, String>;
}
