//! One coordinator, and whether it has fallen silent.

use std::time::Duration;

use futures::stream::{FuturesUnordered, StreamExt};
use tamarack_api::channel::{self, Tls};
use tamarack_api::watchdog::Pulse;
use tokio::time::{sleep, timeout};
use tonic::Status;
use tonic::transport::Channel;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

/// A daemon that the client calls.
#[derive(Debug)]
pub(crate) struct Endpoint {
    pub(crate) address: String,
    pub(crate) channel: Channel,
    pulse: Pulse,
}

impl Endpoint {
    /// With `tls`, the daemon's certificate must have `server_name`.
    pub(crate) fn new(address: &str, tls: &Option<Tls>, server_name: &str) -> Result<Self, String> {
        if tls.is_none() && address.starts_with("https://") {
            return Err(format!("{address} needs the cluster's authority; set TAMARACK_CA"));
        }
        let tls = tls.clone().filter(|_| !address.starts_with("http://")).zip(Some(server_name));
        let pulse = Pulse::default();
        Ok(Self { address: address.to_owned(), channel: channel::open_with_pulse(address, tls, pulse.clone())?, pulse })
    }

    /// A call that a live daemon answers at once, whatever its requests are waiting for.
    pub(crate) async fn ping(&self) -> Result<(), Status> {
        HealthClient::new(self.channel.clone()).check(HealthCheckRequest::default()).await.map(drop)
    }

    /// Resolves once it has given no sign of life for `patience`, though asked for one, while another of `all` answers.
    /// If none does, the fault may be the client's own link, and leaving would only throw work away.
    pub(crate) async fn silence(&self, all: &[Self], patience: Duration) -> Status {
        loop {
            let count = self.pulse.count();
            let is_quiet = || self.pulse.count() == count;
            sleep(patience / 4).await;
            if !is_quiet() || timeout(patience * 3 / 4, self.ping()).await.is_ok() || !is_quiet() {
                continue;
            }
            let others = all.iter().filter(|it| it.address != self.address);
            let pings: FuturesUnordered<_> = others.map(Self::ping).collect();
            let any_answers = pings.any(|answer| std::future::ready(answer.is_ok()));
            if timeout(patience, any_answers).await == Ok(true) && is_quiet() {
                return Status::unavailable(format!("it has been silent for {patience:?}"));
            }
        }
    }
}
