//! Who a daemon is, as its certificate says it.
//!
//! The first DNS name of a certificate is `NAME.RACK.ROLE.tamarack`. The second is the name that
//! callers check: a node's own, or the one shared by a rack's relayers or by all coordinators.

use std::fmt;
use std::io;
use std::path::Path;

use tonic::transport::{Certificate, CertificateDer, ClientTlsConfig, ServerTlsConfig};

use crate::meter::COORDINATOR;

/// The file of a credentials directory that holds the cluster's certificate authority.
pub const AUTHORITY_FILE: &str = "ca.crt";

/// The name that callers require of a coordinator's certificate.
pub const COORDINATOR_SERVER_NAME: &str = "coordinator.tamarack";
/// A name in every daemon's certificate, for health checks.
pub const ANY_SERVER_NAME: &str = "any.tamarack";

/// The three kinds of daemon.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Role {
    /// Stores shards.
    Node,
    /// Fronts a rack.
    Relayer,
    /// Serves objects.
    Coordinator,
}

impl Role {
    /// The role's name, which is also its subcommand.
    pub fn word(self) -> &'static str {
        match self {
            Self::Node => "node",
            Self::Relayer => "relayer",
            Self::Coordinator => "coordinator",
        }
    }
}

/// One daemon.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Identity {
    /// What it does.
    pub role: Role,
    /// Its rack, or [`COORDINATOR`].
    pub rack: String,
    /// Its name, unique in the cluster.
    pub name: String,
}

/// Checks the name of a daemon or a rack, which must fit in a certificate and a file name.
pub fn check_name(name: &str) -> Result<(), String> {
    let allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
    let fits = (1..=63).contains(&name.len()) && !name.starts_with('-') && !name.ends_with('-');
    if fits && name.chars().all(allowed) {
        return Ok(());
    }
    Err(format!("{name:?} is not a valid name: use up to 63 lower-case letters, digits and inner hyphens"))
}

impl Identity {
    /// A daemon of a rack.
    pub fn new(role: Role, rack: &str, name: &str) -> Self {
        Self { role, rack: rack.to_owned(), name: name.to_owned() }
    }

    /// A coordinator.
    pub fn coordinator(name: &str) -> Self {
        Self::new(Role::Coordinator, COORDINATOR, name)
    }

    /// The first name in its certificate.
    pub fn full_name(&self) -> String {
        format!("{}.{}.{}.tamarack", self.name, self.rack, self.role.word())
    }

    /// The name that callers require of its certificate.
    pub fn server_name(&self) -> String {
        match self.role {
            Role::Node => self.full_name(),
            Role::Relayer => format!("{}.relayer.tamarack", self.rack),
            Role::Coordinator => COORDINATOR_SERVER_NAME.to_owned(),
        }
    }

    /// The holder of a certificate that TLS has already verified.
    pub(crate) fn of_certificate(certificate: &CertificateDer<'_>) -> Option<Self> {
        let certificate = webpki::EndEntityCert::try_from(certificate).ok()?;
        let labels: Vec<&str> = certificate.valid_dns_names().next()?.split('.').collect();
        let [name, rack, role, "tamarack"] = labels[..] else { return None };
        let role = [Role::Node, Role::Relayer, Role::Coordinator].into_iter().find(|it| it.word() == role)?;
        Some(Self::new(role, rack, name))
    }
}

/// A daemon's certificate and key, and the authority that it trusts.
#[derive(Clone)]
pub struct Credentials {
    authority: Certificate,
    certificate: Vec<u8>,
    key: Vec<u8>,
}

impl Credentials {
    /// Reads `ca.crt`, `NAME.crt` and `NAME.key` from `directory`.
    pub fn load(directory: &Path, name: &str) -> io::Result<Self> {
        let read = |file: &str| {
            let path = directory.join(file);
            let advice = "`tamarack certs` makes a cluster's certificates";
            let explain = |error| io::Error::other(format!("cannot read {}: {error}; {advice}", path.display()));
            std::fs::read(&path).map_err(explain)
        };
        let (certificate, key) = (read(&format!("{name}.crt"))?, read(&format!("{name}.key"))?);
        Ok(Self { authority: Certificate::from_pem(read(AUTHORITY_FILE)?), certificate, key })
    }

    /// The certificate and its key, as PEM.
    pub fn pem(&self) -> (&[u8], &[u8]) {
        (&self.certificate, &self.key)
    }

    fn own(&self) -> tonic::transport::Identity {
        tonic::transport::Identity::from_pem(&self.certificate, &self.key)
    }

    /// For calling `peer`.
    pub fn client(&self, peer: &Identity) -> ClientTlsConfig {
        let config = ClientTlsConfig::new().ca_certificate(self.authority.clone());
        config.identity(self.own()).domain_name(peer.server_name())
    }

    /// Callers without a certificate may connect, for health checks and with access keys. The
    /// guard decides what they may call.
    pub(crate) fn server(&self) -> ServerTlsConfig {
        let config = ServerTlsConfig::new().identity(self.own());
        config.client_ca_root(self.authority.clone()).client_auth_optional(true)
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Credentials(..)")
    }
}
