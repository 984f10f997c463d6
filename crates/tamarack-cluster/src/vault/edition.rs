//! The keys of the backup's shards. A key says all that is needed to decode its piece.

use bytes::{Buf, BufMut, Bytes};
use tamarack_code::Profile;
use tamarack_metadata::PieceId;
use tamarack_rpc::ids::{BACKUP_GROUP, slot_prefix};
use tamarack_rpc::internal;

/// What follows the group in a key. The journal of formats 1 and 2 has 0 there.
const SNAPSHOT: u8 = 1;
const LOG: u8 = 2;
const KEY_BYTES: usize = 40;

/// One coding of a piece. Shards of two editions never mix, whoever wrote them and under whichever profile.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Edition {
    pub(super) id: PieceId,
    parameters: [u8; 6],
    pub(super) length: u32,
    pub(super) checksum: u64,
}

/// What the keys of all of a piece's shards start with.
pub(super) fn prefix(id: PieceId) -> Vec<u8> {
    let (kind, first, second) = match id {
        PieceId::Snapshot { index, number, is_last } => (SNAPSHOT, index, u64::from(number) << 1 | u64::from(is_last)),
        PieceId::Log { end, after } => (LOG, end, after),
    };
    [&slot_prefix(BACKUP_GROUP, kind.into())[..], &first.to_be_bytes(), &second.to_be_bytes()].concat()
}

impl Edition {
    pub(super) fn new(id: PieceId, profile: Profile, length: usize, checksum: u64) -> Self {
        let internal::Profile { racks, width, locality, data_racks, helpers, coupled } = profile.into();
        let parameters = [racks, width, locality, data_racks, helpers, coupled.into()].map(|it| it as u8);
        Self { id, parameters, length: length as u32, checksum }
    }

    /// It sorts before every real edition of the piece.
    pub(super) fn least(id: PieceId) -> Self {
        Self { id, parameters: [0; 6], length: 0, checksum: 0 }
    }

    pub(super) fn profile(&self) -> Option<Profile> {
        let [racks, width, locality, data_racks, helpers, coupled] = self.parameters.map(u32::from);
        internal::Profile { racks, width, locality, data_racks, helpers, coupled: coupled != 0 }.try_into().ok()
    }

    pub(super) fn key(&self, slot: usize) -> Bytes {
        let mut key = prefix(self.id);
        key.put_slice(&self.parameters);
        key.put_u32(self.length);
        key.put_u64(self.checksum);
        key.put_u8(slot as u8);
        key.into()
    }

    /// Reads [`key`](Self::key).
    pub(super) fn parse(key: &[u8]) -> Option<(Self, usize)> {
        let mut rest = key.strip_prefix(&BACKUP_GROUP.to_be_bytes()).filter(|_| key.len() == KEY_BYTES)?;
        let id = match (rest.get_u8(), rest.get_u64(), rest.get_u64()) {
            (SNAPSHOT, index, part) => PieceId::Snapshot { index, number: (part >> 1) as u32, is_last: part & 1 == 1 },
            (LOG, end, after) => PieceId::Log { end, after },
            _ => return None,
        };
        let parameters = std::array::from_fn(|_| rest.get_u8());
        let edition = Self { id, parameters, length: rest.get_u32(), checksum: rest.get_u64() };
        Some((edition, rest.get_u8().into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_read_back_and_sort_as_their_pieces_do() {
        let part = |index, number, is_last| PieceId::Snapshot { index, number, is_last };
        let ids = [part(7, 0, false), part(7, 1, true), part(256, 0, true), PieceId::Log { end: 9, after: 7 }];
        let editions = ids.map(|id| Edition::new(id, Profile::LAPTOP, 1000, 42));
        assert!(editions.is_sorted() && editions.map(|it| it.key(14)).is_sorted());
        for edition in editions {
            assert_eq!(Edition::parse(&edition.key(14)), Some((edition, 14)));
            assert_eq!(edition.profile(), Some(Profile::LAPTOP));
        }
    }
}
