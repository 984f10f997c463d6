//! Buckets and objects.

use anyhow::Result;
use tamarack_client::{ByteRange, Client, GetOptions};
use tamarack_cluster::ProfileChoice;
use tamarack_terminal::output::{Output, examples, table};
use tamarack_terminal::units::{size, time, unix_ms};

use super::cat::cat;
use super::listing::{self, bucket_json, object_json};
use super::{presign, removal};
use crate::client::address::{Address, bucket_name, object_address};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a bucket
    #[command(after_help = examples(&["mb photos", "mb archive --profile wide"]))]
    Mb {
        /// Its name
        #[arg(value_parser = bucket_name)]
        bucket: String,
        /// Its erasure code [default: the cluster's]
        #[arg(long, value_name = "P")]
        profile: Option<ProfileChoice>,
    },
    /// Remove a bucket
    #[command(after_help = examples(&["rb photos", "rb --force scratch"]))]
    Rb {
        /// Its name
        #[arg(value_parser = bucket_name)]
        bucket: String,
        /// First delete all that is in it, old versions too, for good
        #[arg(short, long)]
        force: bool,
    },
    /// List buckets, or the objects under a prefix
    #[command(after_help = examples(&["ls", "ls photos/2026/", "ls -d photos/2026", "ls --versions photos/2026/cat.jpg"]))]
    Ls {
        /// Which objects
        #[arg(value_name = "BUCKET[/PREFIX]")]
        address: Option<Address>,
        /// List every version and delete marker, the newest of each key first
        #[arg(long, requires = "address")]
        versions: bool,
        /// List one level of this folder: its objects, the folders in it, and a total
        #[arg(short = 'd', long, conflicts_with = "versions")]
        one_level: bool,
        /// List every key under the prefix, as is the default
        #[arg(short, long, conflicts_with = "one_level")]
        recursive: bool,
    },
    /// Describe an object
    #[command(after_help = examples(&["stat photos/2026/cat.jpg"]))]
    Stat {
        /// The object
        #[arg(value_name = "BUCKET/KEY", value_parser = object_address)]
        address: Address,
        /// This version, as `ls --versions` prints it
        #[arg(long, alias = "version-id", value_name = "VERSION")]
        version: Option<String>,
    },
    /// Delete objects; with versioning they stay, behind delete markers
    #[command(after_help = examples(&["rm photos/a.jpg photos/b.jpg", "rm -r photos/2026", "rm photos/2026/cat.jpg --version null"]))]
    Rm(removal::Args),
    /// Write objects to standard output
    #[command(after_help = examples(&["cat logs/monday logs/tuesday"]))]
    Cat {
        /// The objects
        #[arg(required = true, value_name = "BUCKET/KEY", value_parser = object_address)]
        addresses: Vec<Address>,
        /// Only bytes A to B of each, as for `get`
        #[arg(long, value_name = "A-B", allow_hyphen_values = true)]
        range: Option<ByteRange>,
    },
    /// Add up the objects of a folder, of a bucket, or of every bucket
    #[command(after_help = examples(&["du", "du photos/2026 --json"]))]
    Du {
        /// The key itself and all under KEY/
        #[arg(value_name = "BUCKET[/KEY]")]
        address: Option<Address>,
        /// Count old versions too
        #[arg(long)]
        versions: bool,
    },
    /// Print an S3 URL with which anyone can read an object, or write it, for a time
    #[command(after_help = examples(&["presign photos/2026/cat.jpg --expires 2d", "presign inbox/report.pdf --put"]))]
    Presign(presign::Args),
}

impl Command {
    pub(crate) async fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::Mb { bucket, profile } => {
                let bucket = client
                    .create_bucket_with_profile(&bucket, &profile.map(|it| it.to_string()).unwrap_or_default())
                    .await?;
                output.report(bucket_json(&bucket), || {
                    format!("made bucket {} with profile {}", bucket.name, bucket.profile)
                });
            }
            Self::Rb { bucket, force } => removal::remove_bucket(client, &bucket, force, output).await?,
            Self::Ls { address: Some(address), one_level: true, .. } => {
                listing::level(client, &address, output).await?
            }
            Self::Ls { address: Some(address), versions: true, .. } => {
                listing::versions(client, &address, output).await?
            }
            Self::Ls { address: Some(address), .. } => listing::objects(client, &address, output).await?,
            Self::Ls { address: None, .. } => listing::buckets(client, output).await?,
            Self::Stat { address: Address { bucket, key }, version } => {
                let object = match version {
                    Some(version) => client.stat_version(&bucket, &key, &version).await?,
                    None => client.stat(&bucket, &key).await?,
                };
                let rows = [
                    ("key", object.key.clone()),
                    ("size", format!("{} ({} bytes)", size(object.size), object.size)),
                    ("modified", time(unix_ms(object.modified))),
                    ("version", object.version.clone()),
                    ("crc64", format!("{:016x}", object.crc64)),
                ];
                let metadata = object.metadata.iter().map(|(name, value)| ("metadata", format!("{name}={value}")));
                output.report(object_json(&object), || {
                    table(["", ""], rows.into_iter().chain(metadata).map(|(name, value)| [name.into(), value]))
                });
            }
            Self::Rm(args) => args.run(client, output).await?,
            Self::Cat { addresses, range } => {
                cat(client, &addresses, &GetOptions::default().range(range.unwrap_or_default())).await?
            }
            Self::Du { address, versions } => listing::usage(client, address, versions, output).await?,
            Self::Presign(args) => args.run(output)?,
        }
        Ok(())
    }
}
