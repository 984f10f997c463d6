//! Locate, drain and recover.

use std::collections::BTreeMap;

use tamarack_code::Layout;
use tamarack_rpc::api::{Location, Recovery, ShardLocation, StripeLocation};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::store::NodeRecord;

use crate::cluster::admission::{Phase, cluster_of};
use crate::cluster::placement::{Standing, place};
use crate::metadata::Transaction;
use crate::metadata::keys::{self, Reason};
use crate::objects::stripes::{stripe_count, stripe_ids};
use crate::{Backend, Coordinator, Result, Retries};

const LOCATED_STRIPES: usize = 100;

impl Coordinator {
    pub(crate) async fn locate(&self, bucket: &str, key: &str) -> Result<Location> {
        let (object, topology) = (self.stat(bucket, key).await?, self.refresh_map().await?);
        let blobs = &object.record.blobs;
        let ids: Vec<_> = blobs.iter().flat_map(stripe_ids).take(LOCATED_STRIPES).collect();
        let mut stripes = Vec::new();
        for stripe in self.stripes(&ids).await? {
            let group = topology.map.group(stripe.id.group)?;
            let (profile, reachable) = (group.profile(), topology.reachable(group));
            let shard = |(slot, node): (usize, &String)| ShardLocation {
                rack: topology.map.rack_name(group, profile.rack_of(slot)).to_owned(),
                node: node.clone(),
                data: profile.data_slots().contains(slot),
                owed: stripe.owed().contains(slot),
                reachable: reachable.contains(slot),
            };
            let shard_bytes = Layout::new(profile, stripe.record().length as usize).shard_bytes() as u64;
            stripes.push(StripeLocation {
                group: group.id,
                shard_bytes,
                shards: group.nodes.iter().enumerate().map(shard).collect(),
            });
        }
        let stripe_count = blobs.iter().map(|blob| u64::from(stripe_count(blob))).sum();
        Ok(Location { size: object.size, profile: self.bucket(bucket).await?.profile, stripe_count, stripes })
    }

    /// Starts or cancels emptying a node or a rack, and returns the nodes concerned.
    pub(crate) async fn drain(&self, name: &str, draining: bool) -> Result<Vec<String>> {
        let mut retries = Retries::new();
        loop {
            self.register_nodes().await?;
            let (topology, mut transaction) = (self.refresh_map().await?, Transaction::journalled());
            let chosen: BTreeMap<_, _> =
                topology.map.nodes.iter().filter(|(node, it)| *node == name || it.rack == name).collect();
            if chosen.is_empty() {
                return Err(ErrorKind::NotFound
                    .because(format!("there is no node or rack {name:?}; `tamarack status` lists them")));
            }
            let mut sites = topology.sites();
            sites
                .iter_mut()
                .filter(|site| chosen.contains_key(&site.name))
                .for_each(|site| site.standing = Standing::Draining);
            for pool in topology.map.pools.values().filter(|_| draining) {
                let no_room = |short| {
                    ErrorKind::Invalid.because(format!("cannot drain {name}: without it, {short}; add nodes first"))
                };
                place(pool.code.profile(), &sites).map_err(no_room)?;
            }
            for (node, record) in &chosen {
                transaction.put(&keys::of(keys::NODES, node), &NodeRecord { draining, ..(*record).clone() });
            }
            topology.map.advance(&mut transaction);
            if self.metadata.commit(transaction).await?.applied() {
                self.refresh_map().await?;
                return Ok(chosen.into_keys().cloned().collect());
            }
            retries.again()?;
        }
    }

    pub(crate) async fn recover(&self, force: bool) -> Result<Recovery> {
        let _turn = self.recovery_turn.lock().await;
        let topology = self.survey().await;
        match &topology.phase {
            Phase::Halted(_) => {}
            Phase::Waiting(reason) => return Err(ErrorKind::Unavailable.because(&**reason)),
            _ => {
                return Err(
                    ErrorKind::Invalid.because("the metadata agrees with the nodes, so there is nothing to recover")
                );
            }
        }
        let mut clusters: BTreeMap<u64, usize> = BTreeMap::new();
        topology.view.up().for_each(|(_, node)| *clusters.entry(cluster_of(&node.report)).or_default() += 1);
        let cluster =
            clusters.into_iter().filter(|(id, _)| *id != 0).max_by_key(|(_, nodes)| *nodes).map_or(0, |(id, _)| id);
        let seen = topology.highest_stamp(cluster);
        let recovery = match &self.backend {
            Backend::Embedded(embedded) => embedded.replay(seen, force).await?,
            Backend::Postgres(postgres) if force && cluster == topology.map.cluster => {
                let mut transaction = Transaction::journalled();
                transaction
                    .check_number(keys::EPOCH, topology.map.epoch)
                    .put_number(keys::EPOCH, topology.map.epoch.max(seen.epoch) + 1)
                    .put_number(keys::HOLD, 1);
                topology.map.slots().for_each(|(group, slot, _)| {
                    crate::background::audit::mark(&mut transaction, Reason::Doubt, group, slot)
                });
                self.metadata.require(transaction).await?;
                postgres.skip_to(seen.position).await?;
                Recovery::default()
            }
            Backend::Postgres(_) => {
                return Err(ErrorKind::Invalid.because(
                    "metadata in PostgreSQL has no copy on the nodes: restore the database. If it is this cluster's and \
                     the newest that you have, --force accepts it; the shards of later objects are kept until `tamarack purge`",
                ));
            }
        };
        self.follow_metadata().await?;
        tracing::warn!(recovery.buckets, recovery.objects, "recovered the metadata");
        // It is recovered only once the nodes hold the new history too. On a large store that
        // outlasts many commits' deadlines, so only time without progress counts.
        let (mut retries, mut reached) = (Retries::new(), self.metadata.backend.position());
        while let Err(failure) = self.metadata.require(Transaction::journalled()).await {
            if self.metadata.backend.position() > reached {
                (retries, reached) = (Retries::new(), self.metadata.backend.position());
            }
            retries.again().map_err(|_| failure)?;
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        }
        Ok(recovery)
    }
}
