//! The `aws-chunked` framing of a body. No chunk is held whole, since some SDKs send an object as one.
//!
//! A chunk's bytes are passed on before its signature is checked, so nothing may be committed until
//! the stream has ended without an error.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures::stream::{self, Stream};
use http::{HeaderMap, HeaderName};
use ring::digest::{Context, SHA256};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

use crate::protocol::error::{Error, Result, broken_body, s3_error};
use crate::request::signature::{Chain, sha256_hex};

const SIZE_LINE_BYTES: u64 = 1024;
const TRAILER_BYTES: u64 = 16 << 10;

/// The headers that follow the last chunk. They are here once the body has been read.
#[derive(Clone, Default)]
pub(crate) struct Trailers(Arc<OnceLock<HeaderMap>>);

impl Trailers {
    pub(crate) fn get(&self) -> Option<&HeaderMap> {
        self.0.get()
    }
}

struct Decoder<R> {
    reader: R,
    /// Absent if the chunks are not signed.
    chain: Option<Chain>,
    trailers: Trailers,
    left_bytes: u64,
    hash: Context,
    signature: String,
}

fn malformed(why: &str) -> Error {
    s3_error!(IncompleteBody, "The body is broken, and nothing was stored: {why}.")
}

pub(crate) fn decode(
    reader: impl AsyncBufRead + Unpin,
    chain: Option<Chain>,
    trailers: Trailers,
) -> impl Stream<Item = Result<Bytes>> {
    let hash = Context::new(&SHA256);
    let decoder = Decoder { reader, chain, trailers, left_bytes: 0, hash, signature: String::new() };
    stream::try_unfold(decoder, |mut decoder| async move { Ok(decoder.next().await?.map(|piece| (piece, decoder))) })
}

