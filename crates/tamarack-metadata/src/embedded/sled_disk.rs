//! The coordinator's data directory, with its records in sled.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use tamarack_disk::{Ballast, DataDirectory, Database, DiskError, explain};
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::internal::KeyRange;
use tamarack_rpc::store::Change;
use tokio::sync::watch;

use super::parts::{Disk, Draft};
use super::{digest, log};
use crate::Result;
use crate::records::Records;
use crate::table::Entry;
use crate::tables::FORMAT;

const CACHE_BYTES: u64 = 32 << 20;
/// The key, in sled's default tree, of the name of the tree in use.
const CURRENT_TREE: &str = "current";
const FIRST_TREE: &[u8] = b"metadata";
/// Puts are refused below this much free space, which leaves room for deletes.
const RESERVE_BYTES: u64 = 16 << 20;

/// Holds the reason once a write or a sync has failed.
#[derive(Clone, Default)]
struct Fuse(watch::Sender<Option<String>>);

impl Fuse {
    /// Stops the coordinator: nothing after a failed write or sync can be trusted.
    fn blow(&self, error: impl std::fmt::Display) -> Failure {
        self.0.send_replace(Some(error.to_string()));
        ErrorKind::OutcomeUnknown.because(format!("the coordinator cannot use its disk: {error}"))
    }
}

#[derive(Clone)]
struct Tree {
    sled: sled::Tree,
    fuse: Fuse,
}

impl Tree {
    /// It does not await, since a caller that was cancelled would let commits in while the records are being read.
    fn start_digest(&self) -> Result<()> {
        tokio::task::block_in_place(|| digest::start(&self.sled)).map_err(|error| self.fuse.blow(error))
    }
}

#[async_trait]
impl Records for Tree {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(self.sled.get(key).map_err(|error| self.fuse.blow(error))?.map(Bytes::from_owner))
    }

    fn range(&self, range: KeyRange) -> Box<dyn Iterator<Item = Result<Entry>> + '_> {
        let owned = |(key, value)| (Bytes::from_owner(key), Bytes::from_owner(value));
        let entries = self.sled.range(&range.start[..]..).map(move |it| it.map(owned).map_err(|it| self.fuse.blow(it)));
        Box::new(entries.take_while(move |entry| entry.as_ref().map_or(true, |(key, _)| range.admits(key))))
    }

    async fn scan(&self, range: KeyRange, limit: usize) -> Result<Vec<Entry>> {
        let tree = self.clone();
        let entries = tokio::task::spawn_blocking(move || tree.range(range).take(limit).collect()).await;
        entries.map_err(|error| self.fuse.blow(error))?
    }

    fn apply(&self, changes: Vec<Change>) -> Result<()> {
        digest::apply(&self.sled, changes).map_err(|error| self.fuse.blow(error))
    }
}

/// A coordinator's data directory. Clones share it.
#[derive(Clone)]
pub struct SledDisk {
    directory: Arc<DataDirectory>,
    database: Arc<Mutex<Database>>,
    current: Arc<RwLock<Arc<Tree>>>,
    full: Arc<AtomicBool>,
    fuse: Fuse,
}

impl SledDisk {
    /// Opens or makes the directory of the coordinator `name`, and checks that no record has been lost.
    pub fn open(path: &Path, name: &str) -> Result<Self, DiskError> {
        let directory = DataDirectory::open(path, "coordinator", name)?;
        Ballast::new(path).map_err(|cause| DiskError::Io { path: path.to_owned(), cause })?;
        let (database, fuse) = (Database::open(&path.join("sled"), CACHE_BYTES)?, Fuse::default());
        let damaged = |reason: String| DiskError::Damaged { path: path.join("sled"), reason };
        let open_tree = |sled: &sled::Db| sled.open_tree(sled.get(CURRENT_TREE)?.as_deref().unwrap_or(FIRST_TREE));
        let sled = open_tree(database.sled()).map_err(|error| damaged(error.to_string()))?;
        if !digest::holds(&sled).map_err(|error| damaged(error.to_string()))? {
            return Err(damaged("its records do not match their digest, so some are lost or changed".into()));
        }
        let tree = Arc::new(Tree { sled, fuse: fuse.clone() });
        // The log does this again. Here, a failure is reported as damage to the disk.
        log::resume(&*tree).map_err(|failure| damaged(failure.message))?;
        let (database, current) = (Arc::new(Mutex::new(database)), Arc::new(RwLock::new(tree)));
        Ok(Self { directory: Arc::new(directory), database, current, full: Arc::default(), fuse })
    }

