//! Who is calling: the client's address, and whether it used TLS. Policies, the audit log and the URLs that are returned all
//! take that from here, for S3 and gRPC alike.
//!
//! A proxy says these things in headers, which anyone can write. So they count only from a proxy that the operator has
//! named, and whatever cannot be established is unknown rather than guessed.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use http::uri::Authority;
use http::{HeaderMap, Version, header};
use ipnet::IpNet;

/// Besides `x-forwarded-*`, these show that a request has come through a proxy.
const PROXY_HEADERS: [&str; 5] = ["forwarded", "via", "x-real-ip", "true-client-ip", "cf-connecting-ip"];

/// Where a request came from.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Connection {
    /// The client's, if that is known.
    pub address: Option<IpAddr>,
    /// The client is known to have used TLS.
    pub is_secure: bool,
    /// It may carry a client's own key: it has used TLS, or has stayed on this machine, or a trusted proxy has passed it
    /// on without saying that it came in clear.
    pub is_private: bool,
    /// The proxy that passed it on, if one did.
    pub proxy: Option<IpAddr>,
}

/// The scheme and host under which the client has reached this port, such as `https://store.example.com`.
#[derive(Debug, Clone, Default)]
pub struct BaseUrl(pub String);

/// The other end of a socket.
#[derive(Debug, Clone, Copy)]
pub struct Hop {
    /// Its address.
    pub address: Option<IpAddr>,
    /// It speaks TLS.
    pub is_secure: bool,
    /// Its version of HTTP.
    pub version: Version,
}

/// The proxies whose headers count.
#[derive(Debug, Clone, Default)]
pub struct Proxies(Arc<[IpNet]>);

/// Reads an address, or a network such as `10.0.0.0/8`.
pub fn parse_network(text: &str) -> Result<IpNet, String> {
    let text = text.trim();
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(|it| it.to_canonical().into()));
    network.map_err(|_| format!("{text:?} is not an IP address, or a network such as 10.0.0.0/8"))
}

/// The items of all of a header's lines, in order.
fn items<'a>(headers: &'a HeaderMap, name: &str) -> Vec<&'a str> {
    let lines = headers.get_all(name).iter().map(|line| line.to_str().unwrap_or("unknown"));
    lines.flat_map(|line| line.split(',')).map(str::trim).collect()
}

/// One parameter of each item of `Forwarded`. An item that lacks it gives an empty text.
fn forwarded<'a>(headers: &'a HeaderMap, parameter: &str) -> Vec<&'a str> {
    let value = |item: &'a str| {
        let mut pairs = item.split(';').filter_map(|pair| pair.trim().split_once('='));
        pairs.find(|(name, _)| name.eq_ignore_ascii_case(parameter)).map_or("", |(_, value)| value.trim_matches('"'))
    };
    items(headers, "forwarded").into_iter().map(value).collect()
}

fn parse_address(text: &str) -> Option<IpAddr> {
    let bare = text.trim_matches(['[', ']']).parse::<IpAddr>();
    bare.or_else(|_| text.parse::<SocketAddr>().map(|it| it.ip())).ok().map(|it| it.to_canonical())
}

fn is_loopback(address: Option<IpAddr>) -> bool {
    address.is_some_and(|it| it.is_loopback())
}

/// What a proxy says of the client's TLS, if anything. One hop in clear is enough to give a request away.
fn reported_tls(headers: &HeaderMap) -> Option<bool> {
    let mut schemes = [items(headers, "x-forwarded-proto"), forwarded(headers, "proto")].concat();
    schemes.retain(|it| !it.is_empty());
    (!schemes.is_empty()).then(|| schemes.iter().all(|it| it.eq_ignore_ascii_case("https")))
}

impl Proxies {
    /// Those in these networks.
    pub fn new(networks: &[IpNet]) -> Self {
        Self(networks.into())
    }

    fn trusts(&self, address: Option<IpAddr>) -> bool {
        address.is_some_and(|address| self.0.iter().any(|it| it.contains(&address.to_canonical())))
    }

    /// Each proxy adds the address that it saw to the end of a list. So the last that is no trusted proxy's is the
    /// client's, and all before it are only the client's word.
    fn client_in(&self, list: &[&str]) -> Option<IpAddr> {
        let addresses = list.iter().map(|it| parse_address(it));
        addresses.clone().rfind(|it| !self.trusts(*it)).unwrap_or_else(|| addresses.clone().next().flatten())
    }

