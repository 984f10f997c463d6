//! CRC-64/NVME, the one checksum of shards, messages and objects.

use crc_fast::{CrcAlgorithm, Digest};

/// The checksum of `bytes`.
pub fn crc64(bytes: &[u8]) -> u64 {
    crc_fast::crc64_nvme(bytes)
}

/// The checksum of two runs of bytes joined, from the checksum of each.
pub fn combine(first: u64, second: u64, second_bytes: u64) -> u64 {
    crc_fast::checksum_combine(CrcAlgorithm::Crc64Nvme, first, second, second_bytes)
}

/// What one entry adds to the digest of a database, which is the wrapping sum over its entries.
pub fn entry_digest(key: &[u8], value: &[u8]) -> u64 {
    // The odd factor keeps two entries that swap their values from giving the same sum.
    crc64(key).wrapping_add(crc64(value).wrapping_mul(crc64(key) | 1))
}

/// The length and checksum of a stream so far.
#[derive(Debug, Clone)]
pub struct Tally(Box<Digest>);

impl Default for Tally {
    fn default() -> Self {
        Self(Box::new(Digest::new(CrcAlgorithm::Crc64Nvme)))
    }
}

impl Tally {
    /// Takes the next bytes.
    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    /// The number of bytes taken.
    pub fn bytes(&self) -> u64 {
        self.0.get_amount()
    }

    /// Their checksum.
    pub fn crc64(&self) -> u64 {
        self.0.finalize()
    }
}
