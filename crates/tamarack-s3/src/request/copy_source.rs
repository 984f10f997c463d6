//! The object that `x-amz-copy-source` names.

use http::HeaderMap;
use percent_encoding::percent_decode_str;
use tamarack_objects::ObjectName;
use tamarack_rpc::limits::KEY_BYTES;

use crate::protocol::error::{Result, s3_error};
use crate::protocol::headers::{given, invalid, missing};
use crate::protocol::names::is_bucket_name;

const HEADER: &str = "x-amz-copy-source";

pub(crate) struct CopySource {
    pub(crate) bucket: String,
    pub(crate) key: String,
    pub(crate) version: Option<String>,
}

impl CopySource {
    /// From `BUCKET/KEY`, which is percent-encoded, may begin with a slash, and may end in `?versionId=ID`.
    pub(crate) fn of(headers: &HeaderMap) -> Result<Self> {
        let header = given(headers, HEADER).ok_or_else(|| missing(HEADER))?;
        let malformed = || invalid(headers, HEADER);
        let decode = |text| percent_decode_str(text).decode_utf8().map(String::from).map_err(|_| malformed());
        let (path, version) = match header.split_once("?versionId=") {
            Some((path, version)) => (decode(path)?, Some(decode(version)?)),
            None => (decode(header)?, None),
        };
        let path = path.strip_prefix('/').unwrap_or(&path);
        if path.starts_with("arn:") && path.contains("/object/") {
            return Err(s3_error!(NotImplemented, "Access points are not supported."));
        }
        match path.split_once('/') {
            Some((bucket, key)) if is_bucket_name(bucket) && key.len() <= KEY_BYTES => {
                Ok(Self { bucket: bucket.to_owned(), key: key.to_owned(), version })
            }
            _ => Err(malformed()),
        }
    }

    pub(crate) fn name(&self) -> ObjectName<'_> {
        ObjectName { bucket: &self.bucket, key: &self.key }
    }
}
