//! The digests that a request gives for its body: `Content-MD5`, and a checksum in a header or a trailer.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::HeaderMap;
use s3s::crypto::{Checksum, Md5};
use s3s::s3_error;

use crate::checksum::{Algorithm, only_value};
use crate::chunks::Trailers;
use crate::error::Result;
use crate::headers::text;

pub(crate) struct Digests<'a> {
    headers: &'a HeaderMap,
    md5: Option<Vec<u8>>,
}

impl<'a> Digests<'a> {
    pub(crate) fn of(headers: &'a HeaderMap) -> Result<Self> {
        let malformed = || s3_error!(InvalidDigest, "Content-MD5 is not 16 bytes in base64.");
        let decode = |text| BASE64_STANDARD.decode(text).ok().filter(|md5| md5.len() == 16).ok_or_else(malformed);
        Ok(Self { headers, md5: headers.get("content-md5").map(decode).transpose()? })
    }

    /// Compares them with those of the bytes that arrived.
    pub(crate) fn check(&self, md5: &[u8], checksum: Option<(Algorithm, &str)>, trailers: &Trailers) -> Result<()> {
        if self.md5.as_ref().is_some_and(|expected| expected != md5) {
            return Err(s3_error!(BadDigest, "The body does not match Content-MD5; nothing was changed.").into());
        }
        let (name, none) = (checksum.map(|(algorithm, _)| algorithm.header()), HeaderMap::new());
        let trailers = trailers.get().unwrap_or(&none);
        if let Some(other) = trailers.keys().find(|it| Some(it.as_str()) != name.as_deref()) {
            return Err(s3_error!(InvalidRequest, "The trailer {other} was not announced in x-amz-trailer.").into());
        }
        let Some((name, (_, actual))) = name.zip(checksum) else { return Ok(()) };
        if self.headers.contains_key("x-amz-trailer") && !trailers.contains_key(&name) {
            return Err(s3_error!(IncompleteBody, "The trailer {name} did not arrive; nothing was changed.").into());
        }
        if [self.headers, trailers].iter().filter_map(|it| text(it, &name)).any(|expected| expected != actual) {
            return Err(s3_error!(BadDigest, "The body does not match {name}; nothing was changed.").into());
        }
        Ok(())
    }

    /// The same, for a body that is held whole.
    pub(crate) fn check_whole(&self, body: &[u8], trailers: &Trailers) -> Result<()> {
        let algorithm = Algorithm::of_request(self.headers)?;
        let mut hasher = algorithm.map(Algorithm::hasher).unwrap_or_default();
        hasher.update(body);
        self.check(&Md5::checksum(body), algorithm.zip(only_value(hasher.finalize()).as_deref()), trailers)
    }
}
