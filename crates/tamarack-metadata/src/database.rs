//! Metadata in a database that all coordinators use, and that looks after its own copies and backups.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use tamarack_rpc::api::{Recovery, RecoverySource};
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::internal::{KeyRange, Mark, ReplicaRequest, ReplicaResponse};
use tamarack_rpc::store::Change;

use crate::backend::{Backend, Custody, Obstacle, Report};
use crate::recovery::distrust;
use crate::table::Entry;
use crate::tables::{CLUSTER_ID, EPOCH, NODES, SESSIONS};
use crate::{Memory, Outlook, PieceId, Records, Result, Site, Transaction};

const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

/// Ordered reads, and conditional commits to several keys. A read shows every commit that has been acknowledged.
#[async_trait]
pub trait Database: Send + Sync + 'static {
    /// The value of each key.
    async fn get(&self, keys: Vec<Bytes>) -> Result<Vec<Option<Bytes>>>;

    /// Up to `limit` entries, in the order of their keys' bytes.
    async fn scan(&self, range: KeyRange, limit: usize) -> Result<Vec<Entry>>;

    /// Tries each transaction in order, and returns once those that applied are durable. After any
    /// error but `OutcomeUnknown`, none has applied.
    async fn commit(&self, batch: &[Transaction]) -> Result<Vec<bool>>;

    /// A position that the history has durably reached. Each batch with a lasting write adds one.
    fn position(&self) -> u64;

    /// The highest position that any node can rightly have seen.
    async fn latest_position(&self) -> Result<u64>;

    /// Declares the database current, though nodes have seen a later `position`.
    async fn skip_to(&self, position: u64) -> Result<()>;
}

pub(crate) struct InDatabase {
    database: Arc<dyn Database>,
    site: Arc<dyn Site>,
}

impl InDatabase {
    /// Fails if the database cannot be read, so that a wrong address or password is found at the start.
    pub(crate) async fn open(database: Arc<dyn Database>, site: Arc<dyn Site>) -> Result<Self> {
        database.latest_position().await?;
        Ok(Self { database, site })
    }

    /// The records that a recovery looks at.
    async fn cluster_records(&self) -> Result<Memory> {
        let records = Memory::default();
        let [cluster, epoch] = [&CLUSTER_ID, &EPOCH].map(|address| KeyRange::of_prefix(&address.key));
        for range in [cluster, epoch, NODES.scan().range, SESSIONS.scan().range] {
            let entries = self.database.scan(range, i32::MAX as usize).await?;
            records.apply(entries.into_iter().map(|(key, value)| Change { key, value: Some(value) }).collect());
        }
        Ok(records)
    }
}

#[async_trait]
impl Backend for InDatabase {
    async fn catch_up(&self) -> Result<()> {
        Ok(())
    }

    async fn get(&self, keys: Vec<Bytes>) -> Result<Vec<Option<Bytes>>> {
        self.database.get(keys).await
    }

    async fn scan(&self, range: KeyRange, limit: usize) -> Result<Vec<Entry>> {
        self.database.scan(range, limit).await
    }

    async fn commit(&self, batch: &[Transaction]) -> Result<Vec<bool>> {
        self.database.commit(batch).await
    }
}

#[async_trait]
impl Custody for InDatabase {
    /// Metadata that has been moved to the database has left its backup on the nodes, and this deletes that.
    async fn run(&self) -> Failure {
        let mut swept = None;
        loop {
            let outlook = self.site.outlook();
            if outlook.is_serving && swept != Some(outlook.version) {
                let everything = PieceId::snapshot_at(0)..PieceId::log_to(u64::MAX);
                self.site.pieces().await;
                swept = self.site.discard(everything).await.ok().map(|()| outlook.version);
            }
            tokio::time::sleep(SWEEP_INTERVAL).await;
        }
    }

    fn announce_stop(&self) {}

    async fn close(&self) -> Result<()> {
        Ok(())
    }

    async fn answer(&self, _: ReplicaRequest) -> Result<ReplicaResponse> {
        Err(ErrorKind::Invalid.because("this coordinator keeps its metadata in a database; give them all --metadata"))
    }

    fn mark(&self) -> Mark {
        Mark { lineage: 0, position: self.database.position() }
    }

    fn has_passed(&self, mark: Mark) -> bool {
        mark.position <= self.database.position()
    }

    async fn foreign(&self, mut marks: Vec<Mark>) -> Result<Vec<Mark>> {
        let latest = self.database.latest_position().await?;
        marks.retain(|mark| mark.position > latest);
        Ok(marks)
    }

    fn obstacle(&self) -> Option<Obstacle> {
        None
    }

    fn check_room(&self) -> Result<()> {
        Ok(())
    }

    async fn report(&self) -> Report {
        Report::default()
    }

    async fn await_backup(&self) -> Result<()> {
        Ok(())
    }

    async fn renew_backup(&self) -> Result<()> {
        Ok(())
    }

    async fn recover(&self, force: bool) -> Result<Recovery> {
        let Outlook { seen, marks, .. } = self.site.outlook();
        let records: &dyn Records = &self.cluster_records().await?;
        let is_ours = records.read(&CLUSTER_ID)? == Some(seen.cluster);
        if seen.cluster == 0 || (is_ours && self.foreign(marks).await?.is_empty()) {
            return Ok(Recovery::default());
        } else if !force || !is_ours {
            return Err(ErrorKind::Invalid.because(
                "metadata in PostgreSQL has no copy on the nodes: restore the database. If it is this cluster's and \
                 the newest that you have, --force accepts it; the shards of later objects are kept until `tamarack purge`",
            ));
        }
        let mut transaction = distrust(records, seen)?;
        transaction.check_number(&EPOCH, records.read(&EPOCH)?.unwrap_or(0));
        if self.database.commit(&[transaction]).await? != [true] {
            return Err(ErrorKind::Unavailable.because("another change came first; try again"));
        }
        // Last, since this is what lets the coordinators serve, and the hold must be there by then.
        self.database.skip_to(seen.position).await?;
        Ok(Recovery { source: RecoverySource::Database.into(), ..Recovery::default() })
    }
}
