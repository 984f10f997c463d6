//! This coordinator's part in the group. It outlives each [`Replica`], which ends when the copy leaves or founds a group.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::sync::MutexGuard;

use super::fellows::Fellows;
use super::replica::Replica;
use super::store::apply::Charter;
use super::store::{Disk, Draft};
use crate::{Obstacle, Records, Result, Surroundings};

/// How long requests wait for a leader. An election takes about a second.
pub(super) const LEADER_PATIENCE: Duration = Duration::from_secs(4);

pub(super) struct Member {
    pub(super) around: Surroundings,
    pub(super) disk: Arc<dyn Disk>,
    pub(super) fellows: Arc<Fellows>,
    replica: RwLock<Arc<Replica>>,
    obstacle: Mutex<Option<Obstacle>>,
    turn: tokio::sync::Mutex<()>,
}

/// The right to replace the replica.
pub(super) struct Turn<'a> {
    member: &'a Member,
    _held: MutexGuard<'a, ()>,
}

impl Member {
    pub(super) async fn open(disk: Arc<dyn Disk>, around: Surroundings) -> Result<Self> {
        let fellows = Arc::new(Fellows::new(&around.name));
        let replica = RwLock::new(Arc::new(Replica::start(&disk, &around, &fellows).await?));
        Ok(Self { around, disk, fellows, replica, obstacle: Mutex::default(), turn: Default::default() })
    }

    pub(super) fn replica(&self) -> Arc<Replica> {
        Arc::clone(&self.replica.read())
    }

    /// The records, for one who has taken a read point. It fails if the copy has been emptied since.
    pub(super) fn records(&self) -> Result<Arc<dyn Records>> {
        let replica = self.replica();
        replica.check_current()?;
        let view = self.disk.records().view();
        replica.check_current().map(|()| view)
    }

    pub(super) fn obstacle(&self) -> Option<Obstacle> {
        self.obstacle.lock().clone()
    }

    pub(super) fn set_obstacle(&self, obstacle: Option<Obstacle>) {
        let before = std::mem::replace(&mut *self.obstacle.lock(), obstacle.clone());
        match &obstacle {
            Some(it) if before != obstacle && !it.needs_recovery => tracing::warn!("{}", it.reason),
            _ => {}
        }
    }

    pub(super) async fn turn(&self) -> Turn<'_> {
        Turn { member: self, _held: self.turn.lock().await }
    }

    pub(super) fn try_turn(&self) -> Option<Turn<'_>> {
        Some(Turn { member: self, _held: self.turn.try_lock().ok()? })
    }
}

impl Turn<'_> {
    /// Sets the copy aside, and starts with none under a new id. Whichever group has a leader will take it in.
    pub(super) async fn leave(&self, reason: &str) -> Result<()> {
        tracing::warn!("{reason}, so this coordinator joins afresh");
        let Member { disk, around, .. } = self.member;
        self.replace(async {
            disk.set_aside().await?;
            Replica::take_new_seat(&**disk, &around.host).await
        })
        .await
    }

    /// Founds a group on the records of `draft`. With `keep_old`, those that it replaces are set aside.
    pub(super) async fn found(&self, draft: Box<dyn Draft>, charter: &Charter, keep_old: bool) -> Result<()> {
        tracing::info!(origin = charter.mark().position, "founding a group for the metadata");
        let changes = charter.changes(&*draft.view())?;
        draft.write(changes, true).await?;
        self.replace(async {
            if keep_old {
                self.member.disk.set_aside().await?;
            }
            draft.adopt().await
        })
        .await
    }

    async fn replace(&self, change_disk: impl Future<Output = Result<()>>) -> Result<()> {
        let Member { disk, around, fellows, replica, .. } = self.member;
        self.member.replica().stop().await;
        change_disk.await?;
        fellows.forget_group();
        let started = Arc::new(Replica::start(disk, around, fellows).await?);
        *replica.write() = started;
        self.member.set_obstacle(None);
        Ok(())
    }
}
