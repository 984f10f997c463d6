//! `ls` and `du`, and buckets and objects as JSON.

use anyhow::{Result, ensure};
use futures::{StreamExt, TryStreamExt};
use serde_json::{Value, json};

use tamarack_client::{Bucket, Client, Error, ErrorKind, ListOptions, Object, Version, Versioning};
use tamarack_terminal::output::{Output, printable, progress, table};
use tamarack_terminal::units::{counted, size, time, unix_ms};

use crate::client::address::Address;
use crate::client::long_list::print_all;

/// The word that `ls` shows for public actions with these prefixes. Other actions only reveal the bucket's settings.
const PUBLIC_WORDS: [(&str, &[&str]); 4] = [
    ("read", &["s3:GetObject"]),
    ("list", &["s3:List"]),
    ("write", &["s3:Put", "s3:Abort"]),
    ("delete", &["s3:Delete", "s3:Bypass"]),
];

fn versioning(bucket: &Bucket) -> &'static str {
    match bucket.versioning {
        Versioning::Enabled => "enabled",
        Versioning::Suspended => "suspended",
        _ => "off",
    }
}

pub(super) fn bucket_json(bucket: &Bucket) -> Value {
    json!({
        "name": bucket.name,
        "profile": bucket.profile,
        "follows_cluster": bucket.follows_cluster,
        "created_unix_ms": unix_ms(bucket.created),
        "versioning": versioning(bucket),
        "object_lock": bucket.object_lock,
        "public": !bucket.public_actions.is_empty(),
        "public_actions": bucket.public_actions,
    })
}

fn listed_json(Object { key, size, version, crc64, modified, .. }: &Object) -> Value {
    json!({ "key": key, "size": size, "version": version, "crc64": format!("{crc64:016x}"), "modified_unix_ms": unix_ms(*modified) })
}

pub(crate) fn object_json(object: &Object) -> Value {
    let mut value = listed_json(object);
    value["metadata"] = json!(object.metadata);
    value["encryption"] = json!(object.encryption);
    value["key_name"] = json!(object.key_name);
    value
}

fn exposure(bucket: &Bucket) -> String {
    let has = |start: &&str| bucket.public_actions.iter().any(|action| action.starts_with(start));
    let words: Vec<_> = PUBLIC_WORDS.iter().filter(|(_, starts)| starts.iter().any(has)).map(|it| it.0).collect();
    match (bucket.public_actions.is_empty(), words.is_empty()) {
        (true, _) => "private".into(),
        (false, true) => "public: settings".into(),
        (false, false) => format!("public: {}", words.join(", ")),
    }
}

pub(super) async fn buckets(client: &Client, output: Output) -> Result<()> {
    let buckets = client.buckets().await?;
    let row = |it: &Bucket| {
        let versions = format!("{}{}", versioning(it), if it.object_lock { ", lock" } else { "" });
        let profile = format!("{}{}", it.profile, if it.follows_cluster { " (auto)" } else { "" });
        [it.name.clone(), profile, time(unix_ms(it.created)), versions, exposure(it)]
    };
    output.report(buckets.iter().map(bucket_json).collect::<Value>(), || {
        table(["BUCKET", "PROFILE", "CREATED", "VERSIONING", "ACCESS"], buckets.iter().map(row))
    });
    Ok(())
}

pub(super) async fn objects(client: &Client, address: &Address, output: Output) -> Result<()> {
    let line = |it: &Object| columns(&time(unix_ms(it.modified)), &size(it.size), &printable(&it.key));
    print_all(
        client.list(&address.bucket, &address.key),
        output,
        &columns("MODIFIED", "SIZE", "KEY"),
        line,
        listed_json,
    )
    .await
}

fn columns(modified: &str, size: &str, rest: &str) -> String {
    format!("{modified:<20}  {size:>10}  {rest}")
}

