//! Encrypts what earlier releases have stored in clear.
//!
//! The versions are found once, and noted in [`UNENCRYPTED`]. The commit that encrypts or deletes one removes its note, so
//! a crash loses only the move that was under way. No lease is needed: two coordinators at it would only waste work.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use tamarack_cluster::DeletePermit;
use tamarack_host::Host;
use tamarack_keyring::Keyring;
use tamarack_metadata::tables::{BUCKETS, UNENCRYPTED, UNENCRYPTED_FOUND, UNENCRYPTED_PARTS};
use tamarack_metadata::{Metadata, Transaction, VersionKey};
use tamarack_objects::catalog::history;
use tamarack_objects::encryption::backlog;
use tamarack_objects::moving::{Cargo, Purpose, Route};
use tamarack_objects::{Foundation, OldParts};
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::store::Cursor;
use tokio::time::Instant;

use crate::Result;
use crate::frame::pace::Setback;
use crate::frame::worker::{Progress, REST, Worker};
use crate::moving::driver::{Driver, Terms};
use crate::repair::episodes::Episodes;

/// The name under which `status` shows this work.
pub const ENCRYPTING: &str = "encrypting old objects";
/// Versions that will not move are tried again after as long as they took, and at least this often.
const LONGEST_REST: Duration = Duration::from_secs(600);

/// Told how many versions and parts have just been dealt with.
type Report<'a> = &'a (dyn Fn(u64) + Sync);

/// Clones share one lock.
#[derive(Clone)]
pub(crate) struct Encryptor {
    metadata: Metadata,
    keyring: Arc<Keyring>,
    host: Host,
    driver: Driver,
    old_parts: Arc<OldParts>,
    episodes: Episodes,
    /// Held for a pass.
    turn: Arc<tokio::sync::Mutex<()>>,
}

impl Terms for Encryptor {
    async fn check_ready(&self) -> Result<()> {
        let reason = if DeletePermit::ask(&self.metadata).await?.is_none() {
            "`tamarack purge`, since no space comes back after a recovery"
        } else if self.episodes.is_running().await? {
            "a repair, which comes first"
        } else {
            return Ok(());
        };
        Err(ErrorKind::Unavailable.because(format!("waiting for {reason}")))
    }
}

impl Encryptor {
    pub(crate) fn new(below: &Foundation, driver: Driver, old_parts: Arc<OldParts>, episodes: Episodes) -> Self {
        let Foundation { metadata, keyring, host, .. } = below.clone();
        Self { metadata, keyring, host, driver, old_parts, episodes, turn: Arc::default() }
    }

    /// Whether anything may be in clear.
    pub(crate) async fn has_work(&self) -> Result<bool> {
        Ok(backlog::count(&self.metadata, 1).await? != Some(0))
    }

    /// Tries everything once. One object that fails holds up no other, and its failure is returned at the end.
    pub(crate) async fn pass(&self, report: Report<'_>) -> Result<()> {
        let _turn = self.turn.lock().await;
        self.find_all().await?;
        self.check_ready().await?;
        let mut outcome = self.encrypt_parts(report).await;
        let mut scan = UNENCRYPTED.scan();
        while let notes = self.metadata.page(&mut scan, self.metadata.page_records()).await?
            && !notes.is_empty()
        {
            self.check_ready().await?;
            outcome = outcome.and(self.encrypt_page(&notes).await);
            report(notes.len() as u64);
        }
        outcome
    }

    /// Notes every version that is in clear, and counts the parts, unless that has been done.
    async fn find_all(&self) -> Result<()> {
        if self.metadata.number(&UNENCRYPTED_FOUND).await? != 0 {
            return Ok(());
        }
        for (bucket, _) in self.metadata.all(BUCKETS.scan()).await? {
            let mut next = Some(Cursor::default());
            while let Some(cursor) = next {
                let page = history::walk(&self.metadata, &bucket, "", &cursor).await?;
                let mut notes = Transaction::new();
                for (version, _) in page.versions.iter().filter(|(_, record)| record.is_in_clear()) {
                    notes.add(&UNENCRYPTED.at(version), 1);
                }
                self.metadata.custody().check_room()?;
                self.metadata.require(notes).await?;
                next = page.next;
            }
        }
        self.count_parts().await
    }

    async fn count_parts(&self) -> Result<()> {
        let parts = self.old_parts.find().await?.iter().map(|upload| upload.parts.len() as u64).sum();
        let mut transaction = Transaction::new();
        transaction.put_number(&UNENCRYPTED_PARTS, parts).put_number(&UNENCRYPTED_FOUND, 1);
        self.metadata.require(transaction).await
    }

