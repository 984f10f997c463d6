//! The coordinators that have ever run, so that one which is down is missed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tamarack_metadata::tables::COORDINATORS;
use tamarack_metadata::{Author, Metadata, Transaction};
use tamarack_rpc::api::DaemonStatus;
use tamarack_rpc::server::Card;
use tamarack_rpc::store::CoordinatorRecord;

use crate::Result;
use crate::roster::Roster;

/// The list must come even when the metadata does not answer, since it then shows why.
const READ_PATIENCE: Duration = Duration::from_secs(1);

/// This coordinator's record, and those of the others.
pub struct Coordinators {
    name: String,
    rack: String,
    card: Card,
    metadata: Metadata,
    roster: Arc<Roster>,
    last_read: Mutex<BTreeMap<String, CoordinatorRecord>>,
}

impl Coordinators {
    /// For the coordinator `name`, which runs in the process of `rack`, if that is not empty.
    pub fn new((name, rack): (&str, &str), card: Card, metadata: Metadata, roster: Arc<Roster>) -> Self {
        Self { name: name.to_owned(), rack: rack.to_owned(), card, metadata, roster, last_read: Mutex::default() }
    }

    /// Stores what this coordinator says of itself, if that has changed.
    pub async fn enrol(&self) -> Result<()> {
        let records = BTreeMap::from_iter(self.metadata.all(COORDINATORS.scan()).await?);
        *self.last_read.lock() = records.iter().map(|(name, it)| (name.clone(), it.record.clone())).collect();
        let (place, stored) = (COORDINATORS.at(&self.name), records.get(&self.name));
        let draining = stored.is_some_and(|it| it.record.draining);
        let record = CoordinatorRecord { daemon: Some((self.card)()), rack: self.rack.clone(), draining };
        if stored.is_some_and(|it| it.record == record) {
            return Ok(());
        }
        let mut transaction = Transaction::new();
        transaction.check(&place, stored).put(&place, &record);
        self.metadata.attempt(transaction).await
    }

    /// What each last said of itself, by name, and whether it answers any relayer. One that has been drained and
    /// stopped is left out.
    pub async fn list(&self) -> BTreeMap<String, DaemonStatus> {
        if let Ok(Ok(records)) = tokio::time::timeout(READ_PATIENCE, self.metadata.all(COORDINATORS.scan())).await {
            *self.last_read.lock() = records.into_iter().map(|(name, it)| (name, it.record)).collect();
        }
        let (topology, mut records) = (self.roster.topology(), self.last_read.lock().clone());
        for contact in topology.view.contacts().filter(|it| !it.name.is_empty()) {
            records.entry(contact.name.clone()).or_default();
        }
        records.entry(self.name.clone()).or_default().daemon = Some((self.card)());
        let drained_racks = topology.drained_racks();
        let listed = |(name, record): (String, CoordinatorRecord)| {
            let up = name == self.name || topology.view.contacts().any(|it| it.answers && it.name == name);
            let has_left = !up && (record.draining || drained_racks.contains(&record.rack));
            (!has_left).then(|| (name, DaemonStatus { up, ..record.daemon.unwrap_or_default() }))
        };
        records.into_iter().filter_map(listed).collect()
    }

    /// Starts or cancels taking a coordinator's vote away. Returns whether there is one of that name.
    pub async fn drain(&self, name: &str, draining: bool, by: &Author) -> Result<bool> {
        let (place, mut transaction) = (COORDINATORS.at(&name.to_owned()), Transaction::new());
        let Some(stored) = self.metadata.get(&place).await? else { return Ok(false) };
        if stored.record.draining != draining {
            transaction.check(&place, Some(&stored)).put(&place, &CoordinatorRecord { draining, ..stored.record });
            by.note(&mut transaction, if draining { "placement.drain" } else { "placement.cancel-drain" }, name, name);
            self.metadata.require(transaction).await?;
        }
        Ok(true)
    }
}
