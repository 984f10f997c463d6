//! Stored records: a byte that gives the version of their encoding, then a protobuf message.

use bytes::Bytes;
use prost::Message;

use crate::error::{ErrorKind, Failure};

/// The format that this version writes. It reads every earlier one. docs/internals/formats.md says what each one adds.
pub const FORMAT: u32 = 3;
/// Of the records' encoding, which all formats share.
const VERSION: u8 = 1;

/// Why stored bytes could not be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum RecordError {
    /// A later Tamarack wrote them.
    #[error("a record has format {0}, and this version reads format {VERSION}; upgrade Tamarack")]
    Newer(u8),
    /// They are not a record.
    #[error("a stored record is damaged")]
    Damaged,
}

/// The bytes to store for `message`.
pub fn encode(message: &impl Message) -> Bytes {
    let mut bytes = Vec::with_capacity(1 + message.encoded_len());
    bytes.push(VERSION);
    message.encode(&mut bytes).expect("a vector grows to fit");
    bytes.into()
}

/// Reads [`encode`].
pub fn decode<M: Message + Default>(bytes: &[u8]) -> Result<M, RecordError> {
    M::decode(body(bytes)?).map_err(|_| RecordError::Damaged)
}

/// The bytes to store for a counter. They are big-endian so that PostgreSQL can add to them.
pub fn encode_number(number: u64) -> Bytes {
    [&[VERSION][..], &number.to_be_bytes()].concat().into()
}

/// Reads [`encode_number`].
pub fn decode_number(bytes: &[u8]) -> Result<u64, RecordError> {
    body(bytes)?.try_into().map(u64::from_be_bytes).map_err(|_| RecordError::Damaged)
}

fn body(bytes: &[u8]) -> Result<&[u8], RecordError> {
    match bytes.split_first() {
        Some((&VERSION, body)) => Ok(body),
        Some((&version, _)) if version > VERSION => Err(RecordError::Newer(version)),
        _ => Err(RecordError::Damaged),
    }
}

impl From<RecordError> for Failure {
    fn from(error: RecordError) -> Self {
        ErrorKind::Internal.because(error.to_string())
    }
}
