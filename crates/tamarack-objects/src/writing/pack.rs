//! Writes a new pack, for puts and moves alike: its bytes go to the racks, and then it is recorded with its members.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use tamarack_cluster::{Cluster, Pin, Sessions};
use tamarack_code::SlotSet;
use tamarack_host::Host;
use tamarack_metadata::tables::{EPOCH, GARBAGE};
use tamarack_metadata::{Metadata, Retries, Transaction};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::frames::TAG_BYTES;
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::record::RecordError;
use tamarack_rpc::store::{Extent, GarbageRecord, Pack, StripeRecord};

use crate::extents::packs;
use crate::foundation::Foundation;
use crate::requester::Requester;
use crate::writing::detour::{NewStripe, StripeWriter};
use crate::writing::rota::Rota;
use crate::writing::safety::{Safety, Scattered};
use crate::{Result, batches};

/// A thin pack is padded until a shard is as long as its longest member, so that a get needs one node or two.
/// That stops at an object of 4 KiB, since a node's disk writes about as much for a shorter shard, and no more.
const PADDED_SHARD_BYTES: usize = 4096 + TAG_BYTES;

pub(crate) struct PackWriter {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    sessions: Arc<Sessions>,
    host: Host,
    safety: Safety,
    stripes: StripeWriter,
}

pub(crate) struct PackContents<'a> {
    /// It comes before the objects, and may be empty.
    pub(crate) directory: &'a [u8],
    pub(crate) objects: &'a [Bytes],
    /// Of all the objects together.
    pub(crate) weight: usize,
}

/// A pack that is on the nodes, and not on record.
pub(crate) struct NewPack {
    /// Where each of the objects lies, in the order in which they were given.
    pub(crate) extents: Vec<Extent>,
    stripe: Scattered,
    draft: Draft,
}

/// Dropping it gives the pack's space back, unless that is on record or may yet be.
struct Draft {
    metadata: Metadata,
    pin: Arc<Pin>,
    id: StripeId,
    pack: Pack,
    kept: bool,
}

impl PackWriter {
    pub(crate) fn new(below: &Foundation, safety: Safety, stripes: StripeWriter) -> Self {
        let Foundation { metadata, cluster, sessions, host, .. } = below.clone();
        Self { metadata, cluster, sessions, host, safety, stripes }
    }

    /// Returns once `contents` are safe on the nodes of `group`, or of a stand-in for it.
    pub(crate) async fn write(&self, group: u32, contents: PackContents<'_>, requester: Requester) -> Result<NewPack> {
        let PackContents { directory, objects, weight } = contents;
        let pin = self.sessions.new_blob().await?;
        let id = StripeId { group, blob: pin.id(), index: 0 };
        let map = self.cluster.serving()?.map;
        let data_shards = map.group(group)?.profile().data_shards();
        let pool = map.pool_of_group(group).ok_or(RecordError::Damaged)?;
        let bytes: usize = objects.iter().map(Bytes::len).sum();
        let longest = objects.iter().map(Bytes::len).max().unwrap_or(0);
        let padded_bytes = (directory.len() + bytes).max(longest.min(PADDED_SHARD_BYTES) * data_shards);
        let mut data = BytesMut::with_capacity(padded_bytes);
        data.extend_from_slice(directory);
        let mut runs = Vec::new();
        for object in objects {
            runs.push(data.len()..data.len() + object.len());
            data.extend_from_slice(object);
        }
        data.resize(padded_bytes, 0);
        let pack = Pack { bytes: bytes as u32, weight: weight as u32 };
        let mut draft = Draft { metadata: self.metadata.clone(), pin: Arc::clone(&pin), id, pack, kept: false };
        let record = StripeRecord { pack: Some(pack), ..StripeRecord::default() };
        let rota = Rota { pool, first_group: group - pool, group_count: map.pool(pool)?.group_count };
        let (rota, stripe) = self.stripes.write(NewStripe { pin, index: 0, rota, record, data, requester }).await?;
        draft.id = stripe.id;
        let extents = runs.into_iter().map(|run| Extent::in_pack(rota.pool, stripe.id, run)).collect();
        Ok(NewPack { extents, stripe, draft })
    }

    /// Records the pack, tries each of `joins`, and says of each whether it applied. The bytes of the others stay dead.
    pub(crate) async fn commit(&self, mut pack: NewPack, joins: Vec<Transaction>) -> Vec<Result<bool>> {
        let count = joins.len();
        let mut outcomes = Vec::new();
        for batch in batches::by_bytes(joins) {
            let batch_end = outcomes.len() + batch.len();
            let applied = match outcomes.is_empty() {
                true => self.record(&mut pack, batch).await,
                false => self.join_later(&pack.draft, batch).await,
            };
            match applied {
                Ok(applied) => outcomes.extend(applied.into_iter().map(Ok)),
                Err(failure) => {
                    outcomes.resize(batch_end, Err(failure));
                    // The rest have not been tried, so their outcome is known, even if that of this batch is not.
                    outcomes.resize(count, Ok(false));
                    break;
                }
            }
        }
        outcomes
    }

    /// Tries `joins` on a pack that an earlier commit has recorded.
    async fn join_later(&self, draft: &Draft, mut joins: Vec<Transaction>) -> Result<Vec<bool>> {
        // The pack may have been found empty since, and given to the collector. Its record of garbage is then still
        // there, because the draft's pin keeps it from being collected.
        for transaction in &mut joins {
            draft.pin.guard(transaction).check(&GARBAGE.at(&draft.id.blob), None);
        }
        self.metadata.commit_each(joins).await
    }

    /// Records the pack, and tries `joins` in the same commit.
    async fn record(&self, NewPack { stripe, draft, .. }: &mut NewPack, joins: Vec<Transaction>) -> Result<Vec<bool>> {
        let mut topology = self.cluster.serving()?;
        let retries = Retries::start();
        loop {
            let mut opening = Transaction::new();
            let profile = topology.map.group(draft.id.group)?.profile();
            self.safety.insert_scattered(&mut opening, &topology, std::slice::from_ref(stripe)).await?;
            packs::open(&mut opening, draft.id, draft.pack, packs::full_weight(profile, self.host.sizes()));
            let mut batch = [&[opening], &joins[..]].concat();
            // The pack depends on nothing but these two, and so does each member. None can join a pack that was refused.
            for transaction in &mut batch {
                draft.pin.guard(transaction).check_number(&EPOCH, topology.map.epoch);
            }
            // If this future is dropped while it waits, the commit may still land, so the pack must not become garbage.
            draft.kept = true;
            let applied = self.metadata.commit_each(batch).await;
            let applied = applied.inspect_err(|failure| draft.kept = failure.kind == ErrorKind::OutcomeUnknown)?;
            if let [true, joined @ ..] = &applied[..] {
                return Ok(joined.to_vec());
            }
            draft.kept = false;
            retries.again()?;
            self.sessions.check(&draft.pin).await?;
            topology = self.cluster.refresh_map().await?;
        }
    }
}

impl NewPack {
    /// The slots whose nodes have acknowledged their shards.
    pub(crate) fn stored(&self) -> SlotSet {
        self.stripe.stored
    }
}

impl Drop for Draft {
    /// If the record of garbage cannot be written, an audit finds the shards as orphans.
    fn drop(&mut self) {
        if !self.kept {
            let metadata = self.metadata.clone();
            let mut transaction = Transaction::new();
            transaction
                .put(&GARBAGE.at(&self.id.blob), &GarbageRecord { unfinished: true, ..packs::as_garbage(self.id) });
            tokio::spawn(async move { metadata.require(transaction).await });
        }
    }
}
