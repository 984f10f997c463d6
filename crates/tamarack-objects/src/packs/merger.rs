//! Moves members from pack to pack. Upkeep chooses which.
//!
//! A member moves by compare-and-swap of its object's record, so a put or a delete that races with it always wins.
//! Nothing else in the record changes. The old pack stays until it has no members and no readers.

use std::collections::btree_map::{BTreeMap, Entry};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use futures::stream::{self, StreamExt};
use tamarack_cluster::{Cluster, Errand, Group, Topology};
use tamarack_code::SlotSet;
use tamarack_host::Host;
use tamarack_metadata::tables::{BUCKETS, MEMBERS, OBJECTS};
use tamarack_metadata::{Address, Metadata, Stored, Transaction, VersionKey};
use tamarack_rpc::api::NodeState;
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::internal::Ailment;
use tamarack_rpc::store::{BucketRecord, Member, MemberRecord, ObjectRecord, Pack};

use super::directory;
use super::writer::PackWriter;
use crate::catalog::retire;
use crate::foundation::Foundation;
use crate::gather::Gatherer;
use crate::load::Load;
use crate::object::Object;
use crate::quorum::beyond_locality;
use crate::recode::count_move;
use crate::stripes::{Stripe, stripe_ids};
use crate::versions::{find_each, object_key, place_of};
use crate::write_quorum::is_safe;
use crate::{Result, batches};

const READS_AT_ONCE: usize = 64;
/// Dead bytes between two members are read with them, unless there are more than this.
const GAP_BYTES: usize = 16 << 10;

/// A member, with its object's record as it was last read.
pub struct Tenant {
    /// Where its bytes are.
    pub member: Member,
    name: MemberRecord,
    stored: Stored<ObjectRecord>,
}

/// Why members move.
#[derive(Clone, Copy)]
enum Reason<'a> {
    Merge,
    /// Their bucket, with this record, is in another pool.
    Recode(&'a Stored<BucketRecord>),
}

impl Reason<'_> {
    fn caller(self) -> (Errand, RequestId) {
        (if let Self::Merge = self { Errand::Repack } else { Errand::Recode }, RequestId(0))
    }
}

/// Merges packs.
pub struct Merger {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    host: Host,
    gatherer: Arc<Gatherer>,
    writer: Arc<PackWriter>,
    load: Arc<Load>,
    /// Merged packs take the groups in turn.
    group_turn: AtomicU64,
}

impl Tenant {
    /// How much of a pack it fills.
    pub fn weight(&self) -> usize {
        super::weight(self.member.length as usize, self.name(), &self.stored.record)
    }

    /// Its bucket and key.
    pub fn name(&self) -> (&str, &str) {
        (&self.name.bucket, &self.name.key)
    }

    fn place(&self) -> Address<ObjectRecord> {
        place_of(self.name(), &self.stored.record)
    }

    /// Its bytes, out of those of its pack from `start` on, if they match the checksum of its put.
    fn cut_out(&self, (start, bytes): (usize, &[u8])) -> Result<Bytes> {
        let (run, (bucket, key)) = (self.member.run(), self.name());
        let object = bytes.get(run.start - start..run.end - start).filter(|it| crc64(it) == self.stored.record.crc64);
        object.map(Bytes::copy_from_slice).ok_or_else(|| {
            ErrorKind::Internal
                .because(format!("{:?} does not match the checksum of its put", format!("{bucket}/{key}")))
        })
    }

    /// `transaction` must depend on the object's record.
    fn settle_at(&self, transaction: &mut Transaction, member: Member) {
        let record = ObjectRecord {
            member: Some(member),
            blobs: Vec::new(),
            recoded_as: Bytes::new(),
            ..self.stored.record.clone()
        };
        transaction.put(&self.place(), &record);
        super::join(transaction, self.name(), record.order, member);
    }
}

fn version_of(member: &MemberRecord) -> VersionKey {
    VersionKey::new((&member.bucket, &member.key), member.order)
}

/// The bytes that are read to move `tenants`.
pub fn read_bytes(tenants: &[Tenant]) -> usize {
    spans(tenants).map(|(span, _)| span.len()).sum()
}

