//! Bytes on their way into an upload, from a request's body or from another object. Every digest
//! is checked before the commit.

use std::ops::Range;

use futures::stream::{StreamExt, TryStreamExt};
use http::HeaderMap;
use md5::{Digest, Md5};
use tamarack_objects::{Condition, Download, NewUpload, ObjectName, Protection, Store, Upload};
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::limits::OBJECT_BYTES;
use tamarack_rpc::store::Attributes;

use crate::protocol::checksum::{Algorithm, Hasher};
use crate::protocol::error::{Error, Result, s3_error};
use crate::protocol::headers::VERSION_ID;
use crate::request::body::{Body, Pieces};
use crate::request::chunks::Trailers;
use crate::request::digests::Digests;
use crate::request::encryption;
use crate::response::patience::Forecast;

pub(crate) struct Intake<'a> {
    pieces: Pieces,
    size: Option<u64>,
    /// The request's, with the digests that the bytes must have.
    headers: &'a HeaderMap,
    trailers: Trailers,
    /// Where to say which version it will make, and how that is encrypted.
    forecast: Option<&'a Forecast>,
}

/// Where an upload goes.
pub(crate) struct Destination<'a> {
    pub(crate) store: &'a Store,
    pub(crate) request: RequestId,
    pub(crate) name: ObjectName<'a>,
    pub(crate) condition: &'a Condition,
    /// `None` for the bucket's default.
    pub(crate) protection: Option<&'a Protection>,
}

impl<'a> Intake<'a> {
    pub(super) async fn of_body(mut body: Body, headers: &'a HeaderMap) -> Result<Self> {
        let size = body.measure(headers).await?;
        if size > OBJECT_BYTES {
            return Err(s3_error!(EntityTooLarge, "An object can be at most 5 TiB."));
        }
        Ok(Self { pieces: body.pieces, size: Some(size), headers, trailers: body.trailers, forecast: None })
    }

    pub(crate) fn of_form(pieces: Pieces, headers: &'a HeaderMap) -> Self {
        Self { pieces, size: None, headers, trailers: Trailers::default(), forecast: None }
    }

    pub(super) fn of_copy(source: &Download, bytes: Range<u64>, headers: &'a HeaderMap) -> Result<Self> {
        let size = Some(bytes.end - bytes.start);
        let pieces = source.read_lazily(bytes)?.map_err(Error::from).boxed();
        Ok(Self { pieces, size, headers, trailers: Trailers::default(), forecast: None })
    }

    pub(super) fn announcing(self, forecast: &'a Forecast) -> Self {
        Self { forecast: Some(forecast), ..self }
    }

    /// Stores the bytes, and adds their ETag and checksum to `attributes`. The caller commits.
    pub(crate) async fn store(mut self, to: Destination<'_>, attributes: &mut Attributes) -> Result<Upload> {
        let digests = Digests::of(self.headers)?;
        let algorithm = Algorithm::of_request(self.headers)?.or(Algorithm::named(&attributes.checksum_algorithm));

        let new = NewUpload {
            name: to.name,
            expected_bytes: self.size,
            attributes,
            condition: to.condition,
            protection: to.protection,
            request: to.request,
        };
        let mut upload = to.store.uploads.start(new).await?;
        if let Some(forecast) = self.forecast {
            forecast.set(VERSION_ID, upload.reserve_version().await?);
            forecast.extend(encryption::describe(upload.encryption(), self.headers));
        }
        let mut md5 = Md5::new();
        let mut hasher = algorithm.map(Algorithm::hasher);
        while let Some(piece) = upload.wait_for(self.pieces.try_next()).await? {
            md5.update(&piece);
            if let Some(hasher) = &mut hasher {
                hasher.update(&piece);
            }
            upload.write(&piece).await?;
        }

        let md5 = md5.finalize();
        let checksum = hasher.map(Hasher::finish);
        digests.check(&md5, checksum.as_ref(), &self.trailers)?;
        attributes.etag = hex::encode(md5);
        attributes.checksum = checksum.map(|it| it.value).unwrap_or_default();
        attributes.checksum_algorithm = algorithm.map_or("", Algorithm::name).to_owned();
        Ok(upload)
    }
}
