//! The connections to a gRPC port, each with what it proves about its caller.
//!
//! A connection can outlive the caller's certificate by years. So that is checked again when the credentials change, and
//! when it expires. A daemon in good standing notices nothing: it has moved to new connections by then.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use futures::stream::{self, Stream, StreamExt};
use rustls::pki_types::CertificateDer;
use tamarack_api::watchdog::{Deadlines, Watched};
use tokio::io::{AsyncRead, AsyncWrite, BufReader, ReadBuf};
use tokio::sync::{OwnedSemaphorePermit, watch};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;
use tonic::transport::server::{Connected, TcpConnectInfo};

use crate::certificate::Facts;
use crate::credentials::{Credentials, Loaded};
use crate::guard::Peer;
use crate::identity::Identity;
use crate::port::Port;

const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(10);

/// It never ends, and never gives an error.
pub(crate) fn accept(port: Port, credentials: Option<Credentials>) -> impl Stream<Item = io::Result<Socket>> {
    let deadlines = Deadlines { unread: port.idle_deadline, silent: Some(port.idle_deadline) };
    let open = move |(stream, place): (tokio::net::TcpStream, _)| {
        let (address, credentials) = (stream.connect_info(), credentials.clone());
        let stream = Watched::new(stream, deadlines).buffered(credentials.is_some());
        tokio::spawn(async move {
            let (stream, peer, standing) = match credentials {
                Some(credentials) => secure(stream, &credentials).await?,
                None => (Either::Right(stream), Peer::Unchecked, None),
            };
            io::Result::Ok(Socket { stream, origin: Origin { address, peer }, standing, _place: place })
        })
    };
    // The port's places bound the handshakes that are under way.
    let opened =
        stream::unfold(port, async |mut port| Some((port.accept().await, port))).map(open).buffer_unordered(usize::MAX);
    opened.filter_map(async |outcome| {
        outcome.ok()?.inspect_err(|error| tracing::debug!(%error, "no handshake")).ok().map(Ok)
    })
}

type Plain = BufReader<Watched>;
type MaybeTls = Either<TlsStream<Plain>, Plain>;

async fn secure(stream: Plain, credentials: &Credentials) -> io::Result<(MaybeTls, Peer, Option<Standing>)> {
    let mut changes = credentials.changes();
    let acceptor = TlsAcceptor::from(Arc::clone(&changes.borrow_and_update().server));
    let stream = tokio::time::timeout(HANDSHAKE_DEADLINE, acceptor.accept(stream)).await??;
    let chain = stream.get_ref().1.peer_certificates().unwrap_or_default().to_vec();
    let Some(first) = chain.first() else { return Ok((Either::Left(stream), Peer::Anonymous, None)) };
    let expires =
        UNIX_EPOCH + Duration::from_millis(Facts::of(first).map_err(io::Error::other)?.status.expires_unix_ms);
    // A revoked daemon gets as far as the guard, which can tell it why it is refused.
    if changes.borrow().trust.check_revocation(&chain).is_err() {
        return Ok((Either::Left(stream), Peer::Revoked, None));
    }
    let peer = Identity::of_certificate(first).map_or(Peer::Anonymous, Peer::Daemon);
    Ok((Either::Left(stream), peer, Some(Standing { chain, expires, changes })))
}

/// A caller's certificate, which was good when it was last checked.
struct Standing {
    chain: Vec<CertificateDer<'static>>,
    expires: SystemTime,
    changes: watch::Receiver<Arc<Loaded>>,
}

impl Standing {
    fn check(&mut self) -> io::Result<()> {
        if !self.changes.has_changed().unwrap_or(false) && SystemTime::now() <= self.expires {
            return Ok(());
        }
        let loaded = Arc::clone(&self.changes.borrow_and_update());
        loaded.check(&self.chain).map_err(io::Error::other).inspect_err(|error| {
            let caller = Identity::of_certificate(&self.chain[0]).map(|it| it.name);
            tracing::info!(caller, %error, "closed a connection whose certificate is no longer good");
        })
    }
}

/// What the server puts among the extensions of each request.
#[derive(Clone)]
pub(crate) struct Origin {
    pub(crate) address: TcpConnectInfo,
    pub(crate) peer: Peer,
}

pub(crate) struct Socket {
    stream: MaybeTls,
    origin: Origin,
    standing: Option<Standing>,
    /// A connection holds its place on the port for as long as it is open.
    _place: OwnedSemaphorePermit,
}

impl Connected for Socket {
    type ConnectInfo = Origin;

    fn connect_info(&self) -> Origin {
        self.origin.clone()
    }
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, to: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.standing.as_mut().map_or(Ok(()), Standing::check)?;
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
