//! Writes a new blob, for puts, parts and moves alike: its bytes are cut into stripes and stored as they arrive, and one
//! commit gives them to an object.
//!
//! A long blob records its stripes as it goes, so that memory does not grow with its size. Until the last commit those
//! stripes count as garbage, which only the writer's pin keeps alive.

use std::collections::VecDeque;
use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use rand::Rng;
use tamarack_cluster::{Cluster, Group, Pin, Sessions, Topology};
use tamarack_code::SlotSet;
use tamarack_host::Host;
use tamarack_metadata::tables::{EPOCH, GARBAGE};
use tamarack_metadata::{Commit, Metadata, ObjectName, Plan, Retries, Transaction, Try};
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::ids::BlobId;
use tamarack_rpc::store::{Extent, GarbageRecord, StripeRecord};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use crate::Result;
use crate::extents::stripe_length::stripe_bytes;
use crate::foundation::Foundation;
use crate::load::Load;
use crate::requester::Requester;
use crate::task::joined;
use crate::writing::cutter::{Cut, Cutter};
use crate::writing::detour::{NewStripe, StripeWriter};
use crate::writing::rota::{Rota, Rotas};
use crate::writing::safety::{Safety, Scattered};

const STRIPES_IN_FLIGHT: usize = 3;
/// Each change of pool adds an extent to the object's record.
const MOST_POOL_CHANGES: usize = 64;

pub(crate) struct NewBlob<'a> {
    /// Its stripes are recorded with this, so that a lost one can be named.
    pub(crate) name: ObjectName<'a>,
    pub(crate) pool: u32,
    pub(crate) expected_bytes: Option<u64>,
    pub(crate) requester: Requester,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// The commit records the stripes so far, as garbage.
    Unfinished,
    /// The commit gives the blob to an object.
    Last,
}

/// Begins blobs.
pub(crate) struct Blobs {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    sessions: Arc<Sessions>,
    host: Host,
    safety: Safety,
    stripes: StripeWriter,
    load: Arc<Load>,
    /// Counts stripes, which take the groups in turn.
    group_turn: AtomicU64,
}

/// A blob under way. Dropping it gives its space back, unless its last commit has happened or may yet.
pub(crate) struct BlobWriter {
    blobs: Arc<Blobs>,
    requester: Requester,
    /// What the records of all its stripes have in common.
    stripe_record: StripeRecord,
    pin: Arc<Pin>,
    cutter: Cutter,
    rotas: Rotas,
    /// The index of the next stripe to be sent.
    unsent: u32,
    sending: VecDeque<AbortOnDropHandle<Result<(Rota, Scattered)>>>,
    /// On the nodes, and not yet on record.
    sent: Vec<Scattered>,
    /// An earlier commit has recorded some stripes.
    has_records: bool,
    /// The last commit has happened, or may yet.
    is_kept: bool,
}

impl Blobs {
    pub(crate) fn new(below: &Foundation, safety: Safety, stripes: StripeWriter, load: Arc<Load>) -> Self {
        let Foundation { metadata, cluster, sessions, host, .. } = below.clone();
        Self { group_turn: host.token().into(), metadata, cluster, sessions, host, safety, stripes, load }
    }

    pub(crate) async fn begin(self: &Arc<Self>, new: NewBlob<'_>) -> Result<BlobWriter> {
        let pin = self.sessions.new_blob().await?;
        pin.write_to(new.pool);
        let topology = self.cluster.topology_with(new.pool).await?;
        let pool = topology.map.pool(new.pool)?;
        let sizes = self.host.sizes();
        // A stripe that was sized to a small object would fill up and be sent, before the object could go into a pack.
        let to_measure = new.expected_bytes.filter(|bytes| *bytes > sizes.member_bytes as u64);
        let stripe_bytes = stripe_bytes(pool.code.profile(), sizes.shard_bytes, to_measure);
        let stripes = new.expected_bytes.map_or(1, |bytes| bytes.div_ceil(stripe_bytes));
        let start = Extent {
            session: pin.id().session,
            sequence: pin.id().sequence,
            offset: 0,
            length: 0,
            stripe_bytes: stripe_bytes as u32,
            pool: new.pool,
            first_group: self.next_group(pool.group_count, stripes),
            group_count: pool.group_count,
        };
        let ObjectName { bucket, key } = new.name;
        Ok(BlobWriter {
            blobs: Arc::clone(self),
            requester: new.requester,
            stripe_record: StripeRecord { bucket: bucket.to_owned(), key: key.to_owned(), ..StripeRecord::default() },
            pin,
            cutter: Cutter::new(start, new.expected_bytes),
            rotas: Rotas::new(Rota::of(start)),
            unsent: 0,
            sending: VecDeque::new(),
            sent: Vec::new(),
            has_records: false,
            is_kept: false,
        })
    }

