//! The environment that clients need, as `export` lines for a shell.

use std::path::PathBuf;

use anyhow::{Result, ensure};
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
    /// Where clients reach a coordinator; repeat it for several
    #[arg(long, default_value = "127.0.0.1")]
    host: Vec<String>,
    /// Its gRPC port. S3, the dashboard and metrics are on the next three. Separate the ports of several coordinators by commas
    #[arg(long, env = "TAMARACK_PORT", default_values_t = [DEFAULT_PORT], value_delimiter = ',', value_parser = clap::value_parser!(u16).range(1..=65532))]
    port: Vec<u16>,
    /// The coordinator runs with --https, or with --https-cert
    #[arg(long)]
    https: bool,
    /// With --https: its certificate is the cluster's own, so have S3 clients trust the cluster's authority
    #[arg(long, requires = "https")]
    trust_authority: bool,
}

/// How S3 and the dashboard are served.
pub(crate) enum Web {
    Plain,
    /// With a certificate that clients already trust.
    Https,
    /// With a certificate from the authority in the file at this absolute path.
    OwnHttps(PathBuf),
}

impl Args {
    pub(crate) fn run(self) -> Result<()> {
        let authority = read(&self.credentials.join(AUTHORITY_FILE))?;
        let key = read_root_key(&self.credentials.join(ROOT_KEY_FILE))?;
        let count = self.host.len().max(self.port.len());
        ensure!(
            [self.host.len(), self.port.len()].iter().all(|given| [1, count].contains(given)),
            "give one --port for all the hosts, one --host for all the ports, or as many of each"
        );
        let hosts = self.host.iter().cycle();
        let ports = self.port.iter().cycle();
        let coordinators: Vec<_> = hosts.zip(ports).take(count).map(|(host, port)| (&**host, Ports(*port))).collect();
        let web = match (self.https, self.trust_authority) {
            (false, _) => Web::Plain,
            (true, false) => Web::Https,
            (true, true) => Web::OwnHttps(std::path::absolute(self.credentials.join(AUTHORITY_FILE))?),
        };
        print(exports(&coordinators, Some(&authority), &key, &web).trim_end());
        Ok(())
    }
}

pub(crate) fn endpoints(coordinators: &[(&str, Ports)], tls: bool) -> String {
    let scheme = if tls { "https" } else { "http" };
    coordinators.iter().map(|(host, ports)| format!("{scheme}://{host}:{}", ports.0)).collect::<Vec<_>>().join(",")
}

/// `authority` is a path or PEM text, and `None` for a cluster without TLS. A variable that takes only one URL
/// has the first coordinator's.
pub(crate) fn exports(coordinators: &[(&str, Ports)], authority: Option<&str>, key: &RootKey, web: &Web) -> String {
    let urls = |scheme: &str, port: fn(Ports) -> u16, path: &str| {
        Vec::from_iter(coordinators.iter().map(|(host, ports)| format!("{scheme}://{host}:{}{path}", port(*ports))))
    };
    let scheme = if matches!(web, Web::Plain) { "http" } else { "https" };
    let s3 = urls(scheme, Ports::s3, "");
    let dashboards = urls(scheme, Ports::dashboard, "/");
    let metrics = urls("http", Ports::metrics, "/metrics");
    let mut variables = vec![
        ("TAMARACK_ENDPOINT", endpoints(coordinators, authority.is_some())),
        ("TAMARACK_CA", authority.unwrap_or_default().to_owned()),
        ("TAMARACK_ACCESS_KEY", format!("{}:{}", key.id, key.secret)),
        ("TAMARACK_DASHBOARD_URL", dashboards[0].clone()),
        ("TAMARACK_DASHBOARD_URLS", dashboards.join(",")),
        ("TAMARACK_METRICS_URL", metrics[0].clone()),
        ("TAMARACK_METRICS_URLS", metrics.join(",")),
        ("TAMARACK_S3_URLS", s3.join(",")),
        ("AWS_ENDPOINT_URL", s3[0].clone()),
        ("AWS_ACCESS_KEY_ID", key.id.clone()),
        ("AWS_SECRET_ACCESS_KEY", key.secret.clone()),
        ("AWS_REGION", tamarack_s3::REGION.to_owned()),
    ];
    if let Web::OwnHttps(file) = web {
        // For the AWS SDKs; for mc, rclone, restic and curl; and for Node.
        variables.extend(
            ["AWS_CA_BUNDLE", "SSL_CERT_FILE", "NODE_EXTRA_CA_CERTS"].map(|name| (name, file.display().to_string())),
        );
    }
    variables.iter().map(|(name, value)| format!("export {name}={}\n", shell_word(value))).collect()
}

pub(crate) fn shell_word(text: &str) -> String {
    let plain = |c: char| c.is_ascii_alphanumeric() || "_-.,:/".contains(c);
    if text.chars().all(plain) { text.to_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
