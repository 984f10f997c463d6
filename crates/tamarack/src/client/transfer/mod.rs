//! `cp`, `mv` and `sync`. Each lists all that it has to do, checks that no step spoils another, and then takes the steps.
//!
//! | Module | Job |
//! |---|---|
//! | `place` | a file or an object, and what is under it |
//! | `plan` | which goes where |
//! | `step` | copying, comparing or deleting one |

mod place;
mod plan;
mod step;

use std::cell::{Cell, RefCell};

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, stream};
use serde_json::json;
use tamarack_client::Client;

use super::batch::Totals;
use crate::output::{Output, examples, transfer_progress};
use place::Place;
pub(super) use place::file_for;
use plan::{Item, Plan};
use step::Steps;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Copy between files and s3://BUCKET/KEY, or inside the cluster
    #[command(after_help = examples(&["cp cat.jpg s3://photos/2026/", "cp s3://photos/2026/cat.jpg .", "cp -r ./site s3://web/v2", "cp - s3://logs/today"]))]
    Cp(CopyArgs),
    /// Copy, and then delete each source whose copy is safe
    #[command(after_help = examples(&["mv cat.jpg s3://photos/2026/", "mv -r s3://web/v2 s3://web/old"]))]
    Mv(CopyArgs),
    /// Copy what is missing or differs, by size and checksum, from one folder to another
    #[command(after_help = examples(&["sync ./site s3://web/v2", "sync s3://web/v2 ./site --delete --dry-run"]))]
    Sync {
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
    },
}

#[derive(clap::Args)]
pub(crate) struct CopyArgs {
    /// Files or s3://BUCKET/KEY; - is standard input
    #[arg(required = true)]
    from: Vec<Place>,
    /// Where to. With a slash at its end, or if it is a directory or a bucket, they go into it under their own names
    to: Place,
    /// FROM is a folder: what is in it goes into TO
    #[arg(short, long)]
    recursive: bool,
    /// Only say what would be done
    #[arg(long, alias = "dryrun")]
    dry_run: bool,
}

impl Command {
    pub(crate) async fn run(self, client: &Client, output: Output) -> Result<()> {
        let moves = matches!(self, Self::Mv(_));
        match self {
            Self::Cp(CopyArgs { from, to, recursive, dry_run })
            | Self::Mv(CopyArgs { from, to, recursive, dry_run }) => {
                let is_piped = from.iter().chain([&to]).any(Place::is_standard_stream);
                ensure!(
                    !is_piped || (from.len() == 1 && !recursive && !moves),
                    "- works only with cp, and for one object"
                );
                if let ([Place::Remote(object)], true, false) = (&from[..], to.is_standard_stream(), dry_run) {
                    return super::put_get::cat(client, std::slice::from_ref(object), &Default::default()).await;
                }
                let plan = if recursive {
                    Plan::of_folders(client, &from, &to).await?
                } else {
                    Plan::of_objects(client, &from, &to).await?
                };
                Run { moves, dry_run, syncs: false }.carry_out(client, plan, output).await
            }
            Self::Sync { from, to, delete, dry_run } => {
                let plan = Plan::of_sync(client, &from, &to, delete).await?;
                Run { moves, dry_run, syncs: true }.carry_out(client, plan, output).await
            }
        }
    }
}

struct Run {
    moves: bool,
    dry_run: bool,
    syncs: bool,
}

impl Run {
    async fn carry_out(&self, client: &Client, plan: Plan, output: Output) -> Result<()> {
        let Plan { items, obstacles, extras, failures } = plan;
        let (verb, participle) = if self.moves { ("move", "moved") } else { ("copy", "copied") };
        let bar = transfer_progress(Some(items.iter().map(|it| it.from.size).sum()).filter(|bytes| *bytes > 0));
        let (steps, unchanged, foreseen) = (Steps { client, bar: &bar }, Cell::new(0_u64), RefCell::new(Vec::new()));
        let foresee = |line: String| {
            bar.suspend(|| output.say(&format!("would {line}")));
            foreseen.borrow_mut().push(line);
        };
        let copy = async |item: &Item| {
            if self.syncs && steps.is_unchanged(item).await.with_context(|| item.from.place.to_string())? {
                unchanged.set(unchanged.get() + 1);
                return Ok(None);
            } else if self.dry_run {
                foresee(format!("{verb} {} to {}", item.from.place, item.to));
                return Ok(Some(item.from.size));
            }
            steps.copy(item, self.moves).await.map(Some).with_context(|| item.from.place.to_string())
        };
        let delete = async |extra: &place::Found| {
            match self.dry_run {
                true => foresee(format!("delete {}", extra.place)),
                false => steps.delete(extra).await.with_context(|| extra.place.to_string())?,
            }
            Ok(Some(extra.size))
        };
        let (mut copied, mut deleted) = (Totals { failures, ..Totals::default() }, Totals::default());
        // What could not be read at the source would look like something that it no longer has.
        if copied.failures.is_empty() {
            deleted.run(stream::iter(&obstacles).map(|it| Ok(delete(it)))).await?;
        }
        copied.run(stream::iter(&items).map(|it| Ok(copy(it)))).await?;
        if copied.failures.is_empty() {
            deleted.run(stream::iter(&extras).map(|it| Ok(delete(it)))).await?;
        } else if !extras.is_empty() {
            bar.suspend(|| eprintln!("warning: --delete is left out, since not everything could be copied"));
        }
        bar.finish_and_clear();
        let mut value = json!({ "objects": copied.objects, "bytes": copied.bytes, "failures": ([&copied.failures[..], &deleted.failures].concat()) });
        let mut text =
            format!("{} {}", if self.dry_run { format!("would {verb}") } else { participle.into() }, copied.describe());
        if self.syncs {
            (value["deleted"], value["unchanged"]) = (json!(deleted.objects), json!(unchanged.get()));
            text += &format!(
                ", {} {}, and {} unchanged",
                if self.dry_run { "delete" } else { "deleted" },
                deleted.objects,
                unchanged.get()
            );
        }
        if self.dry_run {
            value["would"] = json!(foreseen.take());
        }
        output.report(value, || text);
        copied.check(participle).and(deleted.check("deleted"))
    }
}
