//! A coordinator's own disk in memory. A crash loses what was not synced.

use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use tamarack_metadata::raft::{Disk, Draft, Volume};
use tamarack_metadata::{Memory, Records};
use tamarack_rpc::error::Failure;
use tamarack_rpc::store::Change;

use crate::agreement;
use crate::life::Life;
use crate::losses::seat;
use crate::world::World;

type Result<T> = std::result::Result<T, Failure>;

/// One file.
#[derive(Clone, Default)]
pub struct File {
    /// What reads see.
    live: Arc<Memory>,
    pub synced: Arc<Memory>,
    /// The writes since the last sync.
    unsynced: Vec<Vec<Change>>,
    bytes: u64,
}

impl File {
    fn show(&mut self, changes: Vec<Change>) {
        for Change { key, value } in &changes {
            let length = |value: &bytes::Bytes| (key.len() + value.len()) as u64;
            self.bytes += value.as_ref().map_or(0, length);
            self.bytes = self.bytes.saturating_sub(self.live.get(key).unwrap().as_ref().map_or(0, length));
        }
        Arc::make_mut(&mut self.live).apply(changes);
    }

    fn sync(&mut self, writes: usize) {
        self.unsynced.drain(..writes).for_each(|changes| Arc::make_mut(&mut self.synced).apply(changes));
    }

    /// Of what was not synced, only some first part is there.
    fn after_crash(&self, world: &World) -> Self {
        let (mut file, kept) = (self.clone(), world.draw(0..=self.unsynced.len()));
        if kept < self.unsynced.len() {
            world.count("unsynced writes lost");
        }
        file.sync(kept);
        Self { live: file.synced.clone(), unsynced: Vec::new(), ..file }
    }
}

#[derive(Clone, Default)]
pub struct Platter {
    pub log: File,
    pub records: File,
    pub full: bool,
    /// It was restored as files, and so can tell that it is not the original.
    pub is_copy: bool,
    /// The power is cut during one of the next syncs.
    pub failing: bool,
}

impl Platter {
    pub fn after_crash(&self, world: &World) -> Self {
        let (log, records) = (self.log.after_crash(world), self.records.after_crash(world));
        Self { log, records, failing: false, ..*self }
    }
}

/// One run's use of a platter. The next run gets another, so what is left of this one cannot touch it.
#[derive(Clone)]
struct Drive {
    world: Arc<World>,
    life: Arc<Life>,
    platter: Arc<Mutex<Platter>>,
}

impl Drive {
    async fn sync(&self) {
        let Self { world, life, platter } = self;
        if platter.lock().failing && world.chance(0.2) {
            life.crash();
            if world.chance(0.5) {
                world.coordinators.lock().values().for_each(|it| it.life.crash());
            }
        }
        life.step().await;
        let lateness = world.weather.lock().lateness;
        if world.chance(lateness) {
            world.note_hiccup(&life.name, 3000);
            world.pause(1..3000).await;
        }
        world.pause(1..world.plan.longest_sync_ms).await;
        life.step().await;
    }
}

pub struct OwnDisk {
    drive: Drive,
    log: LogFile,
    records: RecordsFile,
}

impl OwnDisk {
    pub fn open(world: &Arc<World>, life: &Arc<Life>) -> Self {
        let mut platters = world.platters.lock();
        let place = platters.entry(life.name.clone()).or_default();
        let platter = place.lock().after_crash(world);
        *place = Arc::new(Mutex::new(platter));
        let drive = Drive { world: world.clone(), life: life.clone(), platter: place.clone() };
        let committed_at_start = seat(&place.lock()).committed.unwrap_or_default().index;
        let records = RecordsFile { drive: drive.clone(), committed_at_start };
        Self { log: LogFile(drive.clone()), records, drive }
    }
}

#[async_trait]
impl Disk for OwnDisk {
    fn log(&self) -> &dyn Volume {
        &self.log
    }

    fn records(&self) -> &dyn Volume {
        &self.records
    }

    async fn draft(&self) -> Result<Box<dyn Draft>> {
        Ok(Box::new(NewFile { drive: self.drive.clone(), file: Mutex::default() }))
    }

    async fn set_aside(&self) -> Result<()> {
        self.drive.sync().await;
        self.drive.platter.lock().records = File::default();
        self.drive.life.step().await;
        Ok(())
    }

    fn is_copy(&self) -> bool {
        self.drive.platter.lock().is_copy
    }

    async fn accept_copy(&self) -> Result<()> {
        if self.is_copy() {
            self.drive.sync().await;
            self.drive.platter.lock().is_copy = false;
        }
        Ok(())
    }

    async fn unblock(&self, read: Box<dyn FnOnce() + Send>) {
        let Drive { world, life, .. } = &self.drive;
        life.step().await;
        // The real one runs on another thread, so anything may happen meanwhile.
        world.pause(0..if world.chance(0.1) { 40 } else { 1 }).await;
        read();
    }

    fn record_bytes(&self) -> u64 {
        self.drive.platter.lock().records.bytes
    }

    fn is_full(&self) -> bool {
        self.drive.platter.lock().full
    }

    async fn reclaim(&self) -> Result<()> {
        Ok(())
    }

    async fn tend(&self) -> Failure {
        std::future::pending().await
    }
}

struct LogFile(Drive);

#[async_trait]
impl Volume for LogFile {
    fn view(&self) -> Arc<dyn Records> {
        self.0.platter.lock().log.live.clone()
    }

    async fn write(&self, changes: Vec<Change>, sync: bool) -> Result<()> {
        assert!(sync, "every write to the log is synced");
        self.0.life.step().await;
        self.0.platter.lock().log.unsynced.push(changes.clone());
        self.0.sync().await;
        {
            let log = &mut self.0.platter.lock().log;
            log.show(changes);
            log.sync(1);
        }
        self.0.life.step().await;
        Ok(())
    }
}

struct RecordsFile {
    drive: Drive,
    committed_at_start: u64,
}

#[async_trait]
impl Volume for RecordsFile {
    fn view(&self) -> Arc<dyn Records> {
        self.drive.platter.lock().records.live.clone()
    }

    async fn write(&self, changes: Vec<Change>, sync: bool) -> Result<()> {
        let Drive { world, life, platter } = &self.drive;
        life.step().await;
        if !changes.is_empty() {
            let records = &mut platter.lock().records;
            agreement::check_entry(world, &records.live, &changes, self.committed_at_start);
            records.unsynced.push(changes.clone());
            records.show(changes);
        }
        if sync {
            let writes = platter.lock().records.unsynced.len();
            self.drive.sync().await;
            let records = &mut platter.lock().records;
            records.sync(writes.min(records.unsynced.len()));
        }
        Ok(())
    }
}

struct NewFile {
    drive: Drive,
    file: Mutex<File>,
}

#[async_trait]
impl Volume for NewFile {
    fn view(&self) -> Arc<dyn Records> {
        self.file.lock().live.clone()
    }

    async fn write(&self, changes: Vec<Change>, _: bool) -> Result<()> {
        self.drive.life.step().await;
        self.file.lock().show(changes);
        Ok(())
    }
}

#[async_trait]
impl Draft for NewFile {
    async fn adopt(self: Box<Self>) -> Result<()> {
        let (Drive { world, life, platter }, file) = (&self.drive, self.file.lock().clone());
        self.drive.sync().await;
        agreement::check_adoption(world, &file.live);
        platter.lock().records = File { synced: file.live.clone(), ..file };
        life.step().await;
        Ok(())
    }
}
