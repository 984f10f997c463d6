//! `cp`, `mv` and `sync`; and `put` and `get`, which are `cp` with one end in the cluster. Each lists all that it has to do,
//! checks that no step spoils another, and then takes the steps.
//!
//! | Module | Job |
//! |---|---|
//! | `args` | their flags |
//! | `place` | a file or an object, and what is under it |
//! | `plan` | which goes where |
//! | `run`, `step` | taking the steps in a safe order, and reporting; copying, comparing or deleting one |

mod args;
mod place;
mod plan;
mod run;
mod step;

use anyhow::{Result, ensure};
use tamarack_client::Client;

use super::cat::cat;
use super::consent::Consent;
use super::filter::Filter;
use crate::output::Output;
use crate::paths::check_expanded;
pub(crate) use args::Command;
use args::{ReadArgs, WriteArgs};
use place::Place;
use plan::Plan;

/// The command that was typed.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Form {
    #[default]
    Copy,
    Put,
    Get,
    Move,
    Sync {
        delete: bool,
    },
}

/// What any of the commands asks for.
#[derive(Default)]
struct Transfer {
    form: Form,
    from: Vec<Place>,
    to: Place,
    recursive: bool,
    dry_run: bool,
    filter: Filter,
    consent: Consent,
    read: ReadArgs,
    write: WriteArgs,
}

impl Command {
    pub(crate) async fn run(self, client: &Client, output: Output) -> Result<()> {
        let transfer = Transfer::from(self);
        transfer.check()?;
        if let ([Place::Remote(object)], true) = (&transfer.from[..], transfer.to.is_standard_stream())
            && !transfer.dry_run
        {
            ensure!(!object.key.is_empty(), "{:?} has no key; write BUCKET/KEY", object.bucket);
            return cat(client, std::slice::from_ref(object), &transfer.read.options()).await;
        }
        let plan = Plan::of(client, &transfer).await?;
        if let (Some(danger), false) = (&plan.danger, transfer.dry_run) {
            transfer.consent.require(danger).await?;
        }
        run::carry_out(client, &transfer, plan, output).await
    }
}

impl Transfer {
    /// Refuses flags that would have no effect on these ends.
    fn check(&self) -> Result<()> {
        let Self { from, to, recursive, .. } = self;
        let is_one = from.len() == 1 && !recursive;
        let is_piped = from.iter().chain([to]).any(Place::is_standard_stream);
        ensure!(
            !is_piped || (is_one && self.form != Form::Move),
            "- works only with cp, put and get, and for one object"
        );
        let is_unnamed = |place: &Place| place.path().is_some_and(|path| path.as_os_str().is_empty());
        ensure!(!from.iter().chain([to]).any(is_unnamed), "a path is empty; for this directory, write a dot");
        for from in from {
            ensure!(
                from.is_remote() || to.is_remote(),
                "{from} and {to} are both on this machine; write an object as s3://BUCKET/KEY"
            );
        }
        ensure!(*recursive || self.filter.is_empty(), "--exclude and --include need --recursive");
        ensure!(
            self.read == ReadArgs::default() || (is_one && !to.is_remote()),
            "--range and --version are for reading one object into a file"
        );
        ensure!(
            self.write == WriteArgs::default() || !from.iter().any(Place::is_remote),
            "--metadata, --content-type, --if-absent and --if-version are for storing files"
        );
        ensure!(is_one || self.write.if_version.is_none(), "--if-version is for one object");
        to.path().map_or(Ok(()), |path| check_expanded(&path, ".".as_ref()))
    }
}
