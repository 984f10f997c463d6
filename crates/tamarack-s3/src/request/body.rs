//! A request's body: a deadline on each read, and the checks that its signature asks for.

use std::io;
use std::pin::Pin;

use bytes::Bytes;
use futures::stream::{self, BoxStream, Stream, TryStreamExt};
use http::HeaderMap;
use http::header::{EXPECT, TRANSFER_ENCODING};
use http_body::Body as _;
use ring::digest::{Context, SHA256};
use tamarack_objects::IDLE_DEADLINE;
use tamarack_rpc::web::Incoming;
use tokio_util::io::StreamReader;

use crate::protocol::error::{Result, broken_body, s3_error};
use crate::protocol::headers::text;
use crate::request::chunks::{self, Trailers};
use crate::request::signature::Chain;

/// Most clients read no answer until they have sent everything, so this much is read before a refusal.
const DISCARDED_BYTES: usize = 64 << 20;
const UNANNOUNCED_BYTES: usize = 256 << 10;

pub(crate) type Pieces = BoxStream<'static, Result<Bytes>>;

/// A body without its framing. It ends in an error unless it is the one that was signed.
pub(crate) struct Body {
    pub(crate) pieces: Pieces,
    /// What the headers say that its length is.
    pub(crate) length: Option<u64>,
    pub(crate) trailers: Trailers,
}

impl Body {
    pub(crate) fn open(headers: &HeaderMap, body: Incoming, chain: Option<Chain>) -> Result<Self> {
        let is_empty = body.is_end_stream();
        let trailers = Trailers::default();
        let frames = Box::pin(stream::try_unfold(body, |mut body| async move {
            let frame = std::future::poll_fn(|context| Pin::new(&mut body).poll_frame(context));
            let frame = tokio::time::timeout(IDLE_DEADLINE, frame).await?.transpose().map_err(io::Error::other)?;
            io::Result::Ok(frame.map(|frame| (frame.into_data().unwrap_or_default(), body)))
        }));
        let [sent, decoded] = ["content-length", "x-amz-decoded-content-length"]
            .map(|name| text(headers, name).and_then(|length| length.parse::<u64>().ok()));
        let kind = text(headers, "x-amz-content-sha256").unwrap_or("UNSIGNED-PAYLOAD");
        let Some(framing) = kind.strip_prefix("STREAMING-") else {
            if decoded.zip(sent).is_some_and(|(decoded, sent)| decoded != sent) {
                return Err(s3_error!(InvalidRequest, "A body in chunks needs x-amz-content-sha256: STREAMING-…."));
            }
            let pieces: Pieces = Box::pin(frames.map_err(broken_body));
            let pieces = if kind == "UNSIGNED-PAYLOAD" { pieces } else { with_hash(pieces, kind)? };
            return Ok(Self { pieces, length: sent, trailers });
        };
        let chain = match (framing, chain) {
            ("UNSIGNED-PAYLOAD-TRAILER", _) => None,
            (_, None) => {
                return Err(s3_error!(NotImplemented, "Signed chunks need a signature in the Authorization header."));
            }
            ("AWS4-HMAC-SHA256-PAYLOAD" | "AWS4-HMAC-SHA256-PAYLOAD-TRAILER", chain) => chain,
            _ => return Err(s3_error!(NotImplemented, "Chunks of the kind {kind} are not supported.")),
        };
        let unknown = || s3_error!(MissingContentLength, "A body in chunks needs x-amz-decoded-content-length.");
        let pieces: Pieces = match is_empty {
            true => Box::pin(stream::empty()),
            false => Box::pin(chunks::decode(StreamReader::new(frames), chain, trailers.clone())),
        };
        Ok(Self { pieces, length: Some(decoded.ok_or_else(unknown)?), trailers })
    }

    /// Its length, which an upload needs before it starts. A short body that does not announce one is read to learn it.
    pub(crate) async fn measure(&mut self, headers: &HeaderMap) -> Result<u64> {
        if let Some(length) = self.length {
            return Ok(length);
        }
        if !headers.contains_key(TRANSFER_ENCODING) {
            return Err(s3_error!(MissingContentLength, "An upload needs a Content-Length."));
        }
        let long = || s3_error!(MissingContentLength, "A body of over 256 KiB needs a Content-Length.");
        let whole = self.read(UNANNOUNCED_BYTES).await?.ok_or_else(long)?;
        let length = whole.len() as u64;
        self.pieces = Box::pin(stream::iter((length > 0).then(|| Ok(whole.into()))));
        Ok(length)
    }

    pub(crate) async fn read_document(&mut self, headers: &HeaderMap, limit_bytes: usize) -> Result<Vec<u8>> {
        let long = || {
            let limit = if limit_bytes < 1 << 20 {
                format!("{} KiB", limit_bytes >> 10)
            } else {
                format!("{} MiB", limit_bytes >> 20)
            };
            s3_error!(MaxMessageLengthExceeded, "The document of this request can be at most {limit}.")
        };
        if headers.contains_key(EXPECT) && self.length.is_some_and(|length| length > limit_bytes as u64) {
            return Err(long());
        }
        let Some(whole) = self.read(limit_bytes).await? else {
            discard(&mut self.pieces).await;
            return Err(long());
        };
        match self.length.filter(|length| *length != whole.len() as u64) {
            Some(length) => Err(s3_error!(IncompleteBody, "The body has {} bytes, not {length}.", whole.len())),
            None => Ok(whole),
        }
    }

    /// All of it, unless it is longer than `limit_bytes`.
    async fn read(&mut self, limit_bytes: usize) -> Result<Option<Vec<u8>>> {
        let mut whole = Vec::new();
        while let Some(piece) = self.pieces.try_next().await? {
            if whole.len() + piece.len() > limit_bytes {
                return Ok(None);
            }
            whole.extend_from_slice(&piece);
        }
        Ok(Some(whole))
    }
}

/// Reads on to the end of a body that is of no more use, if that is near.
pub(crate) async fn discard(mut pieces: impl Stream<Item = Result<Bytes>> + Unpin) {
    let mut discarded_bytes = 0;
    while discarded_bytes < DISCARDED_BYTES
        && let Ok(Some(piece)) = pieces.try_next().await
    {
        discarded_bytes += piece.len();
    }
}

fn with_hash(pieces: Pieces, expected: &str) -> Result<Pieces> {
    let mut hash = [0; 32];
    hex::decode_to_slice(expected, &mut hash).map_err(|_| {
        s3_error!(InvalidArgument, "x-amz-content-sha256 must be a SHA-256 in hex, or UNSIGNED-PAYLOAD.")
    })?;
    let step = move |(mut pieces, mut context): (Pieces, Context)| async move {
        match pieces.try_next().await? {
            Some(piece) => {
                context.update(&piece);
                Ok(Some((piece, (pieces, context))))
            }
            None if context.finish().as_ref() == hash => Ok(None),
            None => Err(s3_error!(XAmzContentSHA256Mismatch, "The body does not match x-amz-content-sha256.")),
        }
    };
    Ok(Box::pin(stream::try_unfold((pieces, Context::new(&SHA256)), step)))
}
