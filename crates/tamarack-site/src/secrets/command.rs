//! `tamarack certs`.

use std::fs;
use std::os::unix::fs::chown;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use tamarack_objects::RootKey;
use tamarack_rpc::identity::{COORDINATOR, Identity, Role, check_name};
use tamarack_rpc::signer::LIFETIME;
use tamarack_terminal::output::Output;
use tamarack_terminal::shell::path_word;
use tamarack_terminal::text_file::write_private;
use tamarack_terminal::units::{counted, parse_duration};

use super::check;
use super::folder::{Secrets, Terms};
use super::root_key::{ROOT_KEY_FILE, read_root_keys};
use crate::model::names::check_rack;
use crate::model::{ShapeArgs, Site};

const MOST_NODES: usize = 100_000;

#[derive(Clone, Copy, clap::ValueEnum)]
enum AuthorityStep {
    /// Make a new authority, which is trusted beside the old one
    Add,
    /// Give every daemon a certificate from the new one
    Switch,
    /// Stop trusting the old one
    Retire,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum RootKeyStep {
    /// Make a new root key, which is accepted beside the old one
    Add,
    /// Stop accepting the old one; access keys that were made under it go on working
    Retire,
}

/// For the secrets of a cluster that may be running.
#[derive(clap::Args)]
#[group(multiple = false, conflicts_with_all = ["ShapeArgs", "node", "relayer", "coordinator"])]
#[command(next_help_heading = "Chores, while the cluster serves")]
struct Chore {
    /// Give these daemons or racks new keys and certificates, or all if none is named
    #[arg(long, num_args = 0.., value_delimiter = ',', value_name = "NAME")]
    renew: Option<Vec<String>>,
    /// End every certificate that these daemons or racks have had
    #[arg(long, num_args = 1.., value_delimiter = ',', value_name = "NAME")]
    revoke: Vec<String>,
    /// Replace the authority, in three steps
    #[arg(long, value_name = "STEP")]
    authority: Option<AuthorityStep>,
    /// Replace the root key, in two steps
    #[arg(long, value_name = "STEP")]
    root_key: Option<RootKeyStep>,
    /// Ask the cluster, and succeed once every daemon uses the files as they are here
    #[arg(long)]
    check: bool,
}

/// The flags of `tamarack certs`.
#[derive(clap::Args)]
pub struct Args {
    /// Where to keep them
    directory: PathBuf,
    #[command(flatten)]
    shape: ShapeArgs,
    /// Add one node's certificate
    #[arg(long, value_name = "RACK/NAME", value_parser = |text: &str| in_rack(Role::Node, text))]
    node: Vec<Identity>,
    /// Add one relayer's certificate
    #[arg(long, value_name = "RACK/NAME", value_parser = |text: &str| in_rack(Role::Relayer, text))]
    relayer: Vec<Identity>,
    /// Add one coordinator's certificate
    #[arg(long, value_name = "NAME", value_parser = |name: &str| check_name(name).map(|()| Identity::coordinator(name)))]
    coordinator: Vec<Identity>,
    /// A name or address under which HTTPS clients reach the coordinators, besides localhost
    #[arg(long, value_name = "HOST")]
    host: Vec<String>,
    /// How long new certificates last. Their daemons renew them in good time [default: 730d]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    lifetime: Option<Duration>,
    /// Give the daemons' files to this user id
    #[arg(long, value_name = "UID")]
    owner: Option<u32>,
    /// Also give that user each folder in DIR, such as new volumes
    #[arg(long, value_name = "DIR", requires = "owner")]
    volumes: Option<PathBuf>,
    #[command(flatten)]
    chore: Chore,
}

fn in_rack(role: Role, text: &str) -> Result<Identity, String> {
    let (rack, name) = text.split_once('/').ok_or("write RACK/NAME, such as r2/r2n4")?;
    check_rack(rack).and(check_name(name)).map(|()| Identity::new(role, rack, name))
}

impl Args {
    /// Makes what is missing, or does the chore that is named. `endpoints` is for `--check`.
    pub async fn run(self, endpoints: Option<&str>, output: Output) -> Result<()> {
        let Chore { renew, revoke, authority, root_key, check } = &self.chore;
        if *check {
            return check::run(&self.directory, endpoints, output).await;
        }
        let terms = Terms { hosts: &self.host, lifetime: self.lifetime.unwrap_or(LIFETIME) };
        ensure!(terms.lifetime >= Duration::from_secs(1), "--lifetime must be a second or more");
        let is_chore = renew.is_some() || !revoke.is_empty() || authority.is_some() || root_key.is_some();
        let mut secrets =
            if is_chore { Secrets::open(&self.directory)? } else { Secrets::open_or_make(&self.directory)? };
        let mut made = Vec::new();
        let mut revoked = Vec::new();
        let text = if let Some(names) = renew {
            made = secrets.renew(&secrets.select(names)?, terms)?;
            format!("renewed {}", counted(made.len() as u64, "certificate"))
        } else if !revoke.is_empty() {
            let daemons = secrets.select(revoke)?;
            secrets.revoke(&daemons)?;
            revoked = daemons.iter().map(|it| it.name.clone()).collect();
            let warning = "\nA coordinator's machine has the root key too, so replace that with --root-key add.";
            format!(
                "revoked {}{}",
                revoked.join(", "),
                if daemons.iter().any(|it| it.role == Role::Coordinator) { warning } else { "" }
            )
        } else if let Some(step) = authority {
            match step {
                AuthorityStep::Add => secrets.add_authority()?,
                AuthorityStep::Switch => made = secrets.switch_authority(terms)?,
                AuthorityStep::Retire => secrets.retire_authorities()?,
            }
            step.report().to_owned()
        } else if let Some(step) = root_key {
            step.take(&self.directory.join(COORDINATOR).join(ROOT_KEY_FILE))?
        } else {
            let mut daemons = [&self.node[..], &self.relayer, &self.coordinator].concat();
            if daemons.is_empty() || self.shape.is_given() {
                let profile = self.shape.profile();
                daemons.extend(Site::of_shape(profile, self.shape.resolve(profile, None, MOST_NODES)?).daemons());
            }
            made = secrets.provide(&daemons, terms)?;
            let count = counted(made.len() as u64, "certificate");
            format!("made {count} in {}, and kept {}", self.directory.display(), daemons.len() - made.len())
        };
        if self.owner.is_some() {
            secrets.folders()?.iter().chain(&self.volumes).try_for_each(|folder| give(folder, self.owner))?;
        }
        let check = format!("tamarack certs {} --check", path_word(&self.directory));
        output.report(json!({ "made": made, "revoked": revoked }), || match is_chore {
            true => format!(
                "{text}\nCopy the files to the daemons, which load them as they run. `{check}` says when all have."
            ),
            false => text,
        });
        Ok(())
    }
}

impl AuthorityStep {
    fn report(self) -> &'static str {
        match self {
            Self::Add => {
                "added a new authority\nOnce daemons and clients all have the new ca.crt, go on with --authority switch."
            }
            Self::Switch => {
                "every certificate is now from the new authority\nOnce the daemons all have theirs, go on with --authority retire."
            }
            Self::Retire => "retired the old authority\nClients go on trusting it until they have the new ca.crt too.",
        }
    }
}

impl RootKeyStep {
    fn take(self, file: &Path) -> Result<String> {
        let mut keys = read_root_keys(file)?;
        let text = match self {
            Self::Add => {
                keys.add(RootKey::generate());
                format!(
                    "added the root key {}\nOnce the coordinators have it, give it to whoever uses the old one (`tamarack env` prints it), \
                     and go on with --root-key retire.",
                    keys.newest().id
                )
            }
            Self::Retire => {
                ensure!(
                    keys.accepted().count() > 1,
                    "there is only one root key; make its successor with --root-key add"
                );
                keys.retire_older();
                "retired the old root key\nWhoever has it can still work out the secrets of the access keys that were made under it. If it \
                 was stolen, replace those too; `tamarack key ls` marks them."
                    .to_owned()
            }
        };
        write_private(file, &keys.to_text()).map(|()| text)
    }
}

fn give(folder: &Path, owner: Option<u32>) -> Result<()> {
    let give = || fs::read_dir(folder)?.try_for_each(|entry| chown(entry?.path(), owner, None));
    give().with_context(|| format!("cannot change the owner of the files in {}", folder.display()))
}