    /// Resolves, with the reason, once a write or a sync has failed.
    pub async fn failure(&self) -> String {
        let mut fuse = self.fuse.0.subscribe();
        fuse.wait_for(Option::is_some).await.ok().and_then(|reason| reason.clone()).unwrap_or_default()
    }

    pub(super) fn format(&self) -> u32 {
        self.directory.format()
    }
}

#[async_trait]
impl Disk for SledDisk {
    fn records(&self) -> Arc<dyn Records> {
        self.current.read().clone()
    }

    async fn sync(&self) -> Result<()> {
        let database = Arc::clone(&self.database);
        let synced = tokio::task::spawn_blocking(move || database.lock().sync()).await;
        synced.map_err(|error| self.fuse.blow(error))?.map_err(|error| self.fuse.blow(explain(&error)))
    }

    /// It takes the place of the trees that earlier recoveries left.
    fn draft(&self) -> Result<Box<dyn Draft>> {
        let (sled, current) = (self.database.lock().sled().clone(), self.current.read().sled.name());
        for name in sled.tree_names().iter().filter(|name| name.starts_with(FIRST_TREE) && **name != current) {
            sled.drop_tree(name).map_err(|error| self.fuse.blow(error))?;
        }
        let name = format!("metadata-{:016x}", rand::random::<u64>());
        let tree = Tree { sled: sled.open_tree(name).map_err(|error| self.fuse.blow(error))?, fuse: self.fuse.clone() };
        Ok(Box::new(NewTree { disk: self.clone(), tree }))
    }

    fn raise_format(&self, format: u32) -> Result<()> {
        self.directory.raise_format(format).map_err(|error| {
            ErrorKind::Unavailable.because(format!("cannot raise the format of the directory: {}", explain(&error)))
        })?;
        let tree = self.current.read().clone();
        tree.start_digest()
    }

    fn check_working(&self) -> Result<()> {
        match &*self.fuse.0.borrow() {
            Some(reason) => {
                Err(ErrorKind::Unavailable.because(format!("the coordinator cannot use its disk: {reason}")))
            }
            None => Ok(()),
        }
    }

    fn measure_space(&self) -> Result<()> {
        let space = Ballast::new(self.directory.path()).and_then(|mut ballast| ballast.adjust());
        self.full.store(space.as_ref().is_ok_and(|space| space.free_bytes < RESERVE_BYTES), SeqCst);
        space.map(drop).map_err(|error| ErrorKind::Unavailable.because(explain(&error)))
    }

    fn is_full(&self) -> bool {
        self.full.load(SeqCst)
    }
}

struct NewTree {
    disk: SledDisk,
    tree: Tree,
}

#[async_trait]
impl Draft for NewTree {
    fn records(&self) -> &dyn Records {
        &self.tree
    }

    async fn adopt(&self) -> Result<()> {
        let Self { disk, tree } = self;
        if let Some(format) = self.records().read(&FORMAT)? {
            disk.directory.raise_format(format as u32).map_err(|error| disk.fuse.blow(error))?;
        }
        if disk.format() > 1 {
            tree.start_digest()?;
        }
        // The tree must be whole on the disk before anything there names it.
        disk.sync().await?;
        disk.database.lock().sled().insert(CURRENT_TREE, tree.sled.name()).map_err(|error| disk.fuse.blow(error))?;
        disk.sync().await?;
        *disk.current.write() = Arc::new(tree.clone());
        Ok(())
    }
}
