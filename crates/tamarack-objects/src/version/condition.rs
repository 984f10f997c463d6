//! The conditions that a request may put on a key.

use tamarack_rpc::error::ErrorKind;

use crate::Result;
use crate::version::object::Object;

/// What must be true of a key for a request to go ahead. A write checks it in its own commit.
#[derive(Debug, Clone, Default)]
pub enum Condition {
    /// Nothing.
    #[default]
    Always,
    /// It does not exist.
    Absent,
    /// It has this version.
    Version(String),
    /// It exists, and has this ETag if one is given.
    Etag(Option<String>),
    /// It does not exist, or has another ETag than this.
    OtherEtag(String),
    /// Each of these.
    All(Vec<Condition>),
}

impl Condition {
    /// One that holds if both do.
    pub fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::Always, only) | (only, Self::Always) => only,
            (one, other) => Self::All(vec![one, other]),
        }
    }

    pub(crate) fn compares_etags(&self) -> bool {
        match self {
            Self::Etag(Some(_)) | Self::OtherEtag(_) => true,
            Self::All(conditions) => conditions.iter().any(Self::compares_etags),
            _ => false,
        }
    }

    /// Fails unless it holds for `current`, the object at `key` if there is one.
    pub fn check(&self, key: &str, current: Option<&Object>) -> Result<()> {
        let failed = |why: &str| Err(ErrorKind::ConditionFailed.because(format!("{key:?} {why}")));
        match (self, current) {
            (Self::Absent, Some(_)) => failed("already exists"),
            (Self::Version(_), None) => failed("does not exist"),
            (Self::Version(version), Some(object)) if *version != object.version() => failed("has another version now"),
            (Self::Etag(_), None) => Err(ErrorKind::NoSuchKey.because(format!("there is no key {key:?}"))),
            (Self::Etag(Some(etag)), Some(object)) if *etag != object.etag() => failed("has another ETag"),
            (Self::OtherEtag(etag), Some(object)) if *etag == object.etag() => failed("has that ETag"),
            (Self::All(conditions), _) => conditions.iter().try_for_each(|it| it.check(key, current)),
            _ => Ok(()),
        }
    }
}
