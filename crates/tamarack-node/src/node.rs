//! A running node: its calls, who may make them, its metrics, and the upkeep of its store.

use std::time::Duration;

use tamarack_rpc::calls::{Answer, NodeCalls};
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::guard::{Peer, Policy, RequestId};
use tamarack_rpc::identity::{Identity, Role};
use tamarack_rpc::internal::{
    Ailment, CompactRequest, CompactResponse, DeleteRequest, DeleteResponse, ListRequest, ListResponse, NodeReport,
    ProbeRequest, ReadRequest, ReadResponse, ScrubRequest, ScrubResponse, Stamp, Target, WriteRequest, WriteResponse,
};
use tamarack_rpc::metrics::Scrape;
use tamarack_rpc::record::FORMAT;
use tamarack_rpc::server::{Card, Daemon, Listener};
use tonic::Status;
use tonic::codegen::http::request::Parts;

use crate::config::Config;
use crate::error::NodeError;
use crate::store::{Reserve, Shard, Store, StoreError};

const RECHECK_INTERVAL: Duration = Duration::from_secs(1);
const COMPACTION_INTERVAL: Duration = Duration::from_secs(10);
/// Unasked, a segment is rewritten once this share of it is dead.
const BACKGROUND_DEAD_SHARE: f64 = 0.5;
/// When asked, a segment is rewritten once this share of it is dead.
const REQUESTED_DEAD_SHARE: f64 = 0.02;

impl From<StoreError> for Status {
    fn from(error: StoreError) -> Self {
        let message = error.to_string();
        match error {
            StoreError::Invalid(_) => Self::invalid_argument(message),
            StoreError::Full => Self::resource_exhausted(message),
            StoreError::OtherCluster | StoreError::StaleEpoch | StoreError::StaleEra => {
                Self::failed_precondition(message)
            }
            StoreError::Io(_) | StoreError::Failed(_) | StoreError::FilesMissing { .. } => Self::unavailable(message),
        }
    }
}

pub(crate) struct Node {
    identity: Identity,
    address: String,
    card: Card,
    capacity_bytes: Option<u64>,
    pub(crate) store: Store,
}

impl Node {
    pub(crate) fn new(config: &Config, listener: &Listener, store: Store) -> Self {
        Self {
            identity: config.daemon.identity.clone(),
            address: listener.address().to_owned(),
            card: listener.card(),
            capacity_bytes: config.capacity_bytes,
            store,
        }
    }

    pub(crate) fn report(&self) -> NodeReport {
        let report = self.store.report();
        NodeReport {
            name: self.identity.name.clone(),
            address: self.address.clone(),
            capacity_bytes: self.capacity_bytes.unwrap_or(report.capacity_bytes),
            format: FORMAT,
            daemon: Some((self.card)()),
            ..report
        }
    }

    /// Logs what ails the store, and has it try again whatever has failed.
    pub(crate) async fn watch_over_store(&self) -> Result<(), NodeError> {
        let mut known = Ailment::Unspecified;
        loop {
            let report = self.store.report();
            match (std::mem::replace(&mut known, report.ailment()), known) {
                (old, new) if old == new => {}
                (_, Ailment::Unspecified) => tracing::info!("the node is working again"),
                _ => tracing::error!("node {} {}", self.identity.name, report.complaint),
            }
            // The disk may hang, and that must still be logged.
            drop(tokio::time::timeout(RECHECK_INTERVAL, self.store.recheck()).await);
            tokio::time::sleep(RECHECK_INTERVAL).await;
        }
    }

    pub(crate) async fn compact_in_background(&self) -> Result<(), NodeError> {
        loop {
            tokio::time::sleep(COMPACTION_INTERVAL).await;
            while self.store.compact(BACKGROUND_DEAD_SHARE).await.unwrap_or(false) {}
            // The coordinator that began a copy may have stopped.
            while self.store.renew(false).await.unwrap_or(false) {}
        }
    }

