//! `tamarack setup`: for each of a few machines, a script that makes it a rack and a coordinator, with its secrets and systemd unit.
//!
//! | Module | Job |
//! |---|---|
//! | `site` | the machines, disks and profile: checked, and kept for the next run |
//! | `script` | what one machine runs |

mod script;
mod site;

use std::path::{Path, PathBuf};

use anyhow::Result;
use ipnet::IpNet;
use serde_json::json;
use tamarack_code::Profile;
use tamarack_rpc::identity::AUTHORITY_FILE;
use tamarack_rpc::meter::COORDINATOR;
use tamarack_rpc::origin::parse_network;

use crate::certs::{ROOT_KEY_FILE, issue, read_root_key};
use crate::daemon::data_directory;
use crate::exports::{DEFAULT_PORT, Ports, Web, exports, shell_word};
use crate::output::Output;
use crate::shape;
use crate::text_file::{read, write_private};
use site::{Machine, Scheme, Site, domain, machine};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where to keep the secrets and write the scripts. Run it again there to add a machine or a disk, or after a change of the secrets
    directory: PathBuf,
    /// Each machine's name, with its address if the others cannot reach it by that name
    #[arg(long, num_args = 1.., value_delimiter = ',', value_name = "NAME[=HOST]", value_parser = machine)]
    machine: Vec<Machine>,
    /// A data directory on each disk, the same on every machine
    #[arg(long, num_args = 1.., value_name = "DIR", value_parser = data_directory())]
    data: Vec<PathBuf>,
    /// The erasure code [default: one that survives a machine, or two of five and more, and then a disk in each other]
    #[arg(long, value_name = "P")]
    profile: Option<Profile>,
    /// The machines that a put needs; see `tamarack coordinator --help` [default: data-racks + 1]
    #[arg(long, value_name = "N")]
    write_racks: Option<usize>,
    /// Keep the metadata in PostgreSQL, and not on the machines
    #[arg(long, env = "TAMARACK_METADATA", hide_env_values = true, value_name = "URL")]
    metadata: Option<String>,
    /// Serve S3 and the dashboard over TLS, with a certificate from the cluster's authority, as a new site does
    #[arg(long, conflicts_with_all = ["plain_http", "https_cert"])]
    https: bool,
    /// Serve them without TLS, since a proxy or the network protects them
    #[arg(long, conflicts_with = "https_cert")]
    plain_http: bool,
    /// Serve them over TLS, with the certificate that is at this path on each machine
    #[arg(long, value_name = "FILE", requires = "https_key")]
    https_cert: Option<PathBuf>,
    /// The path of its key, which the user tamarack must be able to read
    #[arg(long, value_name = "FILE", requires = "https_cert")]
    https_key: Option<PathBuf>,
    /// Further names under which S3 is reached. Below them, BUCKET.DOMAIN names a bucket
    #[arg(long, num_args = 0.., value_delimiter = ',', value_name = "DOMAIN", value_parser = domain)]
    s3_domain: Option<Vec<String>>,
    /// The addresses or networks of proxies whose X-Forwarded-For and X-Forwarded-Proto count
    #[arg(long, num_args = 0.., value_delimiter = ',', value_name = "IP[/BITS]", value_parser = parse_network)]
    trusted_proxy: Option<Vec<IpNet>>,
}

impl Args {
    pub(crate) fn run(self, output: Output) -> Result<()> {
        let directory = self.directory.clone();
        let site = Site::new(self)?;
        let secrets = directory.join("secrets");
        let hosts = site.coordinator_hosts();
        let relayers = site.machines.iter().map(|it| shape::relayer(&it.name, 1));
        let daemons = Vec::from_iter((1..=hosts.len()).map(shape::coordinator).chain(relayers));
        issue(&secrets, &daemons, &site.certified_names())?;
        site.save(&directory)?;
        let own = secrets.join(COORDINATOR);
        let env = directory.join("env");
        let coordinators: Vec<_> = hosts.iter().map(|host| (&**host, Ports(DEFAULT_PORT))).collect();
        let authority = read(&own.join(AUTHORITY_FILE))?;
        let key = read_root_key(&own.join(ROOT_KEY_FILE))?;
        let web = match (&site.https, site.scheme) {
            (Some(_), _) => Web::Https,
            (None, Scheme::Https) => Web::OwnHttps(std::path::absolute(own.join(AUTHORITY_FILE))?),
            (None, Scheme::Plain | Scheme::Unchosen) => Web::Plain,
        };
        write_private(&env, &exports(&coordinators, Some(&authority), &key, &web))?;
        let scripts: Vec<PathBuf> = site.machines.iter().map(|it| directory.join(format!("{}.sh", it.name))).collect();
        for (index, path) in scripts.iter().enumerate() {
            write_private(path, &script::script(&site, index, &secrets)?)?;
        }

        let profile = site.profile()?;
        let write_racks = site.write_quorum()?.racks(profile);
        let value =
            json!({ "profile": profile.to_string(), "write_racks": write_racks, "scripts": scripts, "env": env });
        output.report(value, || advice(&site, profile, write_racks, &scripts, &env));
        Ok(())
    }
}

fn advice(site: &Site, profile: Profile, write_racks: usize, scripts: &[PathBuf], env: &Path) -> String {
    let racks = profile.racks();
    let data_racks = profile.data_racks();
    let overhead = profile.shards() as f64 / profile.data_shards() as f64;
    let mut lines = vec![
        format!("Profile {profile} stores {overhead:.2} bytes for each byte."),
        format!("Of a stripe's {racks} machines, a read needs {data_racks} and a write {write_racks}."),
    ];
    if write_racks == racks && site.write_racks.is_none() {
        lines.push(format!("So writes stop while a machine is down, unless you add --write-racks {data_racks}."));
    }
    lines.push("Every machine runs a coordinator, and serves S3, gRPC and the dashboard.".into());
    if site.metadata.is_none() && site.machines.len() == 2 {
        lines.push(
            "Both machines are needed to serve, since most copies of the metadata must be up. With a third, any one may be down."
                .into(),
        );
    }
    match (&site.https, site.scheme) {
        (None, Scheme::Https) => lines.push("Those speak HTTPS, and the env file has clients trust the cluster's authority.".into()),
        (None, Scheme::Unchosen) => lines.push(
            "S3 and the dashboard still speak plain HTTP, which the network can read. Add --https, or --plain-http to keep that.".into(),
        ),
        _ => {}
    }
    lines.push("\nWith tamarack in /usr/local/bin on each machine, run:".into());
    let word = |path: &Path| shell_word(&path.to_string_lossy());
    lines.extend(
        site.machines.iter().zip(scripts).map(|(it, script)| format!("  ssh {} sudo sh < {}", it.host, word(script))),
    );
    lines.push(format!("  . {} && tamarack status", word(&Path::new(".").join(env.strip_prefix(".").unwrap_or(env)))));
    lines.push("If only the secrets have changed, write `sudo sh -s secrets`, which restarts nothing.".into());
    lines.join("\n")
}
