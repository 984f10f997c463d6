//! An object's bytes as they are stored: frames of one length under AES-256-GCM, each followed by its tag.
//!
//! Each upload has a key of its own, so a frame's number can be its nonce. The nonce also marks the last frame. A frame
//! that has been moved, or left last by a cut, therefore fails as an altered one does.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::ops::Range;

use bytes::{Bytes, BytesMut};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};

pub use crate::v1::Frames;

/// The client's bytes in a frame. A range costs up to twice this more than its length, and each frame costs a tag.
pub const FRAME_BYTES: u32 = 64 << 10;
/// What follows each frame.
pub const TAG_BYTES: usize = 16;

/// A frame is not as it was written, or is in another's place.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("its stored bytes are not those that were encrypted")]
pub struct Forged;

/// How long `size` bytes are once they are in frames.
pub fn stored_bytes(size: u64, frame_bytes: u32) -> u64 {
    size + size.div_ceil(frame_bytes.into()) * TAG_BYTES as u64
}

fn nonce(number: u64, is_last: bool) -> Nonce {
    let mut nonce = [0; NONCE_LEN];
    nonce[..8].copy_from_slice(&number.to_be_bytes());
    nonce[NONCE_LEN - 1] = is_last.into();
    Nonce::assume_unique_for_key(nonce)
}

fn cipher(key: &[u8]) -> Result<LessSafeKey, Forged> {
    UnboundKey::new(&AES_256_GCM, key).map(LessSafeKey::new).map_err(|_| Forged)
}

impl Frames {
    /// Where they lie among the stored bytes of their object or part.
    pub fn stored(&self) -> Range<u64> {
        if self.key.is_empty() {
            return self.start..self.end;
        }
        let frame_bytes = u64::from(self.frame_bytes);
        let start = self.start - self.start % frame_bytes;
        let end = self.end.next_multiple_of(frame_bytes).min(self.size);
        stored_bytes(start, self.frame_bytes)..stored_bytes(end, self.frame_bytes)
    }
}

/// Encrypts one upload as its bytes arrive.
pub struct Encrypter {
    cipher: LessSafeKey,
    frame_bytes: usize,
    /// The number of the frame that is being filled.
    number: u64,
    frame: Vec<u8>,
    /// `frame` is the one before, which has been handed out.
    is_sealed: bool,
}

impl Encrypter {
    /// Nothing else may ever be encrypted under `key`.
    pub fn new(key: &[u8; 32], frame_bytes: u32, expected_bytes: Option<u64>) -> Self {
        let longest = expected_bytes.unwrap_or(0).min(frame_bytes.into()) as usize;
        Self {
            cipher: cipher(key).expect("the key has the right length"),
            frame_bytes: frame_bytes as usize,
            number: 0,
            frame: Vec::with_capacity(longest + TAG_BYTES),
            is_sealed: false,
        }
    }

    /// Takes `bytes` up to the end of a frame. It returns that frame if some are left, since it is then not the last.
    pub fn next_frame(&mut self, bytes: &mut &[u8]) -> Option<&[u8]> {
        if std::mem::take(&mut self.is_sealed) {
            self.frame.clear();
        }
        let (now, later) = bytes.split_at(bytes.len().min(self.frame_bytes - self.frame.len()));
        self.frame.extend_from_slice(now);
        *bytes = later;
        if later.is_empty() {
            return None;
        }
        self.seal(false);
        Some(&self.frame)
    }

    /// The last frame, once [`next_frame`](Self::next_frame) has taken all. An upload of no bytes has none.
    pub fn finish(mut self) -> Vec<u8> {
        assert!(!self.is_sealed, "the bytes after a frame have been dropped");
        if !self.frame.is_empty() {
            self.seal(true);
        }
        self.frame
    }

    fn seal(&mut self, is_last: bool) {
        self.frame.reserve_exact(TAG_BYTES);
        let sealed = self.cipher.seal_in_place_append_tag(nonce(self.number, is_last), Aad::empty(), &mut self.frame);
        sealed.expect("a frame is far shorter than the cipher's limit");
        self.number += 1;
        self.is_sealed = true;
    }
}

/// Turns the stored bytes of some [`Frames`] into the bytes that were asked for, however they are cut into pieces.
pub struct Decrypter {
    /// The `start` of the first moves on as its frames are opened.
    left: VecDeque<Frames>,
    /// That of the first, once it has been needed.
    cipher: Option<LessSafeKey>,
    /// Bytes that are ready, and then the start of a frame.
    buffer: BytesMut,
    ready_bytes: usize,
}

impl Decrypter {
    /// For the stored bytes of each of `frames` in turn.
    pub fn new(frames: Vec<Frames>) -> Self {
        let left = frames.into_iter().filter(|it| it.start < it.end).collect();
        Self { left, cipher: None, buffer: BytesMut::new(), ready_bytes: 0 }
    }

    /// Whether it has had every frame.
    pub fn is_done(&self) -> bool {
        self.left.is_empty()
    }

    /// Takes the next stored bytes, and returns those of the frames that they complete. After an error it is of no use.
    pub fn push(&mut self, mut stored: &[u8]) -> Result<Bytes, Forged> {
        self.buffer.reserve(stored.len());
        while !stored.is_empty() {
            let frames = self.left.front().filter(|it| it.frame_bytes > 0 && it.end <= it.size).ok_or(Forged)?;
            let is_clear = frames.key.is_empty();
            let given_bytes = if is_clear { self.take_clear(&mut stored) } else { self.take_frame(&mut stored)? };
            self.ready_bytes += given_bytes;
            self.left[0].start += given_bytes as u64;
            if self.left.pop_front_if(|it| it.start == it.end).is_some() {
                self.cipher = None;
            }
        }
        Ok(self.buffer.split_to(std::mem::take(&mut self.ready_bytes)).freeze())
    }

    fn take(&mut self, stored: &mut &[u8], at_most: usize) -> usize {
        let (now, later) = stored.split_at(stored.len().min(at_most));
        self.buffer.extend_from_slice(now);
        *stored = later;
        now.len()
    }

    fn take_clear(&mut self, stored: &mut &[u8]) -> usize {
        self.take(stored, (self.left[0].end - self.left[0].start) as usize)
    }

    /// Returns how many bytes have become ready, which is none until the frame is whole.
    fn take_frame(&mut self, stored: &mut &[u8]) -> Result<usize, Forged> {
        let Frames { size, start, end, frame_bytes, .. } = self.left[0];
        let number = start / u64::from(frame_bytes);
        let frame_start = number * u64::from(frame_bytes);
        let frame_end = size.min(frame_start + u64::from(frame_bytes));
        let missing_bytes = self.ready_bytes + (frame_end - frame_start) as usize + TAG_BYTES - self.buffer.len();
        if self.take(stored, missing_bytes) < missing_bytes {
            return Ok(0);
        }
        let cipher = match &mut self.cipher {
            Some(cipher) => cipher,
            unset => unset.insert(cipher(&self.left[0].key)?),
        };
        let frame = &mut self.buffer[self.ready_bytes..];
        cipher.open_in_place(nonce(number, frame_end == size), Aad::empty(), frame).map_err(|_| Forged)?;
        let wanted = (start - frame_start) as usize..(end.min(frame_end) - frame_start) as usize;
        if wanted.start > 0 {
            frame.copy_within(wanted.clone(), 0);
        }
        self.buffer.truncate(self.ready_bytes + wanted.len());
        Ok(wanted.len())
    }
}
