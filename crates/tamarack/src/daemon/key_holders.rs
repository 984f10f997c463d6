//! The flags that name who may hold the master key in place of the nodes.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Error, Result, ensure};
use tamarack_keyring::{KeyFile, OutsideHolder, Vault};

#[derive(clap::Args)]
pub(super) struct KeyHolderArgs {
    /// Keep the master key under a key in this file, and not in shares on the nodes. If the file is lost, so is every object
    #[arg(long, env = "TAMARACK_MASTER_KEY_FILE", value_name = "FILE")]
    master_key_file: Option<PathBuf>,
    /// Keep it under this key of Vault's transit engine, such as https://vault:8200/v1/transit/keys/tamarack
    #[arg(long, env = "TAMARACK_VAULT_KEY", value_name = "URL")]
    vault_key: Option<String>,
    /// A file with a token that may encrypt and decrypt with that key. It is read for each call
    #[arg(long, env = "TAMARACK_VAULT_TOKEN_FILE", value_name = "FILE")]
    vault_token_file: Option<PathBuf>,
    /// The authority of Vault's certificate, as PEM [default: the system's]
    #[arg(long, env = "TAMARACK_VAULT_CA", value_name = "FILE")]
    vault_ca: Option<PathBuf>,
}

impl KeyHolderArgs {
    /// Both may be given, so that the master key can pass from one to the other. A new cluster then takes Vault.
    pub(super) fn load(&self) -> Result<Vec<Arc<dyn OutsideHolder>>> {
        let mut holders = Vec::<Arc<dyn OutsideHolder>>::new();
        if let Some(url) = &self.vault_key {
            let token_file = self.vault_token_file.clone().context("--vault-key needs --vault-token-file")?;
            holders.push(Arc::new(Vault::new(url, token_file, self.vault_ca.as_deref()).map_err(Error::msg)?));
        } else {
            ensure!(
                self.vault_token_file.is_none() && self.vault_ca.is_none(),
                "--vault-token-file and --vault-ca need --vault-key"
            );
        }
        if let Some(path) = &self.master_key_file {
            holders.push(Arc::new(KeyFile::new(path.clone())));
        }
        Ok(holders)
    }
}
