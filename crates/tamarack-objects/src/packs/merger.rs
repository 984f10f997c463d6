//! Moves members from pack to pack. Upkeep chooses which.
//!
//! A member moves by compare-and-swap of its object's record, so a put or a delete that races with it always wins.
//! Nothing else in the record changes. The old pack stays until it has no members and no readers.

use std::sync::Arc;

use bytes::Bytes;
use futures::stream::{self, StreamExt};
use tamarack_cluster::{Cluster, Errand, Group, Topology};
use tamarack_code::SlotSet;
use tamarack_host::Host;
use tamarack_metadata::tables::MEMBERS;
use tamarack_metadata::{Metadata, Stored, Transaction};
use tamarack_rpc::api::NodeState;
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::internal::Ailment;
use tamarack_rpc::store::{Member, MemberRecord, ObjectRecord, Pack};

use super::writer::PackWriter;
use crate::Result;
use crate::catalog::place_of;
use crate::foundation::Foundation;
use crate::gather::Gatherer;
use crate::load::Load;
use crate::quorum::is_safe;
use crate::stripes::{Stripe, stripe_ids};

const CALLER: (Errand, RequestId) = (Errand::Repack, RequestId(0));
const READS_AT_ONCE: usize = 64;

/// A member, with its object's record as it was last read.
pub struct Tenant {
    /// Where it is.
    pub member: Member,
    name: MemberRecord,
    stored: Stored<ObjectRecord>,
}

/// Merges packs.
pub struct Merger {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    host: Host,
    gatherer: Arc<Gatherer>,
    writer: Arc<PackWriter>,
    load: Arc<Load>,
}

impl Tenant {
    /// How much of a pack it fills.
    pub fn weight(&self) -> usize {
        super::weight(self.member.length as usize, self.name(), &self.stored.record)
    }

    fn name(&self) -> (&str, &str) {
        (&self.name.bucket, &self.name.key)
    }

    fn settle_at(&self, transaction: &mut Transaction, member: Member) {
        let (place, record) = (place_of(self.name()), self.stored.record.clone());
        transaction.check(&place, Some(&self.stored));
        transaction.put(&place, &ObjectRecord { member: Some(member), blobs: Vec::new(), ..record });
        super::join(transaction, self.name(), member);
    }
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

fn refusal(group: &Group, lacking: SlotSet) -> Failure {
    let nodes: Vec<&str> = lacking.iter().map(|slot| &*group.nodes[slot]).collect();
    ErrorKind::Unavailable
        .because(format!("a merged pack needs every node of its group, and {} cannot take a shard", nodes.join(", ")))
}

impl Merger {
    pub(crate) fn new(below: &Foundation, gatherer: Arc<Gatherer>, writer: Arc<PackWriter>, load: Arc<Load>) -> Self {
        let Foundation { metadata, cluster, host, .. } = below.clone();
        Self { metadata, cluster, host, gatherer, writer, load }
    }

    /// The members of a pack, in the order of their bytes.
    pub async fn tenants(&self, pack: StripeId) -> Result<Vec<Tenant>> {
        let members = self.metadata.all(MEMBERS.under(&pack)).await?;
        let places: Vec<_> = members.iter().map(|(_, it)| place_of((&it.record.bucket, &it.record.key))).collect();
        let tenants =
            members.into_iter().zip(self.metadata.get_many(&places).await?).filter_map(|((at, name), stored)| {
                let member = stored.as_ref()?.record.member.filter(|it| (it.pack(), it.offset) == at)?;
                Some(Tenant { member, name: name.record, stored: stored? })
            });
        Ok(tenants.collect())
    }

    /// Moves `tenants`, which come pack by pack, into one new pack of `pool`. Those that cannot be read stay where
    /// they are, and the inner failure says why.
    pub async fn merge(&self, pool: u32, tenants: &[Tenant]) -> Result<Option<Failure>> {
        let topology = self.cluster.topology_with(pool).await?;
        let group = self.choose_group(&topology, pool)?;
        let sources = tenants.chunk_by(|one, other| one.member.pack() == other.member.pack());
        let reads: Vec<_> = sources.map(|tenants| async move { (tenants, self.read(tenants).await) }).collect();
        let (mut reads, mut movers, mut objects, mut unread) =
            (stream::iter(reads).buffer_unordered(READS_AT_ONCE), Vec::new(), Vec::new(), None);
        while let Some((tenants, read)) = reads.next().await {
            match read {
                Ok(read) => {
                    movers.extend(tenants);
                    objects.extend(read);
                }
                Err(failure) => unread = Some(failure),
            }
        }
        if movers.is_empty() {
            return Ok(unread);
        }
        let pack = self.writer.write(group, &objects, movers.iter().map(|it| it.weight()).sum(), CALLER).await?;
        let lacking = required(&topology, group) - pack.stored();
        if !lacking.is_empty() {
            return Err(refusal(group, lacking));
        }

        // Those that have changed by now are left out, so that they do not fail the others of their transaction.
        let now = self.metadata.get_many(&movers.iter().map(|it| place_of(it.name())).collect::<Vec<_>>()).await?;
        let unchanged =
            movers.into_iter().zip(&pack.members).zip(now).filter(|((it, _), now)| now.as_ref() == Some(&it.stored));
        let moves: Vec<(&Tenant, &Member)> = unchanged.map(|(it, _)| it).collect();
        let joins = moves.chunks(self.host.sizes().merge_commit_members).map(|moves| {
            let mut transaction = Transaction::new();
            for (tenant, to) in moves {
                super::leave(&mut transaction, tenant.member);
                tenant.settle_at(&mut transaction, **to);
            }
            transaction
        });
        let joins = joins.collect();
        self.writer.commit(pack, joins).await.map(|_| unread)
    }

