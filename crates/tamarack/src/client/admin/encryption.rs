//! The keys that objects are encrypted under.

use anyhow::Result;
use serde_json::json;
use tamarack_client::admin::{Admin, EncryptionStatus, KeyHolder, NamedKey};
use tamarack_terminal::output::{Output, examples, table};
use tamarack_terminal::units::{counted, time};

use crate::client::consent;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Give the cluster a new master key; no object is rewritten
    #[command(after_help = examples(&["encryption rotate", "encryption rotate --holder vault"]))]
    Rotate {
        /// Who is to keep it [default: whoever keeps the present one]
        #[arg(long, value_name = "WHO")]
        holder: Option<Holder>,
        /// Go on even though the present one is lost; its objects stay unreadable unless it turns up
        #[arg(long)]
        abandon: bool,
    },
    /// Make, list, rotate and destroy the named keys of SSE-KMS
    #[command(subcommand, after_help = examples(&["encryption key create payroll"]))]
    Key(KeyCommand),
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Holder {
    /// Each has a share of it
    Nodes,
    /// The coordinators' --master-key-file
    File,
    /// The coordinators' --vault-key
    Vault,
}

#[derive(clap::Subcommand)]
pub(crate) enum KeyCommand {
    /// Make a named key
    #[command(after_help = examples(&["encryption key create payroll"]))]
    Create {
        /// Letters, digits, dots, hyphens and underscores
        name: String,
    },
    /// List the named keys
    #[command(after_help = examples(&["encryption key ls"]))]
    Ls,
    /// Give a named key a new version, which new objects take
    #[command(after_help = examples(&["encryption key rotate payroll"]))]
    Rotate {
        /// The key
        name: String,
    },
    /// Destroy a named key, so that its objects can never be read again
    #[command(after_help = examples(&["encryption key destroy payroll --confirm payroll"]))]
    Destroy {
        /// The key
        name: String,
        /// Its name once more [default: ask at the terminal]
        #[arg(long, value_name = "NAME")]
        confirm: Option<String>,
    },
}

impl From<Holder> for KeyHolder {
    fn from(holder: Holder) -> Self {
        match holder {
            Holder::Nodes => Self::Nodes,
            Holder::File => Self::File,
            Holder::Vault => Self::Vault,
        }
    }
}

/// Where the master key is, for people.
pub(super) fn describe(status: &EncryptionStatus) -> String {
    let place = match (status.holder(), status.shares_needed) {
        (KeyHolder::Nodes, 1) => "whole on each disk, since the data may be left on one".into(),
        (KeyHolder::Nodes, needed) => {
            format!("in shares on {}, and takes {needed}", counted(status.shares.into(), "disk"))
        }
        (KeyHolder::File, _) => "under a key in a file".into(),
        (KeyHolder::Vault, _) => "under a key in Vault".into(),
        _ => "yet to be made".into(),
    };
    let backlog = match status.unencrypted_objects {
        None => "; looking for old objects in clear".into(),
        Some(0) => String::new(),
        Some(left) => format!("; {} still in clear", counted(left, "old object")),
    };
    format!("the master key is {place}{backlog}")
}

impl Command {
    pub(crate) async fn run(self, admin: &Admin, output: Output) -> Result<()> {
        match self {
            Self::Key(command) => command.run(admin, output).await,
            Self::Rotate { holder, abandon } => {
                let holder = holder.map(KeyHolder::from);
                let status = if abandon {
                    admin.abandon_master_key(holder).await?
                } else {
                    admin.rotate_master_key(holder).await?
                };
                output.report(status, || format!("rotated: {}", describe(&status)));
                Ok(())
            }
        }
    }
}

impl KeyCommand {
    async fn run(self, admin: &Admin, output: Output) -> Result<()> {
        match self {
            Self::Create { name } => output.report(admin.create_named_key(&name).await?, || format!("made key {name}")),
            Self::Rotate { name } => {
                let key = admin.rotate_named_key(&name).await?;
                output.report(&key, || format!("key {name} now has {}", counted(key.versions.into(), "version")));
            }
            Self::Ls => {
                let keys = admin.named_keys().await?;
                let row = |it: &NamedKey| {
                    [it.name.clone(), it.versions.to_string(), time(it.created_unix_ms), time(it.rotated_unix_ms)]
                };
                output.report(&keys, || table(["NAME", ">VERSIONS", "CREATED", "ROTATED"], keys.iter().map(row)));
            }
            Self::Destroy { name, confirm } => {
                let danger = format!("Every object under key {name:?} would be unreadable for good");
                let confirmation = match confirm {
                    Some(given) => given,
                    None => consent::ask(&danger, "the key's name", "--confirm NAME").await?,
                };
                admin.destroy_named_key(&name, &confirmation).await?;
                output.report(json!({ "name": name }), || format!("destroyed key {name}"));
            }
        }
        Ok(())
    }
}
