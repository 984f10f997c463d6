//! Bytes on their way into an upload, from a request's body or from another object. Every digest
//! is checked before the commit.

use std::ops::Range;

use futures::stream::{BoxStream, StreamExt, TryStreamExt};
use s3s::crypto::{Checksum, Md5};
use s3s::dto::{CopySource, StreamingBlob};
use s3s::{S3Error, S3ErrorCode, S3Request, s3_error};
use tamarack_objects::access::Action;
use tamarack_objects::{Condition, Download, Store, Upload};
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::store::Attributes;

use crate::admission::{admitted, rights};
use crate::checksum::{Algorithm, only_value};
use crate::chunks::Trailers;
use crate::conditions::check_copy_source;
use crate::digests::Digests;
use crate::error::{Error, Result, broken_body};
use crate::headers::text;
use crate::patience::Forecast;
use crate::versions;

/// The object that a copy reads.
pub(crate) struct Source<'a> {
    pub(crate) download: Download,
    pub(crate) bucket: &'a str,
    /// The one that the request names.
    pub(crate) version: Option<&'a str>,
    /// For `x-amz-copy-source-version-id`.
    pub(crate) shown_version: Option<String>,
}

pub(crate) struct Intake {
    chunks: BoxStream<'static, Result<bytes::Bytes>>,
    size: Option<u64>,
    /// Where to say which version it will make.
    forecast: Option<Forecast>,
}

impl Source<'_> {
    /// A version that is named, and stays, is being restored: it is meant to take the place of whatever is current.
    pub(crate) fn is_restored(&self) -> bool {
        let object = &self.download.object;
        self.version.is_some() && (object.record.named || !object.is_latest())
    }
}

/// `s3s` boxes the errors of the body that it was given.
fn unbox(error: s3s::StdError) -> Error {
    error.downcast::<S3Error>().map_or_else(|other| broken_body(std::io::Error::other(other)), |error| *error).into()
}

pub(crate) async fn open_source<'a, T>(
    store: &Store,
    request: &S3Request<T>,
    source: &'a CopySource,
) -> Result<Source<'a>> {
    let CopySource::Bucket { bucket, key, version_id } = source else {
        return Err(s3_error!(NotImplemented, "Access points are not supported.").into());
    };
    let (rights, version) = (rights(store, request)?, version_id.as_deref());
    let ask = rights.ask((bucket, key), version);
    let permit = rights.permit(Action::GetObject, &ask).await?;
    let object = versions::find(&rights, &permit, &ask).await.map_err(|error| match error.code() {
        S3ErrorCode::MethodNotAllowed => {
            s3_error!(InvalidRequest, "The source of a copy cannot be a delete marker.").into()
        }
        _ => error,
    })?;
    check_copy_source(&request.headers, &object)?;
    let shown_version = versions::shown_id(&object, &ask);
    admitted(request)?.forecast.set("x-amz-copy-source-version-id", shown_version.as_ref());
    Ok(Source {
        download: store.downloads.open(bucket, object, admitted(request)?.id)?,
        bucket,
        version,
        shown_version,
    })
}

impl Intake {
    pub(crate) fn of_body(body: Option<StreamingBlob>, headers: &http::HeaderMap) -> Result<Self> {
        let size = text(headers, "content-length").and_then(|size| size.parse().ok());
        let size = size.ok_or_else(|| s3_error!(MissingContentLength))?;
        if size > tamarack_rpc::limits::OBJECT_BYTES {
            return Err(s3_error!(EntityTooLarge, "An object can be at most 5 TiB.").into());
        }
        Ok(Self {
            chunks: futures::stream::iter(body).flatten().map_err(unbox).boxed(),
            size: Some(size),
            forecast: None,
        })
    }

    pub(crate) fn of_form(chunks: BoxStream<'static, Result<bytes::Bytes>>) -> Self {
        Self { chunks, size: None, forecast: None }
    }

    pub(crate) fn of_copy(source: &Download, bytes: Range<u64>) -> Self {
        let size = Some(bytes.end - bytes.start);
        Self { size, chunks: source.read_lazily(bytes).map_err(Error::from).boxed(), forecast: None }
    }

    pub(crate) fn announcing(self, forecast: &Forecast) -> Self {
        Self { forecast: Some(forecast.clone()), ..self }
    }

    /// Stores the bytes, and adds their ETag and checksum to `attributes`. The caller commits.
    pub(crate) async fn store<T>(
        self,
        store: &Store,
        request: &S3Request<T>,
        place: (&str, &str),
        terms: (&mut Attributes, &Condition),
    ) -> Result<Upload> {
        let admitted = admitted(request)?;
        self.take(store, (admitted.id, &request.headers, &admitted.trailers), place, terms).await
    }

    /// The same for a request that `s3s` has not parsed.
    pub(crate) async fn take(
        mut self,
        store: &Store,
        (id, headers, trailers): (RequestId, &http::HeaderMap, &Trailers),
        place: (&str, &str),
        (attributes, condition): (&mut Attributes, &Condition),
    ) -> Result<Upload> {
        let digests = Digests::of(headers)?;
        let algorithm = Algorithm::of_request(headers)?.or(Algorithm::named(&attributes.checksum_algorithm));

        let mut upload = store.uploads.start(place, self.size, (attributes, condition), id).await?;
        if let Some(forecast) = &self.forecast {
            forecast.set(versions::VERSION_ID, upload.reserve_version().await?);
        }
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
        digests.check(&md5, algorithm.zip(Some(&*attributes.checksum)), trailers)?;
        Ok(upload)
    }
}
