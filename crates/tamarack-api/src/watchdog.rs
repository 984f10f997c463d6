//! Closes a connection that has stalled, and spares one that is only slow.
//!
//! It judges by the bytes that pass through the socket, since whole frames, and the pings behind
//! them, can take any time on a slow link. Reads and writes only leave marks, which a timer looks at.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, BufReader, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep};

/// How long a server keeps a connection that makes no progress.
pub const IDLE_DEADLINE: Duration = Duration::from_secs(60);
/// Checks within the shorter deadline. Time is counted in checks, so that a process which was
/// itself frozen does not blame its peers.
const CHECKS: u32 = 10;
/// What the kernel may take ahead of the link. Left to itself it takes megabytes, whose slow
/// departure cannot be seen from here, and would look like silence.
const UNSENT_BYTES: u32 = 128 << 10;
/// A connection that sends this much between two checks is freed from [`UNSENT_BYTES`] for good,
/// since on a fast link the bound can halve the throughput.
const FAST_BYTES: usize = 8 << 20;
/// What rustls writes at a time. A larger buffer gains nothing.
const TLS_READ_BYTES: usize = 64 << 10;

/// How long a connection may stall.
#[derive(Debug, Clone, Copy)]
pub struct Deadlines {
    /// For the peer to take any of the bytes that wait for it.
    pub unread: Duration,
    /// For any sign of life. It suits only a peer that is being pinged.
    pub silent: Option<Duration>,
}

impl Deadlines {
    fn check_interval(self) -> Duration {
        self.silent.map_or(self.unread, |silent| silent.min(self.unread)) / CHECKS
    }
}

/// Counts a peer's signs of life, for a caller with less patience than the watchdog. Clones share the count.
#[derive(Debug, Clone, Default)]
pub struct Pulse(Arc<AtomicU64>);

impl Pulse {
    /// It grows whenever bytes arrive from the peer, or bytes that had to wait for the peer leave.
    pub fn count(&self) -> u64 {
        self.0.load(Relaxed)
    }

    fn beat(&self) {
        self.0.fetch_add(1, Relaxed);
    }
}

/// What the peer has done since the last check, and for how long it has done nothing.
#[derive(Debug, Default)]
struct Progress {
    heard: bool,
    written_bytes: usize,
    /// The last write found no room.
    blocked: bool,
    blocked_at_last_check: bool,
    unread_for: Duration,
    silent_for: Duration,
}

impl Progress {
    fn check(&mut self, deadlines: Deadlines) {
        // The kernel of a frozen peer takes bytes too, but at once, until it is full. Only a
        // backlog that lasts and yet moves shows a slow link with somebody at its end.
        let alive = self.heard || (self.blocked_at_last_check && self.written_bytes > 0);
        let unread = self.blocked_at_last_check && self.written_bytes == 0;
        let longer = |time: Duration| time + deadlines.check_interval();
        *self = Self {
            heard: false,
            written_bytes: 0,
            blocked: self.blocked,
            blocked_at_last_check: self.blocked,
            unread_for: if unread { longer(self.unread_for) } else { Duration::ZERO },
            silent_for: if alive { Duration::ZERO } else { longer(self.silent_for) },
        };
    }

    fn verdict(&self, deadlines: Deadlines) -> io::Result<()> {
        let why = match deadlines.silent {
            Some(silent) if self.silent_for >= silent => format!("the other end has been silent for {silent:?}"),
            _ if self.unread_for >= deadlines.unread => {
                format!("the other end has read nothing for {:?}", deadlines.unread)
            }
            _ => return Ok(()),
        };
        Err(io::Error::new(io::ErrorKind::TimedOut, why))
    }
}

/// A socket whose reads and writes fail, where they would wait, once a deadline has passed. One
/// task must do both, since there is one timer to wake it.
pub struct Watched {
    stream: TcpStream,
    deadlines: Deadlines,
    progress: Progress,
    pulse: Pulse,
    next_check: Pin<Box<Sleep>>,
    bounds_unsent: bool,
    /// Whether to write without being told that there is room. Linux tells only when a third of
    /// its buffer has gone, which can take a slow reader longer than the deadline.
    probes: bool,
}

impl Watched {
    /// Starts to watch `stream`.
    pub fn new(stream: TcpStream, deadlines: Deadlines) -> Self {
        if let Err(error) = stream.set_nodelay(true).and(bound_unsent(&stream, UNSENT_BYTES)) {
            tracing::debug!(%error, "cannot set a connection's options");
        }
        let next_check = Box::pin(tokio::time::sleep(deadlines.check_interval()));
        Self {
            stream,
            deadlines,
            progress: Progress::default(),
            pulse: Pulse::default(),
            next_check,
            bounds_unsent: true,
            probes: false,
        }
    }

