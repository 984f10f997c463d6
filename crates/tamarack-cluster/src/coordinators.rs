//! The coordinators that have ever run, so that one which is down is missed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tamarack_metadata::tables::COORDINATORS;
use tamarack_metadata::{Author, Metadata, Transaction};
use tamarack_rpc::api::DaemonStatus;
use tamarack_rpc::internal::Contact;
use tamarack_rpc::server::Card;
use tamarack_rpc::store::CoordinatorRecord;

use crate::Result;
use crate::roster::Roster;

/// The list must come even when the metadata does not answer, since it then shows why.
const READ_PATIENCE: Duration = Duration::from_secs(1);

/// This coordinator's record, and those of the others.
pub struct Coordinators {
    own: Contact,
    card: Card,
    metadata: Metadata,
    roster: Arc<Roster>,
    last_read: Mutex<BTreeMap<String, CoordinatorRecord>>,
}

impl Coordinators {
    /// For the coordinator that others know as `own`.
    pub fn new(own: Contact, card: Card, metadata: Metadata, roster: Arc<Roster>) -> Self {
        Self { own, card, metadata, roster, last_read: Mutex::default() }
    }

    /// Stores what this coordinator says of itself, if that has changed.
    pub async fn enrol(&self) -> Result<()> {
        let records = BTreeMap::from_iter(self.metadata.all(COORDINATORS.scan()).await?);
        *self.last_read.lock() = records.iter().map(|(name, it)| (name.clone(), it.record.clone())).collect();
        let (place, stored) = (COORDINATORS.at(&self.own.name), records.get(&self.own.name));
        let draining = stored.is_some_and(|it| it.record.draining);
        let record = CoordinatorRecord {
            daemon: Some((self.card)()),
            rack: self.own.rack.clone(),
            draining,
            address: self.own.address.clone(),
        };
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
        records.entry(self.own.name.clone()).or_default().daemon = Some((self.card)());
        let drained_racks = topology.drained_racks();
        let listed = |(name, record): (String, CoordinatorRecord)| {
            let up = name == self.own.name || topology.view.contacts().any(|it| it.answers && it.name == name);
            (up || !is_leaving(&record, &drained_racks))
                .then(|| (name, DaemonStatus { up, ..record.daemon.unwrap_or_default() }))
        };
        records.into_iter().filter_map(listed).collect()
    }

    /// What others know this one by.
    pub fn own(&self) -> &Contact {
        &self.own
    }

    /// Those that every relayer should report to: all that answer some relayer, and all others that are expected back. It
    /// asks nobody, and has none to give unless this coordinator serves.
    pub fn contacts(&self) -> Vec<Contact> {
        let records = self.last_read.lock();
        let Some(topology) = self.roster.serving().ok().filter(|_| !records.is_empty()) else { return Vec::new() };
        let drained_racks = topology.drained_racks();
        let expected = records.iter().filter(|(_, it)| !it.address.is_empty() && !is_leaving(it, &drained_racks));
        let expected = expected.map(|(name, it)| Contact {
            name: name.clone(),
            address: it.address.clone(),
            rack: it.rack.clone(),
            answers: false,
        });
        let answering = topology.view.contacts().filter(|it| it.answers).cloned();
        // Clients are told of these too, and would send their keys to a machine that has been stolen.
        let trusted = expected.chain(answering).filter(|it| !topology.map.is_revoked(&it.rack));
        BTreeMap::from_iter(trusted.map(|it| (it.name.clone(), it))).into_values().collect()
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

fn is_leaving(record: &CoordinatorRecord, drained_racks: &BTreeSet<String>) -> bool {
    record.draining || drained_racks.contains(&record.rack)
}
