//! A request's body, with a deadline on each read and a bound on each `aws-chunked` chunk.
//!
//! `s3s` holds a chunk whole, and some SDKs send an object as one. Unsigned chunks are cut smaller
//! here. A signed one cannot be, so a long one is refused.

use std::io;
use std::pin::Pin;

use bytes::Bytes;
use futures::stream::{self, Stream};
use http::HeaderMap;
use s3s::dto::StreamingBlob;
use s3s::{S3Result, s3_error};
use tamarack_coordinator::objects::IDLE_DEADLINE;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};
use tokio_util::io::StreamReader;

use crate::gate::text;

const SIGNED_CHUNK_BYTES: u64 = 8 << 20;
const PIECE_BYTES: u64 = 256 << 10;
const SIZE_LINE_BYTES: u64 = 1024;

pub(crate) async fn guard<B>(headers: &HeaderMap, body: B) -> S3Result<s3s::Body>
where
    B: http_body::Body<Data = Bytes, Error: std::error::Error + Send + Sync> + Send + Sync + Unpin + 'static,
{
    if body.is_end_stream() {
        return Ok(s3s::Body::empty());
    }
    let frames = Box::pin(stream::try_unfold(body, |mut body| async move {
        let frame = std::future::poll_fn(|context| Pin::new(&mut body).poll_frame(context));
        let frame = tokio::time::timeout(IDLE_DEADLINE, frame).await?.transpose().map_err(io::Error::other)?;
        io::Result::Ok(frame.map(|frame| (frame.into_data().unwrap_or_default(), body)))
    }));
    if is_chunked(headers) {
        return Ok(StreamingBlob::wrap(Box::pin(bounded_chunks(StreamReader::new(frames)))).into());
    }
    if headers.contains_key(http::header::CONTENT_LENGTH) {
        return Ok(StreamingBlob::wrap(frames).into());
    }
    // `s3s` needs a length before it checks the signature, so only a short body can do without one.
    let mut whole = Vec::new();
    match StreamReader::new(frames).take(PIECE_BYTES + 1).read_to_end(&mut whole).await {
        Ok(length) if length as u64 <= PIECE_BYTES => Ok(whole.into()),
        Ok(_) => Err(s3_error!(MissingContentLength, "A body of over 256 KiB needs a Content-Length.")),
        Err(error) => Err(s3_error!(IncompleteBody, "The body is broken: {error}")),
    }
}

pub(crate) fn is_chunked(headers: &HeaderMap) -> bool {
    text(headers, "x-amz-content-sha256").is_some_and(|kind| kind.starts_with("STREAMING-"))
}

enum Position {
    BeforeChunk,
    /// With this many bytes of an unsigned chunk left.
    InChunk(u64),
    InTrailers,
}

fn bounded_chunks(reader: impl AsyncBufRead + Unpin) -> impl Stream<Item = io::Result<Bytes>> {
    stream::try_unfold((reader, Position::BeforeChunk), |(mut reader, mut position)| async move {
        let mut out = Vec::new();
        if let Position::BeforeChunk = position {
            (&mut reader).take(SIZE_LINE_BYTES).read_until(b'\n', &mut out).await?;
            let line = String::from_utf8_lossy(&out);
            let (size, signed) = line.split_once(';').map_or((line.trim_end(), false), |(size, _)| (size, true));
            match u64::from_str_radix(size, 16).map_err(|_| io::Error::other("a chunk has no size"))? {
                0 => position = Position::InTrailers,
                size if signed && size > SIGNED_CHUNK_BYTES => {
                    return Err(io::Error::other("a signed chunk can be at most 8 MiB"));
                }
                size if signed => append(&mut reader, size + 2, &mut out).await?,
                size => position = Position::InChunk(size),
            }
        }
        match position {
            Position::InChunk(left) => {
                let piece = left.min(PIECE_BYTES);
                out = format!("{piece:x}\r\n").into_bytes();
                if piece < left {
                    append(&mut reader, piece, &mut out).await?;
                    out.extend(b"\r\n");
                    position = Position::InChunk(left - piece);
                } else {
                    append(&mut reader, piece + 2, &mut out).await?;
                    position = Position::BeforeChunk;
                }
            }
            Position::InTrailers => _ = (&mut reader).take(PIECE_BYTES).read_to_end(&mut out).await?,
            Position::BeforeChunk => {}
        }
        Ok((!out.is_empty()).then(|| (out.into(), (reader, position))))
    })
}

async fn append(reader: &mut (impl AsyncBufRead + Unpin), bytes: u64, out: &mut Vec<u8>) -> io::Result<()> {
    out.reserve(bytes.min(PIECE_BYTES) as usize + 2);
    match reader.take(bytes).read_to_end(out).await? as u64 == bytes {
        true => Ok(()),
        false => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "a chunk is cut off")),
    }
}

#[cfg(test)]
mod tests {
    use futures::TryStreamExt;

    use super::*;

    async fn pass(body: &str) -> io::Result<String> {
        let pieces: Vec<Bytes> = bounded_chunks(body.as_bytes()).try_collect().await?;
        Ok(String::from_utf8(pieces.concat()).unwrap())
    }

    #[tokio::test]
    async fn a_long_unsigned_chunk_is_cut_and_its_trailer_kept() {
        let (piece, end) = ("x".repeat(256 << 10), "0\r\nx-amz-checksum-crc32:AAAAAA==\r\n\r\n");
        let passed = pass(&format!("40003\r\n{piece}abc\r\n{end}")).await.unwrap();
        assert!(passed == format!("40000\r\n{piece}\r\n3\r\nabc\r\n{end}"));
    }

    #[tokio::test]
    async fn signed_chunks_pass_unchanged_unless_long_or_cut_off() {
        let body = "3;chunk-signature=aa\r\nabc\r\n0;chunk-signature=bb\r\n\r\n";
        assert_eq!(pass(body).await.unwrap(), body);
        for (body, reason) in
            [("800001;chunk-signature=aa\r\n", "8 MiB"), ("5\r\nabc", "cut off"), ("3\r\nabc\r\n", "no size")]
        {
            assert!(pass(body).await.unwrap_err().to_string().contains(reason), "{body:?}");
        }
    }
}