    /// Stripes take the groups in turn. The odd random step keeps a steady pattern of sizes from
    /// always giving the same groups its short stripes.
    fn next_group(&self, group_count: u32, stripes: u64) -> u32 {
        let step = stripes + u64::from(stripes > 1 && self.host.random(|it| it.random_ratio(1, 8)));
        (self.group_turn.fetch_add(step, Relaxed) % u64::from(group_count)) as u32
    }
}

impl BlobWriter {
    pub(crate) fn id(&self) -> BlobId {
        self.pin.id()
    }

    /// The place in its pool of the group that its first stripe has, or would have.
    pub(crate) fn first_group(&self) -> u32 {
        self.cutter.extent().first_group
    }

    /// The bytes that would end the present stripe. Between stripes the writer holds no memory that others wait for.
    pub(crate) fn bytes_to_stripe_end(&self) -> usize {
        self.cutter.room_bytes()
    }

    /// Awaits the next bytes, and gives back its share of the coordinator's memory if they are slow to come.
    pub(crate) async fn wait_for<T>(&mut self, next: impl Future<Output = T>) -> T {
        let mut next = std::pin::pin!(next);
        let started = Instant::now();
        let prompt = match self.cutter.patience() {
            Some(patience) => tokio::time::timeout(patience, &mut next).await.ok(),
            None => Some((&mut next).await),
        };
        let outcome = match prompt {
            Some(outcome) => outcome,
            None => {
                let cut = self.cutter.give_way(&self.blobs.load);
                self.send(cut);
                next.await
            }
        };
        self.cutter.note_wait(started.elapsed());
        outcome
    }

