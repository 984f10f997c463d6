//! The digests that a request gives for its body: `Content-MD5`, and a checksum in a header or a trailer.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::HeaderMap;
use md5::{Digest, Md5};

use crate::protocol::checksum::{Algorithm, Checksum};
use crate::protocol::error::{Result, s3_error};
use crate::protocol::headers::text;
use crate::request::chunks::Trailers;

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
    pub(crate) fn check(&self, md5: &[u8], checksum: Option<&Checksum>, trailers: &Trailers) -> Result<()> {
        if self.md5.as_ref().is_some_and(|expected| expected != md5) {
            return Err(s3_error!(BadDigest, "The body does not match Content-MD5; nothing was changed."));
        }
        let none = HeaderMap::new();
        let trailers = trailers.get().unwrap_or(&none);
        let announced = checksum.map(|it| it.algorithm.header());
        if let Some(other) = trailers.keys().find(|it| Some(it.as_str()) != announced) {
            return Err(s3_error!(InvalidRequest, "The trailer {other} was not announced in x-amz-trailer."));
        }
        let Some(actual) = checksum else { return Ok(()) };
        let name = actual.algorithm.header();
        if self.headers.contains_key("x-amz-trailer") && !trailers.contains_key(name) {
            return Err(s3_error!(IncompleteBody, "The trailer {name} did not arrive; nothing was changed."));
        }
        if [self.headers, trailers].iter().filter_map(|it| text(it, name)).any(|expected| expected != actual.value) {
            return Err(s3_error!(BadDigest, "The body does not match {name}; nothing was changed."));
        }
        Ok(())
    }

    /// The same, for a body that is held whole.
    pub(crate) fn check_whole(&self, body: &[u8], trailers: &Trailers) -> Result<()> {
        let checksum = Algorithm::of_request(self.headers)?.map(|it| it.checksum(body));
        self.check(&Md5::digest(body), checksum.as_ref(), trailers)
    }
}
