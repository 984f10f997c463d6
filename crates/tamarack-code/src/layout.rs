//! Where an object's bytes sit in a stripe.

use std::ops::Range;

use crate::Profile;

/// The shape of one stripe. Symbols are as short as the data allows, so padding stays below one
/// byte a symbol.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Layout {
    profile: Profile,
    symbol_bytes: usize,
}

/// A run of bytes within one shard.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Piece {
    /// The shard's slot.
    pub slot: usize,
    /// Offsets within the shard.
    pub bytes: Range<usize>,
}

impl Layout {
    /// The layout of a stripe that holds `data_bytes` of an object.
    pub fn new(profile: Profile, data_bytes: usize) -> Self {
        let symbols = profile.data_shards() * profile.rows();
        Self { profile, symbol_bytes: data_bytes.div_ceil(symbols).max(1) }
    }

    /// The length of each symbol.
    pub fn symbol_bytes(&self) -> usize {
        self.symbol_bytes
    }

    /// The length of each shard.
    pub fn shard_bytes(&self) -> usize {
        self.symbol_bytes * self.profile.rows()
    }

    /// The length of the data with its padding.
    pub fn padded_bytes(&self) -> usize {
        self.shard_bytes() * self.profile.data_shards()
    }

    /// The runs of data shards that hold this range of the stripe's data, in order.
    pub fn pieces(&self, range: Range<usize>) -> Vec<Piece> {
        let shard_bytes = self.shard_bytes();
        let within = |offset: usize, index: usize| offset.saturating_sub(index * shard_bytes).min(shard_bytes);
        let slots = self.profile.data_slots().iter().enumerate();
        slots
            .map(|(i, slot)| Piece { slot, bytes: within(range.start, i)..within(range.end, i) })
            .filter(|piece| !piece.bytes.is_empty())
            .collect()
    }

    /// The rows that these bytes of a shard touch.
    pub fn rows_of(&self, bytes: &Range<usize>) -> Range<usize> {
        bytes.start / self.symbol_bytes..bytes.end.div_ceil(self.symbol_bytes)
    }

    /// The rows to decode for these bytes of a shard, and the bytes of each other shard that this takes.
    /// Within one row, every byte is coded apart from the others.
    pub fn window(&self, bytes: &Range<usize>) -> (Range<usize>, Range<usize>) {
        let rows = self.rows_of(bytes);
        let window = if rows.len() == 1 { bytes.clone() } else { self.bytes_of(&rows) };
        (rows, window)
    }

    /// The bytes of a shard that these rows occupy.
    pub fn bytes_of(&self, rows: &Range<usize>) -> Range<usize> {
        rows.start * self.symbol_bytes..rows.end * self.symbol_bytes
    }
}
