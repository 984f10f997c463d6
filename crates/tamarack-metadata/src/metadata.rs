//! Typed reads and commits, whichever store is behind them.

use std::borrow::Borrow;
use std::sync::Arc;

use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::ids::successor;

use crate::backend::Backend;
use crate::commits::Commits;
use crate::database::{Database, InDatabase};
use crate::key::Key;
use crate::raft::{Disk, Replicated};
use crate::retries::{Plan, Retries, Try};
use crate::site::Surroundings;
use crate::table::{Address, Number, Scan, Value};
use crate::{Custody, Result, Transaction, read_point};

/// What the metadata is kept in.
pub enum Storage {
    /// The coordinator's own disk, as one of the copies that Raft keeps.
    Disk(Arc<dyn Disk>),
    /// A database that looks after its own copies.
    Database(Arc<dyn Database>),
}

/// What came of a transaction.
#[must_use = "if a check did not hold, nothing was written"]
pub struct Commit(bool);

impl Commit {
    /// Whether the checks held, and so the writes are durable.
    pub fn applied(self) -> bool {
        self.0
    }
}

/// The metadata. Clones share one queue of commits.
#[derive(Clone)]
pub struct Metadata {
    backend: Arc<dyn Backend>,
    commits: Commits,
    page_records: usize,
}

impl Metadata {
    /// Opens `storage`. Someone must then [run](Custody::run) its custody.
    pub async fn open(storage: Storage, surroundings: Surroundings) -> Result<Self> {
        let page_records = surroundings.host.sizes().page_records;
        let backend: Arc<dyn Backend> = match storage {
            Storage::Disk(disk) => Replicated::open(disk, surroundings).await?,
            Storage::Database(database) => Arc::new(InDatabase::open(database, surroundings.site).await?),
        };
        Ok(Self { commits: Commits::new(Arc::clone(&backend)), backend, page_records })
    }

    /// What looks after the records as a whole.
    pub fn custody(&self) -> &dyn Custody {
        &*self.backend
    }

    /// The store, once it shows every commit that has been acknowledged.
    async fn current(&self) -> Result<&dyn Backend> {
        read_point::take(self.backend.catch_up()).await?;
        Ok(&*self.backend)
    }

    /// How many records to ask for when going through a whole table.
    pub fn page_records(&self) -> usize {
        self.page_records
    }

    /// One value.
    pub async fn get<V: Value>(&self, address: &Address<V>) -> Result<Option<V::Read>> {
        let value = self.current().await?.get(vec![address.key.clone()]).await?.pop().flatten();
        value.map(V::from_stored).transpose()
    }

    /// Several values, in the order of their places.
    pub async fn get_many<V: Value>(&self, places: &[impl Borrow<Address<V>>]) -> Result<Vec<Option<V::Read>>> {
        let values = self.current().await?.get(places.iter().map(|place| place.borrow().key.clone()).collect()).await?;
        values.into_iter().map(|value| value.map(V::from_stored).transpose()).collect()
    }

    /// Two values of any kinds, in one read of the store. A commit may land between the first and the second.
    pub async fn get_pair<A: Value, B: Value>(
        &self,
        (one, other): (&Address<A>, &Address<B>),
    ) -> Result<(Option<A::Read>, Option<B::Read>)> {
        let mut values = self.current().await?.get(vec![one.key.clone(), other.key.clone()]).await?.into_iter();
        let (one, other) = (values.next().flatten(), values.next().flatten());
        Ok((one.map(A::from_stored).transpose()?, other.map(B::from_stored).transpose()?))
    }

    /// One number.
    pub async fn number(&self, address: &Address<Number>) -> Result<u64> {
        Ok(self.get(address).await?.unwrap_or(0))
    }

    /// Several numbers.
    pub async fn numbers<const N: usize>(&self, addresses: [&Address<Number>; N]) -> Result<[u64; N]> {
        let mut numbers = self.get_many(&addresses).await?.into_iter();
        Ok([(); N].map(|()| numbers.next().flatten().unwrap_or(0)))
    }

    /// The next `limit` entries of `scan`, which then starts after them.
    pub async fn page<K: Key, V: Value>(&self, scan: &mut Scan<K, V>, limit: usize) -> Result<Vec<(K, V::Read)>> {
        let entries = self.current().await?.scan(scan.range.clone(), limit).await?;
        if let Some((last, _)) = entries.last() {
            scan.skip_to(successor(last));
        }
        entries.into_iter().map(|entry| scan.decode(entry)).collect()
    }

    /// All of a scan whose length does not grow with the objects stored. Commits may land between its pages.
    pub async fn all<K: Key, V: Value>(&self, mut scan: Scan<K, V>) -> Result<Vec<(K, V::Read)>> {
        let mut entries = Vec::new();
        loop {
            let page = self.page(&mut scan, self.page_records).await?;
            let done = page.len() < self.page_records;
            entries.extend(page);
            if done {
                return Ok(entries);
            }
        }
    }

    /// Commits a transaction. After any error but `OutcomeUnknown`, it has not applied and never will.
    pub async fn commit(&self, transaction: Transaction) -> Result<Commit> {
        Ok(Commit(self.commits.commit(vec![transaction]).await? == [true]))
    }

    /// Tries each transaction in turn, with no other between them, and says which applied. One that fails its checks
    /// does not fail the others, and a crash leaves all those that applied or none. Errors are as for [`commit`](Self::commit).
    pub async fn commit_each(&self, transactions: Vec<Transaction>) -> Result<Vec<bool>> {
        if transactions.is_empty() { Ok(Vec::new()) } else { self.commits.commit(transactions).await }
    }

    /// Commits what `plan` gives, and asks for a new plan each time that another change comes first.
    pub async fn transact<T, E, F>(&self, mut plan: impl FnMut(Try) -> F) -> Result<T, E>
    where
        E: From<Failure>,
        F: Future<Output = Result<Plan<T>, E>>,
    {
        let retries = Retries::start();
        let mut this_try = Try::First;
        loop {
            let Plan { transaction, outcome } = plan(this_try).await?;
            if transaction.changes_nothing() || self.commit(transaction).await?.applied() {
                return Ok(outcome);
            }
            this_try = retries.again()?;
        }
    }

    /// Commits a transaction, and fails if its checks do not hold.
    pub async fn require(&self, transaction: Transaction) -> Result<()> {
        let conflict = || ErrorKind::Unavailable.because("another change came first; try again");
        self.commit(transaction).await?.applied().then_some(()).ok_or_else(conflict)
    }

    /// Commits a transaction for a caller that will look again anyway, and so need not know if it applied.
    pub async fn attempt(&self, transaction: Transaction) -> Result<()> {
        self.commit(transaction).await.map(|_| ())
    }

    /// Returns once every commit that this coordinator has begun can be read.
    pub async fn settle(&self) -> Result<()> {
        self.require(Transaction::new()).await
    }
}