    /// Makes a pack of one of each of these stripes that is the whole of a small object. No byte moves.
    /// Format 1 stored all small objects so, and an upload in parts still does.
    pub async fn take_in(&self, stripes: &[Stripe]) -> Result<()> {
        let (sizes, topology) = (self.host.sizes(), self.cluster.refresh_map().await?);
        let is_small = |it: &&Stripe| {
            it.id.index == 0 && it.record().pack.is_none() && it.record().length as usize <= sizes.member_bytes
        };
        let stripes: Vec<&Stripe> = stripes.iter().filter(is_small).collect();
        let places: Vec<_> = stripes.iter().map(|it| place_of((&it.record().bucket, &it.record().key))).collect();
        let mut transactions = Vec::new();
        for (stripe, stored) in stripes.into_iter().zip(self.metadata.get_many(&places).await?) {
            let is_all_of = |it: &ObjectRecord| {
                it.part_checksums.len() <= 1 && it.blobs.iter().flat_map(stripe_ids).eq([stripe.id])
            };
            let Some(stored) = stored.filter(|it| is_all_of(&it.record)) else { continue };
            let (record, profile) = (stripe.record(), topology.map.group(stripe.id.group)?.profile());
            let name = MemberRecord { bucket: record.bucket.clone(), key: record.key.clone() };
            let tenant = Tenant { member: Member::new(stripe.id, 0, record.length as usize), name, stored };
            let (pack, mut transaction) =
                (Pack { bytes: record.length, weight: tenant.weight() as u32 }, Transaction::new());
            stripe.make_pack(&mut transaction, pack);
            super::open(&mut transaction, stripe.id, pack, super::full_weight(profile, sizes));
            tenant.settle_at(&mut transaction, tenant.member);
            transactions.push(transaction);
        }
        // One that fails has changed meanwhile, and is left for the next time.
        self.metadata.commit_each(transactions).await.map(drop)
    }

    fn choose_group<'a>(&self, topology: &'a Topology, pool: u32) -> Result<&'a Group> {
        let mut failure = ErrorKind::Unavailable.because(format!("pool {pool} is not known yet"));
        for group in self.writer.groups(topology, pool, Errand::Repack)? {
            let usable = usable(topology, group);
            if is_safe(group, usable) && (required(topology, group) - usable).is_empty() {
                return Ok(group);
            }
            failure = refusal(group, group.profile().all_slots() - usable);
        }
        Err(failure)
    }

    /// The bytes of some members of one pack, each checked against the checksum of its put.
    async fn read(&self, tenants: &[Tenant]) -> Result<Vec<Bytes>> {
        let (Some(first), Some(last)) = (tenants.first(), tenants.last()) else { return Ok(Vec::new()) };
        let (pack, span) = (first.member.pack(), first.member.run().start..last.member.run().end);
        let _room = self.load.reading.take(span.len()).await?;
        let cannot_read =
            |failure: Failure| Failure { message: format!("cannot read pack {pack}: {failure}"), ..failure };
        let bytes = self.gatherer.read(pack, span.clone(), CALLER).await.map_err(cannot_read)?.concat();
        let cut_out = |tenant: &Tenant| {
            let object = bytes.get(tenant.member.run().start - span.start..tenant.member.run().end - span.start);
            let object = object.filter(|it| crc64(it) == tenant.stored.record.crc64).map(Bytes::copy_from_slice);
            let name = || format!("{}/{}", tenant.name.bucket, tenant.name.key);
            object.ok_or_else(|| {
                ErrorKind::Internal.because(format!("{:?} does not match the checksum of its put", name()))
            })
        };
        tenants.iter().map(cut_out).collect()
    }
}