/// The runs of their packs that hold them, each with those that it holds.
fn spans(tenants: &[Tenant]) -> impl Iterator<Item = (Range<usize>, &[Tenant])> {
    let is_near = |Tenant { member: one, .. }: &Tenant, Tenant { member: next, .. }: &Tenant| {
        one.pack() == next.pack() && next.run().start <= one.run().end + GAP_BYTES
    };
    tenants.chunk_by(is_near).map(|near| (near[0].member.run().start..near[near.len() - 1].member.run().end, near))
}

/// The slots that a merged pack must have. It takes the place of packs that may have every shard, so it may lack
/// only those of nodes that are not expected back.
fn required(topology: &Topology, group: &Group) -> SlotSet {
    (0..group.nodes.len()).filter(|&slot| topology.view.state(&group.nodes[slot]) != NodeState::Gone).collect()
}

/// The slots that may take a merged pack. A full node keeps a part of its reserve for that.
fn usable(topology: &Topology, group: &Group) -> SlotSet {
    let is_full =
        |slot: &usize| topology.view.report(&group.nodes[*slot]).is_some_and(|it| it.ailment() == Ailment::Full);
    topology.writable(group) | topology.reachable(group).iter().filter(is_full).collect()
}

fn refusal(group: &Group, lacking: SlotSet, reason: Reason<'_>) -> Failure {
    let nodes: Vec<&str> = lacking.iter().map(|slot| &*group.nodes[slot]).collect();
    let need =
        if let Reason::Merge = reason { "a merged pack needs every node" } else { "a recoded pack needs every rack" };
    ErrorKind::Unavailable.because(format!("{need} of its group, and {} cannot take a shard", nodes.join(", ")))
}

impl Merger {
    pub(crate) fn new(below: &Foundation, gatherer: Arc<Gatherer>, writer: Arc<PackWriter>, load: Arc<Load>) -> Self {
        let Foundation { metadata, cluster, host, .. } = below.clone();
        Self { group_turn: host.token().into(), metadata, cluster, host, gatherer, writer, load }
    }

    /// The members of a pack, in the order of their bytes.
    pub async fn tenants(&self, pack: StripeId) -> Result<Vec<Tenant>> {
        let members = self.metadata.all(MEMBERS.under(&pack)).await?;
        let names: Vec<_> = members.iter().map(|(_, it)| version_of(&it.record)).collect();
        let tenants =
            members.into_iter().zip(find_each(&self.metadata, &names).await?).filter_map(|((at, name), stored)| {
                let member = stored.as_ref()?.record.member.filter(|it| (it.pack(), it.offset) == at)?;
                Some(Tenant { member, name: name.record, stored: stored? })
            });
        Ok(tenants.collect())
    }

    /// Moves `tenants`, which come pack by pack, into one new pack in `group`. Those that cannot be read stay where
    /// they are, and the inner failure says why.
    pub async fn merge(&self, group: u32, tenants: &[Tenant]) -> Result<Option<Failure>> {
        self.transfer(group, tenants, Reason::Merge).await
    }

    /// The same for members of one bucket, into a pack of `pool`. None moves unless that is the bucket's.
    pub async fn recode(&self, pool: u32, tenants: &[Tenant]) -> Result<Option<Failure>> {
        let Some(first) = tenants.first() else { return Ok(None) };
        let bucket = self.metadata.get(&BUCKETS.at(&first.name.bucket)).await?;
        let Some(bucket) = bucket.filter(|it| it.record.pool == pool) else { return Ok(None) };
        let count = self.cluster.topology_with(pool).await?.map.pool(pool)?.group_count;
        self.transfer(pool + self.take_turn(count), tenants, Reason::Recode(&bucket)).await
    }

