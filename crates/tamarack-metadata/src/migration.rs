//! Turns the records of formats 1 and 2 into those of format 3. Each store passes every old record through here exactly
//! once, before it serves.

use std::collections::BTreeSet;

use bytes::Bytes;
use tamarack_host::Sizes;
use tamarack_rpc::ids::{BlobId, StripeId};
use tamarack_rpc::record::{self, RecordError};
use tamarack_rpc::store::{
    Change, Extent, FormerBlob, FormerGarbageRecord, FormerMember, FormerObjectRecord, GarbageRecord, ObjectRecord,
    Part,
};

use crate::Result;
use crate::key::{ObjectName, VersionKey};
use crate::tables::{GARBAGE, OBJECTS, PARTS, POOLS, UNPACKED, VERSIONS};

/// The conversion of one cluster's records.
pub(crate) struct Migration {
    /// The number of each pool. A former member of a pack names only its group.
    pools: BTreeSet<u32>,
}

impl Migration {
    /// `pool_keys` are the keys of the table [`POOLS`].
    pub(crate) fn new(pool_keys: impl IntoIterator<Item = Bytes>) -> Self {
        Self { pools: pool_keys.into_iter().filter_map(|key| POOLS.parse(&key)).collect() }
    }

    /// What to write for one old record. Most need nothing, and none is deleted.
    pub(crate) fn convert(&self, key: &Bytes, value: &[u8]) -> Result<Vec<Change>> {
        let put = |key: &Bytes, value: Bytes| Change { key: key.clone(), value: Some(value) };
        if GARBAGE.covers(key) {
            let FormerGarbageRecord { blobs, unfinished } = record::decode(value)?;
            return Ok(vec![put(key, record::encode(&GarbageRecord { extents: extents_of(&blobs)?, unfinished }))]);
        } else if !(OBJECTS.covers(key) || VERSIONS.covers(key) || PARTS.covers(key)) {
            return Ok(Vec::new());
        }
        let object = self.convert_object(record::decode(value)?)?;
        let mut changes = vec![put(key, record::encode(&object))];
        // Format 1 had no packs. The next merge finds its small objects by these entries.
        if object.awaits_packing(Sizes::default().member_bytes)
            && let Some(version) = version_at(key, &object)
        {
            changes.push(put(&UNPACKED.at(&version).key, record::encode_number(1)));
        }
        Ok(changes)
    }

    fn convert_object(&self, old: FormerObjectRecord) -> Result<ObjectRecord> {
        let extents = match old.member {
            Some(member) => vec![self.extent_of(member)?],
            None => extents_of(&old.blobs)?,
        };
        Ok(ObjectRecord {
            parts: parts_of(&old),
            version: old.version,
            size: tamarack_rpc::extents::length(&extents),
            crc64: old.crc64,
            stored_crc64: old.crc64,
            extents,
            modified_unix_ms: old.modified_unix_ms,
            attributes: old.attributes,
            upload: old.upload,
            order: old.order,
            named: old.named,
            marker: old.marker,
            replaced_unix_ms: old.replaced_unix_ms,
            stub: old.stub,
            copied_version: String::new(),
            encryption: None,
        })
    }

    fn extent_of(&self, FormerMember { session, sequence, group, offset, length }: FormerMember) -> Result<Extent> {
        let pool = self.pools.range(..=group).next_back().ok_or(RecordError::Damaged)?;
        let pack = StripeId { group, blob: BlobId { session, sequence }, index: 0 };
        Ok(Extent::in_pack(*pool, pack, offset as usize..offset as usize + length as usize))
    }
}

/// The version whose record is at `key`. A part of an open upload is not one.
fn version_at(key: &[u8], object: &ObjectRecord) -> Option<VersionKey> {
    match OBJECTS.parse(key) {
        Some((bucket, key)) => Some(ObjectName::new(&bucket.0, &key).version(object.order)),
        None => VERSIONS.parse(key),
    }
}

