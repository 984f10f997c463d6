//! What a seed chooses before it starts. Each seed has only some kinds of fault, since with all of them
//! at once the cluster would never be calm for long enough to reach its slower paths.

use std::time::Duration;

use rand::Rng;
use rand::seq::IndexedRandom;
use tamarack_cluster::ProfileChoice;
use tamarack_code::Profile;
use tamarack_host::Sizes;

use crate::faults::Fault;

#[derive(Debug)]
pub struct Plan {
    /// Without them, only the metadata is used.
    pub has_objects: bool,
    /// The one that buckets begin with, unless the cluster has a [`beginning`](Self::beginning).
    pub profile: Profile,
    /// The operator recodes a bucket about this often, if at all.
    pub time_between_recodes: Option<Duration>,
    /// The nodes and the relayers of each rack.
    pub racks: Vec<(usize, usize)>,
    /// Those that the cluster begins with.
    pub coordinators: usize,
    /// They use a database, rather than each its own disk.
    pub shared: bool,
    pub longest_sync_ms: u64,
    pub sizes: Sizes,
    pub faults: Vec<Fault>,
    pub time_between_faults: Duration,
    /// For each client.
    pub time_between_requests: Duration,
    pub duration: Duration,
    pub scrub_interval: Duration,
    pub compact_interval: Duration,
    pub keys: usize,
    /// The chance that a client dawdles over a transfer.
    pub dawdling: f64,
    /// The share of requests that go to the bucket with versions.
    pub archiving: f64,
    /// A commit may land between the keys of one read from the database.
    pub torn_reads: bool,
    /// If the cluster fits its profile to its nodes, the racks that it begins with, and the most nodes in each of those. The
    /// other nodes are added during the run, and the other racks join.
    pub beginning: Option<(usize, usize)>,
}

/// Both codes, in two shapes.
pub fn profiles() -> [Profile; 4] {
    [
        "laptop",
        "laptop-coupled",
        "racks=4,width=2,locality=1,data-racks=2,helpers=3",
        "racks=4,width=2,locality=1,data-racks=2,coupled=true",
    ]
    .map(|text| text.parse().unwrap())
}

/// Without local parity, on one node of each rack, and on a single rack.
pub fn small_profiles() -> [Profile; 3] {
    [
        "racks=3,width=2,locality=2,data-racks=2,helpers=2",
        "racks=4,width=1,locality=1,data-racks=2,helpers=3",
        "racks=1,width=3,locality=2",
    ]
    .map(|text| text.parse().unwrap())
}

/// It calls for three voters, so that further coordinators only serve.
pub fn three_racks() -> Profile {
    "racks=3,width=2,locality=1,data-racks=2,helpers=2".parse().unwrap()
}

impl Plan {
    pub fn new(random: &mut impl Rng) -> Self {
        let profile = *[&profiles()[..], &small_profiles()].concat().choose(random).unwrap();
        let spare_racks = if profile.racks() == 1 { 0 } else { random.random_range(0..=2) };
        let mut racks: Vec<_> = (0..profile.racks() + spare_racks)
            .map(|_| (profile.width() + random.random_range(0..=1), 1 + usize::from(random.random_ratio(1, 10))))
            .collect();
        let beginning = random
            .random_ratio(1, 3)
            .then(|| *[(1, 1), (1, 1), (1, 4), (2, 2), (3, 1), (3, 4)].choose(random).unwrap());
        if let Some((first_racks, _)) = beginning {
            let disks = *[1, 2, 3, 4].choose(random).unwrap();
            racks = (0..random.random_range(first_racks..=5))
                .map(|_| (disks + usize::from(random.random_ratio(1, 5)), 1))
                .collect();
        }
        let sizes = Sizes {
            page_records: *[3, 10, 1000].choose(random).unwrap(),
            piece_bytes: *[3 << 10, 32 << 10].choose(random).unwrap(),
            short_log_bytes: *[8 << 10, 64 << 10].choose(random).unwrap(),
            least_groups: random.random_range(2..=5),
            slots_per_node: 1,
            shard_bytes: 2 << 10,
            small_bytes: 3 << 10,
            frame_bytes: *[200, 1000].choose(random).unwrap(),
            member_bytes: *[300, 1500, 3 << 10].choose(random).unwrap(),
            merge_commit_members: random.random_range(1..=3),
            merge_pass_packs: *[4, 1000].choose(random).unwrap(),
            merge_interval: Duration::from_secs(*[1, 4, 30].choose(random).unwrap()),
            lingering_bytes: *[0, 1 << 20].choose(random).unwrap(),
            upload_commit_stripes: random.random_range(2..=4),
            slow_fetches: 2,
            job_stripes: random.random_range(2..=8),
            batch_bytes: 4 << 10,
            rebuild_batch_bytes: 4 << 10,
            collect_commit_stripes: 3,
        };
        let (share, shared) = (random.random_range(0.15..0.7), random.random_ratio(1, 5));
        Self {
            has_objects: true,
            profile,
            time_between_recodes: [None, None, Some(6), Some(25)].choose(random).unwrap().map(Duration::from_secs),
            racks,
            coordinators: if shared { 2 } else { *[1, 2, 3, 3, 3, 3, 4, 5].choose(random).unwrap() },
            shared,
            longest_sync_ms: *[3, 6, 30].choose(random).unwrap(),
            sizes,
            faults: Fault::ALL.into_iter().filter(|_| random.random_bool(share)).collect(),
            time_between_faults: Duration::from_millis(*[400, 1000, 2000, 4000, 6000, 10_000].choose(random).unwrap()),
            time_between_requests: Duration::from_millis(*[400, 1200, 1200].choose(random).unwrap()),
            duration: Duration::from_secs(random.random_range(30..=70)),
            scrub_interval: Duration::from_secs(*[20, 3600].choose(random).unwrap()),
            compact_interval: Duration::from_secs(*[8, 3600].choose(random).unwrap()),
            keys: *[2, 3, 4, 6, 10, 16].choose(random).unwrap(),
            dawdling: random.random_range(0.0..0.4),
            archiving: *[0.0, 0.3, 0.7].choose(random).unwrap(),
            torn_reads: random.random_ratio(1, 3),
            beginning,
        }
    }

    /// The coordinators' `--profile`.
    pub fn choice(&self) -> ProfileChoice {
        self.beginning.map_or(ProfileChoice::Fixed(self.profile), |_| ProfileChoice::Auto)
    }

    /// The length of a full stripe, roughly.
    pub fn stripe_bytes(&self) -> usize {
        self.sizes.shard_bytes * self.profile.data_shards()
    }
}
