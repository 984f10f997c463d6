//! The id that follows a request through the logs.

use std::fmt;

/// The header in which a client names its request.
pub const REQUEST_ID_HEADER: &str = "x-request-id";

/// Names one client request in every daemon's log. 0 stands for background work.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct RequestId(pub u64);

impl fmt::Display for RequestId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}
