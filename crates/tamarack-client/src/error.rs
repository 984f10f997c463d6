use std::io;
use std::path::Path;

use tamarack_api::error::{self as wire, describe};
use tamarack_api::trust::Distrust;
use tonic::{Code, Status};

/// Why a call failed, for programs to match on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The request or the client's settings are malformed, or over a limit.
    Invalid,
    /// The bucket does not exist.
    NoSuchBucket,
    /// The key, or that version of it, does not exist.
    NoSuchKey,
    /// No such node, rack or access key.
    NotFound,
    /// The bucket already exists.
    BucketExists,
    /// The bucket still has objects.
    BucketNotEmpty,
    /// The range starts at or past the end of the object.
    InvalidRange,
    /// The request's condition does not hold.
    ConditionFailed,
    /// The upload broke off or did not match its checksum. Nothing was stored.
    BadUpload,
    /// The bytes received do not match the object's checksum.
    Corrupt,
    /// No coordinator answered. Nothing changed.
    Unreachable,
    /// Too much of the cluster is down. Nothing changed.
    Unavailable,
    /// The coordinator is at a limit. Nothing changed.
    Overloaded,
    /// The write may or may not have taken effect, and no coordinator could say which. Read the key to find out.
    OutcomeUnknown,
    /// The cluster is full.
    NoSpace,
    /// The access key is missing, wrong or revoked.
    Unauthenticated,
    /// The access key does not allow this.
    Denied,
    /// A local file or stream failed.
    Io,
    /// The coordinator met a fault of its own.
    Internal,
    /// The version is under retention or a legal hold.
    Locked,
}

/// A failed call. It prints a message for people.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    is_distrust: bool,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), is_distrust: false }
    }

    /// What kind of failure it is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Whether a coordinator did answer, with a certificate that is not to be believed.
    #[doc(hidden)]
    pub fn is_distrust(&self) -> bool {
        self.is_distrust
    }

    /// Whether nothing changed, and the same call may succeed later.
    pub fn is_retryable(&self) -> bool {
        matches!(self.kind, ErrorKind::Unreachable | ErrorKind::Unavailable | ErrorKind::Overloaded)
    }

    /// For a call that may be made twice, an unknown outcome is only a reason to make it again.
    pub(crate) fn of_repeatable_call(self) -> Self {
        if self.kind == ErrorKind::OutcomeUnknown { Self { kind: ErrorKind::Unavailable, ..self } } else { self }
    }

    pub(crate) fn file(action: &str, path: &Path) -> impl Fn(io::Error) -> Self + use<> {
        let what = format!("cannot {action} {}", path.display());
        move |error| Self::new(ErrorKind::Io, format!("{what}: {error}"))
    }

    /// `may_have_applied` says whether a write had been sent whole before the call failed.
    pub(crate) fn from_status(status: &Status, endpoint: &str, may_have_applied: bool) -> Self {
        let Some(kind) = wire::ErrorKind::of(status) else {
            let causes = || std::iter::successors(std::error::Error::source(status), |cause| cause.source());
            if let Some(distrust) = causes().find(|cause| cause.is::<Distrust>()) {
                let message = format!("cannot trust the coordinator at {endpoint}: {distrust}");
                return Self { is_distrust: true, ..Self::new(ErrorKind::Unreachable, message) };
            }
            let (connected, cause) = (!causes().any(|cause| cause.is::<tonic::ConnectError>()), describe(status));
            return match status.code() {
                Code::OutOfRange | Code::Unimplemented => {
                    Self::new(ErrorKind::Invalid, format!("{endpoint} refused the call: {cause}"))
                }
                _ if connected && may_have_applied => Self::new(
                    ErrorKind::OutcomeUnknown,
                    format!("lost the coordinator at {endpoint}, so the change may or may not have been made: {cause}"),
                ),
                _ => Self::new(ErrorKind::Unreachable, format!("cannot reach the coordinator at {endpoint}: {cause}")),
            };
        };
        let kind = match kind {
            wire::ErrorKind::Invalid => ErrorKind::Invalid,
            wire::ErrorKind::NoSuchBucket => ErrorKind::NoSuchBucket,
            wire::ErrorKind::NoSuchKey => ErrorKind::NoSuchKey,
            wire::ErrorKind::NotFound => ErrorKind::NotFound,
            wire::ErrorKind::BucketExists => ErrorKind::BucketExists,
            wire::ErrorKind::BucketNotEmpty => ErrorKind::BucketNotEmpty,
            wire::ErrorKind::InvalidRange => ErrorKind::InvalidRange,
            wire::ErrorKind::ConditionFailed => ErrorKind::ConditionFailed,
            wire::ErrorKind::BadUpload => ErrorKind::BadUpload,
            wire::ErrorKind::Unavailable => ErrorKind::Unavailable,
            wire::ErrorKind::Overloaded => ErrorKind::Overloaded,
            wire::ErrorKind::OutcomeUnknown => ErrorKind::OutcomeUnknown,
            wire::ErrorKind::NoSpace => ErrorKind::NoSpace,
            wire::ErrorKind::Unauthenticated => ErrorKind::Unauthenticated,
            wire::ErrorKind::Denied => ErrorKind::Denied,
            wire::ErrorKind::Locked => ErrorKind::Locked,
            wire::ErrorKind::Internal | wire::ErrorKind::Unspecified => ErrorKind::Internal,
        };
        Self::new(kind, status.message())
    }
}
