//! Takes a plan's steps, deleting only once everything has been copied, and reports.

use std::cell::{Cell, RefCell};

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, stream};
use serde_json::json;
use tamarack_client::Client;
use tamarack_terminal::batch::Totals;
use tamarack_terminal::output::{Output, transfer_progress};
use tamarack_terminal::units::size;

use super::args::Command;
use super::place::{Found, Place};
use super::plan::{Item, Plan};
use super::request::{Form, Transfer};
use super::step::{Copied, Steps};
use crate::client::objects::{cat, object_json};

pub(crate) async fn run(command: Command, client: &Client, output: Output) -> Result<()> {
    let transfer = Transfer::from(command);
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
    carry_out(client, &transfer, plan, output).await
}

async fn carry_out(client: &Client, transfer: &Transfer, plan: Plan, output: Output) -> Result<()> {
    let bar = transfer_progress(Some(plan.items.iter().map(|it| it.from.size).sum()).filter(|bytes| *bytes > 0));
    let steps = Steps::new(client, transfer, &bar);
    match (transfer.form, &plan.items[..]) {
        (Form::Put | Form::Get, [item]) if !transfer.recursive && !transfer.dry_run => one(&steps, item, output).await,
        _ => many(&steps, plan, output).await,
    }
}

/// `put` and `get` describe their one object, where the others count.
async fn one(steps: &Steps<'_>, item: &Item, output: Output) -> Result<()> {
    let Copied { object, bytes } = steps.copy(item).await?;
    steps.bar.finish_and_clear();
    output.report(object_json(&object), || match &item.to {
        Place::Remote(address) => format!("stored {address} ({})", size(bytes)),
        file => format!("wrote {file} ({})", size(bytes)),
    });
    Ok(())
}

async fn many(steps: &Steps<'_>, plan: Plan, output: Output) -> Result<()> {
    let Plan { items, obstacles, extras, failures, .. } = plan;
    let bar = steps.bar;
    let Transfer { form, dry_run, .. } = *steps.transfer;
    let syncs = matches!(form, Form::Sync { .. });
    let (verb, participle) = match form {
        Form::Put => ("store", "stored"),
        Form::Get => ("read", "read"),
        Form::Move => ("move", "moved"),
        Form::Copy | Form::Sync { .. } => ("copy", "copied"),
    };
    let unchanged = Cell::new(0_u64);
    let foreseen = RefCell::new(Vec::new());
    let foresee = |line: String| {
        bar.suspend(|| output.say(&format!("would {line}")));
        foreseen.borrow_mut().push(line);
    };
    let copy = async |item: &Item| {
        if syncs && steps.is_unchanged(item).await.with_context(|| item.from.place.to_string())? {
            unchanged.set(unchanged.get() + 1);
            return Ok(None);
        } else if dry_run {
            foresee(format!("{verb} {} to {}", item.from.place, item.to));
            return Ok(Some(item.from.size));
        }
        let bytes =
            if item.marks_folder { steps.make_folder(item).await } else { steps.copy(item).await.map(|it| it.bytes) };
        bytes.map(Some).with_context(|| item.from.place.to_string())
    };
    let delete = async |extra: &Found| {
        match dry_run {
            true => foresee(format!("delete {}", extra.place)),
            false => steps.delete(extra).await.with_context(|| extra.place.to_string())?,
        }
        Ok(Some(extra.size))
    };
    let mut copied = Totals { failures, ..Totals::default() };
    let mut deleted = Totals::default();
    // Nothing is deleted after a failure: a file that could not be read at the source looks like one that it no longer
    // has.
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

    let failures = [&copied.failures[..], &deleted.failures].concat();
    let mut value = json!({ "objects": copied.objects, "bytes": copied.bytes, "failures": failures });
    let mut text =
        format!("{} {}", if dry_run { format!("would {verb}") } else { participle.into() }, copied.describe());
    if syncs {
        value["deleted"] = json!(deleted.objects);
        value["unchanged"] = json!(unchanged.get());
        let verb = if dry_run { "delete" } else { "deleted" };
        text += &format!(", {verb} {}, and {} unchanged", deleted.objects, unchanged.get());
    }
    if dry_run {
        value["would"] = json!(foreseen.take());
    }
    output.report(value, || text);
    copied.check(if form == Form::Move { "moved" } else { "copied" }).and(deleted.check("deleted"))
}
