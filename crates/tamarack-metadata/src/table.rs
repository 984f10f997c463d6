//! What a table is: a prefix, and the types of its keys and values.

use std::marker::PhantomData;

use bytes::Bytes;
use prost::Message;
use tamarack_rpc::ids::{prefix_end, successor};
use tamarack_rpc::internal::KeyRange;
use tamarack_rpc::record::{self, RecordError};

use crate::Result;
use crate::key::{Encode, Key};

/// A key and its value, as bytes.
pub type Entry = (Bytes, Bytes);

/// What a table holds: a protobuf message, or a [`Number`].
pub trait Value {
    /// What a read gives.
    type Read;

    /// Reads stored bytes.
    fn from_stored(bytes: Bytes) -> Result<Self::Read>;
}

/// A record, with the bytes that a later commit can check it against.
#[derive(Debug, Clone, PartialEq)]
pub struct Stored<M> {
    /// The record.
    pub record: M,
    pub(crate) bytes: Bytes,
}

impl<M: Message + Default> Value for M {
    type Read = Stored<M>;

    fn from_stored(bytes: Bytes) -> Result<Stored<M>> {
        Ok(Stored { record: record::decode(&bytes)?, bytes })
    }
}

/// A `u64` that can be added to without being read. 0 is stored as no record at all.
pub struct Number;

impl Value for Number {
    type Read = u64;

    fn from_stored(bytes: Bytes) -> Result<u64> {
        Ok(record::decode_number(&bytes)?)
    }
}

/// Where one value is.
pub struct Address<V> {
    pub(crate) key: Bytes,
    value: PhantomData<fn() -> V>,
}

impl<V> Address<V> {
    pub(crate) const fn new(key: &'static [u8]) -> Self {
        Self { key: Bytes::from_static(key), value: PhantomData }
    }
}

/// Values of type `V` under keys of type `K`.
pub struct Table<K, V> {
    prefix: &'static [u8],
    types: PhantomData<fn(K) -> V>,
}

impl<K: Key, V> Table<K, V> {
    pub(crate) const fn new(prefix: &'static [u8]) -> Self {
        Self { prefix, types: PhantomData }
    }

    /// The address of one value.
    pub fn at(&self, key: &K) -> Address<V> {
        Address { key: encode(self.prefix, key).into(), value: PhantomData }
    }

    pub(crate) fn covers(&self, key: &[u8]) -> bool {
        key.starts_with(self.prefix)
    }

    /// All of the table.
    pub fn scan(&self) -> Scan<K, V> {
        Scan { prefix: self.prefix, range: KeyRange::of_prefix(self.prefix), types: PhantomData }
    }

    /// The keys that begin with `start`.
    pub fn under(&self, start: &impl Encode) -> Scan<K, V> {
        Scan { range: KeyRange::of_prefix(&encode(self.prefix, start)), ..self.scan() }
    }

    /// The key that these bytes stand for, if it is one of this table's.
    pub fn parse(&self, key: &[u8]) -> Option<K> {
        decode(self.prefix, key)
    }
}

/// A range of one table. It shrinks from the front as it is read.
pub struct Scan<K, V> {
    prefix: &'static [u8],
    pub(crate) range: KeyRange,
    types: PhantomData<fn(K) -> V>,
}

impl<K: Key, V: Value> Scan<K, V> {
    /// Leaves out all before `key`.
    pub fn skip_before(&mut self, key: &impl Encode) {
        self.skip_to(encode(self.prefix, key));
    }

    /// Leaves out `key` and all before it.
    pub fn skip_past(&mut self, key: &impl Encode) {
        self.skip_to(successor(&encode(self.prefix, key)));
    }

    /// Leaves out the keys that begin with `start`, and all before them.
    pub fn skip_under(&mut self, start: &impl Encode) {
        self.skip_to(prefix_end(&encode(self.prefix, start)));
    }

    pub(crate) fn skip_to(&mut self, start: Vec<u8>) {
        if self.range.start < start {
            self.range.start = start.into();
        }
    }

    pub(crate) fn decode(&self, (key, value): Entry) -> Result<(K, V::Read)> {
        Ok((decode(self.prefix, &key).ok_or(RecordError::Damaged)?, V::from_stored(value)?))
    }
}

fn encode(prefix: &[u8], key: &impl Encode) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(64);
    bytes.extend(prefix);
    key.encode(&mut bytes);
    bytes
}

fn decode<K: Key>(prefix: &[u8], key: &[u8]) -> Option<K> {
    let mut rest = key.strip_prefix(prefix)?;
    K::decode(&mut rest).filter(|_| rest.is_empty())
}
