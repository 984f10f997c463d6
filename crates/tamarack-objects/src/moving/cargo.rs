//! What a move carries.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use tamarack_host::Sizes;
use tamarack_keyring::Keys;
use tamarack_metadata::VersionKey;
use tamarack_rpc::extents::{self, StripeRun};
use tamarack_rpc::frames::{Frames, stored_bytes};
use tamarack_rpc::store::{Encryption, Extent, ObjectRecord};

use crate::Result;
use crate::encryption::layout::Layout;
use crate::extents::packs;

/// One version that is to move.
///
/// Its old stripes are not pinned. They can be collected only once the version has gone or moved, and the copy is then of no use.
#[derive(Clone)]
pub struct Cargo {
    /// Its name.
    pub version: VersionKey,
    /// As it was when the version was chosen.
    pub record: ObjectRecord,
    /// Where its bytes are read. Only a rescue has other extents here than the record's.
    pub from: Vec<Extent>,
    /// Set if it is to be encrypted on its way. Any other cargo moves as it is stored, and needs no key.
    pub(super) conversion: Option<Conversion>,
}

#[derive(Clone)]
pub(super) struct Conversion {
    pub(super) keys: Arc<Keys>,
    /// How to get the client's bytes from those that are read.
    pub(super) frames: Vec<Frames>,
    /// The length of the copy.
    stored_bytes: u64,
}

impl Cargo {
    /// One that is read from where its record says.
    pub fn new(version: VersionKey, record: ObjectRecord) -> Self {
        Self { version, from: record.extents.clone(), record, conversion: None }
    }

    /// The same, read from other extents.
    pub fn found_at(self, from: Extent) -> Self {
        Self { from: vec![from], ..self }
    }

    /// The same, to be encrypted afresh. With `found_under`, the bytes at `from` have that encryption, and not the record's.
    pub fn encrypting(mut self, keys: Arc<Keys>, sizes: &Sizes, found_under: Option<Encryption>) -> Result<Self> {
        if let Some(encryption) = &self.record.encryption {
            keys.object_key(encryption)?;
            keys.reveal(&mut self.record)?;
        }
        let size = self.record.size;
        let found = ObjectRecord { encryption: found_under.or(self.record.encryption.clone()), ..self.record.clone() };
        let frames = Layout::of(&found, 0..size, &keys, None)?.frames;
        let conversion = Conversion { keys, frames, stored_bytes: stored_bytes(size, sizes.frame_bytes) };
        Ok(Self { conversion: Some(conversion), ..self })
    }

    /// The length of its copy.
    pub fn length(&self) -> u64 {
        self.conversion.as_ref().map_or_else(|| self.read_length(), |it| it.stored_bytes)
    }

    /// The length of the bytes that are read for that.
    pub fn read_length(&self) -> u64 {
        extents::length(&self.from)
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
