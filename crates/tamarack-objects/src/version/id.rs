//! The ids of versions.

use bytes::Bytes;
use tamarack_rpc::error::{ErrorKind, Failure};

use crate::Result;

/// How a client names one version of a key.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum VersionId {
    /// The one that was written while versioning was off or suspended.
    Null,
    /// The one with this `order` and `version` in its record.
    Exact(u64, Bytes),
}

impl VersionId {
    /// What S3 calls [`Self::Null`].
    pub const NULL: &str = "null";
}

/// Reads [`Object::version`](crate::Object::version), or `null`.
impl std::str::FromStr for VersionId {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self> {
        let bytes = hex::decode(text).unwrap_or_default();
        match (bytes.len(), bytes.split_first_chunk()) {
            _ if text == Self::NULL => Ok(Self::Null),
            (16, _) => Ok(Self::Exact(0, bytes.into())),
            (24, Some((order, version))) => Ok(Self::Exact(u64::from_be_bytes(*order), version.to_vec().into())),
            _ => Err(ErrorKind::Invalid.because(format!(
                "{:?} is not the id of a version: give one from a listing of versions, or null",
                text.chars().take(80).collect::<String>()
            ))),
        }
    }
}
