//! The error of the public API, and how it crosses gRPC.

use tonic::metadata::MetadataValue;
use tonic::{Code, Status};

pub use crate::v1::ErrorKind;

const KIND_HEADER: &str = "tamarack-error";

/// Why a client's request failed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    /// For programs.
    pub kind: ErrorKind,
    /// For people.
    pub message: String,
}

impl ErrorKind {
    /// A failure of this kind.
    pub fn because(self, message: impl Into<String>) -> Failure {
        Failure { kind: self, message: message.into() }
    }

    /// The kind that a coordinator gave a status. `None` if the status came from the transport.
    pub fn of(status: &Status) -> Option<Self> {
        let name = status.metadata().get(KIND_HEADER)?.to_str().ok()?;
        Some(Self::from_str_name(name).unwrap_or(Self::Internal))
    }

    fn code(self) -> Code {
        match self {
            Self::Invalid | Self::BadUpload => Code::InvalidArgument,
            Self::NoSuchBucket | Self::NoSuchKey | Self::NotFound => Code::NotFound,
            Self::BucketExists => Code::AlreadyExists,
            Self::BucketNotEmpty | Self::ConditionFailed | Self::Locked => Code::FailedPrecondition,
            Self::InvalidRange => Code::OutOfRange,
            Self::Unavailable => Code::Unavailable,
            Self::Overloaded | Self::NoSpace => Code::ResourceExhausted,
            Self::OutcomeUnknown => Code::Unknown,
            Self::Unauthenticated => Code::Unauthenticated,
            Self::Denied => Code::PermissionDenied,
            Self::Internal | Self::Unspecified => Code::Internal,
        }
    }
}

impl From<Failure> for Status {
    fn from(failure: Failure) -> Self {
        let mut status = Self::new(failure.kind.code(), failure.message);
        status.metadata_mut().insert(KIND_HEADER, MetadataValue::from_static(failure.kind.as_str_name()));
        status
    }
}

/// A status's message with its root cause, such as "Connection refused", which tonic leaves out.
pub fn describe(status: &Status) -> String {
    let causes = std::iter::successors(std::error::Error::source(status), |cause| cause.source());
    match causes.last().map(ToString::to_string) {
        Some(cause) if !status.message().contains(&cause) => format!("{}: {cause}", status.message()),
        _ => status.message().to_owned(),
    }
}