    /// The caller's stamp, if the call is really meant for this node and disk.
    fn accept(&self, target: Option<Target>) -> Result<Stamp, Status> {
        let target = target.unwrap_or_default();
        if target.node != self.identity.name || target.disk != self.store.disk() {
            let name = &self.identity.name;
            return Err(Status::failed_precondition(format!("{name} is not the node or disk that was meant")));
        }
        let stamp = target.stamp.unwrap_or_default();
        self.store.check_caller(stamp)?;
        Ok(stamp)
    }
}

#[tonic::async_trait]
impl NodeCalls for Node {
    async fn write(&self, request: WriteRequest) -> Answer<WriteResponse> {
        let WriteRequest { target, shards, use_reserve, use_half_reserve, payload } = request;
        let stamp = self.accept(target)?;
        if shards.len() != payload.len() {
            return Err(Status::invalid_argument("each shard needs one payload"));
        }
        let shards = shards.into_iter().zip(payload).map(|(shard, bytes)| {
            tracing::debug!(request = %RequestId(shard.request), bytes = bytes.len(), "writing a shard");
            Shard { key: shard.key, checksum: shard.checksum, bytes, aligned: shard.aligned }
        });
        let reserve = match (use_reserve, use_half_reserve) {
            (true, _) => Reserve::Use,
            (false, true) => Reserve::UseHalf,
            (false, false) => Reserve::Keep,
        };
        self.store.write(stamp, shards.collect(), reserve).await?;
        Ok(WriteResponse {})
    }

    async fn read(&self, request: ReadRequest) -> Answer<ReadResponse> {
        let ReadRequest { target, shards } = request;
        self.accept(target)?;
        for shard in &shards {
            tracing::debug!(request = %RequestId(shard.request), "reading a shard");
        }
        Ok(self.store.read(shards).await?)
    }

    async fn list(&self, request: ListRequest) -> Answer<ListResponse> {
        let ListRequest { target, range, digest, prefix_bytes } = request;
        let stamp = self.accept(target)?;
        let page = self.store.list(stamp, range.unwrap_or_default(), prefix_bytes as usize).await?;
        let matches = !page.more && digest == Some(crc64(&page.keys.concat()));
        let keys = if matches { Vec::new() } else { page.keys };
        Ok(ListResponse { matches, keys, more: page.more, doubted: page.doubted })
    }

    async fn delete(&self, request: DeleteRequest) -> Answer<DeleteResponse> {
        let DeleteRequest { target, keys, range } = request;
        let more = self.store.delete(self.accept(target)?, keys, range).await?;
        Ok(DeleteResponse { more })
    }

    async fn scrub(&self, request: ScrubRequest) -> Answer<ScrubResponse> {
        let ScrubRequest { target, start, max_bytes } = request;
        self.accept(target)?;
        Ok(self.store.scrub(start, max_bytes).await?)
    }

    async fn compact(&self, request: CompactRequest) -> Answer<CompactResponse> {
        let CompactRequest { target, sled, continuing } = request;
        self.accept(target)?;
        let more =
            if sled { self.store.renew(!continuing).await } else { self.store.compact(REQUESTED_DEAD_SHARE).await };
        Ok(CompactResponse { more: more? })
    }

    async fn probe(&self, _: ProbeRequest) -> Answer<NodeReport> {
        self.store.look().await;
        Ok(self.report())
    }
}

#[tonic::async_trait]
impl Policy for Node {
    async fn admit(&self, _: &str, _: &str, peer: &Peer, _: &mut Parts) -> Result<(), Status> {
        peer.require(|caller| caller.role == Role::Relayer && caller.rack == self.identity.rack)
    }
}

#[tonic::async_trait]
impl Daemon for Node {
    async fn scrape(&self, scrape: &mut Scrape) {
        let report = self.report();
        scrape.gauge("node_shards", "Shards that this node holds.", report.shards);
        scrape.gauge("node_shard_bytes", "Their length.", report.shard_bytes);
        scrape.gauge("node_capacity_bytes", "This node's capacity.", report.capacity_bytes);
        scrape.gauge("node_free_bytes", "Free space on its file system.", report.free_bytes);
        let damaged = [([], self.store.failed_shards())];
        scrape.counters("node_damaged_shards_total", "Shards that failed a check.", [], damaged);
    }
}
