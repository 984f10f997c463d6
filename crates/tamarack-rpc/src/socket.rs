//! The sockets under gRPC, and the cryptography on them.
//!
//! rustls asks its socket for a few KiB at a time, so with TLS each one gets a read buffer.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::stream::{self, Stream};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use rustls::CipherSuite;
use rustls::crypto::CryptoProvider;
use tokio::io::{AsyncRead, AsyncWrite, BufReader, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;
use tonic::transport::server::{Connected, TcpConnectInfo};
use tonic::transport::{Channel, Endpoint};
use tower::ServiceExt;

use crate::peers::SILENCE_DEADLINE;
use crate::port::Port;
use crate::watchdog::{Deadlines, IDLE_DEADLINE, Watched};

const CONNECT_DEADLINE: Duration = Duration::from_secs(3);
/// What rustls writes at a time.
const TLS_READ_BYTES: usize = 64 << 10;

/// The cryptography of every TLS connection. AES-128 comes first, since it takes fewer rounds.
#[allow(deprecated, reason = "ring has no post-quantum key exchange, but it builds with a C compiler alone")]
pub fn crypto() -> CryptoProvider {
    let mut provider = rustls::crypto::ring::default_provider();
    provider.cipher_suites.sort_by_key(|it| it.suite() != CipherSuite::TLS13_AES_128_GCM_SHA256);
    provider
}

/// A channel that connects on first use, and resolves its address afresh each time.
pub fn channel(endpoint: &Endpoint) -> Channel {
    let (mut connector, tls) = (HttpConnector::new(), endpoint.uri().scheme_str() == Some("https"));
    connector.enforce_http(false);
    connector.set_nodelay(true);
    connector.set_connect_timeout(Some(CONNECT_DEADLINE));
    let deadlines = Deadlines { unread: IDLE_DEADLINE, silent: Some(SILENCE_DEADLINE) };
    let wrap = move |stream: TokioIo<TcpStream>| TokioIo::new(Socket::new(stream.into_inner(), tls, deadlines, None));
    endpoint.connect_with_connector_lazy(connector.map_response(wrap))
}

/// The connections to a gRPC port. It never ends, and never gives an error.
pub(crate) fn accept(port: Port, tls: bool) -> impl Stream<Item = io::Result<Socket>> {
    stream::unfold(port, move |mut port| async move {
        let (stream, place) = port.accept().await;
        let deadlines = Deadlines { unread: port.idle_deadline, silent: Some(port.idle_deadline) };
        Some((Ok(Socket::new(stream, tls, deadlines, Some(place))), port))
    })
}

pub(crate) struct Socket {
    stream: BufReader<Watched>,
    /// An accepted connection holds its place on the port for as long as it is open.
    _place: Option<OwnedSemaphorePermit>,
}

impl Socket {
    fn new(stream: TcpStream, tls: bool, deadlines: Deadlines, place: Option<OwnedSemaphorePermit>) -> Self {
        // A read as long as the buffer goes past it, so one byte is as good as none.
        let buffer_bytes = if tls { TLS_READ_BYTES } else { 1 };
        Self { stream: BufReader::with_capacity(buffer_bytes, Watched::new(stream, deadlines)), _place: place }
    }
}

impl Connected for Socket {
    type ConnectInfo = TcpConnectInfo;

    fn connect_info(&self) -> TcpConnectInfo {
        self.stream.get_ref().get_ref().connect_info()
    }
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, to: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, to)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
