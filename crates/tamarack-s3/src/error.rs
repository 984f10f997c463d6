//! The coordinator's failures as S3's error codes.

use s3s::{S3Error, S3ErrorCode};
use tamarack_rpc::error::{ErrorKind, Failure};

/// Lets `?` take either kind of error.
#[derive(Debug)]
pub(crate) struct Error(S3Error);

pub(crate) type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub(crate) fn code(&self) -> &S3ErrorCode {
        self.0.code()
    }
}

impl From<S3Error> for Error {
    fn from(error: S3Error) -> Self {
        Self(error)
    }
}

impl From<Error> for S3Error {
    fn from(error: Error) -> Self {
        error.0
    }
}

impl From<Failure> for Error {
    fn from(Failure { kind, message }: Failure) -> Self {
        let code = match kind {
            ErrorKind::Invalid => S3ErrorCode::InvalidArgument,
            ErrorKind::NoSuchBucket => S3ErrorCode::NoSuchBucket,
            ErrorKind::NoSuchKey => S3ErrorCode::NoSuchKey,
            ErrorKind::NotFound => S3ErrorCode::NoSuchUpload,
            ErrorKind::BucketExists => S3ErrorCode::BucketAlreadyOwnedByYou,
            ErrorKind::BucketNotEmpty => S3ErrorCode::BucketNotEmpty,
            ErrorKind::InvalidRange => S3ErrorCode::InvalidRange,
            ErrorKind::ConditionFailed => S3ErrorCode::PreconditionFailed,
            ErrorKind::BadUpload => S3ErrorCode::IncompleteBody,
            ErrorKind::Unavailable => S3ErrorCode::ServiceUnavailable,
            ErrorKind::Overloaded => S3ErrorCode::SlowDown,
            ErrorKind::Unauthenticated | ErrorKind::Denied => S3ErrorCode::AccessDenied,
            ErrorKind::NoSpace => S3ErrorCode::Custom("InsufficientStorage".into()),
            ErrorKind::OutcomeUnknown | ErrorKind::Internal | ErrorKind::Unspecified => S3ErrorCode::InternalError,
        };
        let mut error = S3Error::with_message(code, message);
        if kind == ErrorKind::NoSpace {
            error.set_status_code(http::StatusCode::INSUFFICIENT_STORAGE);
        }
        Self(error)
    }
}
