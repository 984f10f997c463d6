//! Limits that both ends enforce. docs/reference/configuration.md lists them for users.

/// An object's key.
pub const KEY_BYTES: usize = 1024;
/// The names and values of an object's user metadata, together.
pub const METADATA_BYTES: usize = 2048;
/// One object.
pub const OBJECT_BYTES: u64 = 5 << 40;
/// One chunk of an upload.
pub const CHUNK_BYTES: usize = 4 << 20;
/// One message between a client and a coordinator.
pub const CLIENT_MESSAGE_BYTES: usize = CHUNK_BYTES + 1024;
/// One message between daemons.
pub const DAEMON_MESSAGE_BYTES: usize = 64 << 20;
/// One shard, or one piece of the metadata's backup.
pub const SHARD_BYTES: usize = 16 << 20;
/// What a node checks, and its disk reads, at a time.
pub const BLOCK_BYTES: usize = 4096;
/// Entries in one page of a listing.
pub const PAGE_ENTRIES: usize = 1000;
/// How long after a write it can be settled.
pub const RECEIPT_LIFE: std::time::Duration = std::time::Duration::from_secs(24 * 3600);
