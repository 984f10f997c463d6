//! Channels with the project's transport settings, and deadlines for the calls on them.
//!
//! TLS is made here and not by tonic, which would keep one set of certificates for a channel's life.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tonic::transport::{Channel, Endpoint};
use tonic::{Response, Status};
use tower::ServiceExt;

use crate::trust::Distrust;
use crate::watchdog::{Deadlines, IDLE_DEADLINE, Pulse, Watched};

const CONNECT_DEADLINE: Duration = Duration::from_secs(3);
const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(5);
/// How long a server may show no sign of life before its connection is closed and its calls fail.
pub const SILENCE_DEADLINE: Duration = Duration::from_secs(10);
/// Pings only give a quiet peer something to answer, and the socket's watchdog decides whether it
/// is alive. On a slow link a ping waits behind megabytes of data, so a late answer proves nothing.
pub const PING_DEADLINE: Duration = Duration::from_secs(365 * 24 * 3600);

/// HTTP/2's default of 16 KiB frames halves the throughput of large messages.
pub const FRAME_BYTES: u32 = 1 << 20;
/// What a caller may send ahead of the handler.
pub const REQUEST_WINDOW_BYTES: u32 = 2 << 20;
/// A frame that meets the end of the window is cut in two, and must then be copied.
const RESPONSE_WINDOW_BYTES: u32 = 8 << 20;
/// Far above those windows, so that streams that are held back cannot starve the others.
pub const CONNECTION_WINDOW_BYTES: u32 = 1 << 30;

/// Gives the TLS settings of each new connection.
pub type Tls = Arc<dyn Fn() -> Arc<ClientConfig> + Send + Sync>;

/// Reads `HOST:PORT`, or a URL whose scheme counts for nothing.
pub fn uri(scheme: &str, address: &str) -> Result<http::Uri, String> {
    let authority = address.split_once("://").map_or(address, |(_, rest)| rest);
    format!("{scheme}://{authority}").parse().map_err(|_| format!("{address:?} is not an address; write HOST:PORT"))
}

/// A channel that connects on first use, and resolves `address` afresh each time. With `tls`, the server's certificate
/// must have the name that is given.
pub fn open(address: &str, tls: Option<(Tls, &str)>) -> Result<Channel, String> {
    open_with_pulse(address, tls, Pulse::default())
}

/// As [`open`], and each of its connections counts the server's signs of life in `pulse`.
pub fn open_with_pulse(address: &str, tls: Option<(Tls, &str)>, pulse: Pulse) -> Result<Channel, String> {
    let endpoint = Endpoint::from(uri("http", address)?)
        .http2_keep_alive_interval(SILENCE_DEADLINE / 5)
        .keep_alive_while_idle(true)
        .keep_alive_timeout(PING_DEADLINE)
        .max_frame_size(FRAME_BYTES)
        .initial_stream_window_size(RESPONSE_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES);
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    connector.set_connect_timeout(Some(CONNECT_DEADLINE));
    let deadlines = Deadlines { unread: IDLE_DEADLINE, silent: Some(SILENCE_DEADLINE) };
    let watch =
        move |stream: TokioIo<TcpStream>| Watched::new(stream.into_inner(), deadlines).with_pulse(pulse.clone());
    let Some((tls, name)) = tls else {
        return Ok(endpoint.connect_with_connector_lazy(connector.map_response(move |it| TokioIo::new(watch(it)))));
    };
    let name =
        ServerName::try_from(name.to_owned()).map_err(|_| format!("no certificate can have the name {name:?}"))?;
    let connect = move |uri: http::Uri| {
        let (connecting, tls, name) = (connector.clone().oneshot(uri), Arc::clone(&tls), name.clone());
        let watch = watch.clone();
        async move {
            let socket = watch(connecting.await?).buffered(true);
            let handshake = tokio::time::timeout(HANDSHAKE_DEADLINE, TlsConnector::from(tls()).connect(name, socket));
            match handshake.await.map_err(|_| "the TLS handshake timed out")? {
                Ok(stream) => Ok::<_, Box<dyn Error + Send + Sync>>(TokioIo::new(stream)),
                Err(error) => Err(Distrust::of(&error).map_or_else(|| error.into(), Into::into)),
            }
        }
    };
    Ok(endpoint.origin(uri("https", address)?).connect_with_connector_lazy(tower::service_fn(connect)))
}

/// Runs a call under a deadline that, unlike tonic's own, also covers the response's body.
pub async fn in_time<T>(deadline: Duration, call: impl Future<Output = Result<T, Status>>) -> Result<T, Status> {
    let late = |_| Status::deadline_exceeded(format!("no answer within {deadline:?}"));
    tokio::time::timeout(deadline, call).await.map_err(late)?
}

/// As [`in_time`], for a call of a generated client.
pub async fn within<T>(
    deadline: Duration,
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, Status> {
    in_time(deadline, call).await.map(Response::into_inner)
}