fn extents_of(blobs: &[FormerBlob]) -> Result<Vec<Extent>> {
    let extent = |blob: &FormerBlob| {
        let id = BlobId::from_bytes(&blob.id).filter(|_| blob.stripe_bytes > 0).ok_or(RecordError::Damaged)?;
        Ok(Extent {
            session: id.session,
            sequence: id.sequence,
            offset: u64::from(blob.first_index) * u64::from(blob.stripe_bytes),
            length: blob.size,
            stripe_bytes: blob.stripe_bytes,
            pool: blob.pool,
            first_group: blob.first_group,
            group_count: blob.group_count,
        })
    };
    blobs.iter().filter(|blob| blob.size > 0).map(extent).collect()
}

fn parts_of(old: &FormerObjectRecord) -> Vec<Part> {
    let sizes = match old.member {
        _ if !old.part_sizes.is_empty() => old.part_sizes.clone(),
        Some(member) => vec![member.length.into()],
        None => {
            let blobs_by_part = old.blobs.chunk_by(|_, next| next.first_index > 0);
            blobs_by_part.map(|blobs| blobs.iter().map(|blob| blob.size).sum()).collect()
        }
    };
    sizes
        .into_iter()
        .zip(&old.part_checksums)
        .map(|(size, checksum)| Part { size, checksum: checksum.clone(), encryption: None })
        .collect()
}

#[cfg(test)]
mod tests {
    use tamarack_rpc::extents::runs;

    use super::*;

    fn blob(sequence: u64, size: u64, stripe_bytes: u32, first_index: u32) -> FormerBlob {
        let id = BlobId { session: 1, sequence }.to_bytes();
        FormerBlob { id, size, stripe_bytes, pool: 61, first_group: 59, group_count: 60, first_index }
    }

    fn migrate(old: &FormerObjectRecord) -> (ObjectRecord, bool) {
        let migration = Migration::new([POOLS.at(&1).key, POOLS.at(&61).key]);
        let key = OBJECTS.at(&ObjectName::new("pics", "k").to_key()).key;
        assert!(record::decode::<ObjectRecord>(&record::encode(old)).is_err(), "an old record passes for a new one");
        let changes = migration.convert(&key, &record::encode(old)).unwrap();
        (record::decode(changes[0].value.as_ref().unwrap()).unwrap(), changes.len() == 2)
    }

    #[test]
    fn the_parts_of_a_slow_client_keep_their_stripes_and_their_sizes() {
        let blobs = vec![blob(1, 150, 100, 0), blob(1, 15, 10, 2), blob(2, 0, 100, 0), blob(3, 7, 100, 0)];
        let old = FormerObjectRecord { blobs, part_checksums: vec![String::new(); 3], ..Default::default() };
        let (new, awaits_packing) = migrate(&old);
        let found = runs(new.extents, 0..new.size)
            .map(|it| (it.stripe.blob.sequence, it.stripe.group, it.stripe.index, it.bytes));
        let expected = [(1, 120, 0, 0..100), (1, 61, 1, 0..50), (1, 62, 2, 0..10), (1, 63, 3, 0..5), (3, 120, 0, 0..7)];
        assert_eq!(Vec::from_iter(found), expected);
        assert_eq!(Vec::from_iter(new.parts.iter().map(|part| part.size)), [165, 0, 7]);
        assert!(awaits_packing);
    }

    #[test]
    fn a_member_learns_its_pool_and_a_recoded_object_keeps_its_parts() {
        let member = FormerMember { session: 1, sequence: 2, group: 70, offset: 10, length: 5 };
        let (new, awaits_packing) = migrate(&FormerObjectRecord { member: Some(member), ..Default::default() });
        assert_eq!((new.extents[0].pool, new.extents[0].pack().unwrap().group, new.size), (61, 70, 5));
        assert!(new.parts.is_empty() && !awaits_packing);

        let (blobs, part_checksums) = (vec![blob(1, 6 << 20, 3 << 20, 0)], vec!["a".into(), "b".into()]);
        let old =
            FormerObjectRecord { blobs, part_checksums, part_sizes: vec![5 << 20, 1 << 20], ..Default::default() };
        let parts = Vec::from_iter(migrate(&old).0.parts.into_iter().map(|part| (part.size, part.checksum)));
        assert_eq!(parts, [(5 << 20, "a".into()), (1 << 20, "b".into())]);
    }
}
