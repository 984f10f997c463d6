//! Who a daemon is, as its certificate says it.
//!
//! The first DNS name of a certificate is `NAME.RACK.ROLE.tamarack`. The second is the name that
//! callers check: a node's own, or the one shared by a rack's relayers or by all coordinators.

use rustls::pki_types::CertificateDer;

/// What stands for a coordinator's rack.
pub const COORDINATOR: &str = "coordinator";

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

    /// The holder that a certificate names. It proves nothing until TLS has verified it.
    pub fn of_certificate(certificate: &CertificateDer<'_>) -> Option<Self> {
        let certificate = webpki::EndEntityCert::try_from(certificate).ok()?;
        let labels: Vec<&str> = certificate.valid_dns_names().next()?.split('.').collect();
        let [name, rack, role, "tamarack"] = labels[..] else { return None };
        let role = [Role::Node, Role::Relayer, Role::Coordinator].into_iter().find(|it| it.word() == role)?;
        Some(Self::new(role, rack, name))
    }
}
