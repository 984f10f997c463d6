//! This coordinator's open copy of the keyring. It is in memory only, so a master key is asked for once, and not for each object.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tamarack_cluster::{Cluster, Depot, Racks, Registry};
use tamarack_host::Host;
use tamarack_metadata::tables::KEYRING;
use tamarack_metadata::{Author, Metadata, Retries, Stored, with_one_read_point};
use tamarack_rpc::api::KeyHolder;
use tamarack_rpc::error::Failure;
use tamarack_rpc::store::KeyringRecord;
use tokio::time::Instant;

use crate::holders::OutsideHolder;
use crate::keys::Keys;
use crate::locksmith::Locksmith;
use crate::rotation::{Cause, Rotation, Rotator};
use crate::{Result, spread};

/// Reading the keyring would add a read to every request. So a copy is used for this long, and a change waits as long
/// before it is acknowledged. A failure to open it is repeated for as long, so that a crowd does not queue to try again.
const TRUSTED_FOR: Duration = Duration::from_millis(200);

struct State {
    keys: Arc<Keys>,
    /// They were the metadata's at some time after this.
    asked: Option<Instant>,
    /// Why the metadata's keyring could not be opened, and when.
    locked: Option<(Failure, Instant)>,
    /// Why the outside holder failed when it was last tried, though the keys are in memory.
    unreachable: Option<Failure>,
}

/// The cluster's keys.
pub struct Keyring {
    pub(crate) rotator: Rotator,
    state: Mutex<State>,
    /// Held while the keyring is read and opened.
    reading: tokio::sync::Mutex<()>,
}

impl Keyring {
    /// The first of `holders`, if there is any, holds the master key of a cluster that has none yet.
    pub fn new(
        metadata: Metadata,
        cluster: Arc<Cluster>,
        registry: Arc<Registry>,
        racks: Arc<Racks>,
        host: Host,
        holders: Vec<Arc<dyn OutsideHolder>>,
    ) -> Self {
        let locksmith = Locksmith { depot: Depot::new(racks), holders };
        let state = State { keys: Arc::new(Keys::none()), asked: None, locked: None, unreachable: None };
        Self {
            rotator: Rotator { metadata, cluster, registry, host, locksmith },
            state: Mutex::new(state),
            reading: Default::default(),
        }
    }

    /// Those that were last opened, however old. Only named keys are ever taken away.
    pub fn known(&self) -> Arc<Keys> {
        Arc::clone(&self.state.lock().keys)
    }

    /// The same, if they show every change that has been acknowledged.
    pub fn trusted(&self) -> Option<Arc<Keys>> {
        let state = self.state.lock();
        state.asked.is_some_and(|asked| asked.elapsed() < TRUSTED_FOR).then(|| Arc::clone(&state.keys))
    }

    /// Keys that show every change that has been acknowledged. A cluster that has none yet is given some.
    pub async fn current(&self) -> Result<Arc<Keys>> {
        match self.trusted() {
            Some(keys) => Ok(keys),
            None => Box::pin(self.read_since(Instant::now().checked_sub(TRUSTED_FOR))).await,
        }
    }

    /// Keys that show every change that has been committed.
    pub async fn latest(&self) -> Result<Arc<Keys>> {
        Box::pin(self.read_since(None)).await
    }

    /// A read that another task has begun after `since` will do.
    async fn read_since(&self, since: Option<Instant>) -> Result<Arc<Keys>> {
        self.rotator.cluster.serving()?;
        let _reading = self.reading.lock().await;
        match &*self.state.lock() {
            State { keys, asked, .. } if since.is_some() && *asked > since => return Ok(Arc::clone(keys)),
            State { locked: Some((failure, when)), .. } if when.elapsed() < TRUSTED_FOR => return Err(failure.clone()),
            _ => {}
        }
        let retries = Retries::start();
        loop {
            let asked = Instant::now();
            match self.open(self.stored().await?.as_ref()).await {
                Ok(Some(keys)) => return Ok(self.take(keys, asked)),
                Ok(None) => retries.again()?,
                Err(failure) => {
                    self.state.lock().locked = Some((failure.clone(), Instant::now()));
                    return Err(failure);
                }
            };
        }
    }

    /// The request's own read point may be from before now, so this takes another.
    pub(crate) async fn stored(&self) -> Result<Option<Stored<KeyringRecord>>> {
        with_one_read_point(self.rotator.metadata.get(&KEYRING)).await
    }

    /// The metadata's keyring, and what it holds.
    pub(crate) async fn for_change(&self) -> Result<(Stored<KeyringRecord>, Arc<Keys>)> {
        let retries = Retries::start();
        loop {
            let keys = self.latest().await?;
            if let Some(stored) = self.stored().await?.filter(|it| it.record == keys.record) {
                return Ok((stored, keys));
            }
            retries.again()?;
        }
    }

    fn take(&self, keys: Arc<Keys>, asked: Instant) -> Arc<Keys> {
        let mut state = self.state.lock();
        (state.keys, state.asked, state.locked) = (Arc::clone(&keys), Some(asked), None);
        keys
    }

