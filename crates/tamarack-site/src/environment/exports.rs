//! The environment that clients need, as `export` lines for a shell.

use std::path::PathBuf;

use tamarack_objects::RootKey;
use tamarack_terminal::shell::shell_word;

use crate::model::Ports;

/// How S3 and the dashboard are served.
pub enum Web {
    /// Without TLS.
    Plain,
    /// With a certificate that clients already trust.
    Https,
    /// With a certificate from the authority in the file at this absolute path.
    OwnHttps(PathBuf),
}

/// Where clients reach one coordinator.
#[derive(Debug, Clone)]
pub struct Endpoint {
    host: String,
    pub(crate) ports: Ports,
}

impl Endpoint {
    /// `host` is a name or an IP address.
    pub fn new(host: &str, ports: Ports) -> Self {
        Self { host: host.to_owned(), ports }
    }
}

/// The coordinators' gRPC URLs, separated by commas.
pub(crate) fn endpoints(coordinators: &[Endpoint], tls: bool) -> String {
    let scheme = if tls { "https" } else { "http" };
    Vec::from_iter(coordinators.iter().map(|it| format!("{scheme}://{}:{}", it.host, it.ports.grpc()))).join(",")
}

/// All that a client must know about a site.
pub struct Environment {
    /// Never empty. A variable that takes only one URL gets the first coordinator's.
    pub coordinators: Vec<Endpoint>,
    /// The authority's certificate, as a path or as PEM text; `None` for a cluster without TLS.
    pub authority: Option<String>,
    /// The key that clients sign with.
    pub key: RootKey,
    /// How S3 and the dashboard are served.
    pub web: Web,
}

impl Environment {
    /// An `export` line for each variable.
    pub fn exports(&self) -> String {
        let Self { coordinators, authority, key, web } = self;
        let urls = |scheme: &str, port: fn(Ports) -> u16, path: &str| {
            Vec::from_iter(coordinators.iter().map(|it| format!("{scheme}://{}:{}{path}", it.host, port(it.ports))))
        };
        let scheme = if matches!(web, Web::Plain) { "http" } else { "https" };
        let s3 = urls(scheme, Ports::s3, "");
        let dashboards = urls(scheme, Ports::dashboard, "/");
        let metrics = urls("http", Ports::metrics, "/metrics");
        let mut variables = vec![
            ("TAMARACK_ENDPOINT", endpoints(coordinators, authority.is_some())),
            ("TAMARACK_CA", authority.clone().unwrap_or_default()),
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
                ["AWS_CA_BUNDLE", "SSL_CERT_FILE", "NODE_EXTRA_CA_CERTS"]
                    .map(|name| (name, file.display().to_string())),
            );
        }
        // The items of a list are quoted one by one, since its commas alone would put the whole of it in quotes.
        let quoted = |value: &str| Vec::from_iter(value.split(',').map(shell_word)).join(",");
        variables.iter().map(|(name, value)| format!("export {name}={}\n", quoted(value))).collect()
    }
}
