//! Where an object's bytes are. Its record has a list of [`Extent`]s, each a run of one blob, and this turns those
//! into runs of stripes.

use std::ops::Range;

use crate::ids::{BlobId, StripeId};
use crate::store::{Extent, ObjectRecord};

/// Some of one stripe's data.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct StripeRun {
    /// The stripe.
    pub stripe: StripeId,
    /// The bytes, counted from the start of its data.
    pub bytes: Range<usize>,
}

impl Extent {
    /// These `bytes` of a `pack` that is in `pool`.
    pub fn in_pack(pool: u32, pack: StripeId, bytes: Range<usize>) -> Self {
        Self {
            session: pack.blob.session,
            sequence: pack.blob.sequence,
            offset: bytes.start as u64,
            length: bytes.len() as u64,
            pool,
            first_group: pack.group - pool,
            ..Self::default()
        }
    }

    /// The blob that it is a run of.
    pub fn blob(self) -> BlobId {
        BlobId { session: self.session, sequence: self.sequence }
    }

    /// Its pack, if it is in one.
    pub fn pack(self) -> Option<StripeId> {
        (self.stripe_bytes == 0).then(|| self.stripe(0))
    }

    /// Where it ends in its blob.
    pub fn end(self) -> u64 {
        self.offset + self.length
    }

    /// The stripe of its blob that has this `index`.
    pub fn stripe(self, index: u32) -> StripeId {
        let turn = self.first_group + index;
        StripeId { group: self.pool + turn.checked_rem(self.group_count).unwrap_or(turn), blob: self.blob(), index }
    }

    /// The stripes that hold `range`, which is counted from the extent's own start.
    fn runs(self, range: Range<u64>) -> impl Iterator<Item = StripeRun> {
        let stripe_bytes = if self.pack().is_some() { u64::MAX } else { self.stripe_bytes.into() };
        let start = self.offset + range.start;
        let end = self.offset + range.end;
        let indexes = if start < end { start / stripe_bytes..end.div_ceil(stripe_bytes) } else { 0..0 };
        indexes.map(move |index| {
            let within = |position: u64| position.saturating_sub(index * stripe_bytes).min(stripe_bytes) as usize;
            StripeRun { stripe: self.stripe(index as u32), bytes: within(start)..within(end) }
        })
    }
}

/// The bytes of `extents` together.
pub fn length(extents: &[Extent]) -> u64 {
    extents.iter().map(|extent| extent.length).sum()
}

/// The stripes that hold `range` of the bytes of `extents`, in order.
pub fn runs(extents: Vec<Extent>, range: Range<u64>) -> impl Iterator<Item = StripeRun> + Send {
    let mut bytes_before = 0;
    extents.into_iter().flat_map(move |extent| {
        let within = |position: u64| position.saturating_sub(bytes_before).min(extent.length);
        let wanted = within(range.start)..within(range.end);
        bytes_before += extent.length;
        extent.runs(wanted)
    })
}

/// Every stripe that holds some of `extents`, in order.
pub fn stripes(extents: &[Extent]) -> impl Iterator<Item = StripeId> + Send + use<> {
    runs(extents.to_vec(), 0..u64::MAX).map(|run| run.stripe)
}

impl ObjectRecord {
    /// Whether some of its bytes are in another pool than this one.
    pub fn is_outside(&self, pool: u32) -> bool {
        self.extents.iter().any(|extent| extent.pool != pool)
    }

    /// Whether some of its bytes are stored as the client sent them.
    pub fn is_in_clear(&self) -> bool {
        match &self.encryption {
            Some(it) => it.by_part && self.parts.iter().any(|part| part.size > 0 && part.encryption.is_none()),
            None => self.size > 0,
        }
    }

    /// The named key that it is encrypted under, if any.
    pub fn key_name(&self) -> Option<&String> {
        self.encryption.as_ref().map(|it| &it.key_name).filter(|name| !name.is_empty())
    }

    /// Whether it shares a stripe with other objects.
    pub fn is_packed(&self) -> bool {
        self.extents.iter().any(|extent| extent.pack().is_some())
    }

    /// Whether it has stripes to itself, though it is no longer than the `member_bytes` that go into a pack.
    pub fn awaits_packing(&self, member_bytes: usize) -> bool {
        !self.is_packed() && (1..=member_bytes as u64).contains(&length(&self.extents))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_found_across_stripes_a_change_of_their_length_and_a_pack() {
        let long =
            Extent { length: 150, stripe_bytes: 100, pool: 61, first_group: 1, group_count: 3, ..Extent::default() };
        let short = Extent { offset: 20, length: 15, stripe_bytes: 10, ..long };
        let packed = Extent::in_pack(1, StripeId { group: 9, ..StripeId::default() }, 500..505);
        let found = |range| {
            let runs = runs(vec![long, short, packed], range);
            Vec::from_iter(runs.map(|run| (run.stripe.group, run.stripe.index, run.bytes)))
        };
        assert_eq!(found(90..168), [(62, 0, 90..100), (63, 1, 0..50), (61, 2, 0..10), (62, 3, 0..5), (9, 0, 500..503)]);
        assert_eq!(found(150..151), [(61, 2, 0..1)]);
        assert_eq!(found(150..150), []);
    }
}
