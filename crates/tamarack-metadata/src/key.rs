//! Keys as bytes. Numbers are big-endian, so the bytes sort as the keys do.

use bytes::{Buf, Bytes};
use tamarack_code::SlotSet;
use tamarack_rpc::ids::{BlobId, StripeId};

/// A key, or the start of one.
pub trait Encode {
    /// Adds its bytes to `key`.
    fn encode(&self, key: &mut Vec<u8>);
}

/// A whole key, or one part of a pair.
pub trait Key: Encode + Sized {
    /// Takes it from the front of `key`.
    fn decode(key: &mut &[u8]) -> Option<Self>;
}

/// The id of a bucket or of a multipart upload.
pub type Id = [u8; 16];

/// A bucket's name in front of more text. It has no zero byte, so one can end it, and a bucket's
/// objects sort together.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Name(pub String);

/// What a client calls an object.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ObjectName<'a> {
    /// Its bucket's name.
    pub bucket: &'a str,
    /// Its key in that bucket.
    pub key: &'a str,
}

/// The key of a multipart upload.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct UploadKey {
    /// The id of its bucket, which tells that bucket from a later one of the same name.
    pub bucket: Bytes,
    /// The object's key.
    pub key: String,
    /// The upload's own id.
    pub id: Id,
}

/// One version of one key. These sort by bucket and key, and then from the newest version to the oldest.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct VersionKey {
    /// Its bucket's name.
    pub bucket: String,
    /// The object's key.
    pub key: String,
    /// The `order` in its record.
    pub order: u64,
}

/// The start of every [`VersionKey`] in this bucket whose key has this prefix.
pub struct VersionsUnder<'a>(pub &'a str, pub &'a str);

/// The start of every [`VersionKey`] of this bucket and key.
pub struct VersionsOf<'a>(pub &'a str, pub &'a str);

macro_rules! numbers {
    ($($number:ty),*) => {$(
        impl Encode for $number {
            fn encode(&self, key: &mut Vec<u8>) {
                key.extend(self.to_be_bytes());
            }
        }

        impl Key for $number {
            fn decode(key: &mut &[u8]) -> Option<Self> {
                key.split_off(..size_of::<Self>())?.try_into().ok().map(Self::from_be_bytes)
            }
        }
    )*};
}

numbers!(u8, u32, u64);

impl Encode for Id {
    fn encode(&self, key: &mut Vec<u8>) {
        key.extend(self);
    }
}

impl Key for Id {
    fn decode(key: &mut &[u8]) -> Option<Self> {
        key.split_off(..size_of::<Self>())?.try_into().ok()
    }
}

impl Encode for Bytes {
    fn encode(&self, key: &mut Vec<u8>) {
        key.extend_from_slice(self);
    }
}

impl Encode for String {
    fn encode(&self, key: &mut Vec<u8>) {
        key.extend(self.as_bytes());
    }
}

/// It takes all that is left, so it can only come last.
impl Key for String {
    fn decode(key: &mut &[u8]) -> Option<Self> {
        str::from_utf8(std::mem::take(key)).ok().map(str::to_owned)
    }
}

impl Encode for Name {
    fn encode(&self, key: &mut Vec<u8>) {
        self.0.encode(key);
        key.push(0);
    }
}

impl Key for Name {
    fn decode(key: &mut &[u8]) -> Option<Self> {
        let mut name = key.split_off(..key.iter().position(|byte| *byte == 0)?)?;
        key.advance(1);
        String::decode(&mut name).map(Self)
    }
}

impl Encode for UploadKey {
    fn encode(&self, key: &mut Vec<u8>) {
        key.extend([&self.bucket, self.key.as_bytes(), &[0], &self.id].concat());
    }
}

/// The object's key may hold a zero byte, so its end is found from the back.
impl Key for UploadKey {
    fn decode(key: &mut &[u8]) -> Option<Self> {
        let bucket = Bytes::copy_from_slice(&Id::decode(key)?);
        let (text, id) = std::mem::take(key).split_last_chunk()?;
        Some(Self { bucket, key: String::decode(&mut text.strip_suffix(&[0])?)?, id: *id })
    }
}

