//! Bytes on their way into an upload, from a request's body or from another object. Every digest
//! is checked before the commit.

use std::ops::Range;

use futures::stream::{BoxStream, StreamExt, TryStreamExt};
use s3s::crypto::{Checksum, Md5};
use s3s::dto::{CopySource, StreamingBlob};
use s3s::{S3Error, S3Request, s3_error};
use tamarack_objects::{Condition, Download, Store, Upload};
use tamarack_rpc::api::Access;
use tamarack_rpc::store::Attributes;

use crate::admission::admitted;
use crate::attributes::check_version;
use crate::checksum::{Algorithm, only_value};
use crate::conditions::check_copy_source;
use crate::digests::Digests;
use crate::error::{Error, Result, broken_body};
use crate::headers::text;

pub(crate) struct Intake {
    chunks: BoxStream<'static, Result<bytes::Bytes>>,
    size: u64,
}

/// `s3s` boxes the errors of the body that it was given.
fn unbox(error: s3s::StdError) -> Error {
    error.downcast::<S3Error>().map_or_else(|other| broken_body(std::io::Error::other(other)), |error| *error).into()
}

pub(crate) async fn open_source<T>(store: &Store, request: &S3Request<T>, source: &CopySource) -> Result<Download> {
    let CopySource::Bucket { bucket, key, version_id } = source else {
        return Err(s3_error!(NotImplemented, "Access points are not supported.").into());
    };
    admitted(request)?.caller.require(Access::Read, bucket)?;
    check_version(version_id.as_deref())?;
    let download = store.downloads.open(bucket, key, admitted(request)?.id).await?;
    check_copy_source(&request.headers, &download.object)?;
    Ok(download)
}

impl Intake {
    pub(crate) fn of_body(body: Option<StreamingBlob>, headers: &http::HeaderMap) -> Result<Self> {
        let size = text(headers, "content-length").and_then(|size| size.parse().ok());
        let size = size.ok_or_else(|| s3_error!(MissingContentLength))?;
        if size > tamarack_rpc::limits::OBJECT_BYTES {
            return Err(s3_error!(EntityTooLarge, "An object can be at most 5 TiB.").into());
        }
        Ok(Self { chunks: futures::stream::iter(body).flatten().map_err(unbox).boxed(), size })
    }

    pub(crate) fn of_copy(source: &Download, bytes: Range<u64>) -> Self {
        Self { size: bytes.end - bytes.start, chunks: source.read_lazily(bytes).map_err(Error::from).boxed() }
    }

    /// Stores the bytes, and adds their ETag and checksum to `attributes`. The caller commits.
    pub(crate) async fn store<T>(
        mut self,
        store: &Store,
        request: &S3Request<T>,
        place: (&str, &str),
        (attributes, condition): (&mut Attributes, &Condition),
    ) -> Result<Upload> {
        let headers = &request.headers;
        let digests = Digests::of(headers)?;
        let algorithm = Algorithm::of_request(headers)?.or(Algorithm::named(&attributes.checksum_algorithm));

        let mut upload =
            store.uploads.start(place, Some(self.size), (attributes, condition), admitted(request)?.id).await?;
        let (mut md5, mut hasher) = (Md5::new(), algorithm.map(Algorithm::hasher).unwrap_or_default());
        while let Some(chunk) = upload.wait_for(self.chunks.try_next()).await? {
            md5.update(&chunk);
            hasher.update(&chunk);
            upload.write(&chunk).await?;
        }

        let md5 = md5.finalize();
        attributes.etag = hex::encode(md5);
        attributes.checksum = only_value(hasher.finalize()).unwrap_or_default();
        attributes.checksum_algorithm = algorithm.map_or("", Algorithm::name).to_owned();
        digests.check(&md5, algorithm.zip(Some(&*attributes.checksum)), &admitted(request)?.trailers)?;
        Ok(upload)
    }
}
