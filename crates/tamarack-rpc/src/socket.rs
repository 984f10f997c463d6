//! The sockets under gRPC, and the cryptography on them.
//!
//! rustls asks its socket for a few KiB at a time, so with TLS each one gets a read buffer.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::stream::{Stream, TryStreamExt};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use rustls::CipherSuite;
use rustls::crypto::CryptoProvider;
use tokio::io::{AsyncRead, AsyncWrite, BufReader, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tonic::transport::server::{Connected, TcpConnectInfo, TcpIncoming};
use tonic::transport::{Channel, Endpoint};
use tower::ServiceExt;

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
    let wrap = move |stream: TokioIo<TcpStream>| TokioIo::new(Socket::new(stream.into_inner(), tls));
    endpoint.connect_with_connector_lazy(connector.map_response(wrap))
}

pub(crate) fn accept(listener: TcpListener, tls: bool) -> impl Stream<Item = io::Result<Socket>> {
    TcpIncoming::from(listener).with_nodelay(Some(true)).map_ok(move |stream| Socket::new(stream, tls))
}

pub(crate) struct Socket(BufReader<TcpStream>);

impl Socket {
    fn new(stream: TcpStream, tls: bool) -> Self {
        // A read as long as the buffer goes past it, so one byte is as good as none.
        Self(BufReader::with_capacity(if tls { TLS_READ_BYTES } else { 1 }, stream))
    }
}

impl Connected for Socket {
    type ConnectInfo = TcpConnectInfo;

    fn connect_info(&self) -> TcpConnectInfo {
        self.0.get_ref().connect_info()
    }
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, to: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, to)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.0.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}
