//! `rm` and `rb`.

use anyhow::{Context, Result, bail, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::json;
use tamarack_client::{Client, ErrorKind, ListOptions, Object};
use tamarack_terminal::batch::{Totals, empty_and_remove};
use tamarack_terminal::output::{Output, progress};
use tamarack_terminal::units::counted;

use crate::client::address::Address;
use crate::client::consent::Consent;
use crate::client::filter::Filter;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The objects
    #[arg(required = true, value_name = "BUCKET/KEY")]
    addresses: Vec<Address>,
    /// Delete every key under KEY/, or with no key and --all, all of the bucket's
    #[arg(short, long, conflicts_with = "version")]
    recursive: bool,
    /// Succeed even if there is no such key
    #[arg(short, long)]
    force: bool,
    /// With -r, only say what would be deleted
    #[arg(long, alias = "dryrun", requires = "recursive")]
    dry_run: bool,
    /// Delete this version or delete marker, for good
    #[arg(long, alias = "version-id", value_name = "VERSION")]
    version: Option<String>,
    /// Even if it is under retention in governance mode; needs admin access
    #[arg(long, requires = "version")]
    bypass_governance: bool,
    #[command(flatten)]
    filter: Filter,
    #[command(flatten)]
    consent: Consent,
}

impl Args {
    pub(super) async fn run(self, client: &Client, output: Output) -> Result<()> {
        if self.recursive {
            return self.remove_folders(client, output).await;
        } else if let Some(Address { bucket, .. }) = self.addresses.iter().find(|it| it.key.is_empty()) {
            bail!("{bucket:?} has no key; write BUCKET/KEY, or add --recursive");
        }
        ensure!(self.filter.is_empty(), "--exclude and --include need --recursive");
        if let [address] = &self.addresses[..] {
            let existed = self.remove(client, address).await?;
            let Address { key, .. } = address;
            let mut value = json!({ "key": key, "existed": existed });
            self.version.iter().for_each(|version| value["version"] = json!(version));
            let version = self.version.map(|it| format!("version {it} of ")).unwrap_or_default();
            output.report(value, || format!("{} {version}{address}", if existed { "deleted" } else { "there is no" }));
            return Ok(());
        }
        ensure!(self.version.is_none(), "--version takes one key");
        let remove =
            async |address| Ok(self.remove(client, address).await.with_context(|| address.to_string())?.then_some(0));
        let mut totals = Totals::default();
        totals.run(stream::iter(&self.addresses).map(|it| Ok(remove(it)))).await?;
        output.report(json!({ "objects": totals.objects, "failures": totals.failures }), || {
            format!("deleted {}", counted(totals.objects, "object"))
        });
        totals.check("deleted")
    }

    /// Returns whether there was one.
    async fn remove(&self, client: &Client, address: &Address) -> Result<bool> {
        let Address { bucket, key } = address;
        let existed = match &self.version {
            Some(version) if self.bypass_governance => client.delete_governed_version(bucket, key, version).await?,
            Some(version) => client.delete_version(bucket, key, version).await?,
            None => client.delete(bucket, key).await?,
        };
        if existed || self.force {
            return Ok(existed);
        } else if let Some(version) = &self.version {
            bail!("there is no version {version} of {key:?} in bucket {bucket:?}");
        }
        let below = client.list_page(bucket, &ListOptions::default().prefix(address.folder()).limit(1)).await;
        let advice =
            if below.is_ok_and(|it| !it.objects.is_empty()) { "; add --recursive for the keys under it" } else { "" };
        bail!("there is no key {key:?} in bucket {bucket:?}{advice}")
    }

    async fn remove_folders(&self, client: &Client, output: Output) -> Result<()> {
        for Address { bucket, .. } in self.addresses.iter().filter(|it| it.key.is_empty() && !self.dry_run) {
            let is_taken = async |object: Object| self.filter.includes(&object.key);
            if self.filter.is_empty() || client.list(bucket, "").try_all(is_taken).await? {
                self.consent.require(&format!("this would delete every object of the bucket {bucket:?}")).await?;
            }
        }
        let mut totals = Totals::default();
        let bar = progress(None, "{pos} deleted");
        for address in &self.addresses {
            let remove = async |Object { key, size, .. }| {
                if !self.filter.includes(&key[address.folder().len()..]) {
                    return Ok(None);
                }
                let object = address.with_key(key);
                if self.dry_run {
                    bar.suspend(|| output.say(&format!("would delete {object}")));
                } else if !client.delete(&object.bucket, &object.key).await.with_context(|| object.to_string())? {
                    return Ok(None);
                }
                bar.inc(1);
                Ok(Some(size))
            };
            let mut found = false;
            totals
                .run(client.list(&address.bucket, &address.folder()).inspect(|_| found = true).map_ok(remove))
                .await?;
            totals.failures.extend((!found && !self.force && !address.key.is_empty()).then(|| address.nothing_under()));
        }
        bar.finish_and_clear();
        let verb = if self.dry_run { "would delete" } else { "deleted" };
        output.report(&totals, || format!("{verb} {}", totals.describe()));
        totals.check("deleted")
    }
}

pub(super) async fn remove_bucket(client: &Client, bucket: &str, force: bool, output: Output) -> Result<()> {
    // Trying first shows that the key may remove the bucket, before anything in it is deleted.
    match client.delete_bucket(bucket).await {
        Err(error) if force && error.kind() == ErrorKind::BucketNotEmpty => empty_and_remove(client, bucket).await?,
        outcome => outcome?,
    }
    output.report(json!({ "name": bucket }), || format!("removed bucket {bucket}"));
    Ok(())
}
