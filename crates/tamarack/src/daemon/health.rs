//! The health check that a container runs, since its image has nothing else in it.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use tamarack_rpc::channel::{self, Tls, within};
use tamarack_rpc::error::describe;
use tamarack_rpc::identity::{ANY_SERVER_NAME, AUTHORITY_FILE};
use tamarack_rpc::trust::Trust;
use tamarack_terminal::output::Output;
use tamarack_terminal::text_file;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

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
        let trust = |file: PathBuf| {
            let trust =
                Trust::parse(&text_file::read(&file)?).map_err(|reason| anyhow!("{} {reason}", file.display()))?;
            let config = Arc::new(trust).client_config(None)?;
            anyhow::Ok((Arc::new(move || config.clone()) as Tls, ANY_SERVER_NAME))
        };
        let tls = self.credentials.map(|directory| trust(directory.join(AUTHORITY_FILE))).transpose()?;
        let channel = channel::open(&self.listen.to_string(), tls).map_err(|reason| anyhow!(reason))?;
        let answer =
            within(Duration::from_secs(4), HealthClient::new(channel).check(HealthCheckRequest::default())).await;
        let answer = answer.map_err(|status| anyhow!("{} does not answer: {}", self.listen, describe(&status)))?;
        ensure!(answer.status() == ServingStatus::Serving, "{} is not serving", self.listen);
        output.report(serde_json::json!({ "serving": true }), || "serving".into());
        Ok(())
    }
}
