//! Commands for operators.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Result, ensure};
use serde_json::json;
use tamarack_client::admin::Admin;
use tamarack_cluster::ProfileChoice;
use tamarack_site::member::is_loopback;
use tamarack_terminal::output::{Output, examples};
use tamarack_terminal::units::{counted, parse_duration, parse_moment, parse_rate, rate, time};
use tamarack_terminal::waiting;

use super::{audit, reports};
use crate::client::address::{Address, bucket_name, object_address};

#[derive(clap::Args)]
pub(crate) struct Wait {
    /// Show progress, and return when it is done
    #[arg(long)]
    wait: bool,
    /// With --wait, fail after this long without progress
    #[arg(long, default_value = "60s", value_name = "TIME", value_parser = parse_duration)]
    timeout: Duration,
}

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show racks, nodes, stripes at risk and repair progress
    #[command(after_help = examples(&["status", "status --json"]))]
    Status,
    /// Look for damage now; with --wait, exit 0 only when the cluster is healthy
    #[command(after_help = examples(&["repair --wait"]))]
    Repair(Wait),
    /// Check every stored byte, and queue repair for what is damaged
    #[command(after_help = examples(&["scrub --wait"]))]
    Scrub(Wait),
    /// Show the bytes moved, beside the bound and beside conventional repair
    #[command(after_help = examples(&["traffic", "traffic --json"]))]
    Traffic,
    /// Show or change the rate limits of background work
    #[command(after_help = examples(&["limit --repair 20MiB/s", "limit --scrub unlimited"]))]
    Limit {
        /// Cross-rack bytes of repairs, moves, recodes and merges together
        #[arg(long, value_name = "RATE", value_parser = parse_rate)]
        repair: Option<u64>,
        /// Bytes that a scrub reads on each node
        #[arg(long, value_name = "RATE", value_parser = parse_rate)]
        scrub: Option<u64>,
    },
    /// Show where an object's shards are
    #[command(after_help = examples(&["locate photos/2026/cat.jpg"]))]
    Locate {
        /// The object
        #[arg(value_name = "BUCKET/KEY", value_parser = object_address)]
        address: Address,
    },
    /// Merge packs of small objects, and give back the space of deleted objects now
    #[command(after_help = examples(&["compact"]))]
    Compact,
    /// Give a bucket another profile: new writes at once, and its objects in the background
    #[command(after_help = examples(&["recode photos --profile wide-coupled --wait", "recode photos"]))]
    Recode {
        /// The bucket
        #[arg(value_name = "BUCKET", value_parser = bucket_name)]
        bucket: String,
        /// The erasure code, or auto to have it follow the cluster [default: the bucket's own, spread over the cluster as it is now]
        #[arg(long, value_name = "P")]
        profile: Option<ProfileChoice>,
        #[command(flatten)]
        wait: Wait,
    },
    /// Print a token with which one more machine can join, by `serve --join`
    #[command(after_help = examples(&["invite", "invite --expires 10m --json"]))]
    Invite {
        /// How long the token can be used; 7 days at most
        #[arg(long, default_value = "1h", value_name = "TIME", value_parser = parse_duration)]
        expires: Duration,
    },
    /// Shut out a machine of `serve` that has been stolen, lost or drained
    #[command(after_help = examples(&["revoke m3"]))]
    Revoke {
        /// The machine
        machine: String,
    },
    /// Move everything off a node or a rack
    #[command(after_help = examples(&["drain r2n3 --wait", "drain r2 --cancel"]))]
    Drain {
        /// The node or rack
        name: String,
        /// Let it hold data again
        #[arg(long)]
        cancel: bool,
        #[command(flatten)]
        wait: Wait,
    },
    /// Rebuild the coordinator's metadata from the nodes
    #[command(after_help = examples(&["recover"]))]
    Recover {
        /// Go on even if the newest changes may be on nodes that are down; those changes are lost
        #[arg(long)]
        force: bool,
    },
    /// Confirm the deletion that `status` says is held back; it cannot be undone
    #[command(after_help = examples(&["purge"]))]
    Purge,
    /// Confirm that the machines' clocks are right, when `status` says that they have jumped; what is due by then expires
    #[command(after_help = examples(&["confirm-date"]))]
    ConfirmDate,
    /// Show the audit log: who changed keys, policies, locks and placement
    #[command(after_help = examples(&["audit --since 7d", "audit --since 2027-01-31 --json"]))]
    Audit {
        /// From this long ago, or from this date
        #[arg(long, value_name = "WHEN", value_parser = |text: &str| parse_moment(text, |now, ago| now.checked_sub(ago)))]
        since: Option<SystemTime>,
    },
}

