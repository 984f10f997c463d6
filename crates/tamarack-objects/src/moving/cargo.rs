//! What a move carries.

use std::ops::Range;

use bytes::Bytes;
use futures::future::BoxFuture;
use tamarack_host::Sizes;
use tamarack_metadata::VersionKey;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::extents::{self, StripeRun};
use tamarack_rpc::store::{Extent, ObjectRecord};

use crate::Result;
use crate::extents::packs;

/// One version that is to move.
///
/// Its old stripes are not pinned. They can be collected only once the version has gone or moved, and the copy is then of no use.
#[derive(Debug, Clone)]
pub struct Cargo {
    /// Its name.
    pub version: VersionKey,
    /// As it was when the version was chosen.
    pub record: ObjectRecord,
    /// Where its bytes are read. Only a rescue has other extents here than the record's.
    pub from: Vec<Extent>,
}

impl Cargo {
    /// One that is read from where its record says.
    pub fn new(version: VersionKey, record: ObjectRecord) -> Self {
        Self { version, from: record.extents.clone(), record }
    }

    /// The length of its stored bytes.
    pub fn length(&self) -> u64 {
        extents::length(&self.record.extents)
    }

    /// Whether it moves into a pack, and so can share a move with others.
    pub fn is_small(&self, sizes: &Sizes) -> bool {
        self.length() <= sizes.member_bytes as u64
    }

    pub(super) fn weight(&self) -> usize {
        packs::weight(self.length() as usize, self.version.name(), &self.record)
    }

    /// Whether `now` is this version, with its bytes where they were. Its tags, its lock and its age may have changed.
    pub fn is_still(&self, now: &ObjectRecord) -> bool {
        now.version == self.record.version && now.extents == self.record.extents
    }

    /// Fails unless the bytes that were read have the checksum that was taken at the put.
    pub(super) fn check(&self, crc64: u64) -> Result<()> {
        let mismatch = || -> Failure {
            let name = self.version.name().to_string();
            ErrorKind::Internal.because(format!("{name:?} does not match the checksum of its put"))
        };
        (crc64 == self.record.stored_crc64).then_some(()).ok_or_else(mismatch)
    }
}

/// Where a move reads stripes.
pub trait Source: Sync {
    /// The bytes of `run`, in order.
    fn read_run(&self, run: StripeRun) -> BoxFuture<'_, Result<Vec<Bytes>>>;
}

impl dyn Source + '_ {
    /// The bytes in `range` of `extents`, in order.
    pub async fn read(&self, extents: &[Extent], range: Range<u64>) -> Result<Vec<Bytes>> {
        let mut pieces = Vec::new();
        for run in extents::runs(extents.to_vec(), range) {
            pieces.extend(self.read_run(run).await?);
        }
        Ok(pieces)
    }
}

/// Gathers small cargo into shipments that each fill one pack.
pub struct PackFiller {
    full_weight: usize,
    shipment: Vec<Cargo>,
    weight: usize,
}

impl PackFiller {
    pub(super) fn new(full_weight: usize) -> Self {
        Self { full_weight, shipment: Vec::new(), weight: 0 }
    }

    /// If `cargo` does not fit, it begins the next shipment, and the full one is returned.
    #[must_use = "a full shipment must be moved"]
    pub fn add(&mut self, cargo: Cargo) -> Option<Vec<Cargo>> {
        let weight = cargo.weight();
        let full = if self.weight + weight > self.full_weight { self.take() } else { None };
        self.weight += weight;
        self.shipment.push(cargo);
        full
    }

    /// All of `cargo`, in shipments.
    pub fn into_shipments(mut self, cargo: Vec<Cargo>) -> Vec<Vec<Cargo>> {
        let mut shipments = Vec::from_iter(cargo.into_iter().filter_map(|cargo| self.add(cargo)));
        shipments.extend(self.take());
        shipments
    }

    /// The shipment so far, if there is any.
    pub fn take(&mut self) -> Option<Vec<Cargo>> {
        self.weight = 0;
        Some(std::mem::take(&mut self.shipment)).filter(|shipment| !shipment.is_empty())
    }
}
