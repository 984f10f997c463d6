//! What any of the copying commands asks for.

use std::path::Path;

use anyhow::{Result, ensure};
use tamarack_client::{ByteRange, GetOptions, PutOptions};
use tamarack_terminal::paths::check_expanded;

use super::place::Place;
use crate::client::consent::Consent;
use crate::client::filter::Filter;

/// The command that was typed.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Form {
    #[default]
    Copy,
    Put,
    Get,
    Move,
    Sync {
        delete: bool,
    },
}

#[derive(Default)]
pub(super) struct Transfer {
    pub(super) form: Form,
    pub(super) from: Vec<Place>,
    pub(super) to: Place,
    pub(super) recursive: bool,
    pub(super) dry_run: bool,
    pub(super) filter: Filter,
    pub(super) consent: Consent,
    pub(super) read: ReadArgs,
    pub(super) write: WriteArgs,
}

impl Transfer {
    /// Refuses flags that would have no effect on these ends.
    pub(super) fn check(&self) -> Result<()> {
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