    /// `None` if the metadata's keyring has changed meanwhile.
    async fn open(&self, stored: Option<&Stored<KeyringRecord>>) -> Result<Option<Arc<Keys>>> {
        let known = self.known();
        let Some(Stored { record, .. }) = stored else {
            return self.mend(None, known, Vec::new(), Cause::Founding).await;
        };
        if *record == known.record {
            return Ok(Some(known));
        }
        let opened = match Keys::open(record, &known.master) {
            Some(keys) => Ok(keys),
            None => self.rotator.locksmith.open(&self.rotator.cluster.serving()?, record).await,
        };
        match opened.map(Arc::new) {
            Ok(keys) if keys.covers(&known) => Ok(Some(keys)),
            Ok(keys) => {
                self.mend(stored, keys, vec![known], Cause::Own("a coordinator had keys that the metadata lacked"))
                    .await
            }
            Err(failure) => match self.why_out_of_date(record, &known).await? {
                Some(reason) => self.mend(stored, known, Vec::new(), Cause::Own(reason)).await,
                None => Err(failure),
            },
        }
    }

    /// Why a keyring that cannot be opened is to be replaced, unless waiting may help.
    async fn why_out_of_date(&self, record: &KeyringRecord, known: &Keys) -> Result<Option<&'static str>> {
        let locksmith = &self.rotator.locksmith;
        let topology = &self.rotator.topology().await?;
        let survey = locksmith.depot.survey(topology).await;
        let others = locksmith.open_others(&survey, known).await;
        if others.iter().map(Arc::as_ref).chain([known]).any(|it| it.contents.former_masters.contains(&record.master)) {
            return Ok(Some("the metadata was from before a rotation"));
        }
        let has_answered = |node: &&String| survey.get(*node).is_some_and(|held| held.values().all(Option::is_some));
        let is_lost = record.holder() == KeyHolder::Nodes
            && spread::depositaries(&topology.map).iter().all(has_answered)
            && others.iter().all(|it| it.record.master != record.master);
        Ok(is_lost.then_some("the nodes had lost the master key"))
    }

    /// Replaces the metadata's keyring with one that has all the keys that can be found.
    async fn mend(
        &self,
        stored: Option<&Stored<KeyringRecord>>,
        known: Arc<Keys>,
        others: Vec<Arc<Keys>>,
        cause: Cause<'_>,
    ) -> Result<Option<Arc<Keys>>> {
        let rotation =
            Rotation { stored, known: &known, others, holder: KeyHolder::Unspecified, is_urgent: true, cause };
        Ok(self.rotator.rotate(rotation).await?.map(Arc::new))
    }

    /// Gives the cluster a new master key. With `abandon`, it does so even if the present one cannot be had. The keys
    /// under that one come back if it ever can be.
    pub async fn rotate(&self, holder: KeyHolder, abandon: bool, by: &Author) -> Result<()> {
        self.rotate_because(holder, abandon, Cause::Operator(by)).await?;
        self.outwait_copies().await;
        Ok(())
    }

    pub(crate) async fn rotate_because(&self, holder: KeyHolder, abandon: bool, cause: Cause<'_>) -> Result<()> {
        let retries = Retries::start();
        loop {
            let (stored, known, is_urgent) = match self.for_change().await {
                Ok((stored, keys)) => (Some(stored), keys, false),
                Err(_) if abandon => (self.stored().await?, self.known(), true),
                Err(failure) => return Err(failure),
            };
            let rotation =
                Rotation { stored: stored.as_ref(), known: &known, others: Vec::new(), holder, is_urgent, cause };
            let asked = Instant::now();
            if let Some(keys) = self.rotator.rotate(rotation).await? {
                let _reading = self.reading.lock().await;
                // It spares this coordinator a call to the holder, unless a later keyring has been read meanwhile.
                if keys.record.revision > self.known().record.revision {
                    self.take(Arc::new(keys), asked);
                }
                return Ok(());
            }
            retries.again()?;
        }
    }

    /// Returns once every coordinator goes by the changes that have been committed.
    pub(crate) async fn outwait_copies(&self) {
        tokio::time::sleep(TRUSTED_FOR).await;
    }

    /// Opens the keyring, if there is one, and makes sure that its outside holder would do so again after a restart.
    pub async fn check(&self) -> Result<()> {
        self.rotator.cluster.serving()?;
        if self.stored().await?.is_none() {
            return Ok(());
        }
        let record = &self.current().await?.record;
        let failure = match record.holder() {
            KeyHolder::Nodes => None,
            _ => self.rotator.locksmith.unwrap(record).await.err(),
        };
        self.state.lock().unreachable = failure.clone();
        failure.map_or(Ok(()), Err)
    }

    /// What is wrong with this coordinator's hold on the keys, in words that follow its name.
    pub fn complaint(&self) -> Option<String> {
        match &*self.state.lock() {
            State { locked: Some((failure, _)), .. } => Some(format!("can neither put nor get, since {failure}")),
            State { unreachable: Some(failure), .. } => {
                Some(format!("serves only until it is restarted, since {failure}"))
            }
            _ => None,
        }
    }
}
