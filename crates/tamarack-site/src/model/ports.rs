//! The ports that daemons listen on.

/// A coordinator's gRPC port, unless it is given another.
pub const DEFAULT_PORT: u16 = 7420;
/// The same for a relayer.
pub const RELAYER_PORT: u16 = 7430;

/// A coordinator's four ports, which follow each other. This holds the first.
#[derive(Debug, Clone, Copy)]
pub struct Ports(pub u16);

impl Ports {
    pub(crate) const COUNT: u16 = 4;

    /// For the SDK, the command line and the other daemons.
    pub fn grpc(self) -> u16 {
        self.0
    }

    /// For S3 clients.
    pub fn s3(self) -> u16 {
        self.0 + 1
    }

    /// For browsers.
    pub fn dashboard(self) -> u16 {
        self.0 + 2
    }

    /// For Prometheus.
    pub fn metrics(self) -> u16 {
        self.0 + 3
    }
}