    /// Makes it count its signs of life in `pulse`.
    pub fn with_pulse(self, pulse: Pulse) -> Self {
        Self { pulse, ..self }
    }

    /// rustls asks its socket for a few KiB at a time, so under TLS it needs a buffer.
    pub fn buffered(self, tls: bool) -> BufReader<Self> {
        // A read as long as the buffer goes past it, so one byte is as good as none.
        BufReader::with_capacity(if tls { TLS_READ_BYTES } else { 1 }, self)
    }

    /// Pending for as long as the connection may be waited for.
    fn poll_stalled<T>(&mut self, context: &mut Context<'_>) -> Poll<io::Result<T>> {
        loop {
            self.progress.verdict(self.deadlines)?;
            ready!(self.next_check.as_mut().poll(context));
            self.progress.check(self.deadlines);
            self.next_check.as_mut().reset(Instant::now() + self.deadlines.check_interval());
            if self.progress.blocked {
                self.probes = true;
                context.waker().wake_by_ref();
            }
        }
    }

    fn probe(&mut self, slices: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        match SockRef::from(&self.stream).send_vectored(slices) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                self.probes = false;
                Poll::Pending
            }
            outcome => Poll::Ready(outcome),
        }
    }
}

/// 0 takes the bound away.
#[cfg(target_os = "linux")]
fn bound_unsent(stream: &TcpStream, bytes: u32) -> io::Result<()> {
    SockRef::from(stream).set_tcp_notsent_lowat(bytes)
}

#[cfg(not(target_os = "linux"))]
fn bound_unsent(_: &TcpStream, _: u32) -> io::Result<()> {
    Ok(())
}

impl AsyncRead for Watched {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, to: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let outcome = Pin::new(&mut self.stream).poll_read(context, to);
        if outcome.is_pending() {
            return self.poll_stalled(context);
        }
        self.progress.heard = true;
        self.pulse.beat();
        outcome
    }
}

impl AsyncWrite for Watched {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut outcome = Pin::new(&mut self.stream).poll_write_vectored(context, slices)?;
        if outcome.is_pending() && self.probes {
            outcome = self.probe(slices)?;
        }
        if self.progress.blocked && outcome.is_ready() {
            self.pulse.beat();
        }
        self.progress.blocked = outcome.is_pending();
        let Poll::Ready(bytes) = outcome else { return self.poll_stalled(context) };
        self.progress.written_bytes = self.progress.written_bytes.saturating_add(bytes);
        if self.bounds_unsent && self.progress.written_bytes >= FAST_BYTES {
            self.bounds_unsent = false;
            // If this fails, the connection is only slower.
            drop(bound_unsent(&self.stream, 0));
        }
        Poll::Ready(Ok(bytes))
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

#[cfg(test)]
mod tests {
    use super::*;

    const CALLER: Deadlines = Deadlines { unread: IDLE_DEADLINE, silent: Some(Duration::from_secs(10)) };

    /// How long a connection lasts on which `happens` between any two checks, if under an hour.
    fn lifetime_s(deadlines: Deadlines, happens: fn(&mut Progress)) -> Option<u64> {
        let mut progress = Progress::default();
        let mut times = (1..).map(|checks| (deadlines.check_interval() * checks).as_secs()).take_while(|it| *it < 3600);
        times.find(|_| {
            happens(&mut progress);
            progress.check(deadlines);
            progress.verdict(deadlines).is_err()
        })
    }

    #[test]
    fn only_an_answer_or_a_moving_backlog_is_a_sign_of_life() {
        assert_eq!(lifetime_s(CALLER, |it| it.heard = true), None);
        assert_eq!(lifetime_s(CALLER, |it| (it.written_bytes, it.blocked) = (1, true)), None);
        assert_eq!(lifetime_s(CALLER, |it| it.written_bytes = 1), Some(10));
        assert_eq!(lifetime_s(CALLER, |it| it.blocked = true), Some(10));
    }

    #[test]
    fn talking_does_not_excuse_a_peer_that_never_reads() {
        assert_eq!(lifetime_s(CALLER, |it| (it.heard, it.blocked) = (true, true)), Some(61));
    }

    #[test]
    fn a_peer_that_is_not_pinged_may_wait_in_silence() {
        assert_eq!(lifetime_s(Deadlines { silent: None, ..CALLER }, |_| {}), None);
    }
}