    async fn encrypt_parts(&self, report: Report<'_>) -> Result<()> {
        if self.metadata.number(&UNENCRYPTED_PARTS).await? == 0 {
            return Ok(());
        }
        let mut outcome = Ok(());
        for upload in self.old_parts.find().await? {
            for &number in &upload.parts {
                outcome = outcome.and(self.old_parts.encrypt(&upload, number).await);
                report(1);
            }
        }
        self.count_parts().await.and(outcome)
    }

    async fn encrypt_page(&self, notes: &[(VersionKey, u64)]) -> Result<()> {
        let mut found =
            self.driver.mover.find(&Vec::from_iter(notes.iter().map(|(version, _)| version.clone()))).await?;
        found.retain(|cargo| cargo.record.is_in_clear());
        let in_clear = HashSet::<&VersionKey>::from_iter(found.iter().map(|cargo| &cargo.version));
        // The search may have noted a version just as it went. If one has been noted again since, the note stays.
        let forget = |(version, count): &(VersionKey, u64)| {
            let mut transaction = Transaction::new();
            transaction.check_number(&UNENCRYPTED.at(version), *count).delete(&UNENCRYPTED.at(version));
            transaction
        };
        self.metadata.commit_each(notes.iter().filter(|(it, _)| !in_clear.contains(it)).map(forget).collect()).await?;

        let mut by_pool = BTreeMap::<u32, Vec<Cargo>>::new();
        for cargo in found {
            by_pool.entry(cargo.from.first().map_or(0, |extent| extent.pool)).or_default().push(cargo);
        }
        let mut outcome = Ok(());
        for (pool, cargo) in by_pool {
            outcome = outcome.and(self.encrypt_in(pool, cargo).await);
        }
        outcome
    }

    /// All that is in clear in a pack leaves it together, so that the pack is read once and its space comes back at once.
    async fn encrypt_in(&self, pool: u32, chosen: Vec<Cargo>) -> Result<()> {
        let mover = &self.driver.mover;
        let keys = self.keyring.current().await?;
        let mut filler = mover.pack_filler(pool).await?;
        let mut emptied = HashSet::new();
        let mut outcome = Ok(());
        for cargo in chosen {
            let together = match cargo.from.first().and_then(|extent| extent.pack()) {
                Some(pack) if emptied.insert(pack) => mover.members(pack).await?,
                Some(_) => continue,
                None => vec![cargo],
            };
            for cargo in together.into_iter().filter(|it| it.record.is_in_clear()) {
                let cargo = cargo.encrypting(Arc::clone(&keys), self.host.sizes(), None)?;
                let shipment = if cargo.is_small(self.host.sizes()) { filler.add(cargo) } else { Some(vec![cargo]) };
                if let Some(shipment) = shipment {
                    outcome = outcome.and(self.ship(pool, &shipment).await);
                }
            }
        }
        match filler.take() {
            Some(shipment) => outcome.and(self.ship(pool, &shipment).await),
            None => outcome,
        }
    }

    async fn ship(&self, pool: u32, shipment: &[Cargo]) -> Result<()> {
        let failure = match self.driver.drive(Route { pool, purpose: Purpose::Encrypt }, shipment, self).await {
            Ok(arrival) => arrival.unread,
            Err(setback) => Setback::failure(setback),
        };
        let name = shipment[0].version.name().to_string();
        failure.map_or(Ok(()), |it| Err(Failure { message: format!("cannot encrypt {name:?}: {it}"), ..it }))
    }
}

pub(crate) struct EncryptWorker {
    encryptor: Encryptor,
    not_before: Instant,
}

impl EncryptWorker {
    pub(crate) fn new(encryptor: Encryptor) -> Self {
        Self { encryptor, not_before: Instant::now() }
    }
}

impl Worker for EncryptWorker {
    const NAME: &str = ENCRYPTING;
    const UNIT: &str = "object";

    async fn step(&mut self, progress: &Progress) -> Result<Duration> {
        let it = &self.encryptor;
        it.driver.cluster.serving()?;
        if !it.has_work().await? {
            progress.set_left(0);
            return Ok(5 * REST);
        }
        tokio::time::sleep_until(self.not_before).await;
        let started = Instant::now();
        it.find_all().await?;
        progress.set_left(backlog::count(&it.metadata, u64::MAX).await?.unwrap_or(0));
        let outcome = it.pass(&|count| progress.advance(count)).await;
        self.not_before = Instant::now() + started.elapsed().min(LONGEST_REST);
        outcome.map(|()| REST)
    }
}
