//! The sending body: each message that tonic encoded, and then its payload.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use http_body::Frame;
use tonic::Status;
use tonic::body::Body;

use super::{LARGE_BYTES, Outgoing, Payload};

/// Protobuf's wire type for `bytes`.
const LENGTH_DELIMITED: u8 = 2;

pub(super) fn body(body: Body, outgoing: Outgoing) -> Body {
    Body::new(Splice { body, outgoing, frames: VecDeque::new() })
}

struct Splice {
    body: Body,
    outgoing: Outgoing,
    frames: VecDeque<Bytes>,
}

impl Splice {
    /// A large value is a frame of its own, so that the receiver need not copy it either. `None` if
    /// `messages` are not whole, which tonic's always are.
    fn splice(&mut self, mut messages: &[u8]) -> Option<()> {
        let mut small = BytesMut::new();
        while let Ok(flag) = messages.try_get_u8() {
            let length = messages.try_get_u32().ok()?;
            let encoded = messages.split_off(..length as usize)?;
            let Payload { field, values } = self.outgoing.0.lock().pop_front()?;
            let added: usize = values.iter().map(|it| 1 + prost::length_delimiter_len(it.len()) + it.len()).sum();
            small.put_u8(flag);
            small.put_u32((encoded.len() + added).try_into().ok()?);
            small.put_slice(encoded);
            for value in values {
                small.put_u8(field << 3 | LENGTH_DELIMITED);
                prost::encode_length_delimiter(value.len(), &mut small).ok()?;
                if value.len() < LARGE_BYTES {
                    small.put_slice(&value);
                } else {
                    self.frames.extend([small.split().freeze(), value]);
                }
            }
        }
        self.frames.extend((!small.is_empty()).then(|| small.freeze()));
        Some(())
    }
}

impl http_body::Body for Splice {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        while self.frames.is_empty() {
            let frame = ready!(Pin::new(&mut self.body).poll_frame(context)).transpose()?;
            let Some(messages) = frame.as_ref().and_then(Frame::data_ref) else { return Poll::Ready(frame.map(Ok)) };
            self.splice(messages).ok_or_else(|| Status::internal("a payload does not fit its message"))?;
        }
        Poll::Ready(self.frames.pop_front().map(|data| Ok(Frame::data(data))))
    }

    fn is_end_stream(&self) -> bool {
        self.frames.is_empty() && self.body.is_end_stream()
    }
}
