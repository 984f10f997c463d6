//! The environment that clients need, as `export` lines for a shell.

use std::path::PathBuf;

use anyhow::Result;
use tamarack_objects::RootKey;
use tamarack_rpc::identity::AUTHORITY_FILE;

use crate::certs::{ROOT_KEY_FILE, read_root_key};
use crate::output::print;
use crate::text_file::read;

pub(crate) const DEFAULT_PORT: u16 = 7420;

/// A coordinator's four ports, which follow each other.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Ports(pub(crate) u16);

impl Ports {
    pub(crate) const COUNT: u16 = 4;

    pub(crate) fn s3(self) -> u16 {
        self.0 + 1
    }

    pub(crate) fn dashboard(self) -> u16 {
        self.0 + 2
    }

    pub(crate) fn metrics(self) -> u16 {
        self.0 + 3
    }
}

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The coordinators' folder of secrets, from `tamarack certs`
    #[arg(long, env = "TAMARACK_CREDENTIALS", value_name = "DIR")]
    credentials: PathBuf,
    /// Where clients reach the coordinator; repeat it for several
    #[arg(long, default_value = "127.0.0.1")]
    host: Vec<String>,
    /// Its gRPC port. S3, the dashboard and metrics are on the next three
    #[arg(long, env = "TAMARACK_PORT", default_value_t = DEFAULT_PORT, value_parser = clap::value_parser!(u16).range(1..=65532))]
    port: u16,
    /// The coordinator runs with --https, or with --https-cert
    #[arg(long)]
    https: bool,
}

impl Args {
    pub(crate) fn run(self) -> Result<()> {
        let (authority, key) =
            (read(&self.credentials.join(AUTHORITY_FILE))?, read_root_key(&self.credentials.join(ROOT_KEY_FILE))?);
        let coordinators: Vec<_> = self.host.iter().map(|host| (&**host, Ports(self.port))).collect();
        print(exports(&coordinators, Some(&authority), &key, self.https).trim_end());
        Ok(())
    }
}

pub(crate) fn endpoints(coordinators: &[(&str, Ports)], tls: bool) -> String {
    let scheme = if tls { "https" } else { "http" };
    coordinators.iter().map(|(host, ports)| format!("{scheme}://{host}:{}", ports.0)).collect::<Vec<_>>().join(",")
}

/// `authority` is a path or PEM text, and `None` for a cluster without TLS.
pub(crate) fn exports(coordinators: &[(&str, Ports)], authority: Option<&str>, key: &RootKey, https: bool) -> String {
    let ((host, ports), scheme) = (coordinators[0], if https { "https" } else { "http" });
    let variables = [
        ("TAMARACK_ENDPOINT", endpoints(coordinators, authority.is_some())),
        ("TAMARACK_CA", authority.unwrap_or_default().to_owned()),
        ("TAMARACK_ACCESS_KEY", format!("{}:{}", key.id, key.secret)),
        ("TAMARACK_DASHBOARD_URL", format!("{scheme}://{host}:{}/", ports.dashboard())),
        ("TAMARACK_METRICS_URL", format!("http://{host}:{}/metrics", ports.metrics())),
        ("AWS_ENDPOINT_URL", format!("{scheme}://{host}:{}", ports.s3())),
        ("AWS_ACCESS_KEY_ID", key.id.clone()),
        ("AWS_SECRET_ACCESS_KEY", key.secret.clone()),
        ("AWS_REGION", tamarack_s3::REGION.to_owned()),
    ];
    variables.iter().map(|(name, value)| format!("export {name}={}\n", shell_word(value))).collect()
}

pub(crate) fn shell_word(text: &str) -> String {
    let plain = |c: char| c.is_ascii_alphanumeric() || "_-.,:/".contains(c);
    if text.chars().all(plain) { text.to_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
