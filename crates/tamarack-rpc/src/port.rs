//! A listening port, which takes only as many connections as the process has files to spare.
//!
//! Every connection is an open file. Without a bound, idle clients could leave none for the
//! database or for calls to other daemons. Each port has a share of its own, so that a crowd at one
//! cannot shut the others.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use tamarack_api::watchdog::IDLE_DEADLINE;

/// Set aside before the shares are worked out, for what even an idle daemon keeps open.
const RESERVED_FILES: u64 = 64;
/// Connections that may wait in the kernel, where they cost the process no file.
const BACKLOG: u32 = 4096;
/// A failed accept would fail again at once.
const ACCEPT_REST: Duration = Duration::from_millis(100);
const LOG_INTERVAL: Duration = Duration::from_secs(60);
/// How long a port counts as crowded after a connection last waited.
const CROWDED_FOR: Duration = Duration::from_secs(5);

/// For each port of this process, when a connection last waited there, and why.
static WAITS: Mutex<BTreeMap<SocketAddr, (Instant, String)>> = Mutex::new(BTreeMap::new());

/// Names each port of this process at which connections are waiting, or just were, and its limit.
pub fn crowding() -> Option<String> {
    let waits = WAITS.lock();
    let recent = waits.values().filter(|(when, _)| when.elapsed() < CROWDED_FOR);
    recent.map(|(_, why)| why.clone()).reduce(|all, why| format!("{all}; {why}"))
}

/// What a port serves, which decides its share.
#[derive(Debug, Clone, Copy)]
pub enum Protocol {
    /// Clients and other daemons.
    Grpc,
    /// Applications.
    S3,
    /// Browsers.
    Dashboard,
    /// Prometheus.
    Metrics,
}

impl Protocol {
    /// As messages have it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Grpc => "gRPC",
            Self::S3 => "S3",
            Self::Dashboard => "dashboard",
            Self::Metrics => "metrics",
        }
    }

    /// The connections that a port takes when the process may open `files`. A coordinator with all
    /// four of its ports full still has over a third of them left.
    fn share(self, files: u64) -> usize {
        let (divisor, most) = match self {
            Self::Grpc => (4, 16_384),
            Self::S3 => (3, 1024),
            Self::Dashboard => (32, 1024),
            Self::Metrics => (32, 64),
        };
        (files.saturating_sub(RESERVED_FILES) / divisor).clamp(1, most) as usize
    }
}

/// A bound port.
#[derive(Debug)]
pub struct Port {
    listener: TcpListener,
    address: SocketAddr,
    protocol: Protocol,
    files: u64,
    places: Arc<Semaphore>,
    logged: Option<Instant>,
    /// How long one of its connections may make no progress.
    pub(crate) idle_deadline: Duration,
}

impl Port {
    /// Binds `address`, with an error that says what to do if that fails.
    pub fn bind(address: SocketAddr, protocol: Protocol) -> io::Result<Self> {
        Self::bind_within(address, protocol, getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX))
    }

    pub(crate) fn bind_within(address: SocketAddr, protocol: Protocol, files: u64) -> io::Result<Self> {
        let listener = listen(address).map_err(|error| {
            let (port, ip) = (address.port(), address.ip());
            let message = match error.kind() {
                io::ErrorKind::AddrInUse => {
                    format!("port {port} is in use on {ip}; stop what is using it or choose another")
                }
                _ => format!("cannot listen on {address}: {error}"),
            };
            io::Error::new(error.kind(), message)
        })?;
        let (address, places) = (listener.local_addr()?, Arc::new(Semaphore::new(protocol.share(files))));
        Ok(Self { listener, address, protocol, files, places, logged: None, idle_deadline: IDLE_DEADLINE })
    }

    /// The address that it is bound to.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The next connection, and its place, which must be kept until the connection is closed.
    pub(crate) async fn accept(&mut self) -> (TcpStream, OwnedSemaphorePermit) {
        // The connection comes before its place, since only then is it known that somebody waits.
        let stream = loop {
            match self.listener.accept().await {
                Ok((stream, _)) => break stream,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    let files = self.files;
                    self.report(&format!("cannot accept them: {error}; the limit on open files is {files}"));
                    tokio::time::sleep(ACCEPT_REST).await;
                }
            }
        };
        if let Ok(place) = Arc::clone(&self.places).try_acquire_owned() {
            return (stream, place);
        }
        loop {
            self.report(&self.why_full());
            if let Ok(Ok(place)) = tokio::time::timeout(CROWDED_FOR / 5, Arc::clone(&self.places).acquire_owned()).await
            {
                return (stream, place);
            }
        }
    }

    fn why_full(&self) -> String {
        let (files, places) = (self.files, self.protocol.share(self.files));
        if places == self.protocol.share(u64::MAX) {
            return format!("has reached its limit of {places} connections");
        }
        format!(
            "takes {places} at once under the limit of {files} open files; raise that with `ulimit -n` or LimitNOFILE"
        )
    }

    fn report(&mut self, why: &str) {
        let (name, address, now) = (self.protocol.name(), self.address, Instant::now());
        let sentence = format!("connections are waiting at the {name} port {address}, which {why}");
        if self.logged.is_none_or(|logged| now - logged >= LOG_INTERVAL) {
            self.logged = Some(now);
            tracing::warn!("{sentence}");
        }
        WAITS.lock().insert(address, (now, sentence));
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // Otherwise a restart would find the port held by the closed connections of the last run.
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn full_ports_leave_a_third_of_the_files() {
        for files in [64, 256, 1024, 10_240, 65_536, u64::MAX] {
            let ports = [Protocol::Grpc, Protocol::S3, Protocol::Dashboard, Protocol::Metrics];
            // Each port also holds its listener, and the first connection that waits.
            let taken: u64 = ports.iter().map(|port| port.share(files) as u64 + 2).sum();
            assert!(files - taken > files / 3, "{taken} of {files}");
        }
    }
}
