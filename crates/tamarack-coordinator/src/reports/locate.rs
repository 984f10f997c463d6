//! Where an object's shards are.

use std::collections::BTreeMap;
use std::sync::Arc;

use tamarack_cluster::{Cluster, stripes};
use tamarack_code::Layout;
use tamarack_metadata::Metadata;
use tamarack_objects::{Buckets, Catalog, Foundation};
use tamarack_rpc::api::{Location, ShardLocation, StripeLocation};

use crate::Result;

const LOCATED_STRIPES: usize = 100;

/// Finds an object's shards.
pub struct Locator {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    buckets: Arc<Buckets>,
    catalog: Arc<Catalog>,
}

impl Locator {
    pub(crate) fn new(below: &Foundation, buckets: Arc<Buckets>, catalog: Arc<Catalog>) -> Self {
        let Foundation { metadata, cluster, .. } = below.clone();
        Self { metadata, cluster, buckets, catalog }
    }

    /// Those of its first stripes.
    pub async fn locate(&self, bucket: &str, key: &str) -> Result<Location> {
        let (object, topology) = (self.catalog.stat(bucket, key).await?, self.cluster.refresh_map().await?);
        let ids: Vec<_> = object.runs().map(|run| run.stripe).take(LOCATED_STRIPES).collect();
        let runs: BTreeMap<_, _> = object.runs().take(LOCATED_STRIPES).map(|run| (run.stripe, run.bytes)).collect();
        let mut stripes = Vec::new();
        for stripe in stripes::read(&self.metadata, &ids).await? {
            let group = topology.map.group(stripe.id.group)?;
            let (profile, reachable) = (group.profile(), topology.reachable(group));
            let layout = Layout::new(profile, stripe.record().length as usize);
            let pieces = layout.pieces(runs[&stripe.id].clone());
            let shard = |(slot, node): (usize, &String)| ShardLocation {
                rack: topology.map.rack_name(group, profile.rack_of(slot)).to_owned(),
                node: node.clone(),
                data: profile.data_slots().contains(slot),
                owed: stripe.owed().contains(slot),
                reachable: reachable.contains(slot),
                object_bytes: pieces.iter().filter(|it| it.slot == slot).map(|it| it.bytes.len() as u64).sum(),
            };
            stripes.push(StripeLocation {
                group: group.id,
                shard_bytes: layout.shard_bytes() as u64,
                shards: group.nodes.iter().enumerate().map(shard).collect(),
            });
        }
        let (stripe_count, packed) = (object.runs().count() as u64, object.record.is_packed());
        // During a recode it may not have the bucket's yet.
        let profile = match ids.first() {
            Some(id) => topology.map.group(id.group)?.profile().to_string(),
            None => self.buckets.get(bucket).await?.profile,
        };
        Ok(Location { size: object.size, profile, stripe_count, stripes, packed })
    }
}