impl<'a> ObjectName<'a> {
    /// That of `key` in `bucket`.
    pub fn new(bucket: &'a str, key: &'a str) -> Self {
        Self { bucket, key }
    }

    /// As the key of the tables that have one record for each object.
    pub fn to_key(self) -> (Name, String) {
        (Name(self.bucket.to_owned()), self.key.to_owned())
    }

    /// Its version that has this `order`.
    pub fn version(self, order: u64) -> VersionKey {
        VersionKey { bucket: self.bucket.to_owned(), key: self.key.to_owned(), order }
    }
}

/// `BUCKET/KEY`.
impl std::fmt::Display for ObjectName<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/{}", self.bucket, self.key)
    }
}

impl VersionKey {
    /// Its bucket and key.
    pub fn name(&self) -> ObjectName<'_> {
        ObjectName::new(&self.bucket, &self.key)
    }
}

/// A zero byte in the key is followed by 255, and two zeros end the key. So it sorts before every longer one.
impl Encode for VersionsUnder<'_> {
    fn encode(&self, key: &mut Vec<u8>) {
        key.extend(self.0.bytes().chain([0]));
        key.extend(self.1.bytes().flat_map(|byte| [byte].into_iter().chain((byte == 0).then_some(u8::MAX))));
    }
}

impl Encode for VersionsOf<'_> {
    fn encode(&self, key: &mut Vec<u8>) {
        VersionsUnder(self.0, self.1).encode(key);
        key.extend([0, 0]);
    }
}

impl Encode for VersionKey {
    fn encode(&self, key: &mut Vec<u8>) {
        (VersionsOf(&self.bucket, &self.key), !self.order).encode(key);
    }
}

impl Key for VersionKey {
    fn decode(key: &mut &[u8]) -> Option<Self> {
        let (Name(bucket), (text, order)) = (Name::decode(key)?, std::mem::take(key).split_last_chunk()?);
        // UTF-8 has no byte 255 of its own.
        let text = text.strip_suffix(&[0, 0])?.iter().copied().filter(|byte| *byte != u8::MAX).collect();
        Some(Self { bucket, key: String::from_utf8(text).ok()?, order: !u64::from_be_bytes(*order) })
    }
}

impl Encode for BlobId {
    fn encode(&self, key: &mut Vec<u8>) {
        (self.session, self.sequence).encode(key);
    }
}

impl Key for BlobId {
    fn decode(key: &mut &[u8]) -> Option<Self> {
        Key::decode(key).map(|(session, sequence)| Self { session, sequence })
    }
}

impl Encode for StripeId {
    fn encode(&self, key: &mut Vec<u8>) {
        (self.group, (self.blob, self.index)).encode(key);
    }
}

impl Key for StripeId {
    fn decode(key: &mut &[u8]) -> Option<Self> {
        Key::decode(key).map(|(group, (blob, index))| Self { group, blob, index })
    }
}

/// Its length, then its bitmap.
impl Encode for SlotSet {
    fn encode(&self, key: &mut Vec<u8>) {
        let bitmap = self.to_bytes();
        key.push(bitmap.len() as u8);
        key.extend(bitmap);
    }
}

impl Key for SlotSet {
    fn decode(key: &mut &[u8]) -> Option<Self> {
        let length = u8::decode(key)?;
        Self::from_bytes(key.split_off(..usize::from(length))?)
    }
}

impl<A: Encode, B: Encode> Encode for (A, B) {
    fn encode(&self, key: &mut Vec<u8>) {
        self.0.encode(key);
        self.1.encode(key);
    }
}

impl<A: Key, B: Key> Key for (A, B) {
    fn decode(key: &mut &[u8]) -> Option<Self> {
        Some((A::decode(key)?, B::decode(key)?))
    }
}
