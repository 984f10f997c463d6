//! The sizes that decide which paths a given amount of data takes.

use std::time::Duration;

/// How much work is done at a time. None is part of a format.
///
/// Every real coordinator has the default. The simulation shrinks them, so that a few kilobytes take
/// the paths of a large store.
#[derive(Debug, Clone, Copy)]
pub struct Sizes {
    /// The records that background work reads at a time.
    pub page_records: usize,
    /// What one message of the metadata's log or snapshot carries, and one piece of its backup.
    pub piece_bytes: usize,
    /// A log of the metadata that is shorter than this is not worth cutting, on a coordinator or in the backup.
    pub short_log_bytes: u64,
    /// The fewest groups of a pool: enough for the racks of a small cluster to take every role equally often.
    pub least_groups: usize,
    /// A larger cluster gets enough groups to give each node this many slots.
    pub slots_per_node: usize,
    /// The usual length of a shard.
    pub shard_bytes: usize,
    /// A request that holds no more than this needs no share of a budget, so that large transfers
    /// cannot keep it waiting. Slow clients go on in pieces of this size.
    pub small_bytes: usize,
    /// What one frame of the cipher holds of a new object.
    pub frame_bytes: u32,
    /// An object whose stored bytes are up to this long goes into a pack. It is at most `small_bytes`.
    pub member_bytes: usize,
    /// A merge moves members in transactions of this many. If one has just changed, those beside it wait for a later merge.
    pub merge_commit_members: usize,
    /// The packs that one pass of merging takes on.
    pub merge_pass_packs: usize,
    /// Merging waits this long for more thin packs, and for those objects to die that will die young.
    pub merge_interval: Duration,
    /// The memory that slow uploads share.
    pub lingering_bytes: usize,
    /// A long upload records its stripes in commits of this many.
    pub upload_commit_stripes: usize,
    /// The fetches of all slow readers together. With many more, they would take most of the processors
    /// from prompt clients.
    pub slow_fetches: usize,
    /// The stripes of one repair job.
    pub job_stripes: usize,
    /// What one call of a copy covers, of each slot.
    pub batch_bytes: usize,
    /// The same for a rebuild, which must be short, since gets wait behind it at every node that helps.
    pub rebuild_batch_bytes: usize,
    /// The collector removes stripes in commits of this many.
    pub collect_commit_stripes: usize,
}

impl Default for Sizes {
    fn default() -> Self {
        Self {
            page_records: 1000,
            piece_bytes: 1 << 20,
            short_log_bytes: 4 << 20,
            least_groups: 60,
            slots_per_node: 32,
            shard_bytes: 512 << 10,
            small_bytes: 256 << 10,
            frame_bytes: 64 << 10,
            // 128 KiB, and the tags of its two frames.
            member_bytes: (128 << 10) + 32,
            merge_commit_members: 32,
            merge_pass_packs: 100_000,
            merge_interval: Duration::from_secs(30),
            lingering_bytes: 32 << 20,
            upload_commit_stripes: 128,
            slow_fetches: 2 * std::thread::available_parallelism().map_or(1, usize::from),
            job_stripes: 256,
            batch_bytes: 1 << 20,
            rebuild_batch_bytes: 256 << 10,
            collect_commit_stripes: 512,
        }
    }
}