    /// Takes the next bytes, and waits while the cluster catches up. After a failure the blob is of no use.
    pub(crate) async fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            if let Some(cut) = self.cutter.fill(&self.blobs.load, &mut bytes).await? {
                // A stripe that no budget pays for must be gone before the next begins.
                let in_flight = if cut.room.is_some() { STRIPES_IN_FLIGHT - 1 } else { 0 };
                self.send(Some(cut));
                self.wait_until_sending(in_flight).await?;
            }
        }
        Ok(())
    }

    /// Takes back all the bytes, if they are few enough for a pack and none has been stored.
    pub(crate) fn take_if_small(&mut self) -> Option<Bytes> {
        self.cutter.take_whole(self.blobs.host.sizes().member_bytes)
    }

    /// Stores the last bytes, and returns where they all are.
    pub(crate) async fn finish(&mut self) -> Result<Vec<Extent>> {
        let cut = self.cutter.cut();
        self.send(cut);
        self.wait_until_sending(0).await?;
        Ok(self.extents())
    }

    /// Records the stripes now if one of them `is_short` of shards, so that repair can find it.
    pub(crate) async fn record_if(&mut self, is_short: impl Fn(&Group, SlotSet) -> bool) -> Result<()> {
        if self.sent.iter().any(|it| is_short(&it.under.groups[&it.id.group], it.stored)) {
            self.record_unfinished().await?;
        }
        Ok(())
    }

    /// After [`finish`](Self::finish), commits the stripes together with what `plan` gives, which must make them an object's.
    /// It asks for a new plan each time that another change comes first.
    pub(crate) async fn commit<T, F>(&mut self, plan: impl FnMut(Try) -> F) -> Result<T>
    where
        F: Future<Output = Result<Plan<T>>>,
    {
        self.record(Stage::Last, plan).await
    }

    fn send(&mut self, cut: Option<Cut>) {
        let Some(Cut { id, data, room }) = cut else { return };
        let blobs = Arc::clone(&self.blobs);
        let stripe = NewStripe {
            pin: Arc::clone(&self.pin),
            index: id.index,
            rota: self.rotas.at(id.index),
            record: self.stripe_record.clone(),
            data,
            requester: self.requester,
        };
        self.unsent = id.index + 1;
        self.sending.push_back(AbortOnDropHandle::new(tokio::spawn(async move {
            let _room = room;
            blobs.stripes.write(stripe).await
        })));
    }

    async fn wait_until_sending(&mut self, at_most: usize) -> Result<()> {
        while self.sending.len() > at_most
            && let Some(oldest) = self.sending.pop_front()
        {
            let (rota, stripe) = joined(oldest.await)?;
            self.rotas.settle(stripe.id.index, rota, self.unsent);
            self.sent.push(stripe);
            if self.rotas.changes() > MOST_POOL_CHANGES {
                return Err(ErrorKind::Unavailable.because("too many nodes have failed during the upload; try again"));
            }
            if self.sent.len() >= self.blobs.host.sizes().upload_commit_stripes {
                self.record_unfinished().await?;
            }
        }
        Ok(())
    }

    /// Where the stripes are that have been cut, or where they were sent if they are still on their way.
    fn extents(&self) -> Vec<Extent> {
        self.rotas.place(self.cutter.extents())
    }

    fn as_garbage(&self) -> Transaction {
        let mut transaction = Transaction::new();
        transaction.put(&GARBAGE.at(&self.id()), &GarbageRecord { extents: self.extents(), unfinished: true });
        transaction
    }

    async fn record_unfinished(&mut self) -> Result<()> {
        let garbage = self.as_garbage();
        self.record(Stage::Unfinished, |_| ready(Ok(Plan::new(garbage.clone(), ())))).await
    }

    async fn record<T, F>(&mut self, stage: Stage, mut plan: impl FnMut(Try) -> F) -> Result<T>
    where
        F: Future<Output = Result<Plan<T>>>,
    {
        let retries = Retries::start();
        let mut this_try = Try::First;
        let mut topology = self.blobs.cluster.serving()?;
        loop {
            let mut transaction = self.plan_stripes(stage, topology).await?;
            let Plan { transaction: planned, outcome } = plan(this_try).await?;
            if planned.changes_nothing() {
                return Ok(outcome);
            }
            transaction.append(planned);
            if self.try_commit(stage, transaction).await? {
                return Ok(outcome);
            }
            this_try = retries.again()?;
            self.blobs.sessions.check(&self.pin).await?;
            topology = self.blobs.cluster.refresh_map().await?;
        }
    }

    /// A transaction that records the stripes that have been sent, and fails if one may have lost a shard since this look.
    async fn plan_stripes(&self, stage: Stage, mut topology: Topology) -> Result<Transaction> {
        let mut transaction = Transaction::new();
        if stage == Stage::Last && self.has_records {
            // The writer has only to send it all again, so even a lost stripe is a failure that a retry can mend.
            let retryable = |failure: Failure| Failure { kind: ErrorKind::Unavailable, ..failure };
            topology = self.blobs.safety.await_safety(&self.extents()).await.map_err(retryable)?;
            transaction.delete(&GARBAGE.at(&self.id()));
        }
        self.pin.guard(&mut transaction).check_number(&EPOCH, topology.map.epoch);
        self.blobs.safety.insert_scattered(&mut transaction, &topology, &self.sent).await?;
        Ok(transaction)
    }

    /// Returns whether it applied, and notes whether the blob must now be kept.
    async fn try_commit(&mut self, stage: Stage, transaction: Transaction) -> Result<bool> {
        // If this future is dropped while it waits, the commit may still land, so the blob must not become garbage.
        self.is_kept = stage == Stage::Last;
        match self.blobs.metadata.commit(transaction).await.map(Commit::applied) {
            Ok(true) => {
                self.has_records = true;
                self.sent.clear();
                Ok(true)
            }
            // Whatever came of an earlier commit than the last, there is no object.
            Err(failure) if failure.kind == ErrorKind::OutcomeUnknown && stage == Stage::Unfinished => {
                Err(Failure { kind: ErrorKind::Unavailable, ..failure })
            }
            Err(failure) if failure.kind == ErrorKind::OutcomeUnknown => Err(failure),
            not_applied => {
                self.is_kept = false;
                not_applied
            }
        }
    }
}

impl Drop for BlobWriter {
    /// If the record of garbage cannot be written, an audit finds the shards as orphans.
    fn drop(&mut self) {
        if !self.is_kept && !self.cutter.extents().is_empty() {
            let metadata = self.blobs.metadata.clone();
            let garbage = self.as_garbage();
            tokio::spawn(async move { metadata.require(garbage).await });
        }
    }
}
