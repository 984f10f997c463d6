//! A conditional change to several records.

use std::any::Any;
use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use ring::digest::{SHA256, SHA256_OUTPUT_LEN, digest};
use tamarack_rpc::{record, store};

use crate::table::{Address, Number, Stored};
use crate::tables::is_fleeting;

/// The most that one commit may carry, as [`Transaction::bytes`] counts it.
pub const COMMIT_BYTES: usize = 8 << 20;

#[derive(Debug, Clone)]
pub(crate) enum Write {
    Put(Bytes),
    Delete,
    /// Adds to a number. An absent key counts as 0, and a sum of 0 removes the key.
    Add(i64),
}

/// All of its writes happen, in order, if all of its checks hold. Otherwise none does.
#[derive(Clone, Default)]
pub struct Transaction {
    pub(crate) checks: Vec<(Bytes, Option<Bytes>)>,
    pub(crate) writes: Vec<(Bytes, Write)>,
    pub(crate) held: Option<Arc<dyn Any + Send + Sync>>,
}

impl Transaction {
    /// One that changes nothing yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Requires that `address` still holds what was read from it.
    pub fn check<M>(&mut self, address: &Address<M>, read: Option<&Stored<M>>) -> &mut Self {
        self.checks.push((address.key.clone(), read.map(|stored| stored.bytes.clone())));
        self
    }

    /// Requires that `address` holds `number`.
    pub fn check_number(&mut self, address: &Address<Number>, number: u64) -> &mut Self {
        self.checks.push((address.key.clone(), (number != 0).then(|| record::encode_number(number))));
        self
    }

    /// Writes a record.
    pub fn put<M: Message>(&mut self, place: &Address<M>, record: &M) -> &mut Self {
        self.write(place, Write::Put(record::encode(record)))
    }

    /// Writes a number.
    pub fn put_number(&mut self, place: &Address<Number>, number: u64) -> &mut Self {
        self.write(place, if number == 0 { Write::Delete } else { Write::Put(record::encode_number(number)) })
    }

    /// Adds to a number, whatever it is at the commit.
    pub fn add(&mut self, place: &Address<Number>, amount: i64) -> &mut Self {
        self.write(place, Write::Add(amount))
    }

    /// Removes a value, if there is one.
    pub fn delete<V>(&mut self, place: &Address<V>) -> &mut Self {
        self.write(place, Write::Delete)
    }

    /// Keeps `guard` alive for as long as the transaction may yet take effect, even if its caller
    /// stops waiting.
    pub fn hold(&mut self, guard: Arc<dyn Any + Send + Sync>) -> &mut Self {
        self.held = Some(guard);
        self
    }

    /// Adds the checks and the writes of `other`, which must [hold](Self::hold) nothing.
    pub fn append(&mut self, other: Self) -> &mut Self {
        debug_assert!(other.held.is_none(), "a transaction holds one guard");
        self.checks.extend(other.checks);
        self.writes.extend(other.writes);
        self
    }

    /// Whether it has no writes.
    pub fn changes_nothing(&self) -> bool {
        self.writes.is_empty()
    }

    /// The length of its keys and values, with a fingerprint for each value that it checks.
    pub fn bytes(&self) -> usize {
        let value_bytes = |write: &Write| if let Write::Put(value) = write { value.len() } else { 0 };
        let written: usize = self.writes.iter().map(|(key, write)| key.len() + value_bytes(write)).sum();
        let checked: usize = self.checks.iter().map(|(key, _)| key.len() + SHA256_OUTPUT_LEN).sum();
        written + checked
    }

    /// Whether it writes anything but beats, meters and the running date.
    pub fn is_lasting(&self) -> bool {
        self.writes.iter().any(|(key, _)| !is_fleeting(key))
    }

    /// As the Raft log carries it.
    pub(crate) fn to_step(&self) -> store::Step {
        let check = |(key, value): &(Bytes, Option<Bytes>)| store::Check {
            key: key.clone(),
            fingerprint: value.as_ref().map(fingerprint),
        };
        let write = |(key, write): &(Bytes, Write)| match write {
            Write::Put(value) => store::Write { key: key.clone(), put: Some(value.clone()), add: None },
            Write::Delete => store::Write { key: key.clone(), put: None, add: None },
            Write::Add(amount) => store::Write { key: key.clone(), put: None, add: Some(*amount) },
        };
        let lasting = self.is_lasting();
        debug_assert!(!lasting || !self.checks.iter().any(|(key, _)| is_fleeting(key)), "`is_fleeting` forbids this");
        store::Step {
            checks: self.checks.iter().map(check).collect(),
            writes: self.writes.iter().map(write).collect(),
            lasting,
        }
    }

    fn write<V>(&mut self, place: &Address<V>, write: Write) -> &mut Self {
        self.writes.push((place.key.clone(), write));
        self
    }
}

/// What stands for a value in a check, so that the log need not carry the old value beside the new one.
pub(crate) fn fingerprint(value: &Bytes) -> Bytes {
    if value.len() < SHA256_OUTPUT_LEN {
        value.clone()
    } else {
        Bytes::copy_from_slice(digest(&SHA256, value).as_ref())
    }
}
