//! Failures as S3's error codes.

use std::{fmt, io};

use http::{HeaderMap, StatusCode};
use tamarack_rpc::error::{ErrorKind, Failure};

macro_rules! codes {
    ($($status:ident: $($code:ident)*;)*) => {
        /// What clients go by. Each is sent as it is spelled here.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub(crate) enum Code { $($($code,)*)* }

        impl Code {
            pub(crate) fn name(self) -> &'static str {
                match self { $($(Self::$code => stringify!($code),)*)* }
            }

            fn status(self) -> StatusCode {
                match self { $($(Self::$code)|* => StatusCode::$status,)* }
            }
        }
    };
}

codes! {
    BAD_REQUEST: AccessControlListNotSupported AuthorizationHeaderMalformed BadDigest BadRequest EntityTooLarge
        EntityTooSmall IncompleteBody InvalidArgument InvalidBucketName InvalidDigest
        InvalidEncryptionAlgorithmError InvalidPart InvalidPartOrder InvalidPolicyDocument
        InvalidRequest InvalidRetentionPeriod InvalidStorageClass InvalidTag InvalidURI
        KeyTooLongError MalformedPolicy MalformedPOSTRequest MalformedXML MaxMessageLengthExceeded
        MaxPostPreDataLengthExceededError MetadataTooLarge RequestTimeout XAmzContentSHA256Mismatch;
    FORBIDDEN: AccessDenied AccessForbidden InvalidAccessKeyId RequestTimeTooSkewed SignatureDoesNotMatch;
    NOT_FOUND: NoSuchBucket NoSuchBucketPolicy NoSuchCORSConfiguration NoSuchKey NoSuchLifecycleConfiguration
        NoSuchObjectLockConfiguration NoSuchPublicAccessBlockConfiguration NoSuchTagSet NoSuchUpload NoSuchVersion
        NoSuchWebsiteConfiguration ObjectLockConfigurationNotFoundError ReplicationConfigurationNotFoundError
        ServerSideEncryptionConfigurationNotFoundError;
    METHOD_NOT_ALLOWED: MethodNotAllowed;
    CONFLICT: BucketAlreadyOwnedByYou BucketNotEmpty InvalidBucketState OperationAborted;
    LENGTH_REQUIRED: MissingContentLength;
    PRECONDITION_FAILED: PreconditionFailed;
    RANGE_NOT_SATISFIABLE: InvalidRange;
    INTERNAL_SERVER_ERROR: InternalError;
    NOT_IMPLEMENTED: NotImplemented;
    SERVICE_UNAVAILABLE: ServiceUnavailable SlowDown;
    INSUFFICIENT_STORAGE: InsufficientStorage;
}

#[derive(Debug)]
pub(crate) struct Error {
    pub(crate) code: Code,
    pub(crate) status: StatusCode,
    pub(crate) message: String,
    /// For the answer. Boxed, since few errors have any and every `Result` would be as large.
    pub(crate) headers: Option<Box<HeaderMap>>,
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// An [`Error`] from the name of its [`Code`], and its message as `format!` takes it.
macro_rules! s3_error {
    ($code:ident, $($message:tt)+) => {
        $crate::protocol::error::Error::new($crate::protocol::error::Code::$code, format!($($message)+))
    };
}
pub(crate) use s3_error;

impl Error {
    pub(crate) fn new(code: Code, message: String) -> Self {
        Self { code, status: code.status(), message, headers: None }
    }

    pub(crate) fn with_headers(self, headers: HeaderMap) -> Self {
        Self { headers: Some(Box::new(headers)), ..self }
    }
}

/// Gives a failure of the kind `Invalid` the code that S3 has for its cause.
pub(crate) fn invalid_as(code: Code) -> impl Fn(Failure) -> Error {
    move |failure| match failure.kind {
        ErrorKind::Invalid => Error::new(code, failure.message),
        _ => failure.into(),
    }
}

pub(crate) fn broken_body(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::TimedOut => s3_error!(RequestTimeout, "The upload was idle for too long."),
        _ => s3_error!(IncompleteBody, "The body is broken, and nothing was stored: {error}"),
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}: {}", self.code.name(), self.message)
    }
}

impl std::error::Error for Error {}

impl From<Failure> for Error {
    fn from(Failure { kind, message }: Failure) -> Self {
        let code = match kind {
            ErrorKind::Invalid => Code::InvalidArgument,
            ErrorKind::NoSuchBucket => Code::NoSuchBucket,
            ErrorKind::NoSuchKey => Code::NoSuchKey,
            ErrorKind::NotFound => Code::NoSuchUpload,
            ErrorKind::BucketExists => Code::BucketAlreadyOwnedByYou,
            ErrorKind::BucketNotEmpty => Code::BucketNotEmpty,
            ErrorKind::InvalidRange => Code::InvalidRange,
            ErrorKind::ConditionFailed => Code::PreconditionFailed,
            ErrorKind::BadUpload => Code::IncompleteBody,
            ErrorKind::Unavailable => Code::ServiceUnavailable,
            ErrorKind::Overloaded => Code::SlowDown,
            ErrorKind::Unauthenticated | ErrorKind::Denied | ErrorKind::Locked => Code::AccessDenied,
            ErrorKind::NoSpace => Code::InsufficientStorage,
            ErrorKind::OutcomeUnknown | ErrorKind::Internal | ErrorKind::Unspecified => Code::InternalError,
        };
        Self::new(code, message)
    }
}
