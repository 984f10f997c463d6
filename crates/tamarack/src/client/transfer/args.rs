//! The flags of `cp`, `put`, `get`, `mv` and `sync`, each of which makes a [`Transfer`].

use std::path::{Path, PathBuf};

use tamarack_client::{ByteRange, GetOptions, PutOptions};

use super::place::Place;
use super::{Form, Transfer};
use crate::client::address::Address;
use crate::client::consent::Consent;
use crate::client::filter::Filter;
use crate::output::examples;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Store a file, standard input or a directory
    #[command(after_help = examples(&["put cat.jpg photos/2026/cat.jpg", "put - logs/today --if-absent", "put -r ./site web/v2"]))]
    Put(PutArgs),
    /// Read an object, or every object under a prefix
    #[command(after_help = examples(&["get photos/2026/cat.jpg cat.jpg", "get logs/today - --range 0-99", "get -r web/v2 ./site"]))]
    Get(GetArgs),
    /// Copy between files and s3://BUCKET/KEY, or inside the cluster
    #[command(after_help = examples(&["cp cat.jpg s3://photos/2026/", "cp s3://photos/2026/cat.jpg .", "cp -r ./site s3://web/v2", "cp - s3://logs/today"]))]
    Cp(CopyArgs),
    /// Copy, and then delete each source whose copy is safe
    #[command(after_help = examples(&["mv cat.jpg s3://photos/2026/", "mv -r s3://web/v2 s3://web/old"]))]
    Mv(MoveArgs),
    /// Copy what is missing or differs, by size and checksum, from one folder to another
    #[command(after_help = examples(&["sync ./site s3://web/v2 --exclude '.git/*'", "sync s3://web/v2 ./site --delete --dry-run"]))]
    Sync(SyncArgs),
}

#[derive(clap::Args)]
pub(crate) struct PutArgs {
    /// The file, or - for standard input
    file: PathBuf,
    /// Where to store it. With a slash at its end, or if it is a bucket, it goes into that under its own name
    #[arg(value_name = "BUCKET/KEY")]
    address: Address,
    #[command(flatten)]
    scope: Scope,
    #[command(flatten)]
    write: WriteArgs,
}

#[derive(clap::Args)]
pub(crate) struct GetArgs {
    /// The object
    #[arg(value_name = "BUCKET/KEY")]
    address: Address,
    /// The file to write, a directory to write it into, or - for standard output
    file: PathBuf,
    #[command(flatten)]
    scope: Scope,
    #[command(flatten)]
    read: ReadArgs,
}

#[derive(clap::Args)]
pub(crate) struct CopyArgs {
    #[command(flatten)]
    ends: Ends,
    #[command(flatten)]
    scope: Scope,
    #[command(flatten)]
    read: ReadArgs,
    #[command(flatten)]
    write: WriteArgs,
}

#[derive(clap::Args)]
pub(crate) struct MoveArgs {
    #[command(flatten)]
    ends: Ends,
    #[command(flatten)]
    scope: Scope,
    #[command(flatten)]
    write: WriteArgs,
    #[command(flatten)]
    consent: Consent,
}

#[derive(clap::Args)]
pub(crate) struct SyncArgs {
    /// A directory, or s3://BUCKET/FOLDER
    from: Place,
    /// The same
    to: Place,
    /// Also delete what is in TO and not in FROM, unless something could not be read or copied
    #[arg(long)]
    delete: bool,
    /// Only say what would be done
    #[arg(long, alias = "dryrun")]
    dry_run: bool,
    #[command(flatten)]
    filter: Filter,
    #[command(flatten)]
    consent: Consent,
}

#[derive(clap::Args)]
struct Ends {
    /// Files or s3://BUCKET/KEY; - is standard input
    #[arg(required = true)]
    from: Vec<Place>,
    /// Where to. With a slash at its end, or if it is a directory or a bucket, they go into it under their own names
    to: Place,
}

#[derive(clap::Args)]
struct Scope {
    /// The source is a folder: what is in it goes into the target
    #[arg(short, long)]
    recursive: bool,
    /// Only say what would be done
    #[arg(long, alias = "dryrun")]
    dry_run: bool,
    #[command(flatten)]
    filter: Filter,
}

#[derive(clap::Args, Default, PartialEq)]
pub(super) struct ReadArgs {
    /// Only bytes A to B, both included and counted from 0; A- to the end; -N for the last N
    #[arg(long, value_name = "A-B", allow_hyphen_values = true)]
    pub(super) range: Option<ByteRange>,
    /// This version, as `ls --versions` prints it
    #[arg(long, alias = "version-id", value_name = "VERSION")]
    pub(super) version: Option<String>,
}

#[derive(clap::Args, Default, PartialEq)]
pub(super) struct WriteArgs {
    /// Store this with the object; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = name_and_value)]
    metadata: Vec<(String, String)>,
    /// The type that S3 gives it [default: by the file's extension]
    #[arg(long, value_name = "TYPE")]
    content_type: Option<String>,
    /// Only if the key does not exist
    #[arg(long, conflicts_with = "if_version")]
    if_absent: bool,
    /// Only if this is the current version, as `stat` prints it
    #[arg(long, value_name = "VERSION")]
    pub(super) if_version: Option<String>,
}

fn name_and_value(text: &str) -> Result<(String, String), String> {
    text.split_once('=')
        .map(|(name, value)| (name.to_ascii_lowercase(), value.to_owned()))
        .ok_or_else(|| "write NAME=VALUE".into())
}

impl ReadArgs {
    pub(super) fn options(&self) -> GetOptions {
        let options = GetOptions::default().range(self.range.unwrap_or_default());
        self.version.iter().fold(options, GetOptions::version)
    }
}

impl WriteArgs {
    pub(super) fn options(&self, file: &Path) -> PutOptions {
        let content_type = self.content_type.as_deref().or(mime_guess::from_path(file).first_raw());
        let mut options = PutOptions::default().content_type(content_type.unwrap_or_default());
        options = self.metadata.iter().fold(options, |options, (name, value)| options.metadata(name, value));
        match &self.if_version {
            Some(version) => options.if_version(version),
            None if self.if_absent => options.if_absent(),
            None => options,
        }
    }
}

impl Scope {
    fn transfer(self, form: Form, Ends { from, to }: Ends) -> Transfer {
        let Self { recursive, dry_run, filter } = self;
        Transfer { form, from, to, recursive, dry_run, filter, ..Transfer::default() }
    }
}

impl From<Command> for Transfer {
    fn from(command: Command) -> Self {
        match command {
            Command::Put(PutArgs { file, address, scope, write }) => {
                let ends = Ends { from: vec![Place::Local(file)], to: Place::Remote(address) };
                Self { write, ..scope.transfer(Form::Put, ends) }
            }
            Command::Get(GetArgs { address, file, scope, read }) => {
                let ends = Ends { from: vec![Place::Remote(address)], to: Place::Local(file) };
                Self { read, ..scope.transfer(Form::Get, ends) }
            }
            Command::Cp(CopyArgs { ends, scope, read, write }) => {
                Self { read, write, ..scope.transfer(Form::Copy, ends) }
            }
            Command::Mv(MoveArgs { ends, scope, write, consent }) => {
                Self { write, consent, ..scope.transfer(Form::Move, ends) }
            }
            Command::Sync(SyncArgs { from, to, delete, dry_run, filter, consent }) => {
                let scope = Scope { recursive: true, dry_run, filter };
                Self { consent, ..scope.transfer(Form::Sync { delete }, Ends { from: vec![from], to }) }
            }
        }
    }
}
