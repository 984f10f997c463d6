//! The flags of `cp`, `put`, `get`, `mv` and `sync`, each of which makes a [`Transfer`].

use std::path::PathBuf;

use tamarack_terminal::output::examples;

use super::place::Place;
use super::request::{Form, ReadArgs, Transfer, WriteArgs};
use crate::client::address::Address;
use crate::client::consent::Consent;
use crate::client::filter::Filter;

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
