//! The health check that a container runs, since its image has nothing else in it.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use tamarack_rpc::error::describe;
use tamarack_rpc::identity::{ANY_SERVER_NAME, AUTHORITY_FILE};
use tamarack_rpc::peers::{endpoint, within};
use tonic::transport::{Certificate, ClientTlsConfig};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::output::Output;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The daemon's gRPC address
    #[arg(long, env = "TAMARACK_LISTEN", default_value = "127.0.0.1:7420", value_name = "IP:PORT")]
    listen: SocketAddr,
    /// A folder with the cluster's ca.crt, if it speaks TLS
    #[arg(long, env = "TAMARACK_CREDENTIALS", value_name = "DIR")]
    credentials: Option<PathBuf>,
}

impl Args {
    pub(crate) async fn run(mut self, output: Output) -> Result<()> {
        if self.listen.ip().is_unspecified() {
            self.listen.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        let mut endpoint =
            endpoint(&self.listen.to_string(), self.credentials.is_some()).map_err(|reason| anyhow!(reason))?;
        if let Some(directory) = self.credentials {
            let authority = Certificate::from_pem(crate::text_file::read(&directory.join(AUTHORITY_FILE))?);
            endpoint =
                endpoint.tls_config(ClientTlsConfig::new().ca_certificate(authority).domain_name(ANY_SERVER_NAME))?;
        }
        let answer = within(
            Duration::from_secs(4),
            HealthClient::new(tamarack_rpc::socket::channel(&endpoint)).check(HealthCheckRequest::default()),
        )
        .await;
        let answer = answer.map_err(|status| anyhow!("{} does not answer: {}", self.listen, describe(&status)))?;
        ensure!(answer.status() == ServingStatus::Serving, "{} is not serving", self.listen);
        output.report(serde_json::json!({ "serving": true }), || "serving".into());
        Ok(())
    }
}