    async fn transfer(&self, group: u32, tenants: &[Tenant], reason: Reason<'_>) -> Result<Option<Failure>> {
        let reads: Vec<_> = spans(tenants).map(|(span, tenants)| self.read(span, tenants, reason)).collect();
        let (mut reads, mut movers, mut unread) =
            (stream::iter(reads).buffer_unordered(READS_AT_ONCE), Vec::new(), None);
        while let Some(read) = reads.next().await {
            movers.extend(read.into_iter().filter_map(|it| it.map_err(|failure| unread = Some(failure)).ok()));
        }
        // Those that lose a race stay too, and their packs with them.
        self.rehouse(group, movers, reason).await.map(|_| unread)
    }

    /// If `data` is that of a merged pack which no record explains, this gives its bytes to those of its members whose
    /// own are gone. `is_gone` says that of a stripe. Returns how many they were.
    pub async fn rescue<F>(&self, (id, data): (StripeId, &[u8]), is_gone: impl Fn(StripeId) -> F) -> Result<usize>
    where
        F: Future<Output = bool>,
    {
        let (listed, mut tenants, mut gone) = (directory::decode(data), Vec::new(), BTreeMap::new());
        let names: Vec<_> = listed.iter().map(|(it, _)| version_of(it)).collect();
        for ((name, run), stored) in listed.into_iter().zip(find_each(&self.metadata, &names).await?) {
            let Some(stored) = stored else { continue };
            let object = Object::new(&name.key, stored.record.clone());
            let [(source, _)] = object.runs().take(2).collect::<Vec<_>>()[..] else { continue };
            if let Entry::Vacant(unknown) = gone.entry(source) {
                unknown.insert(is_gone(source).await);
            }
            if gone[&source] && object.size == run.len() as u64 && object.record.part_checksums.len() <= 1 {
                tenants.push(Tenant { member: Member::new(id, run.start, run.len()), name, stored });
            }
        }
        // One that does not match is a later version than the metadata knows.
        let movers: Vec<_> = tenants.iter().filter_map(|it| Some((it, it.cut_out((0, data)).ok()?))).collect();
        let (count, topology) = (movers.len(), self.cluster.serving()?);
        if let Some(pool) = topology.map.pool_of_group(id.group).filter(|_| count > 0) {
            let raced =
                || ErrorKind::Unavailable.because("some objects changed while others were being rescued; try again");
            self.rehouse(self.choose_group(pool)?, movers, Reason::Merge).await?.then_some(()).ok_or_else(raced)?;
        }
        Ok(count)
    }

    /// Returns whether all that have not changed are in the new pack.
    async fn rehouse(&self, group: u32, movers: Vec<(&Tenant, Bytes)>, reason: Reason<'_>) -> Result<bool> {
        let topology = &self.cluster.serving()?;
        let group = topology.map.group(group)?;
        let (movers, objects): (Vec<&Tenant>, Vec<Bytes>) = movers.into_iter().unzip();
        if movers.is_empty() {
            return Ok(true);
        }
        let (lead, weight) = (
            directory::encode(movers.iter().map(|it| (it.name.clone(), it.member.length))),
            movers.iter().map(|it| it.weight()).sum(),
        );
        let pack = self.writer.write(group, (&lead, &objects), weight, reason.caller()).await?;
        let lacking = match reason {
            Reason::Merge => required(topology, group) - pack.stored(),
            Reason::Recode(_) => beyond_locality(group, pack.stored()),
        };
        if !lacking.is_empty() {
            return Err(refusal(group, lacking, reason));
        }

        // Those that have changed by now are left out, so that they do not fail the others of their transaction.
        let now = self.metadata.get_many(&movers.iter().map(|it| it.place()).collect::<Vec<_>>()).await?;
        let unchanged =
            movers.into_iter().zip(&pack.members).zip(now).filter(|((it, _), now)| now.as_ref() == Some(&it.stored));
        let (moves, mut joins): (Vec<(&Tenant, &Member)>, _) = (unchanged.map(|(it, _)| it).collect(), Vec::new());
        for moves in moves.chunks(self.host.sizes().merge_commit_members) {
            let transaction = joins.push_mut(Transaction::new());
            for (tenant, to) in moves {
                retire(transaction, &tenant.place(), Some(&tenant.stored))?;
                tenant.settle_at(transaction, **to);
                if let Reason::Recode(bucket) = reason {
                    // A later recode may already have found the member where it wants it.
                    transaction.check(&BUCKETS.at(&tenant.name.bucket), Some(bucket));
                    count_move(transaction, &tenant.name.bucket, to.length.into());
                }
            }
        }
        self.writer.commit(pack, joins).await.into_iter().try_fold(true, |all, applied| Ok(applied? && all))
    }

