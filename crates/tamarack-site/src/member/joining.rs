//! Uses a token: the one call that a machine makes before it belongs to a cluster.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Error, Result, anyhow, bail};
use tamarack_rpc::channel::{self, Tls, within};
use tamarack_rpc::error::{ErrorKind, describe};
use tamarack_rpc::identity::COORDINATOR_SERVER_NAME;
use tamarack_rpc::internal::joining_client::JoiningClient;
use tamarack_rpc::internal::{JoinRequest, JoinResponse, Token};
use tamarack_rpc::trust::Trust;

use super::secrets::Secrets;

const CALL_DEADLINE: Duration = Duration::from_secs(10);
/// A cluster that is electing a leader answers within this time.
const PATIENCE: Duration = Duration::from_secs(10);

/// `name` may be empty. The token's secret is sent only to a coordinator that its authority vouches for.
pub(super) async fn join(token: &Token, name: &str, secrets: &Secrets) -> Result<JoinResponse> {
    let trust = Trust::parse(&token.authority_text()).map_err(|reason| anyhow!("the token {reason}"))?;
    let config = Arc::new(trust).client_config(None)?;
    let tls: Tls = Arc::new(move || config.clone());
    let request = JoinRequest {
        secret: token.secret.clone(),
        claim: secrets.claim.clone().into(),
        name: name.to_owned(),
        issuer: secrets.issuer.certificate.clone(),
    };
    let started = Instant::now();
    loop {
        let mut causes = Vec::new();
        for address in &token.coordinators {
            let channel = channel::open(address, Some((tls.clone(), COORDINATOR_SERVER_NAME))).map_err(Error::msg)?;
            let status = match within(CALL_DEADLINE, JoiningClient::new(channel).join(request.clone())).await {
                Ok(response) => return Ok(response),
                Err(status) => status,
            };
            causes.push(format!("{address}: {}", describe(&status)));
            if matches!(ErrorKind::of(&status), Some(ErrorKind::Denied | ErrorKind::Invalid)) {
                bail!("cannot join: {}", status.message());
            }
        }
        if started.elapsed() > PATIENCE {
            bail!(
                "cannot join, since no coordinator of the token answers; the token can still be used ({})",
                causes.join("; ")
            );
        }
        tokio::time::sleep(PATIENCE / 20).await;
    }
}
