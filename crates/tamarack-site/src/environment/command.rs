//! `tamarack env`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use tamarack_rpc::identity::AUTHORITY_FILE;
use tamarack_terminal::output::print;
use tamarack_terminal::text_file::read;

use super::exports::{Endpoint, Environment, Web};
use crate::model::{DEFAULT_PORT, Ports};
use crate::secrets::{ROOT_KEY_FILE, read_root_key};

/// The flags of `tamarack env`.
#[derive(clap::Args)]
pub struct Args {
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

impl Args {
    /// Prints the `export` lines.
    pub fn run(self) -> Result<()> {
        let authority = read(&self.credentials.join(AUTHORITY_FILE))?;
        let key = read_root_key(&self.credentials.join(ROOT_KEY_FILE))?;
        let count = self.host.len().max(self.port.len());
        ensure!(
            [self.host.len(), self.port.len()].iter().all(|given| [1, count].contains(given)),
            "give one --port for all the hosts, one --host for all the ports, or as many of each"
        );
        let hosts = self.host.iter().cycle();
        let ports = self.port.iter().cycle();
        let coordinators = hosts.zip(ports).take(count).map(|(host, port)| Endpoint::new(host, Ports(*port))).collect();
        let web = match (self.https, self.trust_authority) {
            (false, _) => Web::Plain,
            (true, false) => Web::Https,
            (true, true) => Web::OwnHttps(std::path::absolute(self.credentials.join(AUTHORITY_FILE))?),
        };
        print(Environment { coordinators, authority: Some(authority), key, web }.exports().trim_end());
        Ok(())
    }
}