    /// Makes a pack of one of each of these stripes that is the whole of a small, current object. No byte moves.
    /// Format 1 stored all small objects so, and an upload in parts still does.
    pub async fn take_in(&self, stripes: &[Stripe]) -> Result<()> {
        let (sizes, topology) = (self.host.sizes(), self.cluster.refresh_map().await?);
        let is_small = |it: &&Stripe| {
            it.id.index == 0 && it.record().pack.is_none() && it.record().length as usize <= sizes.member_bytes
        };
        let stripes: Vec<&Stripe> = stripes.iter().filter(is_small).collect();
        let places: Vec<_> =
            stripes.iter().map(|it| OBJECTS.at(&object_key((&it.record().bucket, &it.record().key)))).collect();
        let mut transactions = Vec::new();
        for (stripe, stored) in stripes.into_iter().zip(self.metadata.get_many(&places).await?) {
            let is_all_of = |it: &ObjectRecord| {
                it.part_checksums.len() <= 1 && it.blobs.iter().flat_map(stripe_ids).eq([stripe.id])
            };
            let Some(stored) = stored.filter(|it| is_all_of(&it.record)) else { continue };
            let (record, profile) = (stripe.record(), topology.map.group(stripe.id.group)?.profile());
            let name =
                MemberRecord { bucket: record.bucket.clone(), key: record.key.clone(), order: stored.record.order };
            let tenant = Tenant { member: Member::new(stripe.id, 0, record.length as usize), name, stored };
            let (pack, mut transaction) =
                (Pack { bytes: record.length, weight: tenant.weight() as u32 }, Transaction::new());
            stripe.make_pack(&mut transaction, pack);
            super::open(&mut transaction, stripe.id, pack, super::full_weight(profile, sizes));
            tenant.settle_at(transaction.check(&tenant.place(), Some(&tenant.stored)), tenant.member);
            transactions.push(transaction);
        }
        for batch in batches::by_bytes(transactions) {
            // One that fails has changed meanwhile, and is left for the next time.
            self.metadata.commit_each(batch).await?;
        }
        Ok(())
    }

    /// The next group of a pool that can take a merged pack now.
    pub fn choose_group(&self, pool: u32) -> Result<u32> {
        let topology = &self.cluster.serving()?;
        let mut failure = ErrorKind::Unavailable.because(format!("pool {pool} is not known yet"));
        let count = topology.map.pool(pool)?.group_count;
        let first = self.take_turn(count);
        for turn in first..first + count {
            let group = topology.map.group(pool + turn % count)?;
            let usable = usable(topology, group);
            if is_safe(group, usable) && (required(topology, group) - usable).is_empty() {
                return Ok(group.id);
            }
            failure = refusal(group, group.profile().all_slots() - usable, Reason::Merge);
        }
        Err(failure)
    }

    fn take_turn(&self, group_count: u32) -> u32 {
        (self.group_turn.fetch_add(1, Relaxed) % u64::from(group_count)) as u32
    }

    /// The members in a span of one pack, each with its bytes.
    async fn read<'a>(
        &self,
        span: Range<usize>,
        tenants: &'a [Tenant],
        reason: Reason<'_>,
    ) -> Vec<Result<(&'a Tenant, Bytes)>> {
        let pack = tenants[0].member.pack();
        let read = async {
            let _room = self.load.reading.take(span.len()).await?;
            let bytes = self.gatherer.read(pack, span.clone(), reason.caller()).await?.concat();
            Ok(tenants.iter().map(|it| Ok((it, it.cut_out((span.start, &bytes))?))).collect())
        };
        read.await.unwrap_or_else(|failure: Failure| {
            vec![Err(Failure { message: format!("cannot read pack {pack}: {failure}"), ..failure })]
        })
    }
}
