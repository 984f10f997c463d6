//! A conditional change to several keys.

use std::any::Any;
use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use tamarack_rpc::record;

use super::Stored;

#[derive(Debug, Clone)]
pub(super) enum Write {
    Put(Bytes),
    Delete,
    /// Adds to a number. An absent key counts as 0, and a sum of 0 removes the key.
    Add(i64),
}

/// All of its writes happen, in order, if all of its checks hold. Otherwise none does.
#[derive(Clone, Default)]
pub(crate) struct Transaction {
    pub(super) checks: Vec<(Bytes, Option<Bytes>)>,
    pub(super) writes: Vec<(Bytes, Write)>,
    pub(super) journalled: bool,
    pub(super) held: Option<Arc<dyn Any + Send + Sync>>,
}

impl Transaction {
    /// A change that must outlive the coordinator's disk.
    pub(crate) fn journalled() -> Self {
        Self { journalled: true, ..Self::default() }
    }

    /// A change that recovery can derive, or do without.
    pub(crate) fn local() -> Self {
        Self::default()
    }

    /// Requires that `key` still holds what was read from it.
    pub(crate) fn check<M>(&mut self, key: &[u8], read: Option<&Stored<M>>) -> &mut Self {
        self.checks.push((Bytes::copy_from_slice(key), read.map(|stored| stored.bytes.clone())));
        self
    }

    pub(crate) fn check_number(&mut self, key: &[u8], number: u64) -> &mut Self {
        self.checks.push((Bytes::copy_from_slice(key), (number != 0).then(|| record::encode_number(number))));
        self
    }

    pub(crate) fn put(&mut self, key: &[u8], message: &impl Message) -> &mut Self {
        self.write(key, Write::Put(record::encode(message)))
    }

    pub(crate) fn put_number(&mut self, key: &[u8], number: u64) -> &mut Self {
        self.write(key, if number == 0 { Write::Delete } else { Write::Put(record::encode_number(number)) })
    }

    pub(crate) fn add(&mut self, key: &[u8], amount: i64) -> &mut Self {
        self.write(key, Write::Add(amount))
    }

    pub(crate) fn delete(&mut self, key: &[u8]) -> &mut Self {
        self.write(key, Write::Delete)
    }

    /// Keeps `guard` alive for as long as the transaction may yet take effect, even if its caller
    /// stops waiting.
    pub(crate) fn hold(&mut self, guard: Arc<dyn Any + Send + Sync>) -> &mut Self {
        self.held = Some(guard);
        self
    }

    pub(crate) fn changes_nothing(&self) -> bool {
        self.writes.is_empty()
    }

    fn write(&mut self, key: &[u8], write: Write) -> &mut Self {
        self.writes.push((Bytes::copy_from_slice(key), write));
        self
    }

    pub(super) fn bytes(&self) -> usize {
        let value_bytes = |write: &Write| if let Write::Put(value) = write { value.len() } else { 0 };
        self.writes.iter().map(|(key, write)| key.len() + value_bytes(write)).sum()
    }
}