impl<R: AsyncBufRead + Unpin> Decoder<R> {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        if self.left_bytes == 0 {
            let line = self.line().await?;
            let (size, signature) = line.trim_end().split_once(";chunk-signature=").unwrap_or((line.trim_end(), ""));
            self.left_bytes = u64::from_str_radix(size, 16).map_err(|_| malformed("a chunk has no size"))?;
            self.signature = signature.to_owned();
            if self.left_bytes == 0 {
                self.check_chunk()?;
                return self.read_trailers().await.map(|()| None);
            }
        }
        let ready = self.reader.fill_buf().await.map_err(broken_body)?;
        let piece = Bytes::copy_from_slice(&ready[..self.left_bytes.min(ready.len() as u64) as usize]);
        if piece.is_empty() {
            return Err(malformed("a chunk is cut off"));
        }
        self.reader.consume(piece.len());
        self.left_bytes -= piece.len() as u64;
        if self.chain.is_some() {
            self.hash.update(&piece);
        }
        if self.left_bytes == 0 {
            self.check_chunk()?;
            if self.line().await? != "\r\n" {
                return Err(malformed("a chunk does not end where its size says"));
            }
        }
        Ok(Some(piece))
    }

    async fn line(&mut self) -> Result<String> {
        let mut line = Vec::new();
        (&mut self.reader).take(SIZE_LINE_BYTES).read_until(b'\n', &mut line).await.map_err(broken_body)?;
        Ok(String::from_utf8_lossy(&line).into_owned())
    }

    fn check_chunk(&mut self) -> Result<()> {
        let Some(chain) = &mut self.chain else { return Ok(()) };
        let hash = hex::encode(std::mem::replace(&mut self.hash, Context::new(&SHA256)).finish());
        match chain.advance("-PAYLOAD", &format!("{}\n{hash}", sha256_hex(b"")), &self.signature) {
            true => Ok(()),
            false => Err(s3_error!(SignatureDoesNotMatch, "A chunk's signature is wrong.")),
        }
    }

    async fn read_trailers(&mut self) -> Result<()> {
        let mut bytes = Vec::new();
        (&mut self.reader).take(TRAILER_BYTES + 1).read_to_end(&mut bytes).await.map_err(broken_body)?;
        if bytes.len() as u64 > TRAILER_BYTES {
            return Err(malformed("its trailers are over 16 KiB"));
        }
        let text = String::from_utf8_lossy(&bytes);
        let mut trailers = HeaderMap::new();
        let mut signed = Vec::new();
        let mut signature = "";
        for line in text.lines().filter(|line| !line.trim().is_empty()) {
            let (name, value) = line.split_once(':').ok_or_else(|| malformed("a trailer has no value"))?;
            let (Ok(name), Ok(parsed)) = (HeaderName::try_from(name), value.trim().parse()) else {
                return Err(malformed("a trailer is not a header"));
            };
            if name == "x-amz-trailer-signature" {
                signature = value.trim();
                continue;
            }
            signed.push(format!("{name}:{}\n", value.trim()));
            if trailers.insert(name, parsed).is_some() {
                return Err(malformed("a trailer is given twice"));
            }
        }
        signed.sort();
        let hash = sha256_hex(signed.concat().as_bytes());
        if !signed.is_empty() && self.chain.as_mut().is_some_and(|it| !it.advance("-TRAILER", &hash, signature)) {
            return Err(s3_error!(SignatureDoesNotMatch, "The trailers' signature is wrong."));
        }
        self.trailers.0.get_or_init(|| trailers);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use futures::TryStreamExt;

    use super::*;

    async fn pass(body: &str, chain: Option<Chain>) -> Result<(String, HeaderMap), String> {
        let (reader, trailers) = (tokio::io::BufReader::with_capacity(7, body.as_bytes()), Trailers::default());
        let pieces: Result<Vec<Bytes>> = decode(reader, chain, trailers.clone()).try_collect().await;
        let pieces = pieces.map_err(|error| error.message)?;
        Ok((String::from_utf8(pieces.concat()).unwrap(), trailers.get().unwrap().clone()))
    }

    #[tokio::test]
    async fn chunks_lose_their_framing_and_keep_their_trailer() {
        let body = "a\r\n0123456789\r\n3\r\nabc\r\n0\r\nx-amz-checksum-crc32:AAAAAA==\r\n\r\n";
        let (bytes, trailers) = pass(body, None).await.unwrap();
        assert_eq!((&*bytes, trailers["x-amz-checksum-crc32"].as_bytes()), ("0123456789abc", &b"AAAAAA=="[..]));
    }

    #[tokio::test]
    async fn broken_framing_is_an_error() {
        for (body, reason) in [
            ("5\r\nabc", "cut off"),
            ("3\r\nabc\r\n", "no size"),
            ("2\r\nabc\r\n0\r\n\r\n", "does not end"),
            ("0\r\na:1\r\na:2\r\n\r\n", "twice"),
        ] {
            assert!(pass(body, None).await.unwrap_err().contains(reason), "{body:?}");
        }
    }

    /// The signatures are those of the worked example in S3's reference, for an upload with a trailer.
    #[tokio::test]
    async fn signed_chunks_and_trailers_pass_only_as_they_were_signed() {
        let chain = || {
            let secret = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY";
            let mut chain = Chain::new(secret, "20130524T000000Z", "20130524/us-east-1/s3/aws4_request");
            let request = "44d48b8c2f70eae815a0198cc73d7a546a73a93359c070abbaa5e6c7de112559";
            assert!(chain.advance("", request, "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e"));
            Some(chain)
        };
        let chunk = |size: usize, signature| format!("{size:x};chunk-signature={signature}\r\n{}", "a".repeat(size));
        let body = [
            &chunk(65_536, "b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2"),
            &chunk(1024, "1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7"),
            "0;chunk-signature=2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992",
            "x-amz-checksum-crc32c:sOO8/Q==",
            "x-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n\r\n",
        ]
        .join("\r\n");
        assert_eq!(pass(&body, chain()).await.unwrap().0.len(), 66_560);
        for (from, to) in [("aaaa", "aaab"), ("sOO8", "sOO9"), ("0;chunk-signature=2", "0;chunk-signature=3")] {
            assert!(pass(&body.replacen(from, to, 1), chain()).await.unwrap_err().contains("signature is wrong"));
        }
    }
}
