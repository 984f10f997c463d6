//! Where a machine listens, and where the others reach it.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};

use anyhow::{Result, ensure};

use crate::model::DEFAULT_PORT;
use crate::model::values::domain;

/// Whether `HOST:PORT` can be reached only from this computer.
pub fn is_loopback(address: &str) -> bool {
    address.parse::<SocketAddr>().is_ok_and(|it| it.ip().is_loopback()) || address.starts_with("localhost:")
}

/// A machine's addresses.
pub struct Reach {
    /// Its first port.
    pub listen: SocketAddr,
    /// What others call it, as it is written before a port.
    pub host: String,
    /// Every name and address under which clients may reach it.
    pub names: Vec<String>,
}

impl Reach {
    /// The last port is this far after the first.
    pub const LAST_PORT: u16 = 9;

    /// A machine that is told neither listens on loopback, unless its `peers` are on other computers.
    pub fn new<'a>(
        listen: Option<SocketAddr>,
        advertise: Option<&str>,
        mut peers: impl Iterator<Item = &'a String>,
    ) -> Result<Self> {
        let remote = peers.find(|address| !is_loopback(address));
        let usual = if remote.is_some() || advertise.is_some() { Ipv4Addr::UNSPECIFIED } else { Ipv4Addr::LOCALHOST };
        let listen = listen.unwrap_or((usual, DEFAULT_PORT).into());
        let last = u16::MAX - Self::LAST_PORT;
        ensure!((1..=last).contains(&listen.port()), "--listen needs a port from 1 to {last}, since others follow it");
        if let Some(remote) = remote.filter(|_| listen.ip().is_loopback()) {
            anyhow::bail!("the machine at {remote} cannot reach {listen}; give --listen 0.0.0.0:{}", listen.port());
        }
        let mut addresses = vec![listen.ip()];
        if listen.ip().is_unspecified() {
            let interfaces =
                if_addrs::get_if_addrs()?.into_iter().filter(|it| !it.is_loopback() && !it.is_link_local());
            let own = interfaces.map(|it| it.ip()).filter(|ip| ip.is_ipv4() || listen.is_ipv6());
            addresses = remote
                .and_then(|it| route_to(it, listen.ip()))
                .into_iter()
                .chain(own)
                .chain([Ipv4Addr::LOCALHOST.into()])
                .collect();
        }
        let first = if addresses[0].is_ipv6() { format!("[{}]", addresses[0]) } else { addresses[0].to_string() };
        let computer = domain(&rustix::system::uname().nodename().to_string_lossy()).ok();
        let names =
            advertise.map(str::to_owned).into_iter().chain(addresses.iter().map(IpAddr::to_string)).chain(computer);
        Ok(Self { listen, host: advertise.map_or(first, str::to_owned), names: names.collect() })
    }
}

/// This computer's address on the way to `peer`. Connecting a UDP socket sends nothing.
fn route_to(peer: &str, any: IpAddr) -> Option<IpAddr> {
    let socket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect(peer).and_then(|()| socket.local_addr()).ok().map(|it| it.ip().to_canonical())
}