impl Command {
    pub(crate) async fn run(self, admin: &Admin, output: Output) -> Result<()> {
        match self {
            Self::Status => {
                let status = admin.status().await?;
                output.report(&status, || reports::status(&status));
            }
            Self::Repair(Wait { wait, timeout }) => {
                admin.repair().await?;
                let status = if wait { waiting::until_healthy(admin, timeout).await? } else { admin.status().await? };
                output.report(&status, || reports::summary(&status));
            }
            Self::Scrub(Wait { wait, timeout }) => {
                admin.scrub().await?;
                let status = if wait { waiting::until_scrubbed(admin, timeout).await? } else { admin.status().await? };
                let scrub = status.scrub.unwrap_or_default();
                output.report(&scrub, || reports::scrub(&scrub));
                ensure!(
                    scrub.skipped_nodes.is_empty() || !wait,
                    "the scrub could not reach {}",
                    scrub.skipped_nodes.join(", ")
                );
            }
            Self::Traffic => {
                let traffic = admin.traffic().await?;
                output.report(&traffic, || reports::traffic(&traffic));
            }
            Self::Limit { repair, scrub } => {
                if let Some(limit) = repair {
                    admin.set_repair_rate(limit).await?;
                }
                if let Some(limit) = scrub {
                    admin.set_scrub_rate(limit).await?;
                }
                let limits = admin.settings().await?;
                output.report(limits, || {
                    format!(
                        "repair: {} across racks\nscrub:  {} on each node",
                        rate(limits.repair_bytes_per_s),
                        rate(limits.scrub_bytes_per_s)
                    )
                });
            }
            Self::Locate { address } => {
                let location = admin.locate(&address.bucket, &address.key).await?;
                output.report(&location, || reports::location(&location));
            }
            Self::Compact => {
                let compaction = admin.compact_and_report().await?;
                output.report(&compaction, || reports::compaction(&compaction));
            }
            Self::Recode { bucket, profile, wait: Wait { wait, timeout } } => {
                let begun = admin.recode(&bucket, profile.map(|it| it.to_string()).as_deref()).await?;
                let recode = if wait { waiting::until_recoded(admin, &begun, timeout).await? } else { begun };
                output.report(&recode, || waiting::describe_recode(&recode));
            }
            Self::Drain { name, cancel, wait: Wait { wait, timeout } } => {
                let nodes = if cancel { admin.cancel_drain(&name).await? } else { admin.drain(&name).await? };
                if wait {
                    waiting::until_moved(admin, if cancel { &[] } else { &nodes }, timeout).await?;
                }
                let state = match (cancel, wait) {
                    (true, _) => "in service",
                    (false, true) => "drained",
                    (false, false) => "draining",
                };
                output.report(json!({ "nodes": nodes, "state": state }), || format!("{state}: {}", nodes.join(", ")));
            }
            Self::Invite { expires } => {
                let invitation = admin.invite(expires).await?;
                output.report(&invitation, || invitation.token.clone());
                if !output.json {
                    let end = time(invitation.expires_unix_ms);
                    eprintln!(
                        "\nIt works once, until {end}. On the new machine, run: tamarack serve DIR... --join TOKEN"
                    );
                }
                if invitation.addresses.iter().all(|address| is_loopback(address)) {
                    eprintln!(
                        "The store listens on loopback. For another computer to join, serve it with --listen 0.0.0.0:7420, and invite again."
                    );
                }
            }
            Self::Revoke { machine } => {
                admin.revoke(&machine).await?;
                let advice =
                    "It has the root key too. If it was stolen, restart the others with a new TAMARACK_ROOT_KEY.";
                output.report(json!({ "revoked": machine }), || format!("revoked {machine}\n{advice}"));
            }
            Self::Audit { since } => audit::audit_log(admin, since.unwrap_or(UNIX_EPOCH), output).await?,
            Self::Purge => {
                let stripes = admin.purge().await?;
                output.report(json!({ "stripes": stripes }), || {
                    format!("nothing is held back any more; {} will be deleted", counted(stripes, "stripe"))
                });
            }
            Self::ConfirmDate => {
                let date = admin.confirm_date().await?;
                output.report(date, || format!("the cluster's date is now {}", time(date.unix_ms)));
            }
            Self::Recover { force } => {
                let found = admin.recover(force).await?;
                output.report(found, || reports::recovery(&found));
            }
        }
        Ok(())
    }
}
