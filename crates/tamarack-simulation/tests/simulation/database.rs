//! A database in memory, whose answers go astray.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use async_trait::async_trait;
use bytes::Bytes;
use tamarack_metadata::{Entry, Records, Transaction};
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::internal::KeyRange;

use crate::invariants;
use crate::life::Life;
use crate::network::{Fate, fate, straggle};
use crate::world::World;

type Result<T> = std::result::Result<T, Failure>;

/// The database's name in a cut.
pub const DATABASE: &str = "db";
/// As long as PostgreSQL is told to let a statement run.
const STATEMENT_MS: u64 = 10_000;

/// One coordinator's connection.
pub struct Database {
    world: Arc<World>,
    life: Arc<Life>,
    position: AtomicU64,
}

impl Database {
    pub fn connect(world: &Arc<World>, life: &Arc<Life>) -> Self {
        Self { world: world.clone(), life: life.clone(), position: AtomicU64::new(0) }
    }

    fn fate(&self, from: &str, to: &str) -> Fate {
        let fate = fate(&self.world, from, to);
        if !matches!(fate, Fate::Prompt) {
            self.world.note_hiccup(&self.life.name, STATEMENT_MS);
        }
        fate
    }

    /// The statement may run even if the call fails, and after it has.
    async fn call<T: Send + 'static>(&self, statement: impl Future<Output = T> + Send + 'static) -> Option<T> {
        let Self { world, life, .. } = self;
        life.step().await;
        world.trace((&life.name, DATABASE));
        let answer = match self.fate(&life.name, DATABASE) {
            Fate::Lost => None,
            Fate::Late if world.chance(0.5) => straggle(world, STATEMENT_MS, statement).await.ok(),
            Fate::Late => {
                straggle(world, STATEMENT_MS, statement);
                None
            }
            Fate::Prompt => {
                world.pause(0..3).await;
                Some(statement.await)
            }
        };
        let answer = match self.fate(DATABASE, &life.name) {
            Fate::Lost => None,
            Fate::Late => straggle(world, STATEMENT_MS, async { answer }).await.unwrap(),
            Fate::Prompt => answer,
        };
        if answer.is_none() {
            world.pause(1..world.pick([10, STATEMENT_MS]).unwrap()).await;
        }
        life.step().await;
        answer
    }
}

fn no_answer() -> Failure {
    ErrorKind::Unavailable.because("the database does not answer")
}

#[async_trait]
impl tamarack_metadata::Database for Database {
    async fn get(&self, keys: Vec<Bytes>) -> Result<Vec<Option<Bytes>>> {
        let (world, live) = (self.world.clone(), self.world.watch.lock().records.clone());
        let read = async move {
            let mut values = Vec::new();
            for key in &keys {
                if world.plan.torn_reads && values.len() == 1 {
                    world.pause(0..4).await;
                }
                values.push(live.get(key)?);
            }
            Ok(values)
        };
        self.call(read).await.ok_or_else(no_answer)?
    }

    async fn scan(&self, range: KeyRange, limit: usize) -> Result<Vec<Entry>> {
        let live = self.world.watch.lock().records.clone();
        self.call(async move { <dyn Records>::page(&*live, range, limit) }).await.ok_or_else(no_answer)?
    }

    async fn commit(&self, batch: &[Transaction]) -> Result<Vec<bool>> {
        // A real database does not keep the caller's pins alive, so this copy must not.
        let (world, mut batch) = (self.world.clone(), batch.to_vec());
        for transaction in &mut batch {
            transaction.hold(Arc::new(()));
        }
        let commit = async move {
            let live = world.watch.lock().records.clone();
            let resolved = <dyn Records>::resolve(&*live, &batch).unwrap();
            invariants::apply(&world, resolved.changes);
            world.database_position.fetch_add(resolved.lasting.into(), Relaxed);
            (resolved.outcomes, world.database_position.load(Relaxed))
        };
        let unknown = || Failure { kind: ErrorKind::OutcomeUnknown, ..no_answer() };
        let (outcomes, position) = self.call(commit).await.ok_or_else(unknown)?;
        self.position.fetch_max(position, Relaxed);
        Ok(outcomes)
    }

    fn position(&self) -> u64 {
        self.position.load(Relaxed)
    }

    async fn latest_position(&self) -> Result<u64> {
        let world = self.world.clone();
        let position = self.call(async move { world.database_position.load(Relaxed) }).await.ok_or_else(no_answer)?;
        self.position.store(position, Relaxed);
        Ok(position)
    }

    async fn skip_to(&self, _: u64) -> Result<()> {
        unreachable!("this database never loses a commit, so no coordinator should need to recover")
    }
}
