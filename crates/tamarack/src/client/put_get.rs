//! `put`, `get` and `cat`.

use std::io::ErrorKind::BrokenPipe;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tamarack_client::{ByteRange, Client, GetOptions, PutOptions, TreeReport};
use tokio::io::AsyncWriteExt;

use super::address::Address;
use super::batch::Totals;
use super::listing::object_json;
use super::transfer::file_for;
use crate::output::{Output, printable, transfer_progress};
use crate::units::size;

fn name_and_value(text: &str) -> Result<(String, String), String> {
    text.split_once('=')
        .map(|(name, value)| (name.to_ascii_lowercase(), value.to_owned()))
        .ok_or_else(|| "write NAME=VALUE".into())
}

#[derive(clap::Args)]
pub(crate) struct PutArgs {
    /// The file, or - for standard input
    file: PathBuf,
    /// Where to store it
    #[arg(value_name = "BUCKET/KEY")]
    address: Address,
    /// FILE is a directory: store each file in it under KEY/
    #[arg(short, long, conflicts_with = "if_version")]
    recursive: bool,
    /// Store this with the object; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = name_and_value)]
    metadata: Vec<(String, String)>,
    /// Only if the key does not exist
    #[arg(long, conflicts_with = "if_version")]
    if_absent: bool,
    /// Only if this is the current version, as `stat` prints it
    #[arg(long, value_name = "VERSION")]
    if_version: Option<String>,
}

#[derive(clap::Args)]
pub(crate) struct GetArgs {
    /// The object
    #[arg(value_name = "BUCKET/KEY")]
    address: Address,
    /// The file to write, a directory to write it into, or - for standard output
    file: PathBuf,
    /// FILE is a directory: read every object under KEY/ into it
    #[arg(short, long, conflicts_with = "range")]
    recursive: bool,
    /// Only bytes A to B, both included and counted from 0; A- to the end; -N for the last N
    #[arg(long, value_name = "A-B", allow_hyphen_values = true)]
    range: Option<ByteRange>,
    /// This version, as `ls --versions` prints it
    #[arg(long, alias = "version-id", value_name = "VERSION", conflicts_with = "recursive")]
    version: Option<String>,
}

fn is_standard_stream(path: &Path) -> bool {
    path.as_os_str() == "-"
}

impl PutArgs {
    pub(super) async fn run(self, client: &Client, output: Output) -> Result<()> {
        let Address { bucket, key } = &self.address;
        let bar = transfer_progress(std::fs::metadata(&self.file).ok().filter(|it| it.is_file()).map(|it| it.len()));
        let moving = bar.clone();
        let mut options = PutOptions::default().on_progress(move |bytes| moving.inc(bytes));
        options = self.metadata.into_iter().fold(options, |options, (name, value)| options.metadata(name, value));
        options = self
            .if_version
            .into_iter()
            .fold(if self.if_absent { options.if_absent() } else { options }, PutOptions::if_version);
        if self.recursive {
            let report = client.put_tree(bucket, key, &self.file, &options).await;
            bar.finish_and_clear();
            return report_tree(&report?, "stored", output);
        }
        ensure!(!key.is_empty(), "{bucket:?} has no key; write BUCKET/KEY");
        ensure!(!self.file.is_dir(), "{} is a directory; add --recursive to store its files", self.file.display());
        let object = match is_standard_stream(&self.file) {
            true => client.put_stream(bucket, key, tokio::io::stdin(), &options).await,
            false => client.put_file(bucket, key, &self.file, &options).await,
        };
        bar.finish_and_clear();
        let object = object?;
        output.report(object_json(&object), || format!("stored {bucket}/{} ({})", printable(key), size(object.size)));
        Ok(())
    }
}

impl GetArgs {
    pub(super) async fn run(self, client: &Client, output: Output) -> Result<()> {
        let Address { bucket, key } = &self.address;
        let bar = transfer_progress((!self.recursive).then_some(0));
        let moving = bar.clone();
        let options =
            GetOptions::default().range(self.range.unwrap_or_default()).on_progress(move |bytes| moving.inc(bytes));
        let options = self.version.into_iter().fold(options, GetOptions::version);
        if self.recursive {
            let report = client.get_tree(bucket, key, &self.file, &options).await;
            bar.finish_and_clear();
            if report.as_ref().is_ok_and(|it| it.objects == 0 && it.failures.is_empty()) {
                eprintln!("warning: {}", self.address.nothing_under());
            }
            return report_tree(&report?, "read", output);
        }
        ensure!(!key.is_empty(), "{bucket:?} has no key; write BUCKET/KEY, or add --recursive");
        let mut download = client.get_stream(bucket, key, &options).await?;
        let bytes = download.range().end - download.range().start;
        bar.set_length(bytes);
        if is_standard_stream(&self.file) {
            return Ok(download.write_to(tokio::io::stdout()).await?);
        }
        let file = file_for(key, &self.file)?;
        if file != self.file {
            std::fs::create_dir_all(&self.file).with_context(|| format!("cannot make {}", self.file.display()))?;
        }
        let object = download.save(&file).await;
        bar.finish_and_clear();
        output.report(object_json(&object?), || {
            format!("wrote {} ({})", printable(&file.to_string_lossy()), size(bytes))
        });
        Ok(())
    }
}

fn report_tree(report: &TreeReport, verb: &str, output: Output) -> Result<()> {
    let failures = report.failures.iter().map(ToString::to_string).collect();
    Totals { objects: report.objects, bytes: report.bytes, failures }.report((verb, "copied"), output)
}

/// A reader that stops early, such as `head`, is not an error.
pub(super) async fn cat(client: &Client, addresses: &[Address], options: &GetOptions) -> Result<()> {
    let mut out = tokio::io::stdout();
    for Address { bucket, key } in addresses {
        let mut download = client.get_stream(bucket, key, options).await?;
        while let Some(chunk) = download.chunk().await? {
            match async { out.write_all(&chunk).await.and(out.flush().await) }.await {
                Err(error) if error.kind() == BrokenPipe => return Ok(()),
                written => written.context("cannot write the output")?,
            }
        }
    }
    Ok(())
}