/// The objects and the folders that are directly in a folder.
pub(super) async fn level(client: &Client, address: &Address, output: Output) -> Result<()> {
    let folder = address.folder();
    let mut objects = Vec::new();
    let mut folders = Vec::new();
    let mut options = Some(ListOptions::default().prefix(&folder).delimiter("/"));
    while let Some(asked) = options {
        let page = client.list_page(&address.bucket, &asked).await?;
        objects.extend(page.objects);
        folders.extend(page.prefixes);
        options = page.next.map(|next| asked.after(next));
    }
    ensure!(folder.is_empty() || !objects.is_empty() || !folders.is_empty(), "{}", address.nothing_under());
    let bytes: u64 = objects.iter().map(|it| it.size).sum();
    let value = json!({ "folders": folders, "keys": Value::from_iter(objects.iter().map(listed_json)), "objects": objects.len(), "bytes": bytes });
    output.report(value, || {
        let name = |key: &str| printable(&key[folder.len()..]);
        let total = format!(
            "{}, and {} ({})",
            counted(folders.len() as u64, "folder"),
            counted(objects.len() as u64, "object"),
            size(bytes)
        );
        let lines = folders.iter().map(|it| columns("", "folder", &name(it)));
        let lines =
            lines.chain(objects.iter().map(|it| columns(&time(unix_ms(it.modified)), &size(it.size), &name(&it.key))));
        [columns("MODIFIED", "SIZE", "NAME")].into_iter().chain(lines).chain([total]).collect::<Vec<_>>().join("\n")
    });
    Ok(())
}

/// One row of `du`.
struct Usage {
    place: String,
    objects: u64,
    bytes: u64,
}

/// `du`.
pub(super) async fn usage(client: &Client, address: Option<Address>, versions: bool, output: Output) -> Result<()> {
    let addresses = match address {
        Some(address) => vec![address],
        None => client.buckets().await?.iter().map(|it| Address::from(&*it.name)).collect(),
    };
    let bar = progress(None, "{pos} objects");
    let add_up = async |address: Address| {
        let Address { bucket, key } = &address;
        let folder = address.folder();
        // The object `d` itself is looked up apart, since a listing with the prefix `d` would also walk all of `dd/`.
        let own = match client.stat(bucket, key) {
            _ if versions || *key == folder => None,
            stat => {
                stat.await.map(Some).or_else(|it| if it.kind() == ErrorKind::NoSuchKey { Ok(None) } else { Err(it) })?
            }
        };
        let kept = |it: Version| async move { Ok((!it.delete_marker).then_some(it.object)) };
        let objects = match versions {
            true => client.list_versions(bucket, key).try_filter_map(kept).boxed(),
            false => futures::stream::iter(own.map(Ok)).chain(client.list(bucket, &folder)).boxed(),
        };
        let objects = objects
            .try_filter(|it| std::future::ready(it.key == *key || it.key.starts_with(&folder)))
            .inspect(|_| bar.inc(1));
        let (count, bytes) =
            objects.try_fold((0, 0), async |(count, bytes), it| Ok((count + 1, bytes + it.size))).await?;
        if count == 0 && !key.is_empty() {
            bar.suspend(|| eprintln!("warning: {}", address.nothing_under()));
        }
        Ok::<_, Error>(Usage { place: address.to_string(), objects: count, bytes })
    };
    let mut rows: Vec<Usage> = futures::stream::iter(addresses).map(add_up).buffered(8).try_collect().await?;
    bar.finish_and_clear();
    let objects: u64 = rows.iter().map(|it| it.objects).sum();
    let bytes: u64 = rows.iter().map(|it| it.bytes).sum();
    rows.extend((rows.len() != 1).then(|| Usage { place: "in all".into(), objects, bytes }));
    let rows = rows.into_iter().map(|it| [size(it.bytes), it.objects.to_string(), it.place]);
    output.report(json!({ "bytes": bytes, "objects": objects }), || table([">SIZE", ">OBJECTS", "WHERE"], rows));
    Ok(())
}

pub(super) async fn versions(client: &Client, address: &Address, output: Output) -> Result<()> {
    let line = |Version { object, latest, delete_marker, .. }: &Version| {
        let size = if *delete_marker { "deleted".into() } else { size(object.size) };
        let latest = if *latest { "yes" } else { "" };
        format!(
            "{}  {size:>10}  {:<48}  {latest:<6}  {}",
            time(unix_ms(object.modified)),
            object.version,
            printable(&object.key)
        )
    };
    let json = |it: &Version| {
        let mut value = listed_json(&it.object);
        value["latest"] = json!(it.latest);
        value["delete_marker"] = json!(it.delete_marker);
        value["null_version"] = json!(it.null_version);
        value
    };
    let heading = columns("MODIFIED", "SIZE", &format!("{:<48}  LATEST  KEY", "VERSION"));
    print_all(client.list_versions(&address.bucket, &address.key), output, &heading, line, json).await
}
