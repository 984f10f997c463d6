//! What a recode has to move, and whether the nodes have room for that.

use std::collections::BTreeMap;

use bytesize::ByteSize;
use tamarack_cluster::{Proposal, Topology};
use tamarack_code::Profile;
use tamarack_metadata::Metadata;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::extents;
use tamarack_rpc::store::{Cursor, ObjectRecord};

use crate::Result;
use crate::catalog::history;

/// The large objects that a recode moves at a time.
pub const LARGE_MOVES_AT_ONCE: usize = 4;

#[derive(Default)]
pub(super) struct Workload {
    pub(super) objects: u64,
    /// Their sizes, as clients see them.
    pub(super) object_bytes: u64,
    /// Their stored bytes, by the pool that they are in.
    pools: BTreeMap<u32, u64>,
    /// The sizes of the largest, as many as move at a time.
    largest: Vec<u64>,
}

impl Workload {
    /// The versions in a bucket that are outside the pool `target`, which may not exist yet.
    pub(super) async fn measure(metadata: &Metadata, bucket: &str, target: Option<u32>) -> Result<Self> {
        let mut workload = Self::default();
        let mut next = Some(Cursor::default());
        while let Some(cursor) = next {
            let page = history::walk(metadata, bucket, "", &cursor).await?;
            for (_, object) in page.versions {
                if object.extents.iter().any(|extent| Some(extent.pool) != target) {
                    workload.add(&object);
                }
            }
            next = page.next;
        }
        Ok(workload)
    }

    fn add(&mut self, ObjectRecord { extents, size, .. }: &ObjectRecord) {
        self.objects += 1;
        self.object_bytes += size;
        extents.iter().for_each(|extent| *self.pools.entry(extent.pool).or_default() += extent.length);
        self.largest.push(extents::length(extents));
        self.largest.sort_unstable_by(|one, other| other.cmp(one));
        self.largest.truncate(LARGE_MOVES_AT_ONCE);
    }

    /// Old stripes are freed as the recode goes, so a node needs room only for what it gains, and for the objects
    /// that are in both pools at one time.
    pub(super) fn check_room(&self, topology: &Topology, proposal: &Proposal) -> Result<()> {
        let bytes = self.pools.values().sum::<u64>() as f64;
        let moving = self.largest.iter().sum::<u64>() as f64;
        let mut freed = BTreeMap::<&String, f64>::new();
        for (&id, &held) in &self.pools {
            let profile = topology.map.pool(id)?.code.profile();
            let groups = topology.map.groups_of_pool(id)?.map(|it| &it.nodes[..]).collect();
            shares(profile, groups)
                .into_iter()
                .for_each(|(node, it)| *freed.entry(node).or_default() += it * held as f64);
        }
        for (node, share) in shares(proposal.profile, proposal.groups.iter().map(Vec::as_slice).collect()) {
            let Some(report) = topology.view.report(node) else { continue };
            let freed_in_time = freed.get(node).map_or(0.0, |freed| freed * (1.0 - moving / bytes));
            let needed = (share * moving).max(share * bytes - freed_in_time) as u64;
            let room = topology.view.share_of_room(report);
            if needed > room {
                return Err(ErrorKind::NoSpace.because(format!(
                    "too little space to recode {} of objects to profile {}: node {node} would need {} more, and has {} \
                     free above its reserve; delete objects or add nodes",
                    ByteSize(self.object_bytes),
                    proposal.profile,
                    ByteSize(needed),
                    ByteSize(room)
                )));
            }
        }
        Ok(())
    }
}

/// What each node stores for one byte of objects in a pool with these groups.
fn shares(profile: Profile, groups: Vec<&[String]>) -> BTreeMap<&String, f64> {
    let slot = 1.0 / (groups.len() * profile.data_shards()) as f64;
    let mut shares = BTreeMap::new();
    groups.into_iter().flatten().for_each(|node| *shares.entry(node).or_default() += slot);
    shares
}
