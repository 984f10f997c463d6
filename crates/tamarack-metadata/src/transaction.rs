//! A conditional change to several records.

use std::any::Any;
use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use tamarack_rpc::record;

use crate::table::{Address, Durability, Number, Place, Stored};

#[derive(Debug, Clone)]
pub(crate) enum Write {
    Put(Bytes),
    Delete,
    /// Adds to a number. An absent key counts as 0, and a sum of 0 removes the key.
    Add(i64),
}

/// The most [`Transaction::bytes`] that one commit may have.
pub const COMMIT_BYTES: usize = 8 << 20;

/// All of its writes happen, in order, if all of its checks hold. Otherwise none does.
#[derive(Clone, Default)]
pub struct Transaction {
    pub(crate) checks: Vec<(Bytes, Option<Bytes>)>,
    pub(crate) writes: Vec<(Bytes, Write)>,
    /// Some write is to a table that is [`Journalled`](crate::Journalled).
    pub(crate) journalled: bool,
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
    pub fn put<M: Message>(&mut self, place: &Place<M, impl Durability>, record: &M) -> &mut Self {
        self.write(place, Write::Put(record::encode(record)))
    }

    /// Writes a number.
    pub fn put_number(&mut self, place: &Place<Number, impl Durability>, number: u64) -> &mut Self {
        self.write(place, if number == 0 { Write::Delete } else { Write::Put(record::encode_number(number)) })
    }

    /// Adds to a number, whatever it is at the commit.
    pub fn add(&mut self, place: &Place<Number, impl Durability>, amount: i64) -> &mut Self {
        self.write(place, Write::Add(amount))
    }

    /// Removes a value, if there is one.
    pub fn delete<V>(&mut self, place: &Place<V, impl Durability>) -> &mut Self {
        self.write(place, Write::Delete)
    }

    /// Keeps `guard` alive for as long as the transaction may yet take effect, even if its caller
    /// stops waiting.
    pub fn hold(&mut self, guard: Arc<dyn Any + Send + Sync>) -> &mut Self {
        self.held = Some(guard);
        self
    }

    /// Whether it has no writes.
    pub fn changes_nothing(&self) -> bool {
        self.writes.is_empty()
    }

    fn write<V, D: Durability>(&mut self, place: &Place<V, D>, write: Write) -> &mut Self {
        self.journalled |= D::AWAITS_JOURNAL;
        self.writes.push((place.key.clone(), write));
        self
    }

    /// The length of its keys, and of the values that it writes and checks.
    pub fn bytes(&self) -> usize {
        let value_bytes = |write: &Write| if let Write::Put(value) = write { value.len() } else { 0 };
        let checks = self.checks.iter().map(|(key, value)| key.len() + value.as_ref().map_or(0, Bytes::len));
        self.writes.iter().map(|(key, write)| key.len() + value_bytes(write)).chain(checks).sum()
    }
}
