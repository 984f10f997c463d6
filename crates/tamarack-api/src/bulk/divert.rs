//! The receiving body: it sets each message's frames aside, and passes on an empty message.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use bytes_utils::SegmentedBuf;
use http_body::Frame;
use tonic::Status;
use tonic::body::Body;

use super::{Incoming, LARGE_BYTES, PREFIX_BYTES};

/// Beyond this many, frames are joined, so that tiny ones cannot take far more memory than they hold.
const MOST_FRAMES: usize = 4096;

pub(super) fn body(body: Body, incoming: Incoming, limit: usize) -> Body {
    Body::new(Divert { body, incoming, limit, frames: SegmentedBuf::new(), length: None })
}

struct Divert {
    body: Body,
    incoming: Incoming,
    limit: usize,
    frames: SegmentedBuf<Bytes>,
    /// Of the message whose prefix has been read.
    length: Option<usize>,
}

impl Divert {
    fn push(&mut self, frame: Bytes) {
        if self.frames.segments() >= MOST_FRAMES {
            let joined = self.frames.copy_to_bytes(self.frames.remaining());
            self.frames.push(joined);
        }
        self.frames.push(frame);
    }

    fn next_message(&mut self) -> Result<Option<SegmentedBuf<Bytes>>, Status> {
        if self.length.is_none() && self.frames.remaining() >= PREFIX_BYTES {
            let (compressed, length, limit) = (self.frames.get_u8() != 0, self.frames.get_u32() as usize, self.limit);
            if compressed {
                return Err(Status::unimplemented("messages cannot be compressed"));
            }
            if length > limit {
                return Err(Status::out_of_range(format!(
                    "a message is {length} bytes long, and the limit is {limit}"
                )));
            }
            self.length = Some(length);
        }
        let Some(length) = self.length.take_if(|length| *length <= self.frames.remaining()) else { return Ok(None) };
        let mut message = SegmentedBuf::new();
        while let left @ 1.. = length - message.remaining() {
            let piece = self.frames.copy_to_bytes(left.min(self.frames.chunk().len()));
            // A slice of a short message would keep the connection's whole buffer alive.
            message.push(if length < LARGE_BYTES { Bytes::copy_from_slice(&piece) } else { piece });
        }
        Ok(Some(message))
    }
}

impl http_body::Body for Divert {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        loop {
            if let Some(message) = self.next_message()? {
                self.incoming.0.lock().push_back(message);
                return Poll::Ready(Some(Ok(Frame::data(Bytes::from_static(&[0; PREFIX_BYTES])))));
            }
            match ready!(Pin::new(&mut self.body).poll_frame(context)).transpose()?.map(Frame::into_data) {
                Some(Ok(data)) => self.push(data),
                _ if self.length.is_some() || self.frames.has_remaining() => {
                    return Poll::Ready(Some(Err(Status::internal("the stream ended inside a message"))));
                }
                end => return Poll::Ready(end.and_then(Result::err).map(Ok)),
            }
        }
    }
}
