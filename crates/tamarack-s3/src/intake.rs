//! Bytes on their way into an upload, from a request's body or from another object. Every digest
//! is checked before the commit.

use std::ops::Range;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use futures::stream::{BoxStream, StreamExt, TryStreamExt};
use s3s::crypto::{Checksum, Md5};
use s3s::dto::{CopySource, StreamingBlob};
use s3s::stream::ByteStream;
use s3s::{S3Error, S3Request, s3_error};
use tamarack_coordinator::Coordinator;
use tamarack_coordinator::objects::{Condition, Download, Upload};
use tamarack_rpc::api::Access;
use tamarack_rpc::store::Attributes;

use crate::attributes::check_version;
use crate::auth::{caller, request_id};
use crate::body::is_chunked;
use crate::checksum::{Algorithm, only_value};
use crate::conditions::check_copy_source;
use crate::error::{Error, Result};
use crate::gate::text;

pub(crate) struct Intake {
    chunks: BoxStream<'static, Result<bytes::Bytes>>,
    size: u64,
}

/// `s3s` reports these only as text.
fn broken_body(error: s3s::StdError) -> Error {
    let error: S3Error = match error.to_string() {
        text if text.contains("SignatureMismatch") => s3_error!(SignatureDoesNotMatch, "A chunk's signature is wrong."),
        text if text.contains("Sha256Mismatch") => {
            let code = s3s::S3ErrorCode::Custom("XAmzContentSHA256Mismatch".into());
            let mut error = S3Error::with_message(code, "The body does not match x-amz-content-sha256.");
            error.set_status_code(http::StatusCode::BAD_REQUEST);
            error
        }
        text if text.contains("timed out") => s3_error!(RequestTimeout, "The upload was idle for too long."),
        text => s3_error!(IncompleteBody, "The body is broken, and nothing was stored: {text}"),
    };
    error.into()
}

pub(crate) async fn open_source<T>(
    store: &Arc<Coordinator>,
    request: &S3Request<T>,
    source: &CopySource,
) -> Result<Download> {
    let CopySource::Bucket { bucket, key, version_id } = source else {
        return Err(s3_error!(NotImplemented, "Access points are not supported.").into());
    };
    caller(request)?.require(Access::Read, bucket)?;
    check_version(version_id.as_deref())?;
    let download = store.download(bucket, key, request_id(request)).await?;
    check_copy_source(&request.headers, &download.object)?;
    Ok(download)
}

impl Intake {
    pub(crate) fn of_body(body: Option<StreamingBlob>, headers: &http::HeaderMap) -> Result<Self> {
        let size = text(headers, if is_chunked(headers) { "x-amz-decoded-content-length" } else { "content-length" });
        let held = || {
            Some(body.as_ref()?.remaining_length().exact()? as u64)
                .filter(|_| headers.contains_key("transfer-encoding"))
        };
        let size =
            size.and_then(|size| size.parse().ok()).or_else(held).ok_or_else(|| s3_error!(MissingContentLength))?;
        if size > tamarack_rpc::limits::OBJECT_BYTES {
            return Err(s3_error!(EntityTooLarge, "An object can be at most 5 TiB.").into());
        }
        Ok(Self { chunks: futures::stream::iter(body).flatten().map_err(broken_body).boxed(), size })
    }

    pub(crate) fn of_copy(source: &Download, bytes: Range<u64>) -> Self {
        Self { size: bytes.end - bytes.start, chunks: source.read_lazily(bytes).map_err(Error::from).boxed() }
    }

    /// Stores the bytes, and adds their ETag and checksum to `attributes`. The caller commits.
    pub(crate) async fn store<T>(
        mut self,
        store: &Arc<Coordinator>,
        request: &S3Request<T>,
        place: (&str, &str),
        (attributes, condition): (&mut Attributes, &Condition),
    ) -> Result<Upload> {
        let headers = &request.headers;
        let malformed = || s3_error!(InvalidDigest, "Content-MD5 is not 16 bytes in base64.");
        let decode = |text| BASE64_STANDARD.decode(text).ok().filter(|md5| md5.len() == 16).ok_or_else(malformed);
        let expected_md5 = headers.get("content-md5").map(decode).transpose()?;
        let algorithm = Algorithm::of_request(headers)?.or(Algorithm::named(&attributes.checksum_algorithm));

        let mut upload = store.upload(place, Some(self.size), (attributes, condition), request_id(request)).await?;
        let (mut md5, mut hasher) = (Md5::new(), algorithm.map(Algorithm::hasher).unwrap_or_default());
        while let Some(chunk) = self.chunks.try_next().await? {
            md5.update(&chunk);
            hasher.update(&chunk);
            upload.write(&chunk).await?;
        }

        let md5 = md5.finalize();
        if expected_md5.is_some_and(|expected| expected != md5) {
            return Err(s3_error!(BadDigest, "The body does not match Content-MD5; nothing was stored.").into());
        }
        attributes.etag = hex::encode(md5);
        attributes.checksum = only_value(hasher.finalize()).unwrap_or_default();
        attributes.checksum_algorithm = algorithm.map_or("", Algorithm::name).to_owned();
        if let Some(name) = algorithm.map(Algorithm::header) {
            let trailers = request.trailing_headers.as_ref().and_then(|it| it.take()).unwrap_or_default();
            if headers.contains_key("x-amz-trailer") && !trailers.contains_key(&name) {
                return Err(s3_error!(IncompleteBody, "The trailer {name} did not arrive; nothing was stored.").into());
            }
            if [headers, &trailers].iter().filter_map(|it| it.get(&name)).any(|it| *it != attributes.checksum) {
                return Err(s3_error!(BadDigest, "The body does not match {name}; nothing was stored.").into());
            }
        }
        Ok(upload)
    }
}
