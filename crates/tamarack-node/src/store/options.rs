//! A store's settings, and the free space that it keeps in reserve.

/// Even writes that may use the reserve leave this much, for sled to record deletes in.
pub(super) const LAST_RESERVE_BYTES: u64 = 1 << 20;

/// Which shards go to segment files rather than into sled.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Spill {
    /// None.
    Never,
    /// Those longer than this many bytes.
    Above(u64),
    /// Those above 32 KiB, and once sled holds 1 MiB, those above 1 KiB. Its memory grows with all that it is given,
    /// and on a busy node that would be every thin pack and the metadata's whole backup.
    Auto,
}

impl Spill {
    pub(super) fn applies(self, shard_bytes: u64, sled_bytes: u64) -> bool {
        match self {
            Self::Never => false,
            Self::Above(limit) => shard_bytes > limit,
            Self::Auto => shard_bytes > if sled_bytes < 1 << 20 { 32 << 10 } else { 1 << 10 },
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct StoreOptions {
    pub(crate) spill: Spill,
    pub(crate) reserve_bytes: u64,
    /// Go on however many shards are missing or damaged.
    pub(crate) accept_loss: bool,
    /// The index is known to be empty, so it is filled from the segment files.
    pub(crate) salvage: bool,
    /// Other nodes run in this process.
    pub(crate) shares_process: bool,
}

/// What a write may do with the free space that is kept for deletes.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Reserve {
    Keep,
    UseHalf,
    Use,
}