    /// A proxy sets some of these headers, and passes the others on as the client wrote them. They must therefore agree.
    fn reported_address(&self, headers: &HeaderMap) -> Option<IpAddr> {
        let lists = [items(headers, "x-forwarded-for"), forwarded(headers, "for"), items(headers, "x-real-ip")];
        let mut clients = lists.iter().filter(|it| !it.is_empty()).map(|list| self.client_in(list));
        let first = clients.next()?;
        first.filter(|_| clients.all(|other| other == first))
    }

    /// Where the request with these `headers` came from.
    pub fn connection(&self, hop: Hop, headers: &HeaderMap) -> Connection {
        let peer = hop.address.map(|it| it.to_canonical());
        if self.trusts(peer) {
            let (address, tls) = (self.reported_address(headers), reported_tls(headers));
            let is_private = tls != Some(false) || is_loopback(address);
            return Connection { address, is_secure: tls == Some(true), is_private, proxy: peer };
        }
        let is_a_proxys = |name: &str| name.starts_with("x-forwarded-") || PROXY_HEADERS.contains(&name);
        // nginx adds no header unless it is told to, but it then speaks HTTP/1.0, which no client of S3 does.
        if hop.version == Version::HTTP_10 || headers.keys().any(|name| is_a_proxys(name.as_str())) {
            return Connection { address: None, is_secure: false, is_private: false, proxy: peer };
        }
        Connection {
            address: peer,
            is_secure: hop.is_secure,
            is_private: hop.is_secure || is_loopback(peer),
            proxy: None,
        }
    }

    /// Where that request's client sent it.
    pub fn base_url(&self, hop: Hop, headers: &HeaderMap) -> BaseUrl {
        let reported = Some(headers).filter(|_| self.trusts(hop.address));
        let scheme = if reported.and_then(reported_tls).unwrap_or(hop.is_secure) { "https" } else { "http" };
        let reported_hosts = reported.map(|it| [items(it, "x-forwarded-host"), forwarded(it, "host")].concat());
        let mut hosts = reported_hosts.into_iter().flatten().chain(items(headers, header::HOST.as_str()));
        BaseUrl(format!("{scheme}://{}", hosts.find(|it| it.parse::<Authority>().is_ok()).unwrap_or_default()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seen(peer: &str, lines: &str) -> (Option<String>, bool) {
        let proxies = Proxies::new(&[parse_network("10.0.0.0/24").unwrap()]);
        let header = |(name, value): (&str, &str)| (name.parse().unwrap(), value.parse().unwrap());
        let headers = lines.lines().filter_map(|it| it.split_once(": ")).map(header).collect();
        let hop = Hop { address: peer.parse().ok(), is_secure: true, version: Version::HTTP_11 };
        let connection = proxies.connection(hop, &headers);
        (connection.address.map(|it| it.to_string()), connection.is_secure)
    }

    #[test]
    fn only_a_trusted_proxy_is_believed_and_only_about_what_it_saw_itself() {
        for (peer, lines, address, is_secure) in [
            ("192.0.2.1", "", Some("192.0.2.1"), true),
            ("192.0.2.1", "x-forwarded-for: 192.0.2.9\nx-forwarded-proto: https", None, false),
            ("192.0.2.1", "via: 1.1 cache", None, false),
            ("10.0.0.1", "", None, false),
            ("::ffff:10.0.0.1", "x-forwarded-for: 192.0.2.9\nx-forwarded-proto: https", Some("192.0.2.9"), true),
            ("10.0.0.1", "x-forwarded-for: 198.51.100.1, 192.0.2.9:4711, 10.0.0.2", Some("192.0.2.9"), false),
            ("10.0.0.1", "x-forwarded-for: 198.51.100.1\nx-forwarded-for: 192.0.2.9", Some("192.0.2.9"), false),
            ("10.0.0.1", "x-forwarded-for: 198.51.100.1, unknown", None, false),
            ("10.0.0.1", "x-forwarded-for: 10.0.0.7\nx-forwarded-proto: https, http", Some("10.0.0.7"), false),
            ("10.0.0.1", "forwarded: for=\"[2001:db8::1]:4711\";proto=https", Some("2001:db8::1"), true),
            ("10.0.0.1", "x-real-ip: 192.0.2.9\nx-forwarded-for: 198.51.100.1", None, false),
            ("10.0.0.1", "x-forwarded-for: 192.0.2.9\nforwarded: for=198.51.100.1", None, false),
        ] {
            assert_eq!(seen(peer, lines), (address.map(str::to_owned), is_secure), "{peer} {lines:?}");
        }
    }
}
