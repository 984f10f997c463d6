//! The flags of `tamarack setup`.

use std::path::PathBuf;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use tamarack_cluster::ProfileChoice;
use tamarack_rpc::identity::{COORDINATOR, check_name};
use tamarack_rpc::origin::parse_network;

use crate::model::RELAYER_PORT;
use crate::model::names::{self, check_rack};
use crate::model::values::{address, data_directory, domain};

/// The flags of `tamarack setup`.
#[derive(clap::Args)]
pub struct Args {
    /// Where to keep the secrets and write the scripts. Run it again there to add a machine or a disk, or after a change of the secrets
    pub(super) directory: PathBuf,
    /// Each machine's name, with its address if the others cannot reach it by that name
    #[arg(long, num_args = 1.., value_delimiter = ',', value_name = "NAME[=HOST]", value_parser = machine)]
    pub(super) machine: Vec<Machine>,
    /// A data directory on each disk: DIR for one that every machine has, and NAME=DIR for one of that machine alone
    #[arg(long, num_args = 1.., value_name = "[NAME=]DIR", value_parser = data_directory())]
    pub(super) data: Vec<PathBuf>,
    /// The erasure code of buckets that name none [default: auto, which fits the machines and their disks as those change]
    #[arg(long, value_name = "P")]
    pub(super) profile: Option<ProfileChoice>,
    /// Keep the metadata in PostgreSQL, and not on the machines
    #[arg(long, env = "TAMARACK_METADATA", hide_env_values = true, value_name = "URL")]
    pub(super) metadata: Option<String>,
    /// Serve S3 and the dashboard over TLS, with a certificate from the cluster's authority, as a new site does
    #[arg(long, conflicts_with_all = ["plain_http", "https_cert"])]
    pub(super) https: bool,
    /// Serve them without TLS, since a proxy or the network protects them
    #[arg(long, conflicts_with = "https_cert")]
    pub(super) plain_http: bool,
    /// Serve them over TLS, with the certificate that is at this path on each machine
    #[arg(long, value_name = "FILE", requires = "https_key")]
    pub(super) https_cert: Option<PathBuf>,
    /// The path of its key, which the user tamarack must be able to read
    #[arg(long, value_name = "FILE", requires = "https_cert")]
    pub(super) https_key: Option<PathBuf>,
    /// Further names under which S3 is reached. Below them, BUCKET.DOMAIN names a bucket
    #[arg(long, num_args = 0.., value_delimiter = ',', value_name = "DOMAIN", value_parser = domain)]
    pub(super) s3_domain: Option<Vec<String>>,
    /// The addresses or networks of proxies whose X-Forwarded-For and X-Forwarded-Proto count
    #[arg(long, num_args = 0.., value_delimiter = ',', value_name = "IP[/BITS]", value_parser = parse_network)]
    pub(super) trusted_proxy: Option<Vec<IpNet>>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Machine {
    pub(super) name: String,
    pub(super) host: String,
}

fn machine(text: &str) -> Result<Machine, String> {
    let (name, host) = text.split_once('=').unwrap_or((text, text));
    check_rack(name)
        .and(check_name(&names::relayer(name, 1).name))
        .map_err(|it| format!("{it}; or write NAME=HOST"))?;
    if name.starts_with(COORDINATOR) {
        return Err(format!("a machine's name cannot start with {COORDINATOR:?}"));
    }
    let is_plain = !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || ".-".contains(c));
    let checked = address(&format!("{host}:{RELAYER_PORT}")).ok().filter(|_| is_plain);
    checked.ok_or_else(|| format!("{host:?} is not a host name or an IPv4 address"))?;
    Ok(Machine { name: name.to_owned(), host: host.to_owned() })
}
