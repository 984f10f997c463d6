//! Which groups a blob's stripes are in. That is one rota for all of them, unless some have gone to a stand-in pool.

use std::collections::BTreeMap;

use tamarack_rpc::store::Extent;

/// The groups of one pool, which stripes take in turn.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Rota {
    pub(crate) pool: u32,
    /// The place in the pool of the group for stripe 0.
    pub(crate) first_group: u32,
    pub(crate) group_count: u32,
}

impl Rota {
    pub(crate) fn of(Extent { pool, first_group, group_count, .. }: Extent) -> Self {
        Self { pool, first_group, group_count }
    }

    /// `extent`, with its stripes in these groups.
    pub(crate) fn place(self, extent: Extent) -> Extent {
        Extent { pool: self.pool, first_group: self.first_group, group_count: self.group_count, ..extent }
    }

    /// The group of the stripe with this `index`.
    pub(crate) fn group(self, index: u32) -> u32 {
        self.place(Extent::default()).stripe(index).group
    }
}

/// The rota of each stripe of a blob.
pub(crate) struct Rotas {
    /// Each holds from that index on. The last also holds for the stripes that have yet to be sent.
    from_index: BTreeMap<u32, Rota>,
}

impl Rotas {
    pub(crate) fn new(first: Rota) -> Self {
        Self { from_index: BTreeMap::from([(0, first)]) }
    }

    pub(crate) fn at(&self, index: u32) -> Rota {
        *self.from_index.range(..=index).next_back().expect("index 0 always has one").1
    }

    pub(crate) fn changes(&self) -> usize {
        self.from_index.len() - 1
    }

    /// Notes that the stripe `index` has been stored by `rota`. If that is not how it was sent, the stripes from `unsent`
    /// on will follow it. Those in between are on their way, and stay as they are.
    pub(crate) fn settle(&mut self, index: u32, rota: Rota, unsent: u32) {
        if self.at(index) != rota {
            self.from_index.extend([(index + 1, self.at(index + 1)), (index, rota), (unsent, rota)]);
            let mut last = None;
            self.from_index.retain(|_, rota| last.replace(*rota) != Some(*rota));
        }
    }

    /// `extents` of the blob, cut wherever the rota changes.
    pub(crate) fn place(&self, extents: Vec<Extent>) -> Vec<Extent> {
        let mut placed = Vec::new();
        for extent in extents {
            let stripe_bytes = u64::from(extent.stripe_bytes);
            let changes = self.from_index.keys().map(|index| u64::from(*index) * stripe_bytes);
            let mut offset = extent.offset;
            for end in changes.filter(|change| (extent.offset + 1..extent.end()).contains(change)).chain([extent.end()])
            {
                placed.push(self.at((offset / stripe_bytes) as u32).place(Extent {
                    offset,
                    length: end - offset,
                    ..extent
                }));
                offset = end;
            }
        }
        placed
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};
    use tamarack_rpc::extents;

    use super::*;

    #[test]
    fn whichever_stripes_go_elsewhere_the_extents_name_the_groups_that_they_went_to() {
        let rota = |pool: u32| Rota { pool: 100 * pool, first_group: pool, group_count: 7 };
        let long = Extent { length: 950, stripe_bytes: 100, ..Extent::default() };
        let short = Extent { offset: 100, length: 95, stripe_bytes: 10, ..long };
        for seed in 0..200 {
            let mut random = StdRng::seed_from_u64(seed);
            let (mut rotas, mut sent, mut groups) = (Rotas::new(rota(1)), Vec::new(), Vec::new());
            for index in 0..20 {
                while sent.len() < 20.min(index as usize + random.random_range(1..=3)) {
                    sent.push(rotas.at(sent.len() as u32));
                }
                let stored =
                    if random.random_ratio(1, 5) { rota(random.random_range(2..5)) } else { sent[index as usize] };
                rotas.settle(index, stored, sent.len() as u32);
                groups.push(stored.group(index));
            }
            let placed = rotas.place(vec![long, short]);
            assert_eq!(Vec::from_iter(extents::stripes(&placed).map(|id| id.group)), groups, "seed {seed}");
            assert_eq!(extents::length(&placed), 1045);
        }
    }
}
